"""All that reads a jaxpr. The names of JAX's that it matches each have a test."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend
import numpy as np

from jaxcem._core.backend import CPU, FUSED

# Parts of the names of primitives that may lack a derivative. An estimate's rule refuses a second.
_OBSTACLES = ("while", "callback", "ffi", "custom_jvp")


def may_lack_derivatives(jaxpr: Any) -> bool:
    return any(word in name for name in _primitives(jaxpr) for word in _OBSTACLES)


def has_backward_rule(jaxpr: Any) -> bool:
    """Whether it holds a `custom_vjp`, which has no forward derivative."""
    return any("custom_vjp" in name or "hi_primitive" in name for name in _primitives(jaxpr))


def has_callback_in(scope: str, jaxpr: Any) -> bool:
    """Whether it holds a `pure_callback` under this `jax.named_scope`."""
    return any(
        (equation.primitive.name == "pure_callback" and _is_in(scope, equation))
        or any(has_callback_in(scope, part) for part in _inner(equation))
        for equation in jaxpr.eqns
    )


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
