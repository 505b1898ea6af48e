"""How a search's last state becomes its result."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.derivatives import Derivatives
from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.lanes import select
from jaxcem._core.tracing import moving_with
from jaxcem._families.base import chart_size
from jaxcem._families.product import as_search
from jaxcem._implicit.derivatives import with_gradients
from jaxcem._local.polish import Polished, polish
from jaxcem._methods.state import State, is_separating
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._results.result import ONLY_CHECKED, UNMEASURED, Result, Top
from jaxcem._results.status import Status, has_settled, has_status, is_running
from jaxcem._search.check_stages import checked
from jaxcem._search.optima import with_checked_optima
from jaxcem._search.run import Run
from jaxcem._search.stopping import STANDARD_ERRORS, StopFlags, above_target, is_success, status_of
from jaxcem._verify.fits.covariance import Jacobian, with_errors
from jaxcem._verify.interior import lacks_interior
from jaxcem._verify.noise.contest import estimate_afresh, hold_contest
from jaxcem._verify.noise.mean_descent import descend_mean, least_evaluations


class FinalState(Frozen):
    """What a result needs of a last state. It leaves out the method's memory, which is large."""

    state: State
    status: Array
    flags: StopFlags
    # What the method recommends, under noise.
    contenders: list[PyTree]

    @classmethod
    def of(cls, run: Run, state: State, status: Array) -> Self:
        contenders = run.options.method.recommendations(state) if run.options.has_contest else []
        return cls(state.replace(memory=None), status, run.flags(state), contenders)

    def reopened(self, run: Run) -> Self:
        """With the status that it has under this run's budget, which may be larger than before."""
        status = status_of(run.options, self.state, self.flags, run.step_cost)
        is_final = has_status(self.status, Status.TARGET_REACHED, Status.INVALID_INPUT)
        return self.replace(status=jnp.where(is_final, self.status, status))


def is_light(run: Run) -> bool:
    """Whether a result is only read off, with nothing more to evaluate."""
    options = run.options
    has_last_stage = options.polish or options.has_contest or run.objective.is_constrained
    has_last_stage |= options.loss is not None
    return not (has_last_stage or options.compiles_check) and options.nondifferentiable == "nan"


def differentiable_result(run: Run, final: FinalState) -> Result:
    """The result, with the derivatives that hold at an optimum."""
    result, mode = result_of(lax.stop_gradient(run), final), run.options.nondifferentiable
    joining = run.options.joining

    def with_errors_anew(fit: LocalProblem, result: Result) -> Result:
        return with_errors(fit, Jacobian.at(fit), result, joining)

    key = final.state._key
    return with_gradients(run.objective, run.family, result, key, mode, with_errors_anew)


def _fit_at(run: Run, x: PyTree) -> LocalProblem | None:
    """`None` unless the search is a fit that has a Jacobian."""
    if run.options.loss is None or not chart_size(run.family):
        return None
    local = LocalProblem(run.objective, run.family, x).with_derivatives()
    return None if local.derivatives[0] is Derivatives.NONE else local


def result_of(run: Run, final: FinalState) -> Result:
    """The result, less its history, after the stage that spends the reserve."""
    state, status, options = final.state, _unless_too_short(run, final.status), run.options
    fresh: dict[str, PyTree] = {}
    polished = optimum = None
    # Integer values have no slope to follow.
    if options.polish and chart_size(run.family) and not run.objective.is_precise:
        state, status, fresh, polished = _polished(run, final)
        optimum = polished.optimum
    if options.has_contest:
        state, status, fresh = _recommended(run, final.replace(status=status))
    if run.objective.constraints is not None and chart_size(run.family):
        local = LocalProblem(run.objective, run.family, state.best_x)
        is_settled = has_settled(status)
        is_stuck = lacks_interior(*lax.stop_gradient((local, state)), is_settled)
        status = jnp.where(is_stuck & is_settled, jnp.int32(Status.NO_INTERIOR), status)
    if is_separating(state) and options.compiles_check:
        state, status = with_checked_optima(run, state, status)
    fit = _fit_at(run, state.best_x)
    jacobian = None if fit is None else Jacobian.at(fit)
    if options.compiles_check and options.noise is None:
        checks = checked(run, state, status, polished, fit, jacobian)
        state, status, fresh["_variables"], optimum, jacobian = checks
        optimum = None if options.check and options.check.is_short else optimum
    if optimum is not None and chart_size(run.family):
        gap = LocalProblem(run.objective, run.family, state.best_x).distance_to(optimum)
        is_known = ~jnp.isnan(optimum).any()
        fresh["_gap"] = jnp.where(is_known, gap, UNMEASURED).astype(run.objective.dtype)
    result = _with_check_noted(run, read_off(run, state, status).replace(**fresh))
    if fit is None or jacobian is None:
        return result
    return with_errors(fit.replace(x=result.x), jacobian, result, options.joining)


def _unless_too_short(run: Run, status: Array) -> Array:
    """A run whose budget has too few steps for a check to be planned is no success."""
    if run.options.check is None or not run.options.check.fewest_steps:
        return status
    is_unchecked = has_settled(status) & run.options.is_too_short_to_check(run.step_cost)
    return jnp.where(is_unchecked, jnp.int32(Status.UNCONFIRMED), status)


def _with_check_noted(run: Run, result: Result) -> Result:
    """A check that names no variables leaves its mark in place of an unknown distance."""
    if run.options.names_variables or not run.options.compiles_check:
        return result
    is_marked = result.success & (result._gap == UNMEASURED)
    return result.replace(_variables=None, _gap=jnp.where(is_marked, ONLY_CHECKED, result._gap))


def result_so_far(run: Run, final: FinalState) -> Result:
    """For a callback. Nothing is evaluated, so a run that needs a last stage is no success yet."""
    result = read_off(run, final.state, final.status)
    return (
        result
        if is_light(run) and run.options.check is None
        else result.replace(success=jnp.zeros_like(result.success))
    )


def read_off(run: Run, state: State, status: Array) -> Result:
    aux = top = None
    if (leaders := state.leaders) is not None:
        aux = jax.tree.map(lambda leaf: leaf[0], leaders.aux)
        top = Top(
            leaders.x, run.options.sign * leaders.values, leaders.aux, leaders.violations <= 0
        )
    return Result(
        x=state.best_x,
        value=run.options.sign * state.best_value,
        distribution=as_search(run.last_distribution(state)),
        status=status,
        success=is_success(run.options, status),
        feasible=state.feasible,
        steps=state.steps,
        evaluations=state.evaluations,
        history=None,
        aux=aux,
        top=top if run.options.top else None,
        _maximized=run.options.sign < 0,
        # Made from the value, since a derivative's rule may not batch what its function does not.
        _gap=jnp.fmin(jnp.fmax(lax.stop_gradient(state.best_value), UNMEASURED), UNMEASURED),
    )


def as_given(run: Run, result: Result) -> Result:
    """With its points and distributions in the structure of the user's search space."""
    if (joining := run.options.joining) is None:
        return result
    top, history, variables = result.top, result.history, result._variables
    if history is not None and history.distribution is not None:
        history = history.replace(distribution=joining.split(history.distribution))
    errors = result.parameter_errors
    return result.replace(
        parameter_errors=None if errors is None else joining.split_points(errors),
        x=joining.split_points(result.x),
        distribution=joining.split(result.distribution),
        history=history,
        top=None if top is None else top.replace(x=joining.split_points(top.x)),
        _variables=None if variables is None else joining.in_given_order(variables),
    )


def _has_candidate(state: State) -> Array:
    return (state.steps > 0) & (abs(state.best_score) < jnp.inf)


def _reserve(run: Run, final: FinalState) -> Array:
    """A run that was cut short keeps the same share of what it has spent, to end in good time."""
    share = jnp.maximum(final.state.evaluations // 9, run.options.least_reserve)
    share = jnp.minimum(share, run.options.reserve)
    return jnp.where(is_running(final.status), share, run.options.reserve)


def _polished(run: Run, final: FinalState) -> tuple[State, Array, dict[str, PyTree], Polished]:
    """Also the result's fields that come from it."""
    worth_it = _has_candidate(final.state) & ~has_status(final.status, Status.TARGET_REACHED)
    local = LocalProblem(run.objective, run.family, final.state.best_x).with_derivatives()
    if local.derivatives[0] is Derivatives.NONE:
        raise ValueError("polish needs derivatives, but JAX cannot differentiate fn")
    reserve = jnp.where(worth_it, _reserve(run, final), 0)
    state, polished = polish(local, final.state, reserve)
    fields = {"multipliers": polished.multipliers if run.objective.is_constrained else None}
    status = status_of(run.options, state, final.flags, run.step_cost)
    return state, jnp.where(worth_it, status, final.status), fields, polished


def _recommended(run: Run, final: FinalState) -> tuple[State, Array, dict[str, PyTree]]:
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
        reserve, for_descent = _with_descent(run, state, has_settled(status) & worth_it, reserve)
        for_contest = jnp.where(for_descent > 0, reserve // 5, reserve // 2)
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
    """The reserve and the descent's part of it. A run that settled early may add what it left."""
    options, share = run.options, reserve * 9 // 20
    assert options.check is not None and options.noise is not None
    more = jnp.maximum(least_evaluations(run.family) - share, 0)
    if options.max_evaluations is not None:
        left = (options.max_evaluations - state.evaluations) // options.noise.calls
        more = jnp.clip(left - reserve, 0, more)
    more = jnp.where(is_settled, more, 0).astype(share.dtype)
    return reserve + more, jnp.where(is_settled | (not options.check.is_added), share + more, 0)
