"""A last descent from the best candidate. A value with its gradient counts as one evaluation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.derivatives import Derivatives
from jaxcem._core.frozen import Number
from jaxcem._core.lanes import varying_like
from jaxcem._local.descent import Descent
from jaxcem._local.lbfgs import LBFGS
from jaxcem._local.sqp import SQP
from jaxcem._methods import step
from jaxcem._methods.state import State
from jaxcem._objective.local_problem import LocalProblem


class Polished(NamedTuple):
    """What a polish did, for the result and for the check that follows."""

    gain: Array
    # Of the scaled gradient that is left; 0 at a KKT point, and +inf if the descent did not end.
    gradient_norm: Array
    # Where its last model puts the optimum.
    optimum: Array
    # Of the user's constraints, if it followed any.
    multipliers: Array | None


def polish(local: LocalProblem, state: State, evaluations: Number) -> tuple[State, Polished]:
    """By SQP if there are constraints and JAX can differentiate them, and else by L-BFGS."""
    follows_constraints = any(local.counts) and Derivatives.NONE not in local.derivatives
    descent: Descent[Any] = SQP(local) if follows_constraints else LBFGS(local)

    def goes_on(both: tuple[State, Any]) -> Array:
        return (both[1].attempts.astype(int) < evaluations) & ~both[1].is_done

    def attempt(both: tuple[State, Any]) -> tuple[State, Any]:
        iterate, trial = descent.attempt(local, both[1], goes_on(both))
        return step.compare(both[0], trial), iterate

    first = varying_like((state, descent.start(local.origin)), local)
    after, end = lax.while_loop(goes_on, attempt, first)
    gain = jnp.where(state.feasible, state.best_value - after.best_value, jnp.inf)
    if isinstance(descent, LBFGS):
        norm = jnp.where(end.is_done, descent.gradient_norm(end), jnp.inf)
        optimum = jnp.where(end.is_feasible, descent.optimum(end), jnp.nan)
        return after, Polished(gain, norm, optimum, None)
    is_known = ~jnp.isnan(end.multipliers).any() & after.feasible
    multipliers = jnp.where(is_known, end.multipliers[: sum(local.counts[:2])], jnp.nan)
    norm = jnp.where(is_known, 0, jnp.inf).astype(multipliers.dtype)
    optimum = jnp.where(end.value < jnp.inf, end.point + end.model.step, jnp.nan)
    return after, Polished(gain, norm, optimum, multipliers)
