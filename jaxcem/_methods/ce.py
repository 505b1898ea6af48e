"""The cross-entropy method."""

from collections.abc import Iterator
from dataclasses import field
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.lanes import when
from jaxcem._core.ravel import join
from jaxcem._families.base import Family, chart_size
from jaxcem._methods.base import Method
from jaxcem._methods.parts.pool import Pool
from jaxcem._methods.parts.refit import Centering, rate_at, rate_rules, refit
from jaxcem._methods.parts.weighting import WEIGHTINGS, Weighting, reweighted
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.redrawing import redraw_first
from jaxcem._numerics.selection import elite_count, elite_weights
from jaxcem._numerics.streams import Stream


class CEMemory(Frozen):
    # The elites carried over, with `keep`.
    kept: Pool | None
    # The sample so far and the size it must reach, once a restart has grown it.
    pool: Pool | None
    sample_size: Array | None
    # With `explore`.
    start: Family | None = None


class CE(Method):
    """The cross-entropy method: fit the best ⌈ρN⌉ samples, then new = v·fit + (1 - v)·old.

    After de Boer, Kroese, Mannor and Rubinstein (2005), "A Tutorial on the Cross-Entropy Method".

    Args:
        population: N, the candidates in one step.
        elite_fraction: ρ. Candidates tied at the threshold share the last places.
        smoothing: v, the weight of the new fit; 1 means no smoothing, which is EMNA. A number, or
            an optax schedule of the iteration.
        scale_smoothing: The same for the spread alone. By default it follows `smoothing`.
        centering: What the fitted spread is measured about: the "fitted" mean (the textbook), the
            "smoothed" mean, or the "previous" mean, which lets the search travel furthest.
        weighting: How elites share the weight: "equal", by "rank", by "score", or by a function
            from an array of values (lower is better) to weights, such as `Softmax`.
        keep: This many of the best candidates compete again in the next iteration, with the
            values they already have.
        min_std: No variable's deviation is refitted to less than this, so the search does not
            converge. For a `MultivariateNormal` it holds in every direction.
        explore: This share of the candidates is drawn round the current mean with the start's
            spread.
        clip: Clip a normal's samples to its bounds, which otherwise truncate it, and fit their
            plain moments. Many candidates then lie on a bound, as a motor at full force does.

    Examples:
        >>> method = jaxcem.CE(population=200, elite_fraction=0.1, centering="previous")
        >>> start = jaxcem.Normal(jnp.zeros(3), 2.0)
        >>> fn = lambda x: jnp.sum((x - 5) ** 2)
        >>> result = jaxcem.minimize(fn, start, key=jax.random.key(0), method=method)
        >>> bool(jnp.allclose(result.x, 5.0))
        True
    """

    population: int = static(default=256)
    elite_fraction: Number = 0.1
    smoothing: Number = 0.7
    scale_smoothing: Number = None
    centering: Centering = "fitted"
    weighting: Weighting = "equal"
    keep: int = static(default=0)
    min_std: Number = field(default=None, kw_only=True)
    explore: Number = field(default=None, kw_only=True)
    clip: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.weighting):
            checks.one_of("weighting", self.weighting, WEIGHTINGS)
        checks.one_of("clip", self.clip, (False, True))
        super().__post_init__()
        self._set(keep=checks.whole_number("keep", self.keep, 0))
        checks.between("keep", self.keep, 0, self.population).enforce()

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.fraction("elite_fraction", self.elite_fraction)
        yield from rate_rules(smoothing=self.smoothing, scale_smoothing=self.scale_smoothing)
        if self.min_std is not None:
            yield checks.at_least("min_std", self.min_std, 0)
        if self.explore is not None:
            yield checks.fraction("explore", self.explore, "[0, 1]")
        if isinstance(self.weighting, Frozen):
            yield from self.weighting.rules()

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> CEMemory:
        if self.min_std is not None and not chart_size(family):
            raise ValueError(
                "min_std needs a variable with a deviation, and the search has none; choices have "
                "a floor of their own"
            )
        kept = Pool.empty(family, self.keep, dtype) if self.keep else None
        start = None if self.explore is None else family
        if growth is None:
            return CEMemory(kept, None, None, start)
        pool = Pool.empty(family, self.population, dtype)
        return CEMemory(kept, pool, growth * self.population, start)

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        if state.memory.pool is None:
            return self._iterate(state, candidates, scores, self.population)
        pool = state.memory.pool.add(candidates, scores)

        def finish(state: State) -> State:
            state = self._iterate(state, pool.samples, pool.scores, pool.drawn)
            return state.remembering(pool=pool.emptied())

        return when(pool.drawn >= state.memory.sample_size, finish, state.remembering(pool=pool))

    def _iterate(self, state: State, samples: PyTree, scores: Array, drawn: Number) -> State:
        if (kept := state.memory.kept) is not None:
            samples, scores = join(samples, kept.samples), jnp.concatenate([scores, kept.scores])
            state = state.remembering(kept=kept.best_of(samples, scores))
        weights, threshold = self._elite_weights(scores, drawn)
        weights = reweighted(self.weighting, weights, scores, state.ranking)
        location = rate_at(self.smoothing, state.iterations, state.family.dtype)
        scale = self.smoothing if self.scale_smoothing is None else self.scale_smoothing
        scale = rate_at(scale, state.iterations, state.family.dtype)
        family = self._refitted(self._source(state.family), samples, weights, location, scale)
        family = self._floored(family, state.family)
        family = family._with_bounds_of(state.family) if self._clips else family
        return state.after_iteration(family, threshold)

    def _elite_weights(self, scores: Array, drawn: Number) -> tuple[Array, Array]:
        elites = jnp.minimum(elite_count(self.elite_fraction, drawn), self.population)
        return elite_weights(scores, elites)

    @property
    def _clips(self) -> bool:
        return self.clip

    def _source(self, family: Family) -> Family:
        """The distribution to draw from and refit, which has no bounds if samples are clipped."""
        return family._without_bounds() if self._clips else family

    def _refitted(self, family: Family, samples: PyTree, weights: Array, *rates: Array) -> Family:
        return refit(family, samples, weights, self.centering, *rates)

    def _floored(self, family: Family, before: Family) -> Family:
        """A variable that had no deviation is fixed, and stays so."""
        if self.min_std is None:
            return family
        least = jnp.asarray(self.min_std).astype(family.dtype)
        return family._no_narrower_than(jnp.where(before._deviations() > 0, least, 0))

    @property
    def _keeps_nothing(self) -> bool:
        """Whether it learns from one draw near the distribution, and from nothing else."""
        return not self.keep and self.explore is None

    @property
    def _draws_plainly(self) -> bool:
        return self._keeps_nothing

    def _proposal(self, family: Family, iteration: Array) -> Family:
        return family

    def _draw_population(self, state: State, key: Array, chosen: Array | None = None) -> PyTree:
        size, source = self.block_size(state.family), self._source(state.family)
        candidates = self._proposal(source, state.iterations)._members(key, size, chosen)
        if self.explore is not None:
            wide = self._source(state.memory.start)._moved_to(state.family.chart().mean)
            count = jnp.where(self.explore > 0, elite_count(self.explore, size), 0)
            own_key = streams.subkey(key, Stream.EXPLORERS)
            candidates = redraw_first(candidates, count, wide._members, own_key, size, chosen)
        return state.family._clipped(candidates) if self._clips else candidates
