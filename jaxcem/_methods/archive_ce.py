"""The cross-entropy method with multiple importance sampling (Chaudhuri, Wolpert and Tracey)."""

from collections.abc import Iterator
from dataclasses import field
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.ravel import copies
from jaxcem._families.base import Family
from jaxcem._methods.base import Method
from jaxcem._methods.hooks import Needs
from jaxcem._methods.parts.refit import Centering, rate_at, rate_rules, refit
from jaxcem._methods.parts.scores import Score
from jaxcem._methods.state import State
from jaxcem._numerics.selection import count, elite_count, elite_weights
from jaxcem._numerics.weights import as_typical, temper


class Archive(Frozen):
    """A ring of blocks. When it is full, a new block and its distribution replace the oldest."""

    families: Family
    samples: PyTree
    scores: Score
    # Entry (i, j) is sample j's log density under block i's distribution; each is computed once.
    log_densities: Array
    blocks: Array
    # The samples that no distribution here drew.
    foreign: Array

    @classmethod
    def empty(cls, family: Family, population: int, slots: int, dtype: Any) -> Self:
        size = slots * population
        scores, densities = jnp.full(size, jnp.inf, dtype), jnp.zeros((slots, size), dtype)
        families, samples = copies(family, slots), copies(family.mode(), size)
        return cls(families, samples, scores, densities, jnp.zeros((), int), jnp.zeros(size, bool))

    def add(self, family: Family, candidates: PyTree, scores: Array, foreign: Array | None) -> Self:
        slot = self.blocks % len(self.log_densities)

        def write(whole: Array, block: Array, axis: int = 0) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, block, slot * len(scores), axis)

        families = jax.tree.map(lambda past, new: past.at[slot].set(new), self.families, family)
        samples = jax.tree.map(write, self.samples, candidates)
        under_past = jax.vmap(lambda past: past.log_prob(candidates))(self.families)
        densities = write(self.log_densities, under_past.astype(scores.dtype), axis=1)
        densities = densities.at[slot].set(family.log_prob(samples).astype(scores.dtype))
        foreign = self.foreign if foreign is None else write(self.foreign, foreign)
        scores = write(self.scores, scores)
        return type(self)(families, samples, scores, densities, self.blocks + 1, foreign)

    @property
    def is_filled(self) -> Array:
        """Which places hold a sample."""
        slots, size = self.log_densities.shape
        return jnp.arange(size) // (size // slots) < self.blocks

    @property
    def log_mixture(self) -> Array:
        """Each sample's log density under the mixture of the distributions, up to a constant."""
        used = jnp.arange(len(self.log_densities)) < self.blocks
        return logsumexp(jnp.where(used[:, None], self.log_densities, -jnp.inf), axis=0)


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

    def _refitted(
        self, state: State, fraction: Number, among: Array, components: Array | None = None
    ) -> tuple[Family, Array]:
        """The refit to the best fraction among some of the archive, and their threshold."""
        archive, family, fewest = state.memory.archive, state.family, self.min_elites
        fewest = min(2 * family.dimension, self.population // 4) if fewest is None else fewest
        elites = jnp.maximum(elite_count(fraction, count(among)), jnp.int32(fewest))
        equal, threshold = elite_weights(jnp.where(among, archive.scores, jnp.inf), elites)
        log_mixture = self._log_mixture(state, equal > 0)
        elite = (equal > 0) & (log_mixture > -jnp.inf)
        log_weights = jnp.where(elite, jnp.log(equal) - log_mixture, -jnp.inf)
        weights = temper(log_weights, self.tempering * count(elite).astype(equal.dtype))
        rate = rate_at(self.smoothing, state.iterations, family.dtype)
        family = refit(family, archive.samples, weights, self.centering, rate, None, components)
        return family, threshold

    def _log_mixture(self, state: State, used: Array) -> Array:
        archive = state.memory.archive
        if state.foreign is None:
            return archive.log_mixture
        return as_typical(archive.log_mixture, archive.foreign, used)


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
        state = state.remembering(archive=archive)
        return state.after_iteration(*self._refitted(state, self.elite_fraction, archive.is_filled))
