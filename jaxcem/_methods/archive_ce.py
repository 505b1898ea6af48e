"""The cross-entropy method with multiple importance sampling (Chaudhuri, Wolpert and Tracey)."""

from collections.abc import Iterator
from dataclasses import field
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._families.base import Family
from jaxcem._methods.base import Method, rate_at, rate_rules
from jaxcem._methods.needs import Needs
from jaxcem._methods.parts.archive import Archive
from jaxcem._methods.parts.refit import Centering, refit
from jaxcem._methods.state import State
from jaxcem._numerics.selection import count, elite_count, elite_weights
from jaxcem._numerics.weights import as_typical, temper


class ArchiveMemory(Frozen):
    archive: Archive
    choice: dict[str, Array]


class Archiving(Method):
    """Weights the elites of an archive by 1 / (mixture of past sampling densities)."""

    population: int = static(default=50)

    smoothing: Number = field(default=1.0, kw_only=True)
    capacity: int | None = static(default=None, kw_only=True)
    min_elites: Number = field(default=None, kw_only=True)
    tempering: Number = field(default=0.0, kw_only=True)
    centering: Centering = field(default="fitted", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        given = 64 * self.population if self.capacity is None else self.capacity
        self._set(capacity=checks.whole_number("capacity", given, self.population))

    def rules(self) -> Iterator[checks.Rule]:
        yield from rate_rules(smoothing=self.smoothing)
        yield checks.fraction("tempering", self.tempering, "[0, 1]")
        if self.min_elites is not None:
            yield checks.between("min_elites", self.min_elites, 1, self.population)

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> ArchiveMemory:
        assert self.capacity is not None
        slots = self.capacity // self.population
        return ArchiveMemory(Archive.empty(family, self.population, slots, dtype), {})

    def report(self, state: State) -> dict[str, Array]:
        return state.memory.choice

    def needs(self, family: Family) -> Needs:
        return super().needs(family)._replace(asked_order=True)

    def _weights(
        self, state: State, archive: Archive, fraction: Number, among: Array
    ) -> tuple[Array, Array]:
        """The weights and the threshold of the best fraction among some of the samples."""
        scores, log_mixture = jnp.where(among, archive.scores, jnp.inf), archive.log_mixture
        fewest = self.min_elites
        fewest = min(2 * state.family.dimension, self.population // 4) if fewest is None else fewest
        elites = jnp.maximum(elite_count(fraction, count(among)), jnp.int32(fewest))
        equal, threshold = elite_weights(scores, elites)
        if state.foreign is not None:
            log_mixture = as_typical(log_mixture, archive.foreign, equal > 0)
        elite = (equal > 0) & (log_mixture > -jnp.inf)
        log_weights = jnp.where(elite, jnp.log(equal) - log_mixture, -jnp.inf)
        return temper(log_weights, self.tempering * count(elite).astype(equal.dtype)), threshold

    def _iterate(
        self, state: State, archive: Archive, fraction: Number, parts: Array | None
    ) -> State:
        weights, threshold = self._weights(state, archive, fraction, archive.is_filled)
        rate = rate_at(self.smoothing, state.iterations, state.family.dtype)
        family = refit(
            state.family, archive.samples, weights, self.centering, rate, components=parts
        )
        return state.remembering(archive=archive).after_iteration(family, threshold)


class ArchiveCE(Archiving):
    """CE whose elites come from the whole history, weighted by multiple importance sampling.

    After Chaudhuri, Wolpert and Tracey, "Stochastic Optimization and Machine Learning:
    Cross-Validation for Cross-Entropy Method".

    Args:
        population: The candidates in one step.
        elite_fraction: κ, as a share of the archive.
        smoothing: The weight of the new fit: a number or an optax schedule.
        capacity: The most samples kept, in whole populations; by default 64 populations. When the
            archive is full, the oldest population and its distribution are dropped.
        min_elites: No fit uses fewer, however short the history. The default is 2 a dimension, up
            to a quarter of the population.
        tempering: As for `MRAS`. Raise it beyond about ten dimensions, where the weights collapse.
        centering: As for `CE`.

    Examples:
        >>> fn, key = jaxcem.problems.sphere, jax.random.key(0)
        >>> method = jaxcem.ArchiveCE(population=50, capacity=1000)
        >>> bool(jaxcem.minimize(fn, jnp.full(2, 0.5), key=key, method=method, target=1e-4).success)
        True
    """

    elite_fraction: Number = 0.05

    def rules(self) -> Iterator[checks.Rule]:
        yield from super().rules()
        yield checks.fraction("elite_fraction", self.elite_fraction)

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        archive = state.memory.archive.add(state.family, candidates, scores, state.foreign)
        return self._iterate(state, archive, self.elite_fraction, None)
