"""The level that is passed with a given probability, and the mean beyond it: VaR and CVaR."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number
from jaxcem._families.base import has_real_variables
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._numerics.streams import Stream
from jaxcem._rare.diagnostics.causes import Causes
from jaxcem._rare.diagnostics.heavy_tails import TailPower
from jaxcem._rare.entry.estimation import MOST_SAMPLES, Estimation
from jaxcem._rare.estimators.adaptive import Begun
from jaxcem._rare.estimators.chains import Chains, affordable_length
from jaxcem._rare.estimators.subset import MOST_LEVELS
from jaxcem._rare.goals import Tail, open_level
from jaxcem._rare.gradients.boundary import ATOM, Boundary
from jaxcem._rare.gradients.sensitivities import (
    correlation,
    differentiated_once_as,
    through_excess,
    through_nominal,
    unmoved,
    with_left_out,
)
from jaxcem._rare.tally import Z_95, Tally
from jaxcem._rare.task import Outcome, Task
from jaxcem._results.status import Status
from jaxcem._results.summaries import describe, summary, with_status
from jaxcem._results.tables import Indexed


class Quantile(Indexed):
    """The outcome of `quantile`. With replications, fields have a leading axis.

    Attributes:
        value: The level that is reached with the given probability: the value at risk (VaR).
        interval: (low, high), a 95 % confidence interval for it.
        mean_beyond: The mean over that share of the outcomes: the conditional value at risk (CVaR).
            It is infinite if the tail is too heavy for the samples to show that it settles.
        mean_beyond_error: Its standard error.
        evaluations: Calls of the function.
        status: A `Status` code.
        success: Whether the estimates and their errors look sound.

    Examples:
        >>> inputs, method = jaxcem.Normal(0.0), jaxcem.MonteCarlo()
        >>> risk = jaxcem.quantile(jnp.sum, inputs, 0.1, key=jax.random.key(0), method=method)
        >>> round(float(risk.value), 1), bool(risk.mean_beyond > risk.value)
        (1.3, True)
    """

    value: Array
    interval: tuple[Array, Array]
    mean_beyond: Array
    mean_beyond_error: Array
    evaluations: Array
    status: Array
    success: Array
    # For `grad_and_error`: copies of `value` and `mean_beyond`, whose derivatives differ.
    _left_out: Array | None = None

    @property
    def message(self) -> str:
        """How far the estimates can be trusted, and what to do about it."""
        return describe(self.status)

    def table(self) -> dict[str, np.ndarray]:
        """Columns for `pandas.DataFrame`, with a row for each run."""
        means = ("mean_beyond", "mean_beyond_error")
        return with_status(self, ("value", "interval", *means, "success", "evaluations"))

    def __repr__(self) -> str:
        return summary(self)


def pilot_plan(budget: int) -> tuple[int, int]:
    """The chains and the steps that look for a level a little short of the quantile."""
    budget = checks.whole_number("max_evaluations", budget, 1000)
    chains = min(budget // 250, 512)
    return chains, min(budget // 6 // chains, 200)


class QuantileSearch(Frozen):
    """A rough level from subset simulation; then the quantile among weighted samples beyond it."""

    # Its budget is what the pilot leaves.
    estimation: Estimation
    probability: Number
    pilot: Task

    def __call__(self, key: Array) -> Quantile:
        return differentiated_once_as(QuantileSearch._moving, QuantileSearch._still)(self, key)

    def begin(self, key: Array) -> Outcome | Begun:
        """As `Estimation.begin`."""
        still = lax.stop_gradient(self)
        rough, spent = still._rough_level(streams.subkey(key, Stream.PILOT))
        task = still.estimation.task
        task = task.replace(limit_state=task.limit_state.replace(given=Tail(rough)))
        return still.estimation.replace(task=task).begin(key, MOST_SAMPLES).replace(pilot=spent)

    def answer(self, found: Outcome, is_moving: bool = False) -> Quantile:
        found, still = found.completed(), lax.stop_gradient(self)
        task, estimation = still.estimation.task, still.estimation
        if not has_real_variables(task.nominal):
            # Outcomes that differ by rounding alone give the same quantile, whichever is counted.
            found = found.replace(borderline=0.0)
        status = estimation.status(found, Causes.of(task.nominal, found))
        failures, as_given = found.failures.first(), found.limit_state.as_given
        values, weights = failures.value, failures.weights
        order = jnp.argsort(jnp.where(weights > 0, values, jnp.inf))
        share = jnp.exp(jnp.log(still.probability) - found.tally.log_mean)

        def level_at(share: Array) -> Array:
            row = jnp.minimum((jnp.cumsum(weights[order]) < share).sum(), (weights > 0).sum() - 1)
            return values[order[jnp.maximum(row, 0)]]

        level = level_at(share)
        beyond, depths = jnp.where(values <= level, weights, 0), jnp.maximum(level - values, 0)
        # The form of Rockafellar and Uryasev, which holds where the level has an atom too.
        excess = matmul(beyond, depths) / share
        tallies = [Tally.empty(task.dtype).add(jnp.log(w)) for w in (beyond, beyond * depths)]
        error, excess_error = (_error(t, found.tally, weights) for t in tallies)
        widest = share * jnp.exp(Z_95 * error)
        ends = jnp.sort(as_given(jnp.stack([level_at(share**2 / widest), level_at(widest)])))
        is_short = (tallies[0].effective_size < 30) | (
            (widest > 1) & (found.tally.log_mean < -0.01)
        )
        tail = TailPower.of(depths, jnp.log(beyond))
        is_short |= tail.lacks_variance & (tallies[1].status != jnp.int32(Status.ESTIMATED))
        doubt = jnp.where(tail.may_lack_mean, jnp.int32(Status.HEAVY_TAIL), Status.UNRELIABLE.value)
        is_doubted = (is_short | tail.may_lack_mean) & (status == jnp.int32(Status.ESTIMATED))
        status = jnp.where(is_doubted, doubt, status)

        is_known = task.is_active & (found.failures.count > 0)
        both = as_given(jnp.stack([level, jnp.where(tail.may_lack_mean, -jnp.inf, level - excess)]))
        both, left_out = jnp.where(is_known, both, jnp.nan), unmoved(both)
        if is_moving:
            drivers, weights = self._drivers(found, level, beyond.sum() / share)
            both, left_out = with_left_out(both, drivers, weights, error)
        excess_error = jnp.where(excess > 0, excess * excess_error, 0)
        return Quantile(
            value=both[0],
            interval=(jnp.where(is_known, ends[0], jnp.nan), jnp.where(is_known, ends[1], jnp.nan)),
            mean_beyond=both[1],
            mean_beyond_error=jnp.where(tail.may_lack_mean, jnp.inf, excess_error),
            evaluations=jnp.where(task.is_active, found.pilot + found.evaluations, 0),
            status=status,
            success=status == jnp.int32(Status.ESTIMATED),
            _left_out=left_out,
        )

    def _still(self, key: Array) -> Quantile:
        return self.answer(self.begin(key).finished())

    def _moving(self, key: Array) -> Quantile:
        return self.answer(self.begin(key).finished(), is_moving=True)

    def _rough_level(self, key: Array) -> tuple[Array, Array]:
        """And the evaluations spent on it."""
        task, nats = self.pilot, -jnp.log(self.probability)
        (count, most_steps), aim = pilot_plan(task.budget), 1 + nats / 8 - nats
        length = affordable_length(jnp.asarray(0.9 * most_steps, task.dtype), -aim)

        def wants_more(chains: Chains) -> Array:
            # With many more steps, the level would no longer be among the states that are kept.
            is_done = chains.level_at(aim)[1] >= jnp.where(chains.steps_at_level < length, 0.6, 0.3)
            return (aim < -1) & (chains.steps < most_steps) & ~is_done

        # With a level that nothing meets, the chains go on until they are told to stop.
        chains = Chains.start(task, count, 1, MOST_LEVELS).replace(
            goal=jnp.asarray(-jnp.inf, task.dtype)
        )
        chains = chains.run(task, key, lambda _: length, wants_more)
        # For a quantile that is not rare, every sample counts.
        level = jnp.minimum(chains.level_at(aim)[0], open_level(task.dtype))
        return level, chains.steps * count

    def _drivers(
        self, found: Outcome, level: Array, surplus: Array
    ) -> tuple[Callable[[Array], Array], Array]:
        """What moves as the level and the mean beyond it do, given weights; and those weights.

        `surplus` is the chance of the level or beyond, over the one asked for: above 1 at an atom.
        """
        task, limit_state = self.estimation.task, self.estimation.moving_limit_state(found)
        failures = found.failures.leading(level, self.estimation.boundary_samples)
        x, depths = failures.x, jnp.where(jnp.isfinite(failures.value), level - failures.value, 0)
        still = lax.stop_gradient(task.replace(limit_state=limit_state.replace(given=Tail(level))))
        log_chance = jnp.log(self.probability)
        boundary = Boundary.of(still, failures, level, lax.stop_gradient(log_chance))
        margins, at_boundary = map(limit_state.moving_margins, (x, boundary.x))
        is_atom = jnp.where(depths == 0, failures.weights, 0).sum() > ATOM

        def drivers(weights: Array) -> Array:
            rates, at_level = boundary.rates(weights), jnp.where(depths == 0, weights, 0)
            shortfall = log_chance - through_nominal(task.nominal, x, weights)
            per_rate = jnp.where(rates.sum() > 0, 1 / rates.sum(), 0)
            # At an atom the level is one outcome's value, and moves with that alone.
            with_atom = matmul(at_level, margins) / nonzero(at_level.sum())
            moved = jnp.where(
                is_atom, with_atom, (shortfall + matmul(rates, at_boundary)) * per_rate
            )
            shares = surplus * (weights - at_level)
            mean = matmul(shares, margins) + (1 - shares.sum()) * with_atom
            mean -= surplus * through_excess(task.nominal, x, weights, depths, log_chance)
            return limit_state.objective.sign * jnp.stack([moved, mean])

        return drivers, failures.weights


def _error(part: Tally, whole: Tally, weights: Array) -> Array:
    """The relative error of a sum over some of the stored samples."""
    own = jnp.maximum(1 / nonzero(part.effective_size) - matmul(weights, weights), 0)
    return jnp.sqrt(whole.relative_error**2 + own * correlation(whole.relative_error, weights))
