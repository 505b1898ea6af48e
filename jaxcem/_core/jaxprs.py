"""Reading a jaxpr. The names of JAX's that it matches each have a test."""

import abc
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import source_info_util

from jaxcem._core.backend import CPU, FUSED

# Parts of the names of primitives that may lack a derivative. An estimate's rule refuses a second.
_OBSTACLES = ("while", "callback", "ffi", "custom_jvp")
# Primitives that only call a jaxpr, where no derivative is taken.
_CALLS = ("jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call")
# Primitives whose derivatives never jump. A root is not among them, since a norm has a kink at 0.
_SMOOTH = {
    *("add", "sub", "mul", "div", "neg", "integer_pow", "square", "dot_general", "reduce_sum"),
    *("exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "logistic", "cumsum", "iota"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "split"),
    *("jit", "scan", "convert_element_type"),
}


def is_smooth(jaxpr: Any) -> bool:
    """Whether its gradient is sure to be continuous."""
    return _SMOOTH.issuperset(_primitives(jaxpr))


def may_lack_derivatives(jaxpr: Any) -> bool:
    return any(word in name for name in _primitives(jaxpr) for word in _OBSTACLES)


def has_backward_rule(jaxpr: Any) -> bool:
    """Whether it holds a `custom_vjp`, which has no forward derivative."""
    return any("custom_vjp" in name or "hi_primitive" in name for name in _primitives(jaxpr))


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
        if equation.params.get("branches_platforms") == (("cpu",), None):
            parts = [parts[path != CPU]]
        sizes += [largest_array(part, path) for part in parts]
    return max(sizes)


def outline(jaxpr: Any, constants: Any, describe: Callable[[Any], str]) -> Iterator[Any]:
    """Operations, wiring and numbers, with none of the addresses that differ between processes."""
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
                    yield from outline(inner, getattr(part, "consts", ()), describe)
                else:
                    yield describe(part)
        numbers.update({var: len(numbers) + i for i, var in enumerate(equation.outvars)})
    yield from map(operand, jaxpr.outvars)


class Lazy(abc.ABC):
    """An array that some operations can use without forming it."""

    @abc.abstractmethod
    def formed(self) -> Array: ...

    @abc.abstractmethod
    def layer(self, index: Array) -> "Lazy":
        """The part at an index of the first axis."""

    @abc.abstractmethod
    def under(self, primitive: Any, operands: Sequence[Any], params: dict[str, Any]) -> Any:
        """The result of an operation on this and other arrays; `None` if they must be formed."""


def evaluated(jaxpr: Any, inputs: Sequence[Any]) -> list[Array]:
    """`eval_jaxpr` of constants and arguments that may be lazy."""
    return list(map(_formed, _lazily(jaxpr, inputs)))


def _lazily(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    jaxpr = getattr(closed, "jaxpr", closed)
    variables = [*jaxpr.constvars, *jaxpr.invars]
    inputs = inputs if len(inputs) == len(variables) else [*closed.consts, *inputs]
    known = dict(zip(variables, inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, jax.extend.core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        source = equation.source_info
        names = source_info_util.current_name_stack() + source.name_stack
        with (
            source_info_util.user_context(source.traceback, name_stack=names),
            equation.ctx.manager,
        ):
            outputs = _applied(equation, list(map(read, equation.invars)))
        outputs = outputs if equation.primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _applied(equation: Any, operands: list[Any]) -> Any:
    primitive, params = equation.primitive, equation.params
    lazy: Any = next((operand for operand in operands if isinstance(operand, Lazy)), None)
    if lazy or (can_be_entered(equation) and any(map(_holds_tracers, _closed(equation)))):
        if primitive.name in _CALLS:
            return _lazily(params.get("jaxpr") or params["call_jaxpr"], operands)
        flow = {"scan": _scan, "while": _while, "cond": _cond}.get(primitive.name)
        outputs = flow(equation, operands) if flow else lazy.under(primitive, operands, params)
        if outputs is not None:
            return outputs
    return primitive.bind(*map(_formed, operands), **primitive.get_bind_params(params))


def can_be_entered(equation: Any) -> bool:
    """Whether `evaluated` can trace its insides again, so that a literal there may be a tracer."""
    is_flow = equation.primitive.name in ("jit", "closed_call", "scan", "while", "cond")
    return is_flow and not equation.params.get("branches_platforms")


def _closed(equation: Any) -> list[Any]:
    return [part for part in jax.tree.leaves(dict(equation.params)) if hasattr(part, "eqns")]


def _holds_tracers(closed: Any) -> bool:
    jaxpr = getattr(closed, "jaxpr", closed)
    atoms = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    values = [*getattr(closed, "consts", ()), *(getattr(atom, "val", None) for atom in atoms)]
    return any(isinstance(value, jax.core.Tracer) for value in values) or any(
        _holds_tracers(part) for equation in jaxpr.eqns for part in _closed(equation)
    )


def _scan(equation: Any, operands: list[Any]) -> list[Array]:
    # JAX's versions count the operands of each kind differently, but shapes tell them apart.
    params, body = equation.params, equation.params["jaxpr"]
    sides = zip((equation.invars, equation.outvars), (body.in_avals, body.out_avals), strict=True)
    first_stacked, carried = (
        sum(var.aval.ndim == aval.ndim for var, aval in zip(*side, strict=True)) for side in sides
    )
    first_carried, stacks = first_stacked - carried, operands[first_stacked:]

    def step(carry: list[Array], row: tuple[Array, list[Any]]) -> tuple[list[Array], list[Array]]:
        layers = (x.layer(row[0]) if y is None else y for x, y in zip(stacks, row[1], strict=True))
        outputs = evaluated(body, [*operands[:first_carried], *carry, *layers])
        return outputs[:carried], outputs[carried:]

    rows = jnp.arange(params["length"]), [None if isinstance(x, Lazy) else x for x in stacks]
    start = list(map(_formed, operands[first_carried:first_stacked]))
    carry, stacked = lax.scan(step, start, rows, reverse=params["reverse"], unroll=params["unroll"])
    return carry + stacked


def _while(equation: Any, operands: list[Any]) -> list[Array]:
    params = equation.params
    first, carried = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    return lax.while_loop(
        lambda carry: evaluated(params["cond_jaxpr"], [*operands[:first], *carry])[0],
        lambda carry: evaluated(params["body_jaxpr"], [*operands[first:carried], *carry]),
        list(map(_formed, operands[carried:])),
    )


def _cond(equation: Any, operands: list[Any]) -> list[Array] | None:
    """Every branch runs, as under `vmap`, which would also copy the operands for each lane."""
    branches = equation.params["branches"]
    if not any(isinstance(operand, Lazy) for operand in operands):
        return lax.switch(operands[0], [partial(evaluated, b) for b in branches], operands[1:])
    if "branches_platforms" in equation.params or any(
        cost(b.jaxpr)[0] == math.inf for b in branches
    ):
        return None
    outputs = zip(*(evaluated(branch, operands[1:]) for branch in branches), strict=True)
    return [lax.select_n(operands[0], *each) for each in outputs]


def _formed(value: Any) -> Any:
    return value.formed() if isinstance(value, Lazy) else value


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
