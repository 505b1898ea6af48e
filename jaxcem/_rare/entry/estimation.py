"""One estimate: from the estimator's outcome to what the caller reads, and its derivatives."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, static
from jaxcem._families.base import has_real_variables
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._rare.diagnostics.causes import USUAL_SAMPLES, Causes
from jaxcem._rare.diagnostics.heavy_tails import TailPower
from jaxcem._rare.diagnostics.rounding import bias_of_rounding
from jaxcem._rare.estimators.adaptive import Begun
from jaxcem._rare.estimators.classic import Estimator
from jaxcem._rare.failures import Failures
from jaxcem._rare.goals import Tail
from jaxcem._rare.gradients.boundary import Boundary
from jaxcem._rare.gradients.sensitivities import (
    differentiated_once_as,
    through_excess,
    through_nominal,
    unmoved,
    with_left_out,
)
from jaxcem._rare.limit_state import LimitState
from jaxcem._rare.results import Estimate
from jaxcem._rare.task import Outcome, Task
from jaxcem._results.status import Status

# The most failure samples behind a derivative or a quantile.
MOST_SAMPLES = 32_768
# The samples whose largest show whether an expectation settles.
_TAIL_SAMPLES = 8192
# Rounding below this is no fault, however small the stated error.
_LEAST_BIAS = 3e-4


class Estimation(Frozen):
    """One estimate, all but its key."""

    task: Task
    estimator: Estimator
    # The failure samples that the caller gets.
    keep: int = static()

    def __call__(self, key: Array) -> Estimate:
        return differentiated_once_as(Estimation._moving, Estimation._still)(self, key)

    def begin(self, key: Array, samples: int = USUAL_SAMPLES) -> Outcome | Begun:
        """The first part of a call, with no derivatives. Once `finished`, it is for `answer`."""
        samples = samples if self._is_tail else max(samples, _TAIL_SAMPLES)
        task = self.task.replace(capacity=max(min(samples, self.task.budget), self.keep))
        return self.estimator._begin(task, key)

    def answer(self, found: Outcome) -> Estimate:
        found = found.completed()
        means = self._means(found)
        return self._estimate(found, means, unmoved(means))

    def status(self, found: Outcome, causes: Causes) -> Array:
        status, error = found.tally.status, found.tally.relative_error
        has_missed = (status == jnp.int32(Status.ESTIMATED)) & (
            found.missed > jnp.maximum(error, 0.01)
        )
        status = jnp.where(has_missed, jnp.int32(Status.MISSED_MODES), status)
        bias = bias_of_rounding(lax.stop_gradient(self.task.nominal), found, causes)
        status = jnp.where(
            bias > jnp.maximum(error / 2, _LEAST_BIAS), jnp.int32(Status.ROUNDED), status
        )
        status = jnp.where(found.is_spoilt, jnp.int32(Status.INVALID_VALUES), status)
        if not self._is_tail:
            failures = found.failures
            log_weights = failures.log_weights - jnp.log(nonzero(-failures.values))
            is_heavy = TailPower.of(-failures.values, log_weights).may_lack_mean
            status = jnp.where(is_heavy, jnp.int32(Status.HEAVY_TAIL), status)
        return jnp.where(self.task.is_active, status, jnp.int32(Status.INVALID_INPUT))

    @property
    def boundary_samples(self) -> int:
        """The most failures that a derivative leads to the boundary."""
        return min(max(self.task.budget // 2, USUAL_SAMPLES), MOST_SAMPLES // 2)

    def moving_limit_state(self, found: Outcome) -> LimitState:
        return self.task.limit_state.replace(units=found.limit_state.units, progress=None)

    @property
    def _is_tail(self) -> bool:
        return isinstance(self.task.limit_state.given, Tail)

    def _still(self, key: Array) -> Estimate:
        return self.answer(self.begin(key).finished())

    def _moving(self, key: Array) -> Estimate:
        found = lax.stop_gradient(self).begin(key, MOST_SAMPLES).finished().completed()
        failures = found.failures.first(self.boundary_samples if self._is_tail else None)
        error = found.tally.relative_error
        drivers = (self._tail_drivers if self._is_tail else self._mean_drivers)(found, failures)
        means, left_out = with_left_out(self._means(found), drivers, failures.weights, error)
        return self._estimate(found, means, left_out)

    def _mean_drivers(self, found: Outcome, failures: Failures) -> Callable[[Array], Array]:
        margins = self.moving_limit_state(found).moving_margins(failures.x)

        def drivers(weights: Array) -> Array:
            by_args = matmul(jnp.where(weights > 0, weights / failures.value, 0), margins)
            return (by_args + through_nominal(self.task.nominal, failures.x, weights))[None]

        return drivers

    def _tail_drivers(self, found: Outcome, failures: Failures) -> Callable[[Array], Array]:
        nominal, limit_state, x = self.task.nominal, self.moving_limit_state(found), failures.x
        level, margins = found.limit_state.goal.level, limit_state.moving_margins(x)
        depths = jnp.where(jnp.isfinite(failures.value), level - failures.value, 0)
        origin = 0 if limit_state.system is not None else limit_state.given.level
        boundary = None
        if has_real_variables(nominal):
            still = lax.stop_gradient(self.task.replace(limit_state=limit_state))
            boundary = Boundary.of(still, failures, level, found.tally.log_mean)
            at_boundary = limit_state.moving_margins(boundary.x)

        def drivers(weights: Array) -> Array:
            log_p = through_nominal(nominal, x, weights)
            if boundary is not None:
                log_p -= matmul(boundary.rates(weights), at_boundary)
            mean = origin + matmul(weights, margins)
            mean -= through_excess(nominal, x, weights, depths, log_p)
            return jnp.stack([log_p, limit_state.objective.sign * mean])

        return drivers

    def _means(self, found: Outcome) -> Array:
        """The log of the estimate; and for an event, the function's mean given it."""
        if not self._is_tail:
            return found.tally.log_mean[None]
        store, level = found.failures, found.limit_state.goal.level
        tail = TailPower.of(level - store.values[:USUAL_SAMPLES], store.log_weights[:USUAL_SAMPLES])
        mean = found.limit_state.as_given(jnp.where(tail.may_lack_mean, -jnp.inf, store.mean))
        return jnp.stack([found.tally.log_mean, jnp.where(store.count > 0, mean, jnp.nan)])

    def _estimate(self, found: Outcome, means: Array, left_out: Array) -> Estimate:
        tally, as_given, causes = (
            found.tally,
            found.limit_state.as_given,
            Causes.of(self.task.nominal, found),
        )
        log_mean, is_tail, status = means[0], self._is_tail, self.status(found, causes)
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
