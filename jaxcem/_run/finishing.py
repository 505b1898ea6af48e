"""How a search's last state becomes its result."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.derivatives import Derivatives
from jaxcem._core.frozen import Frozen, Number, PyTree
from jaxcem._core.lanes import seldom, select, varying_like
from jaxcem._families.base import chart_size
from jaxcem._families.product import as_search
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.streams import Stream
from jaxcem._run import fit_check
from jaxcem._run.check import Polished, check
from jaxcem._run.covariance import Jacobian, with_errors
from jaxcem._run.gradients.implicit import with_gradients
from jaxcem._run.interior import lacks_interior
from jaxcem._run.mean_descent import descend_mean
from jaxcem._run.noise import recommend
from jaxcem._run.objective.landscape import Landscape
from jaxcem._run.polish import polish, polish_along_constraints
from jaxcem._run.result import UNMEASURED, Result, Top
from jaxcem._run.run import Run
from jaxcem._run.status import Status
from jaxcem._run.stopping import (
    STANDARD_ERRORS,
    StopFlags,
    above_target,
    has_settled,
    has_status,
    is_running,
    is_success,
    status_of,
)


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


class _Checked(NamedTuple):
    state: State
    status: Array
    # Those that the message names.
    variables: Array
    # Where derivatives put the optimum, in the chart; NaN if they cannot tell.
    optimum: Array
    # Of a fit, at the best point.
    jacobian: Jacobian | None


def is_light(run: Run) -> bool:
    """Whether a result is only read off, with nothing more to evaluate."""
    options = run.options
    has_last_stage = options.polish or options.has_contest or run.objective.is_constrained
    has_last_stage |= options.loss is not None
    return not has_last_stage and options.check is None and options.nondifferentiable == "nan"


def differentiable_result(run: Run, final: FinalState) -> Result:
    """The result, with the derivatives that hold at an optimum."""
    result, mode = result_of(lax.stop_gradient(run), final), run.options.nondifferentiable
    joining = run.options.joining

    def with_errors_anew(fit: Landscape, result: Result) -> Result:
        return with_errors(fit, Jacobian.at(fit), result, joining)

    key = final.state.key
    return with_gradients(run.objective, run.family, result, key, mode, with_errors_anew)


def _fit_at(run: Run, x: PyTree) -> Landscape | None:
    """`None` unless the search is a fit that has a Jacobian."""
    if run.options.loss is None or not chart_size(run.family):
        return None
    landscape = Landscape(run.objective, run.family, x).with_derivatives()
    return None if landscape.derivatives[0] is Derivatives.NONE else landscape


def result_of(run: Run, final: FinalState) -> Result:
    """The result, less its history, after the stage that spends the reserve."""
    state, status = final.state, final.status
    fresh: dict[str, PyTree] = {}
    polished = optimum = None
    # Integer values have no slope to follow.
    if run.options.polish and chart_size(run.family) and not run.objective.is_precise:
        state, status, fresh, polished, optimum = _polished(run, final)
    if run.options.has_contest:
        state, status, fresh = _recommended(run, final)
    if run.objective.constraints is not None and chart_size(run.family):
        landscape = Landscape(run.objective, run.family, state.best_x)
        is_settled = has_settled(status)
        is_stuck = lacks_interior(*lax.stop_gradient((landscape, state)), is_settled)
        status = jnp.where(is_stuck & is_settled, jnp.int32(Status.NO_INTERIOR), status)
    needs_check = polished is not None or run.options.method.needs(run.family).check
    fit = _fit_at(run, state.best_x)
    jacobian = None if fit is None else Jacobian.at(fit)
    if run.options.check is not None and run.options.noise is None and needs_check:
        if optimum is None:
            optimum = jnp.full(chart_size(run.family), jnp.nan, run.family.dtype)
        none = jnp.zeros(run.family.dimension, bool)
        state, status, fresh["_variables"], optimum, jacobian = _checked(
            run, _Checked(state, status, none, optimum, jacobian), polished, fit
        )
    if optimum is not None and chart_size(run.family):
        gap = Landscape(run.objective, run.family, state.best_x).distance_to(optimum)
        is_known = ~jnp.isnan(optimum).any()
        fresh["_gap"] = jnp.where(is_known, gap, UNMEASURED).astype(run.objective.dtype)
    result = read_off(run, state, status).replace(**fresh)
    if fit is None or jacobian is None:
        return result
    return with_errors(fit.replace(x=result.x), jacobian, result, run.options.joining)


def result_so_far(run: Run, final: FinalState) -> Result:
    """For a callback. Nothing is evaluated, so a run that needs a last stage is no success yet."""
    result = read_off(run, final.state, final.status)
    return result if is_light(run) else result.replace(success=jnp.zeros_like(result.success))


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


def _polished(
    run: Run, final: FinalState
) -> tuple[State, Array, dict[str, PyTree], Polished, Array]:
    """Also the result's fields that come from it, and where its model puts the optimum."""
    worth_it = _has_candidate(final.state) & ~has_status(final.status, Status.TARGET_REACHED)
    landscape = Landscape(run.objective, run.family, final.state.best_x).with_derivatives()
    if landscape.derivatives[0] is Derivatives.NONE:
        raise ValueError("polish needs derivatives, but JAX cannot differentiate fn")
    reserve = jnp.where(worth_it, _reserve(run, final), 0)
    follows_constraints = any(landscape.counts) and Derivatives.NONE not in landscape.derivatives
    descend = polish_along_constraints if follows_constraints else polish
    state, slope, optimum, multipliers = descend(landscape, final.state, reserve)
    fields = {"multipliers": multipliers if run.objective.is_constrained else None}
    status = status_of(run.options, state, final.flags, run.step_cost)
    gain = jnp.where(final.state.feasible, final.state.best_value - state.best_value, jnp.inf)
    polished = Polished(gain, slope, follows_constraints)
    return state, jnp.where(worth_it, status, final.status), fields, polished, optimum


def _checked(
    run: Run, unchecked: _Checked, polished: Polished | None, fit: Landscape | None
) -> _Checked:
    options, plan, status = run.options, run.options.check, unchecked.status
    assert plan is not None
    is_settled = has_settled(status)
    # A polish can finish a search, unless it had to leave some variables as they were.
    may_finish = polished is not None and all(jax.tree.leaves(run.family._continuous()))
    ran_out = has_status(status, Status.MAX_EVALUATIONS, Status.MAX_STEPS, Status.RESISTANT)
    is_due = is_settled | (ran_out & unchecked.state.feasible & may_finish)
    if fit is not None and polished is None and fit_check.applies_to(fit):
        unchecked, is_due = _checked_briefly(run, unchecked, is_due, fit)
    state = unchecked.state
    evaluations = jnp.where(is_due, _allowance(run, state), 0).astype(state.evaluations.dtype)

    def checked(unchecked: _Checked) -> _Checked:
        landscape = Landscape(run.objective, run.family, state.best_x)
        after, verdict = check(
            landscape, state, evaluations, options.tolerance, plan.batch, polished
        )
        has_passed = has_status(verdict.status, Status.CONVERGED)
        counts = jnp.where(is_settled, ~has_passed, has_passed & verdict.is_stationary)
        named = verdict.variables & (counts | is_settled)
        found = jnp.where(jnp.isnan(verdict.optimum), unchecked.optimum, verdict.optimum)
        jacobian = None if fit is None else Jacobian.at(fit.replace(x=after.best_x))
        return _Checked(after, jnp.where(counts, verdict.status, status), named, found, jacobian)

    return seldom(is_due, checked, varying_like(unchecked, run))


def _checked_briefly(
    run: Run, unchecked: _Checked, is_due: Array, fit: Landscape
) -> tuple[_Checked, Array]:
    """Also whether the full check is still due."""
    state, cost = unchecked.state, fit_check.cost_of(run.family.dimension)
    assert unchecked.jacobian is not None
    verdict = fit_check.check_fit(fit, unchecked.jacobian, state.best_value)
    is_made = is_due & (_allowance(run, state) >= cost)
    has_passed = is_made & verdict.has_passed
    state = state.replace(evaluations=state.evaluations + jnp.where(is_made, cost, 0))
    optimum = jnp.where(has_passed, verdict.optimum, unchecked.optimum)
    return unchecked._replace(state=state, optimum=optimum), is_due & ~has_passed


def _allowance(run: Run, state: State) -> Number:
    """The evaluations that a check may take."""
    budget, plan = run.options.max_evaluations, run.options.check
    assert plan is not None
    return plan.most if budget is None else jnp.minimum(budget - state.evaluations, plan.most)


def _recommended(run: Run, final: FinalState) -> tuple[State, Array, dict[str, PyTree]]:
    """The state and its status, and the result's fields that come from the fresh estimate."""
    worth_it, status = _has_candidate(final.state), final.status
    assert run.options.noise is not None
    # This stage counts values, each of which may take several calls.
    calls, before = run.options.noise.calls, final.state.evaluations
    state, reserve = final.state, jnp.where(worth_it, _reserve(run, final), 0) // calls
    contenders = [*final.contenders, state.best_x]
    contenders += [] if run.incumbent is None else [run.incumbent]
    descent = contest = None
    if run.options.check is not None:
        landscape = Landscape(run.objective, run.family, final.contenders[-1])
        key = streams.subkey(state.key, Stream.CHECK)
        descent = descend_mean(landscape, state.ranking, key, reserve * 7 // 20)
        contenders.append(landscape.candidate(descent.point))
        spent = descent.evaluations.astype(state.evaluations.dtype)
        state, reserve = state.replace(evaluations=state.evaluations + spent), reserve - spent
        contest = jnp.where(spent > 0, reserve * 2 // 5, reserve // 2)
    state, error, aux, has_descended = recommend(run.objective, state, contenders, reserve, contest)
    state = state.replace(evaluations=before + calls * (state.evaluations - before))
    fields = {"standard_error": error, "aux": aux}
    if descent is not None:
        is_better = descent.gains.astype(error.dtype) > STANDARD_ERRORS * error
        is_settled = has_settled(status)
        is_better &= is_settled & has_descended
        status = jnp.where(is_better.any(), jnp.int32(Status.NOT_OPTIMAL), status)
        fields["_variables"] = landscape.in_candidate(is_better)
    if run.options.target is not None:
        # One step's mean can be lucky too.
        misses = above_target(run.options, state.best_value) > STANDARD_ERRORS * error
        refuted = has_status(status, Status.TARGET_REACHED) & (misses | ~state.feasible)
        status = jnp.where(refuted, jnp.int32(Status.UNCONFIRMED), status)
    return select(worth_it, state, final.state), status, fields
