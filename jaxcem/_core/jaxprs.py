"""Reading a jaxpr. Each name of a primitive that is matched here has a test."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.extend
import numpy as np

from jaxcem._core.backend import CPU, FUSED

# Parts of the names of primitives that may lack a derivative. An estimate's rule refuses a second.
_OBSTACLES = ("while", "callback", "ffi", "custom_jvp")
# Primitives whose derivatives never jump. A root is not among them, since a norm has a kink at 0.
_SMOOTH = {
    *("add", "sub", "mul", "div", "neg", "integer_pow", "square", "dot_general", "reduce_sum"),
    *("exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "logistic", "cumsum", "iota"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "split"),
    *("jit", "scan", "convert_element_type"),
}
# Primitives that only call a jaxpr, where no derivative is taken.
CALLS = ("jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call")


def is_smooth(jaxpr: Any) -> bool:
    """Whether its gradient is sure to be continuous."""
    return _SMOOTH.issuperset(_primitives(jaxpr))


def may_lack_derivatives(jaxpr: Any) -> bool:
    return any(word in name for name in _primitives(jaxpr) for word in _OBSTACLES)


def has_backward_rule(jaxpr: Any) -> bool:
    """Whether it holds a `custom_vjp`, which has no forward derivative."""
    return any("custom_vjp" in name or "hi_primitive" in name for name in _primitives(jaxpr))


def has_loop(jaxpr: Any) -> bool:
    return not {"scan", "while"}.isdisjoint(_primitives(jaxpr))


def has_custom_rule(jaxpr: Any) -> bool:
    """Whether a derivative of it would call Python that has not been traced yet."""
    return has_backward_rule(jaxpr) or any("custom_jvp" in name for name in _primitives(jaxpr))


def has_callback_in(scope: str, jaxpr: Any) -> bool:
    """Whether it holds a `pure_callback` under this `jax.named_scope`."""
    return any(
        (equation.primitive.name == "pure_callback" and _is_in(scope, equation))
        or any(has_callback_in(scope, part) for part in _inner(equation))
        for equation in jaxpr.eqns
    )


def has_callback(jaxpr: Any) -> bool:
    """Whether it calls Python, to print or for anything else."""
    return any(
        "callback" in equation.primitive.name
        or bool(equation.effects)
        or any(map(has_callback, _inner(equation)))
        for equation in jaxpr.eqns
    )


def depends_on_inputs(jaxpr: Any) -> list[bool]:
    """For each output, whether it may."""
    moved = set(map(id, jaxpr.invars))
    for equation in jaxpr.eqns:
        if not moved.isdisjoint(map(id, equation.invars)):
            moved.update(map(id, equation.outvars))
    return [id(var) in moved for var in jaxpr.outvars]


def passes_through(jaxpr: Any) -> list[bool]:
    """For a function that returns what it takes, which leaves it returns untouched."""
    return [given is returned for given, returned in zip(jaxpr.invars, jaxpr.outvars, strict=True)]


def signature(jaxpr: Any) -> tuple[list[Any], list[Any]]:
    """The types of the inputs and of the outputs."""
    return [var.aval for var in jaxpr.invars], [var.aval for var in jaxpr.outvars]


def called_by(equation: Any) -> Any:
    """The jaxpr of a primitive that only calls one."""
    return next(equation.params[k] for k in ("jaxpr", "call_jaxpr", "call") if k in equation.params)


def branch_for(platform: str, equation: Any) -> int:
    """Of a `lax.platform_dependent`."""
    branches = enumerate(equation.params["branches_platforms"])
    return next(number for number, names in branches if names is None or platform in names)


def carried_by_scan(equation: Any) -> tuple[int, int]:
    """Where the carry begins and ends among a scan's operands."""
    # JAX's versions count the operands of each kind differently, but shapes tell them apart.
    body = equation.params["jaxpr"]
    sides = zip((equation.invars, equation.outvars), (body.in_avals, body.out_avals), strict=True)
    end, count = (
        sum(var.aval.ndim == aval.ndim for var, aval in zip(*side, strict=True)) for side in sides
    )
    return end - count, end


def cost(jaxpr: Any) -> tuple[float, float]:
    """The operations and the multiplications of one call; infinite if they cannot be known."""
    operations = multiplications = 0.0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "while" or "callback" in name or equation.effects:
            return math.inf, math.inf
        operations += 1
        if name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            depth = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
            multiplications += equation.outvars[0].aval.size * depth
        elif name == "conv_general_dilated":
            kernel, features = equation.invars[1].aval, equation.params["dimension_numbers"][1][0]
            multiplications += equation.outvars[0].aval.size * kernel.size / kernel.shape[features]
        repeats = max(equation.params["length"], 1) if name == "scan" else 1
        for part in _inner(equation):
            more, products = cost(part)
            operations += repeats * more
            multiplications += repeats * products
    return operations, multiplications


def equations(jaxpr: Any) -> int:
    """What there is to compile: a loop's body counts once."""
    return sum(1 + sum(map(equations, _inner(equation))) for equation in jaxpr.eqns)


def largest_array(jaxpr: Any, path: str) -> int:
    """In bytes, among the values that the program computes on one path."""
    sizes = [1]
    for equation in jaxpr.eqns:
        if path != CPU and _is_in(FUSED, equation):
            continue
        made = (var.aval for var in equation.outvars)
        sizes += [aval.size * aval.dtype.itemsize for aval in made if hasattr(aval, "dtype")]
        parts = _inner(equation)
        if equation.params.get("branches_platforms"):
            parts = [parts[branch_for("cpu" if path == CPU else "cuda", equation)]]
        sizes += [largest_array(part, path) for part in parts]
    return max(sizes)


def digest(programs: Iterable[tuple[Any, Any]], describe: Callable[[Any], str]) -> str:
    """Of jaxprs with their constants, and the same in every process. Checkpoints store it.

    `describe` gives the text of an array or of an operation's parameter.
    """
    parts = [part for program in programs for part in _outline(program[0], program[1], describe)]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _outline(jaxpr: Any, constants: Any, describe: Callable[[Any], str]) -> Iterator[Any]:
    """Operations, wiring and numbers, with no address."""
    numbers = {var: index for index, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operand(atom: Any) -> Any:
        is_literal = isinstance(atom, jax.extend.core.Literal)
        return describe(np.asarray(atom.val)) if is_literal else numbers[atom]

    yield from map(describe, constants)
    for equation in jaxpr.eqns:
        yield equation.primitive.name, *map(operand, equation.invars)
        for name, parameter in sorted(equation.params.items()):
            for part in jax.tree.leaves(parameter) if name != "name" else ():
                if hasattr(inner := getattr(part, "jaxpr", part), "eqns"):
                    yield from _outline(inner, getattr(part, "consts", ()), describe)
                else:
                    yield describe(part)
        numbers.update({var: len(numbers) + i for i, var in enumerate(equation.outvars)})
    yield from map(operand, jaxpr.outvars)


def interpreted(
    jaxpr: Any, inputs: Iterable[Any], apply: Callable[[Any, list[Any]], Any]
) -> list[Any]:
    """`eval_jaxpr`, where `apply(equation, operands)` binds a primitive. Constants come first."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, jax.extend.core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        outputs = apply(equation, list(map(read, equation.invars)))
        outputs = outputs if equation.primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _primitives(jaxpr: Any) -> Iterator[str]:
    """What lies inside a custom rule is left out, since that rule decides the derivatives."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        if not equation.primitive.name.startswith("custom_"):
            for part in _inner(equation):
                yield from _primitives(part)


def _inner(equation: Any) -> list[Any]:
    return list(jax.extend.core.jaxprs_in_params(equation.params))


def _is_in(scope: str, equation: Any) -> bool:
    return scope in str(equation.source_info.name_stack)
