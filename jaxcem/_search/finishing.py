"""How a search's last state becomes its result."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.derivatives import Derivatives
from jaxcem._core.frozen import PyTree
from jaxcem._core.tracing import refusing_derivatives
from jaxcem._families.base import chart_size
from jaxcem._families.product import as_search
from jaxcem._implicit.derivatives import with_gradients
from jaxcem._methods.state import State, is_separating
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._results.result import ONLY_CHECKED, UNMEASURED, Result, Top
from jaxcem._results.status import Status, has_settled
from jaxcem._search.check_stages import checked
from jaxcem._search.final_state import FinalState
from jaxcem._search.kernel_fits import jacobian_at
from jaxcem._search.last_stages import after_contest, after_polish
from jaxcem._search.optima import with_checked_optima
from jaxcem._search.pareto_run import ParetoRun
from jaxcem._search.run import Run
from jaxcem._search.stopping import is_success
from jaxcem._verify.fits.covariance import Jacobian, with_errors
from jaxcem._verify.interior import lacks_interior


def is_light(run: Run) -> bool:
    """Whether the result follows from the last state, with nothing more to evaluate."""
    options = run.options
    has_last_stage = options.polish or options.has_contest or run.objective.is_constrained
    has_last_stage |= options.loss is not None
    return not (has_last_stage or options.compiles_check) and options.nondifferentiable == "nan"


def differentiable_result(run: Run, final: FinalState) -> Result:
    """The result, with the derivatives that hold at an optimum."""
    if isinstance(run, ParetoRun):
        refusing_derivatives("a Pareto front has no derivatives; use lax.stop_gradient", run)
        return result_of(lax.stop_gradient(run), final)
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
    if isinstance(run, ParetoRun):
        return read_off(run, final.state, final.status)
    state, status, options = final.state, _unless_too_short(run, final.status), run.options
    fresh: dict[str, PyTree] = {}
    polished = optimum = None
    # Integer values have no gradient to follow.
    if options.polish and chart_size(run.family) and not run.objective.is_precise:
        state, status, fresh, polished = after_polish(run, final)
        optimum = polished.optimum
    if options.has_contest:
        state, status, fresh = after_contest(run, final.replace(status=status))
    if run.objective.constraints is not None and chart_size(run.family):
        local = LocalProblem(run.objective, run.family, state.best_x)
        is_settled = has_settled(status)
        is_stuck = lacks_interior(*lax.stop_gradient((local, state)), is_settled)
        status = jnp.where(is_stuck & is_settled, jnp.int32(Status.NO_INTERIOR), status)
    if is_separating(state) and options.compiles_check:
        state, status = with_checked_optima(run, state, status)
    fit = _fit_at(run, state.best_x)
    jacobian = None if fit is None else jacobian_at(fit)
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
    """Where the check names no variables, `_gap` records that a success has passed it."""
    if run.options.names_variables or not run.options.compiles_check:
        return result
    is_marked = result.success & (result._gap == UNMEASURED)
    return result.replace(_variables=None, _gap=jnp.where(is_marked, ONLY_CHECKED, result._gap))


def result_so_far(run: Run, final: FinalState) -> Result:
    """For a callback. Nothing is evaluated, so a run that needs a last stage is no success yet."""
    result = read_off(run, final.state, final.status)
    is_final = is_light(run) and run.options.check is None
    return result if is_final else result.replace(success=jnp.zeros_like(result.success))


def read_off(run: Run, state: State, status: Array) -> Result:
    aux, top, sign = None, None, run.options.sign
    if isinstance(run, ParetoRun):
        top = run.top(state)
    elif (leaders := state.leaders) is not None:
        aux = jax.tree.map(lambda leaf: leaf[0], leaders.aux)
        top = Top(leaders.x, sign * leaders.values, leaders.aux, leaders.violations <= 0)
    trials = None if state.surrogate is None else state.surrogate.trials
    return Result(
        x=state.best_x,
        value=sign * state.best_value,
        distribution=as_search(run.last_distribution(state)),
        status=status,
        success=is_success(run.options, status),
        feasible=state.feasible,
        steps=state.steps,
        evaluations=state.evaluations,
        history=None,
        aux=aux,
        top=top if run.options.top or isinstance(run, ParetoRun) else None,
        _maximized=sign < 0,
        _trials=None if trials is None else trials.replace(search=as_search(run.family)),
        # A constant, but computed from the value so that `vmap` batches it: a derivative's rule may
        # not batch an output that its function leaves unbatched.
        _gap=jnp.fmin(jnp.fmax(lax.stop_gradient(state.best_value), UNMEASURED), UNMEASURED),
    )


def as_given(run: Run, result: Result) -> Result:
    """With its points and distributions in the structure of the user's search space."""
    if (joining := run.options.joining) is None:
        return result
    top, history, variables = result.top, result.history, result._variables
    if history is not None and history.distribution is not None:
        history = history.replace(distribution=joining.split(history.distribution))
    if (trials := result._trials) is not None:
        points, search = joining.split_points(trials.candidates), joining.split(trials.search)
        trials = trials.replace(candidates=points, search=search)
    errors = result.parameter_errors
    return result.replace(
        _trials=trials,
        parameter_errors=None if errors is None else joining.split_points(errors),
        x=joining.split_points(result.x),
        distribution=joining.split(result.distribution),
        history=history,
        top=None if top is None else top.replace(x=joining.split_points(top.x)),
        _variables=None if variables is None else joining.in_given_order(variables),
    )
