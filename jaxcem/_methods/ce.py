"""The cross-entropy method."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.lanes import when
from jaxcem._core.ravel import join
from jaxcem._families.base import Family
from jaxcem._methods.base import Method, rate_at, rate_rules
from jaxcem._methods.parts.pool import Pool
from jaxcem._methods.parts.refit import Centering, refit
from jaxcem._methods.parts.weighting import WEIGHTINGS, Softmax, Weighting, reweighted
from jaxcem._methods.state import State
from jaxcem._numerics.selection import elite_count, elite_weights


class CEMemory(Frozen):
    # The elites carried over, with `keep`.
    kept: Pool | None
    # The sample so far and the size it must reach, once a restart has grown it.
    pool: Pool | None
    sample_size: Array | None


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

    def __post_init__(self) -> None:
        if not callable(self.weighting):
            checks.one_of("weighting", self.weighting, WEIGHTINGS)
        super().__post_init__()
        self._set(keep=checks.whole_number("keep", self.keep, 0))
        checks.between("keep", self.keep, 0, self.population).enforce()

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.fraction("elite_fraction", self.elite_fraction)
        yield from rate_rules(smoothing=self.smoothing, scale_smoothing=self.scale_smoothing)
        if isinstance(self.weighting, Frozen):
            yield from self.weighting.rules()

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> CEMemory:
        kept = Pool.empty(family, self.keep, dtype) if self.keep else None
        if growth is None:
            return CEMemory(kept, None, None)
        return CEMemory(kept, Pool.empty(family, self.population, dtype), growth * self.population)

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
        elites = jnp.minimum(elite_count(self.elite_fraction, drawn), self.population)
        weights, threshold = elite_weights(scores, elites)
        weights = reweighted(self.weighting, weights, scores, state.ranking)
        location = rate_at(self.smoothing, state.iterations, state.family.dtype)
        scale = self.smoothing if self.scale_smoothing is None else self.scale_smoothing
        scale = rate_at(scale, state.iterations, state.family.dtype)
        family = refit(state.family, samples, weights, self.centering, location, scale)
        return state.after_iteration(family, threshold)


def MPPI(population: int = 256, temperature: Number = 1.0) -> CE:
    """Model-predictive path integral control (MPPI), as a setting of `CE`.

    Every candidate has the weight exp(-value / temperature). The mean jumps to their weighted
    average, and the spread stays as it began.

    After Williams et al. (2017), "Information Theoretic MPC for Model-Based Reinforcement
    Learning".

    Examples:
        >>> fn, start = lambda x: (x - 1) ** 2, jaxcem.Normal(0.0, 0.5)
        >>> method = jaxcem.MPPI(population=500, temperature=0.1)
        >>> result = jaxcem.minimize(fn, start, key=jax.random.key(0), method=method, max_steps=5)
        >>> round(float(result.distribution.mean), 1)
        1.0
    """
    return CE(population, 1.0, smoothing=1.0, scale_smoothing=0.0, weighting=Softmax(temperature))
