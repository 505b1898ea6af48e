"""Tracing a problem's functions, each into the kind of caller that suits it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import working_dtype
from jaxcem._families.base import as_candidates
from jaxcem._numerics.precise import needs_words
from jaxcem._objective import host_caller, outputs
from jaxcem._objective.callers import Layout, PerCandidate, UserFunction, WholePopulation
from jaxcem._objective.diagnosis import require_key
from jaxcem._objective.host import Hosted
from jaxcem._objective.losses import Loss
from jaxcem._objective.problem import Problem, Vectorized
from jaxcem._objective.stand_in import StandIn


def callers_of(
    problem: Problem,
    example: PyTree,
    layout: Layout,
    is_noisy: bool,
    margins: tuple[int, ...] | None,
    loss: Loss | None,
) -> dict[str, Any]:
    """The fields of an `Objective` that come from tracing: its callers, and its values' type."""

    def traced(name: str, normalise: Callable[[Any], Any], key: Array | None = None) -> Any:
        fn = getattr(problem, name)
        if stand_in := _stand_in(fn):
            return stand_in.caller(example, key, layout)
        kind = WholePopulation if isinstance(fn, Vectorized) else PerCandidate
        return kind.of(UserFunction(name, fn, problem.args, normalise), example, key, layout)

    def as_pair(output: Any) -> tuple[Array, PyTree]:
        value, aux = outputs.as_value_and_aux(output) if problem.has_aux else (output, None)
        if loss is not None:
            return outputs.as_residuals(value), aux
        if margins is not None:
            return outputs.as_margins(margins, value), aux
        return outputs.as_value(value), aux

    def constraints(name: str) -> Any:
        if isinstance(fn := getattr(problem, name), Hosted):
            return host_caller.for_constraints(name, fn, dtype, layout)
        return None if fn is None else traced(name, partial(outputs.as_constraint_vector, name))[0]

    def improve() -> Any:
        if isinstance(fn := problem.improve, Hosted):
            return host_caller.for_candidates(fn, example, layout)
        as_improved = partial(as_candidates, "what improve returns")
        return None if fn is None else traced("improve", lambda x: as_improved(x, example, ()))[0]

    stand_in = _stand_in(problem.fn)
    if isinstance(problem.fn, Hosted):
        dtype, is_precise = working_dtype(example), True
        value = host_caller.for_values(problem.fn, dtype, layout, problem.has_aux, margins)
    else:
        if is_noisy and not stand_in:
            require_key(problem.fn, problem.args)
        key = varying_like(jnp.zeros(2, jnp.uint32), example) if is_noisy else None
        value, (given, _) = traced("fn", as_pair, key)
        is_integer = jnp.issubdtype(given.dtype, jnp.integer)
        dtype = working_dtype((0.0 if is_integer else given, example))
        is_precise = needs_words(given.dtype, dtype)
    return {
        "value": value,
        "constraints": constraints("constraint"),
        "equalities": constraints("equality"),
        "improve": improve(),
        "dtype": dtype,
        "is_precise": is_precise,
        "traits": stand_in and stand_in.traits,
    }


def _stand_in(fn: Any) -> StandIn | None:
    fn = fn.fn if isinstance(fn, Vectorized) else fn
    return fn if isinstance(fn, StandIn) else None
