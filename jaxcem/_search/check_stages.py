"""Which checks an answer gets, what they may spend, and the status that they leave it with."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Number
from jaxcem._core.gathering import seldom_gathered
from jaxcem._core.lanes import seldom, varying_like
from jaxcem._core.tracing import moving_with
from jaxcem._families.base import chart_size
from jaxcem._kernels import choice
from jaxcem._local.polish import Polished
from jaxcem._methods.state import State
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._results.status import Status, has_settled, has_status
from jaxcem._search.kernel_fits import verdict_on
from jaxcem._search.run import Run
from jaxcem._verify.fits import check as fit_check
from jaxcem._verify.fits.covariance import Jacobian
from jaxcem._verify.full_check import check
from jaxcem._verify.short_check import check_briefly


class Checked(NamedTuple):
    state: State
    status: Array
    # Over x's flattened leaves: those that the message names.
    variables: Array
    # Where derivatives put the optimum, in the chart; NaN if they cannot tell.
    optimum: Array
    # Of a fit, at the best point.
    jacobian: Jacobian | None


def checked(
    run: Run,
    state: State,
    status: Array,
    polished: Polished | None,
    fit: LocalProblem | None,
    jacobian: Jacobian | None,
) -> Checked:
    """`fit` is a fit's local problem, and `jacobian` that of its residuals at the best point."""
    optimum = jnp.full(chart_size(run.family), jnp.nan, run.family.dtype)
    optimum = optimum if polished is None else polished.optimum
    before = Checked(state, status, jnp.zeros(run.family.dimension, bool), optimum, jacobian)
    if not run.options.is_unrolled:
        return _checked(run, before, polished, fit)
    # Derivatives go through the steps to the best candidate, which the check only shifts.
    after = _checked(*lax.stop_gradient((run, before)), None, None)
    best = {name: getattr(after.state, name) for name in ("best_x", "best_value", "leaders")}
    best = jax.tree.map(moving_with, best, {name: getattr(state, name) for name in best})
    return after._replace(state=state.replace(evaluations=after.state.evaluations, **best))


def _checked(
    run: Run, before: Checked, polished: Polished | None, fit: LocalProblem | None
) -> Checked:
    options, plan, status = run.options, run.options.check, before.status
    assert plan is not None
    is_settled = has_settled(status)
    # A polish can finish a search, unless it had to leave some variables as they were.
    may_finish = polished is not None and all(jax.tree.leaves(run.family._continuous()))
    ran_out = has_status(status, Status.MAX_EVALUATIONS, Status.MAX_STEPS, Status.RESISTANT)
    is_due = is_settled | (ran_out & before.state.feasible & may_finish)
    branch = seldom
    if fit is not None and polished is None and fit_check.applies_to(fit):
        before, is_due = _as_a_fit(run, before, is_due, fit)
        # Beside the kernels, a full check of every fit for the sake of a few would take longest.
        branch = seldom_gathered if choice.are_wanted() else seldom
    state = before.state
    evaluations = jnp.where(is_due, _allowance(run, state), 0).astype(state.evaluations.dtype)

    def with_verdict(before: Checked) -> Checked:
        local = LocalProblem(run.objective, run.family, state.best_x)
        inputs = local, state, evaluations, options.tolerance, plan.batch
        if plan.is_short:
            after, verdict_status = check_briefly(*inputs)
            has_failed = ~has_status(verdict_status, Status.CONVERGED)
            return before._replace(
                state=after, status=jnp.where(has_failed, verdict_status, status)
            )
        after, verdict = check(*inputs, polished, plan.takes_differences)
        has_passed = has_status(verdict.status, Status.CONVERGED)
        counts = jnp.where(is_settled, ~has_passed, has_passed & verdict.is_stationary)
        named = verdict.variables & (counts | is_settled)
        found = jnp.where(jnp.isnan(verdict.optimum), before.optimum, verdict.optimum)
        jacobian = None if fit is None else Jacobian.at(fit.replace(x=after.best_x))
        return Checked(after, jnp.where(counts, verdict.status, status), named, found, jacobian)

    return branch(is_due, with_verdict, varying_like(before, run))


def _as_a_fit(run: Run, before: Checked, is_due: Array, fit: LocalProblem) -> tuple[Checked, Array]:
    """After a fit's own check, and whether the full one is still due."""
    state, cost = before.state, fit_check.cost_of(run.family.dimension)
    assert before.jacobian is not None
    verdict = verdict_on(fit, before.jacobian, state.best_value)
    is_made = is_due & (_allowance(run, state) >= cost)
    has_passed = is_made & verdict.has_passed
    state = state._spending(jnp.where(is_made, cost, 0))
    optimum = jnp.where(has_passed, verdict.optimum, before.optimum)
    return before._replace(state=state, optimum=optimum), is_due & ~has_passed


def _allowance(run: Run, state: State) -> Number:
    """The evaluations that a check may take."""
    budget, plan = run.options.max_evaluations, run.options.check
    assert plan is not None
    return plan.most if budget is None else jnp.minimum(budget - state.evaluations, plan.most)
