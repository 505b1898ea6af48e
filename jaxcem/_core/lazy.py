"""Evaluating a jaxpr on arrays that need not be formed, such as matrices of low rank."""

import abc
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import source_info_util

from jaxcem._core.jaxprs import CALLS, called_by, carried_by_scan, cost, interpreted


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
    has_constants = len(inputs) == len(jaxpr.constvars) + len(jaxpr.invars)
    return interpreted(jaxpr, inputs if has_constants else [*closed.consts, *inputs], _in_context)


def _in_context(equation: Any, operands: list[Any]) -> Any:
    source = equation.source_info
    names = source_info_util.current_name_stack() + source.name_stack
    with source_info_util.user_context(source.traceback, name_stack=names), equation.ctx.manager:
        return _applied(equation, operands)


def _applied(equation: Any, operands: list[Any]) -> Any:
    primitive, params = equation.primitive, equation.params
    lazy: Any = next((operand for operand in operands if isinstance(operand, Lazy)), None)
    if lazy or (can_be_entered(equation) and any(map(_holds_tracers, _closed(equation)))):
        if primitive.name in CALLS:
            return _lazily(called_by(equation), operands)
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
    params, body = equation.params, equation.params["jaxpr"]
    first_carried, first_stacked = carried_by_scan(equation)
    carried, stacks = first_stacked - first_carried, operands[first_stacked:]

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
    costs = (cost(branch.jaxpr)[0] for branch in branches)
    if "branches_platforms" in equation.params or math.inf in costs:
        return None
    outputs = zip(*(evaluated(branch, operands[1:]) for branch in branches), strict=True)
    return [lax.select_n(operands[0], *each) for each in outputs]


def _formed(value: Any) -> Any:
    return value.formed() if isinstance(value, Lazy) else value
