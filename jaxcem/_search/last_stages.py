"""The stages that spend the reserve after the loop: a polish, or under noise a contest."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.derivatives import Derivatives
from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import select
from jaxcem._core.tracing import moving_with
from jaxcem._local.polish import Polished, polish
from jaxcem._methods.state import State
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._results.status import Status, has_settled, has_status, is_running
from jaxcem._search.final_state import FinalState
from jaxcem._search.run import Run
from jaxcem._search.stopping import STANDARD_ERRORS, above_target, status_of
from jaxcem._verify.noise.contest import estimate_afresh, hold_contest
from jaxcem._verify.noise.mean_descent import descend_mean, least_evaluations


def _has_candidate(state: State) -> Array:
    return (state.steps > 0) & (abs(state.best_score) < jnp.inf)


def _reserve(run: Run, final: FinalState) -> Array:
    """A run that was cut short gets a tenth of its total evaluations, so that it ends in time."""
    share = jnp.maximum(final.state.evaluations // 9, run.options.least_reserve)
    share = jnp.minimum(share, run.options.reserve)
    return jnp.where(is_running(final.status), share, run.options.reserve)


def after_polish(run: Run, final: FinalState) -> tuple[State, Array, dict[str, PyTree], Polished]:
    """The state and its status, the result's fields from the polish, and what the check needs."""
    worth_it = _has_candidate(final.state) & ~has_status(final.status, Status.TARGET_REACHED)
    local = LocalProblem(run.objective, run.family, final.state.best_x).with_derivatives()
    if local.derivatives[0] is Derivatives.NONE:
        raise ValueError("polish needs derivatives, but JAX cannot differentiate fn")
    reserve = jnp.where(worth_it, _reserve(run, final), 0)
    state, polished = polish(local, final.state, reserve)
    fields = {"multipliers": polished.multipliers if run.objective.is_constrained else None}
    status = status_of(run.options, state, final.flags, run.step_cost)
    return state, jnp.where(worth_it, status, final.status), fields, polished


def after_contest(run: Run, final: FinalState) -> tuple[State, Array, dict[str, PyTree]]:
    """The state and its status, and the result's fields that come from the fresh estimate."""
    worth_it, status, state = _has_candidate(final.state), final.status, final.state
    objective = run.objective
    assert run.options.noise is not None
    # This stage counts values, each of which may take several calls.
    calls, before = run.options.noise.calls, state.evaluations
    reserve = jnp.where(worth_it, _reserve(run, final), 0) // calls
    contenders = [*final.contenders, state.best_x]
    contenders += [] if run.incumbent is None else [run.incumbent]
    descent, for_contest = None, reserve // 2
    if run.options.compiles_check:
        whole, for_descent = _with_descent(run, state, has_settled(status) & worth_it, reserve)
        # Only the descent's part grows, so the fresh estimate keeps a third of the first reserve.
        for_contest, reserve = jnp.where(for_descent > 0, reserve // 5, for_contest), whole
    x, spent = hold_contest(objective, state, contenders, for_contest)
    if run.options.compiles_check:
        local = LocalProblem(objective, run.family, x)
        descent = descend_mean(*lax.stop_gradient((local, state)), for_descent)
        spent += descent.evaluations.astype(spent.dtype)
        # Derivatives that go through the steps reach the winner, and the descent only shifts it.
        x = jax.tree.map(moving_with, descent.x, x) if run.options.is_unrolled else descent.x
    state, error, aux = estimate_afresh(objective, state, x, reserve - spent)
    spent = state.evaluations - before + spent.astype(before.dtype)
    state = state.replace(evaluations=before + calls * spent)
    fields = {"standard_error": error, "aux": aux}
    if descent is not None:
        is_settled = has_settled(status)
        is_better = descent.gain > jnp.maximum(STANDARD_ERRORS * error, descent.negligible)
        status = jnp.where(is_settled & is_better, jnp.int32(Status.NOT_OPTIMAL), status)
        is_unchecked = is_settled & (descent.evaluations == 0)
        status = jnp.where(is_unchecked, jnp.int32(Status.UNCONFIRMED), status)
        fields["_variables"] = local.in_candidate(descent.has_moved & is_settled & is_better)
    if run.options.target is not None:
        # One step's mean can be lucky too.
        misses = above_target(run.options, state.best_value) > STANDARD_ERRORS * error
        refuted = has_status(status, Status.TARGET_REACHED) & (misses | ~state.feasible)
        status = jnp.where(refuted, jnp.int32(Status.UNCONFIRMED), status)
    return select(worth_it, state, final.state), status, fields


def _with_descent(run: Run, state: State, is_settled: Array, reserve: Array) -> tuple[Array, Array]:
    """The reserve and the descent's part of it. A run that converged early adds unused budget."""
    options, share = run.options, reserve * 9 // 20
    assert options.check is not None and options.noise is not None
    more = jnp.maximum(least_evaluations(run.family) - share, 0)
    if options.max_evaluations is not None:
        left = (options.max_evaluations - state.evaluations) // options.noise.calls
        more = jnp.clip(left - reserve, 0, more)
    more = jnp.where(is_settled, more, 0).astype(share.dtype)
    return reserve + more, jnp.where(is_settled | (not options.check.is_added), share + more, 0)
