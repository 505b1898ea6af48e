"""The check of each optimum in a search for several.

A run also ends on a plateau, a ridge or an endless slope, and a descent at a saddle.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.lanes import select, varying_like
from jaxcem._core.ravel import copies, take
from jaxcem._methods import step
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._results.status import Status, has_settled, has_status
from jaxcem._search.run import Run
from jaxcem._verify.full_check import Verdict, check


class _Turn(NamedTuple):
    place: Array
    # Its leaders are the best point, and the optima that have passed.
    state: State
    has_room: Array


def with_checked_optima(run: Run, state: State, status: Array) -> tuple[State, Array]:
    """Those that fail are dropped. If the budget cannot check them all, the run is no success."""
    options, plan, leaders = run.options, run.options.check, state.leaders
    assert plan is not None and leaders is not None
    count = jnp.where(has_settled(status), (leaders.violations < jnp.inf).sum(), 0)
    plain = Run(run.objective, run.family, None, None, options.replace(separation=None, top=1))

    def allowance(state: State) -> Array:
        """For one check. The point is also evaluated before it, and after."""
        budget, most = options.max_evaluations, jnp.full_like(state.evaluations, plan.most)
        return most if budget is None else jnp.minimum(budget - state.evaluations - 2, most)

    def goes_on(turn: _Turn) -> Array:
        return (turn.place < count) & turn.has_room & (allowance(turn.state) > 0)

    def checked(turn: _Turn) -> _Turn:
        x, is_active = take(leaders.x, turn.place), goes_on(turn)
        alone = plain.start(streams.subkey(state._key, turn.place))[0].replace(memory=None)
        alone = step.compare(alone, run.objective.evaluate(copies(x, 1), is_active=is_active))
        most = jnp.where(is_active, allowance(turn.state), 0)
        local = LocalProblem(run.objective, run.family, x)
        alone, verdict = check(local, alone, most, options.tolerance, plan.batch)
        # The check may have moved the point, and the search's ranking has not seen it there.
        found = run.objective.evaluate(copies(alone.best_x, 1), is_active=is_active)
        # A flat place passes, but counts only if it is the floor.
        is_higher = alone.best_value > state.best_value
        has_passed = has_status(verdict.status, Status.CONVERGED)
        has_passed &= ~(_is_flat(local, verdict) & is_higher)
        after = step.compare(turn.state, found.replace(is_optimum=has_passed[None]))
        after = after._spending(alone.evaluations)
        return _Turn(turn.place + 1, after, ~has_status(verdict.status, Status.MAX_EVALUATIONS))

    first = _Turn(0 * count, state.replace(leaders=leaders.only_first()), jnp.asarray(True))
    last = lax.while_loop(goes_on, checked, varying_like(first, run, status))
    is_short = (last.place < count) | ~last.has_room
    unchanged = state.replace(evaluations=last.state.evaluations)
    state = select(is_short | (count == 0), unchanged, last.state)
    return state, jnp.where(is_short, jnp.int32(Status.MAX_EVALUATIONS), status)


def _is_flat(local: LocalProblem, verdict: Verdict) -> Array:
    """Whether no real variable has any effect there."""
    is_real = local.in_candidate(local.unit > 0)
    return is_real.any() & (verdict.variables | ~is_real).all() & ~verdict.is_stationary
