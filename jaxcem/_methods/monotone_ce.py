"""The cross-entropy method with a threshold that must improve."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree, static
from jaxcem._core.lanes import when
from jaxcem._families.base import Family
from jaxcem._methods.base import Method
from jaxcem._methods.parts.pool import Pool
from jaxcem._methods.parts.refit import Centering, rate_at, rate_rules, refit
from jaxcem._methods.parts.threshold import AdaptiveThreshold
from jaxcem._methods.state import State
from jaxcem._numerics.weights import normalize


class MonotoneCE(Method):
    """`CE` in which ρ falls, or else N grows, whenever the threshold fails to improve.

    This is the variant whose convergence Homem-de-Mello and Rubinstein (2002) proved, as
    Weichenberg (2003) presents it in the seminar "The Cross-Entropy Method".

    Args:
        population: The candidates in one step, and the first sample size N.
        elite_fraction: The first ρ.
        smoothing: The weight of the new fit: a number or an optax schedule.
        growth: The factor on N when no ρ improves the threshold.
        delta: How much better each threshold must be than the last.
        min_elites: ρ never falls so far as to leave this few; by default a twentieth of the
            population. An iteration with fewer at the old threshold makes no refit.
        centering: As for `CE`.

    Examples:
        >>> fn, key = jaxcem.problems.sphere, jax.random.key(0)
        >>> method = jaxcem.MonotoneCE(population=100)
        >>> bool(jaxcem.minimize(fn, jnp.full(2, 0.5), key=key, method=method, target=1e-4).success)
        True
    """

    population: int = static(default=256)
    elite_fraction: Number = 0.1
    smoothing: Number = 0.7
    growth: Number = 1.5
    delta: Number = 0.0
    min_elites: Number = None
    centering: Centering = "fitted"

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.fraction("elite_fraction", self.elite_fraction)
        yield from rate_rules(smoothing=self.smoothing)
        yield checks.at_least("growth", self.growth, 1)
        yield checks.at_least("delta", self.delta, 0)
        yield checks.between("min_elites", self._fewest, 1, self.population)

    @property
    def _fewest(self) -> Number:
        return max(self.population // 20, 1) if self.min_elites is None else self.min_elites

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> AdaptiveThreshold:
        pool = Pool.empty(family, self.population, dtype)
        return AdaptiveThreshold.start(pool, self.elite_fraction, self._fewest, growth)

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        adaptive = state.memory.add(candidates, scores)
        return when(adaptive.is_complete, self._iterate, state.replace(memory=adaptive))

    def report(self, state: State) -> dict[str, Array]:
        return state.memory.report()

    def _iterate(self, state: State) -> State:
        pool, last = state.memory.pool, state.threshold
        bar = jnp.minimum(last - self.delta * state.ranking.unit(last.dtype), _float_below(last))
        adaptive, threshold, _ = state.memory.update(last, bar, self._fewest, self.growth)
        elite = (pool.scores <= threshold) & (pool.scores < jnp.inf)
        elite &= elite.sum().astype(last.dtype) >= self._fewest
        weights = normalize(jnp.where(elite, jnp.zeros_like(pool.scores), -jnp.inf))
        rate = rate_at(self.smoothing, state.iterations, state.family.dtype)
        family = refit(state.family, pool.samples, weights, self.centering, rate)
        return state.replace(memory=adaptive).after_iteration(family, threshold)


def _float_below(x: Array) -> Array:
    """In place of `nextafter`, which does not compile for a TPU in float64."""
    floats = jnp.finfo(x.dtype)
    x = jnp.minimum(x, floats.max)
    # Over half the gap to the next float and under one and a half, so it rounds to that float.
    return x - jnp.maximum(0.6 * floats.eps * abs(x), floats.tiny)
