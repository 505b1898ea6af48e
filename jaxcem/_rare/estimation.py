"""One estimate: from the estimator's outcome to what the caller reads, and its derivatives."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.tracing import moving_with
from jaxcem._numerics.linalg import matmul
from jaxcem._rare.estimate import Estimate
from jaxcem._rare.estimators import Estimator
from jaxcem._rare.failures import shares_of_change
from jaxcem._rare.goals import Tail
from jaxcem._rare.latent import LatentSpace
from jaxcem._rare.sensitivities import (
    boundary_weights,
    differentiated_once_as,
    through_boundary,
    through_nominal,
)
from jaxcem._rare.task import Outcome, Task
from jaxcem._run.status import Status

# The failure samples behind the importances, and the most behind a derivative or a quantile.
USUAL_SAMPLES, MOST_SAMPLES = 1024, 32_768


class Estimation(Frozen):
    """One estimate, all but its key."""

    task: Task
    estimator: Estimator
    # The failure samples that the caller gets.
    keep: int = static()

    def __call__(self, key: Array) -> Estimate:
        return differentiated_once_as(Estimation._moving, Estimation._still)(self, key)

    def search(self, key: Array, samples: int = USUAL_SAMPLES) -> Outcome:
        """The first half of a call, with no derivatives. `answer` is the second."""
        task = self.task.replace(capacity=max(min(samples, self.task.budget), self.keep))
        return self.estimator._run(task, key)

    def answer(self, found: Outcome) -> Estimate:
        found = found.completed()
        return self._estimate(found, found.tally.log_mean)

    def status(self, found: Outcome) -> Array:
        status = found.tally.status
        has_missed = (status == jnp.int32(Status.ESTIMATED)) & (
            found.missed > jnp.maximum(found.tally.relative_error, 0.01)
        )
        status = jnp.where(has_missed, jnp.int32(Status.MISSED_MODES), status)
        status = jnp.where(found.is_spoilt, jnp.int32(Status.INVALID_VALUES), status)
        return jnp.where(self.task.is_active, status, jnp.int32(Status.INVALID_INPUT))

    def _still(self, key: Array) -> Estimate:
        return self.answer(self.search(key))

    def _moving(self, key: Array) -> Estimate:
        found = lax.stop_gradient(self).search(key, MOST_SAMPLES).completed()
        failures, nominal = found.failures.first(), self.task.nominal
        limit_state = self.task.limit_state.replace(units=found.limit_state.units, progress=None)
        x, weights = failures.x, failures.weights
        if isinstance(goal := found.limit_state.goal, Tail):
            rates = boundary_weights(goal.level - failures.value, weights)
            driver = through_boundary(limit_state, nominal, x, rates)
        else:
            gains = jnp.where(weights > 0, weights / failures.value, 0)
            driver = matmul(gains, limit_state.moving_margins(x))
        driver += through_nominal(nominal, x, weights)
        return self._estimate(found, moving_with(found.tally.log_mean, driver))

    def _estimate(self, found: Outcome, log_mean: Array) -> Estimate:
        tally, limit_state, status = found.tally, found.limit_state, self.status(found)
        is_tail = isinstance(limit_state.goal, Tail)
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
            levels=limit_state.as_given(found.levels),
            iterations=found.iterations,
            evaluations=jnp.where(self.task.is_active, found.evaluations, 0),
            status=status,
            success=status == jnp.int32(Status.ESTIMATED),
        )
        return estimate.replace(**self._findings(found)) if is_tail else estimate

    def _findings(self, found: Outcome) -> dict[str, Any]:
        """How the event comes about."""
        as_given, failures = found.limit_state.as_given, found.failures.first(self.keep)
        return {
            "mean_beyond": jnp.where(
                found.failures.count > 0, as_given(found.failures.mean), jnp.nan
            ),
            "failures": failures.replace(value=as_given(failures.value)),
            "design_points": found.modes and found.modes.public(),
            "importance": self._importance(found),
        }

    def _importance(self, found: Outcome) -> PyTree:
        space = LatentSpace.of(lax.stop_gradient(self.task.nominal))
        if space is None or not space.can_encode:
            return None
        failures = found.failures.first(USUAL_SAMPLES)
        shares = shares_of_change(space.encode(failures.x), failures.weights.astype(space.dtype))
        if found.modes is not None:
            searched = found.proposal.modes
            shares = jnp.where(searched.is_informative, searched.importance(), shares)
        return space.by_input(shares)
