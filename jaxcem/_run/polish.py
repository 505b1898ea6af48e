"""A last stage of L-BFGS, projected into the bounds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcem._core.frozen import Number
from jaxcem._core.lanes import select, varying_like
from jaxcem._methods import step
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.state import State
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._run.objective.landscape import Landscape

_BACKTRACK = 0.25


class _Descent(NamedTuple):
    state: State
    point: Array
    direction: Array
    memory: Any
    # Whether the direction is the plain gradient, so that nothing else is left to try.
    is_steepest: Array
    gradient: Array
    spent: Array


def polish(landscape: Landscape, state: State, evaluations: Number) -> tuple[State, Array]:
    """Descend from the best candidate. A value with its gradient counts as one evaluation.

    Also the steepest slope left, over a width of the start; +inf if the evaluations ran out.
    optax's own line searches can leave the bounds and the budget, so each trial is made here.
    """
    solver, unit = optax.lbfgs(linesearch=None), landscape.unit
    blank = solver.init(unit)

    def aim(point: Array, gradient: Array, memory: Any) -> tuple[Array, Any]:
        free = ~landscape.pressing(point, gradient)
        scaled = jnp.where(unit > 0, point / nonzero(unit), 0)
        change, memory = solver.update(jnp.where(free, gradient * unit, 0), memory, scaled)
        return jnp.where(free, change * unit, 0), memory

    def attempt(old: _Descent) -> _Descent:
        point = jnp.clip(old.point + old.direction, *landscape.bounds)
        value, gradient = jax.value_and_grad(landscape.__call__)(point)
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
        state, is_best = with_trial(landscape, old.state, point, value, goes_on(old))
        first = old.spent == 0
        advanced = _Descent(
            state, point, *aim(point, gradient, old.memory), first, gradient, old.spent + 1
        )
        shortened = old._replace(
            state=state, direction=_BACKTRACK * old.direction, spent=old.spent + 1
        )
        new = select(first | is_best, advanced, shortened)

        direction, memory = aim(new.point, new.gradient, blank)
        afresh = new._replace(direction=direction, memory=memory, is_steepest=jnp.asarray(True))
        return select(~_leads_down(new) & ~new.is_steepest, afresh, new)

    def goes_on(descent: _Descent) -> Array:
        return (descent.spent < evaluations) & ((descent.spent == 0) | _leads_down(descent))

    zeros = jnp.zeros_like(unit)
    start = _Descent(
        state, landscape.origin, zeros, blank, jnp.asarray(True), zeros, 0 * state.steps
    )
    end = lax.while_loop(goes_on, attempt, varying_like(start, landscape))
    slopes = jnp.where(landscape.pressing(end.point, end.gradient), 0, abs(end.gradient) * unit)
    return end.state, jnp.where(end.spent < evaluations, slopes.max(), jnp.inf)


def with_trial(
    landscape: Landscape, state: State, point: Array, value: Array, is_active: Any = True
) -> tuple[State, Array]:
    """The state once a point has been counted and compared, and whether it is the best yet."""
    objective, x = landscape.objective, landscape.candidate(point)
    aux = objective.value_and_aux(x)[1] if objective.has_aux else None
    alone, aux = jax.tree.map(lambda leaf: leaf[None], (x, aux))
    evaluation = Evaluation(
        alone, value[None], None, objective.constraint_values(alone, is_active), aux
    )
    before, standings, _ = step.rank(state, evaluation)
    state = step.keep_leaders(before.with_best_of(alone, value[None], standings), evaluation)
    return step.shown(state), standings[0] < before.best_score


def _leads_down(descent: _Descent) -> Array:
    """Whether the next trial could gain more than rounding."""
    slope, value = matmul(descent.direction, descent.gradient), descent.state.best_value
    moves = (descent.point + descent.direction != descent.point).any()
    return moves & (slope.astype(value.dtype) < -0.1 * jnp.finfo(value.dtype).eps * abs(value))
