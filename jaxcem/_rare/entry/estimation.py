"""One estimate: from the estimator's outcome to what the caller reads, and its derivatives."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, static
from jaxcem._families.base import has_real_variables
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._rare.diagnostics.causes import USUAL_SAMPLES, Causes
from jaxcem._rare.diagnostics.heavy_tails import TailPower
from jaxcem._rare.diagnostics.rounding import bias_of_rounding
from jaxcem._rare.estimators.adaptive import AfterModeSearch
from jaxcem._rare.estimators.base import Estimator, Outcome
from jaxcem._rare.failures import Failures
from jaxcem._rare.goals import Tail
from jaxcem._rare.gradients.boundary import Boundary
from jaxcem._rare.gradients.sensitivities import (
    constant_copies,
    differentiable_once,
    through_excess,
    through_nominal,
    with_jackknife,
)
from jaxcem._rare.limit_state import LimitState
from jaxcem._rare.results import Estimate, Quantile
from jaxcem._rare.task import Task
from jaxcem._results.status import Status, first_that_applies

# The most failure samples behind a derivative or a quantile.
_MOST_SAMPLES = 32_768
# The samples that an expectation stores, to judge its tail by the largest.
_TAIL_SAMPLES = 8192
# A bias from rounding below this is ignored, however small the stated error.
_LEAST_BIAS = 3e-4


class Estimation(Frozen):
    """One estimate, as a function of its key."""

    task: Task
    estimator: Estimator
    # How many failures the caller gets.
    keep: int = static()

    def __call__(self, key: Array) -> Any:
        def run(is_differentiated: bool, estimation: Estimation, key: Array) -> Any:
            constant = lax.stop_gradient(estimation) if is_differentiated else estimation
            found = constant.begin(key, is_differentiated).finished()
            return estimation.answer(found, is_differentiated)

        return differentiable_once(run)(self, key)

    def begin(self, key: Array, needs_many_samples: bool = False) -> Outcome | AfterModeSearch:
        """The sampling, which has no derivatives. Once `finished`, it is for `answer`."""
        samples = USUAL_SAMPLES if self._is_tail else _TAIL_SAMPLES
        samples = _MOST_SAMPLES if needs_many_samples else samples
        task = self.task.replace(capacity=max(min(samples, self.task.budget), self.keep))
        return self.estimator._begin(task, key)

    def answer(self, found: Outcome, is_differentiated: bool = False) -> Estimate | Quantile:
        found, is_tail = found.completed(), self._is_tail
        tally, as_given, means = found.tally, found.limit_state.as_given, self._means(found)
        left_out = constant_copies(means)
        if is_differentiated:
            failures = found.failures.first(self._boundary_samples if is_tail else None)
            proxies = (self._tail_proxies if is_tail else self._mean_proxies)(found, failures)
            means, left_out = with_jackknife(means, proxies, failures.weights, tally.relative_error)
        causes = Causes.of(self.task.nominal, found)
        log_mean, status = means[0], self._status(found, causes)
        log_value = jnp.minimum(log_mean, 0) if is_tail else log_mean
        log_value = jnp.where(self.task.is_active, log_value, jnp.nan)
        low, high = (jnp.minimum(end, 1) if is_tail else end for end in tally.interval(log_mean))
        estimate = Estimate(
            value=jnp.exp(log_value),
            log_value=log_value,
            relative_error=tally.relative_error,
            interval=(low, high),
            effective_sample_size=tally.effective_size,
            proposal=found.proposal,
            levels=as_given(found.levels),
            iterations=found.iterations,
            evaluations=jnp.where(self.task.is_active, found.evaluations, 0),
            status=status,
            success=status == jnp.int32(Status.ESTIMATED),
            _left_out=left_out,
        )
        if not is_tail:
            return estimate
        failures, shares = found.failures.first(self.keep), causes.importance
        return estimate.replace(
            mean_beyond=means[1],
            failures=failures.replace(value=as_given(failures.value)),
            design_points=found.modes and found.modes.public(),
            importance=None if shares is None else self.task.space.by_input(shares),
        )

    def _status(self, found: Outcome, causes: Causes) -> Array:
        tally, failures, is_heavy = found.tally, found.failures, jnp.asarray(False)
        bias = bias_of_rounding(lax.stop_gradient(self.task.nominal), found, causes)
        if not self._is_tail:
            log_weights = failures.log_weights - jnp.log(nonzero(-failures.values))
            is_heavy = TailPower.of(-failures.values, log_weights).may_lack_mean
        faults = {
            Status.INVALID_INPUT: ~self.task.is_active,
            Status.HEAVY_TAIL: is_heavy,
            Status.INVALID_VALUES: found.has_invalid_values,
            Status.ROUNDED: bias > jnp.maximum(tally.relative_error / 2, _LEAST_BIAS),
            Status.UNREACHED: ~(tally.sums[0] > 0),
            Status.UNRELIABLE: ~tally.is_reliable,
            Status.MISSED_MODES: found.missed > jnp.maximum(tally.relative_error, 0.01),
        }
        return first_that_applies(faults, Status.ESTIMATED)

    @property
    def _is_tail(self) -> bool:
        return isinstance(self.task.limit_state.given, Tail)

    @property
    def _boundary_samples(self) -> int:
        """The most failures that a derivative leads to the boundary."""
        return min(max(self.task.budget // 2, USUAL_SAMPLES), _MOST_SAMPLES // 2)

    def _callers_limit_state(self, found: Outcome) -> LimitState:
        """The caller's, which has derivatives, in the units that the estimator chose."""
        return self.task.limit_state.replace(units=found.limit_state.units, progress=None)

    def _mean_proxies(self, found: Outcome, failures: Failures) -> Callable[[Array], Array]:
        margins = self._callers_limit_state(found).proxy_margins(failures.x)

        def proxies(weights: Array) -> Array:
            by_args = matmul(jnp.where(weights > 0, weights / failures.value, 0), margins)
            return (by_args + through_nominal(self.task.nominal, failures.x, weights))[None]

        return proxies

    def _tail_proxies(self, found: Outcome, failures: Failures) -> Callable[[Array], Array]:
        nominal, limit_state, x = self.task.nominal, self._callers_limit_state(found), failures.x
        level, margins = found.limit_state.goal.level, limit_state.proxy_margins(x)
        depths = jnp.where(jnp.isfinite(failures.value), level - failures.value, 0)
        origin = 0 if limit_state.system is not None else limit_state.given.level
        boundary = None
        if has_real_variables(nominal):
            constant = lax.stop_gradient(self.task.replace(limit_state=limit_state))
            boundary = Boundary.of(constant, failures, level, found.tally.log_mean)
            at_boundary = limit_state.proxy_margins(boundary.x)

        def proxies(weights: Array) -> Array:
            log_p = through_nominal(nominal, x, weights)
            if boundary is not None:
                log_p -= matmul(boundary.rates(weights), at_boundary)
            mean = origin + matmul(weights, margins)
            mean -= through_excess(nominal, x, weights, depths, log_p)
            return jnp.stack([log_p, limit_state.objective.sign * mean])

        return proxies

    def _means(self, found: Outcome) -> Array:
        """The log of the estimate; and for an event, the function's mean given it."""
        if not self._is_tail:
            return found.tally.log_mean[None]
        store, level = found.failures, found.limit_state.goal.level
        tail = TailPower.of(level - store.values[:USUAL_SAMPLES], store.log_weights[:USUAL_SAMPLES])
        mean = found.limit_state.as_given(jnp.where(tail.may_lack_mean, -jnp.inf, store.mean))
        return jnp.stack([found.tally.log_mean, jnp.where(store.count > 0, mean, jnp.nan)])
