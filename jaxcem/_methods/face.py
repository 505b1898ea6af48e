"""The fully adaptive cross-entropy method."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.lanes import when
from jaxcem._families.base import Family
from jaxcem._methods.base import Method
from jaxcem._methods.parts.pool import Pool
from jaxcem._methods.parts.refit import Centering, rate_at, rate_rules, refit
from jaxcem._methods.parts.scores import Score
from jaxcem._methods.state import State
from jaxcem._numerics.selection import elite_weights


class FACEMemory(Frozen):
    pool: Pool
    least_size: Array
    last_size: Array
    last_best: Score
    # Iterations in a row that ended at the greatest size with no improvement.
    failures: Array


class FACE(Method):
    """Fully adaptive CE: a fixed number of elites, from a sample that grows until it improves.

    An iteration draws block after block until its best value is no worse than the last
    iteration's and its threshold is better, or it reaches the greatest size.

    After Rubinstein and Kroese (2004), "The Cross-Entropy Method", as Weichenberg (2003) presents
    it in a seminar of the same name.

    Args:
        population: The block, and the least sample size.
        elites: How many samples each fit uses; by default an eighth of the population.
        smoothing: The weight of the new fit: a number or an optax schedule.
        max_sample_size: The greatest sample size; by default 20 blocks.
        max_failures: This many iterations in a row that fail at the greatest size end the run,
            with `Status.RESISTANT`.
        centering: As for `CE`.

    Examples:
        >>> fn, key = jaxcem.problems.sphere, jax.random.key(0)
        >>> method = jaxcem.FACE(population=100, elites=10)
        >>> bool(jaxcem.minimize(fn, jnp.full(2, 0.5), key=key, method=method, target=1e-4).success)
        True
    """

    population: int = static(default=256)
    elites: Number = None
    smoothing: Number = 0.7
    max_sample_size: Number = None
    max_failures: Number = 5
    centering: Centering = "fitted"

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.between("elites", self._elites, 1, self.population)
        yield from rate_rules(smoothing=self.smoothing)
        yield checks.at_least("max_sample_size", self._greatest, self.population)
        yield checks.at_least("max_failures", self.max_failures, 1)

    @property
    def _elites(self) -> Number:
        return max(self.population // 8, 1) if self.elites is None else self.elites

    @property
    def _greatest(self) -> Number:
        return 20 * self.population if self.max_sample_size is None else self.max_sample_size

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> FACEMemory:
        zero = jnp.zeros((), dtype)
        least = zero + self.population * (1 if growth is None else growth)
        pool = Pool.empty(family, self.population, dtype)
        return FACEMemory(pool, least, zero, zero + jnp.inf, zero)

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        memory = state.memory
        pool = memory.pool.add(candidates, scores)
        # A restart's larger sample has more elites in proportion, as many as a block holds.
        elites = jnp.minimum(self._elites * memory.least_size / self.population, self.population)
        weights, threshold = elite_weights(pool.scores, jnp.round(elites).astype(jnp.int32))
        improved = (pool.scores.min() <= memory.last_best) & (threshold < state.threshold)
        exhausted = pool.drawn + self.population > self._greatest

        def iterate(state: State) -> State:
            rate = rate_at(self.smoothing, state.iterations, state.family.dtype)
            family = refit(state.family, pool.samples, weights, self.centering, rate)
            return state.after_iteration(family, threshold).remembering(
                pool=pool.emptied(),
                last_size=pool.drawn,
                last_best=pool.scores.min(),
                failures=jnp.where(improved, 0, memory.failures + 1),
            )

        complete = (pool.drawn >= memory.least_size) & (improved | exhausted)
        return when(complete, iterate, state.remembering(pool=pool))

    def has_given_up(self, state: State) -> Array:
        return state.memory.failures >= self.max_failures

    def report(self, state: State) -> dict[str, Array]:
        return {"sample_size": state.memory.last_size}
