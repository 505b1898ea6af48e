"""A last descent from the best candidate. A value with its gradient counts as one evaluation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Number
from jaxcem._core.lanes import varying_like
from jaxcem._local.descent import AnIterate, Descent
from jaxcem._local.lbfgs import LBFGS
from jaxcem._local.sqp import SQP
from jaxcem._methods import step
from jaxcem._methods.state import State
from jaxcem._objective.local_problem import LocalProblem


class PolishEnd(NamedTuple):
    state: State
    # The steepest slope left, over a width of the start; +inf if the descent did not end.
    slope: Array
    # Where its last model puts the optimum.
    optimum: Array
    # Of the user's constraints.
    multipliers: Array | None = None


def polish(local: LocalProblem, state: State, evaluations: Number) -> PolishEnd:
    descent = LBFGS(local)
    state, end = _descended(descent, local, state, evaluations)
    slope = jnp.where(end.is_done, descent.steepest_slope(end), jnp.inf)
    return PolishEnd(state, slope, jnp.where(end.is_feasible, descent.optimum(end), jnp.nan))


def polish_along_constraints(local: LocalProblem, state: State, evaluations: Number) -> PolishEnd:
    """The slope is 0 at a KKT point."""
    state, end = _descended(SQP(local), local, state, evaluations)
    is_known = ~jnp.isnan(end.multipliers).any() & state.feasible
    multipliers = end.multipliers[: sum(local.counts[:2])]
    slope = jnp.where(is_known, 0, jnp.inf).astype(multipliers.dtype)
    optimum = jnp.where(end.value < jnp.inf, end.point + end.model.step, jnp.nan)
    return PolishEnd(state, slope, optimum, jnp.where(is_known, multipliers, jnp.nan))


def _descended(
    descent: Descent[AnIterate], local: LocalProblem, state: State, evaluations: Number
) -> tuple[State, AnIterate]:
    def goes_on(both: tuple[State, AnIterate]) -> Array:
        return (both[1].attempts.astype(int) < evaluations) & ~both[1].is_done

    def attempt(both: tuple[State, AnIterate]) -> tuple[State, AnIterate]:
        iterate, trial = descent.attempt(local, both[1], goes_on(both))
        return step.compare(both[0], trial), iterate

    start = varying_like((state, descent.start(local.origin)), local)
    return lax.while_loop(goes_on, attempt, start)
