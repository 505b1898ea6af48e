"""The level that is passed with a given probability, and the mean beyond it: VaR and CVaR."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core import checks
from jaxcem._core.frozen import Number
from jaxcem._families.base import has_real_variables
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._numerics.streams import Stream
from jaxcem._rare.diagnostics.causes import Causes
from jaxcem._rare.diagnostics.heavy_tails import TailPower
from jaxcem._rare.entry.estimation import Estimation
from jaxcem._rare.estimators.adaptive import AfterModeSearch
from jaxcem._rare.estimators.base import Outcome
from jaxcem._rare.estimators.chains import Chains, affordable_length
from jaxcem._rare.goals import Tail, open_level
from jaxcem._rare.gradients.boundary import ATOM, Boundary
from jaxcem._rare.gradients.sensitivities import (
    constant_copies,
    correlation,
    through_excess,
    through_nominal,
    with_jackknife,
)
from jaxcem._rare.limit_state import LimitState
from jaxcem._rare.results import Quantile
from jaxcem._rare.tally import Z_95, Tally
from jaxcem._rare.task import Task
from jaxcem._results.status import Status


def pilot_plan(budget: int) -> tuple[int, int]:
    """The numbers of chains and of steps that look for a level a little short of the quantile."""
    budget = checks.whole_number("max_evaluations", budget, 1000)
    chains = min(budget // 250, 512)
    return chains, min(budget // 6 // chains, 200)


class QuantileEstimation(Estimation):
    """A rough level from subset simulation; then the quantile among weighted samples beyond it."""

    probability: Number
    # The task with the whole budget. `task` has what the pilot leaves.
    pilot: Task

    def begin(self, key: Array, needs_many_samples: bool = True) -> Outcome | AfterModeSearch:
        constant = lax.stop_gradient(self)
        rough, spent = constant._rough_level(streams.subkey(key, Stream.PILOT))
        task = _at_level(constant.task, constant.task.limit_state, rough)
        return Estimation(task, constant.estimator, self.keep).begin(key, True).replace(pilot=spent)

    def answer(self, found: Outcome, is_differentiated: bool = False) -> Quantile:
        found, constant = found.completed(), lax.stop_gradient(self)
        task = constant.task
        if not has_real_variables(task.nominal):
            # Outcomes that differ by rounding alone give the same quantile, whichever is counted.
            found = found.replace(borderline=0.0)
        status = constant._status(found, Causes.of(task.nominal, found))
        failures, as_given = found.failures.first(), found.limit_state.as_given
        values, weights = failures.value, failures.weights
        order = jnp.argsort(jnp.where(weights > 0, values, jnp.inf))
        share = jnp.exp(jnp.log(constant.probability) - found.tally.log_mean)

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
        has_too_few = tallies[0].effective_size < 30
        has_too_few |= (widest > 1) & (found.tally.log_mean < -0.01)
        tail = TailPower.of(depths, jnp.log(beyond))
        has_too_few |= tail.lacks_variance & ~tallies[1].is_reliable
        doubt = jnp.where(tail.may_lack_mean, jnp.int32(Status.HEAVY_TAIL), Status.UNRELIABLE.value)
        is_doubted = (has_too_few | tail.may_lack_mean) & (status == jnp.int32(Status.ESTIMATED))
        status = jnp.where(is_doubted, doubt, status)

        is_known = task.is_active & (found.failures.count > 0)
        both = as_given(jnp.stack([level, jnp.where(tail.may_lack_mean, -jnp.inf, level - excess)]))
        both, left_out = jnp.where(is_known, both, jnp.nan), constant_copies(both)
        if is_differentiated:
            proxies, weights = self._proxies(found, level, beyond.sum() / share)
            both, left_out = with_jackknife(both, proxies, weights, error)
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

    def _rough_level(self, key: Array) -> tuple[Array, Array]:
        """A level a little short of the quantile, and the evaluations spent on it."""
        task, surprisal = self.pilot, -jnp.log(self.probability)
        (count, most_steps), aim = pilot_plan(task.budget), 1 + surprisal / 8 - surprisal
        length = affordable_length(jnp.asarray(0.9 * most_steps, task.dtype), -aim)

        def wants_more(chains: Chains) -> Array:
            # With many more steps, the level would no longer be among the states that are kept.
            is_done = chains.level_at(aim)[1] >= jnp.where(chains.steps_at_level < length, 0.6, 0.3)
            return (aim < -1) & (chains.steps < most_steps) & ~is_done

        # With a level that nothing meets, the chains go on until they are told to stop.
        chains = Chains.start(task, count, 1).replace(goal=jnp.asarray(-jnp.inf, task.dtype))
        chains = chains.run(task, key, lambda _: length, wants_more)
        # For a quantile that is not rare, every sample counts.
        level = jnp.minimum(chains.level_at(aim)[0], open_level(task.dtype))
        return level, chains.steps * count

    def _proxies(
        self, found: Outcome, level: Array, surplus: Array
    ) -> tuple[Callable[[Array], Array], Array]:
        """Proxies for the level and the mean beyond it, as a function of weights; and the weights.

        `surplus` is the chance of the level or beyond, over the one asked for: above 1 at an atom.
        """
        task, limit_state = self.task, self._callers_limit_state(found)
        failures = found.failures.leading(level, self._boundary_samples)
        x, depths = failures.x, jnp.where(jnp.isfinite(failures.value), level - failures.value, 0)
        constant = lax.stop_gradient(_at_level(task, limit_state, level))
        log_chance = jnp.log(self.probability)
        boundary = Boundary.of(constant, failures, level, lax.stop_gradient(log_chance))
        margins, at_boundary = map(limit_state.proxy_margins, (x, boundary.x))
        is_atom = jnp.where(depths == 0, failures.weights, 0).sum() > ATOM

        def proxies(weights: Array) -> Array:
            rates, at_level = boundary.rates(weights), jnp.where(depths == 0, weights, 0)
            shortfall = log_chance - through_nominal(task.nominal, x, weights)
            per_rate = jnp.where(rates.sum() > 0, 1 / rates.sum(), 0)
            # At an atom the level is one outcome's value, and moves with that alone.
            with_atom = matmul(at_level, margins) / nonzero(at_level.sum())
            moved = (shortfall + matmul(rates, at_boundary)) * per_rate
            moved = jnp.where(is_atom, with_atom, moved)
            shares = surplus * (weights - at_level)
            mean = matmul(shares, margins) + (1 - shares.sum()) * with_atom
            mean -= surplus * through_excess(task.nominal, x, weights, depths, log_chance)
            return limit_state.objective.sign * jnp.stack([moved, mean])

        return proxies, failures.weights


def _at_level(task: Task, limit_state: LimitState, level: Array) -> Task:
    return task.replace(limit_state=limit_state.replace(given=Tail(level)))


def _error(part: Tally, whole: Tally, weights: Array) -> Array:
    """The relative error of a sum over some of the stored samples."""
    own = jnp.maximum(1 / nonzero(part.effective_size) - matmul(weights, weights), 0)
    return jnp.sqrt(whole.relative_error**2 + own * correlation(whole.relative_error, weights))
