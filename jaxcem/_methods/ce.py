"""The cross-entropy method."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcem._families.base import Family
from jaxcem._methods.base import Method, rate_at, rate_rules
from jaxcem._methods.pool import Pool
from jaxcem._methods.refit import CENTERINGS, Centering, refit
from jaxcem._methods.state import State
from jaxcem._numerics import checks
from jaxcem._numerics.frozen import Frozen, Number, PyTree, static
from jaxcem._numerics.lanes import when
from jaxcem._numerics.selection import elite_count, elite_weights


class _Growing(Frozen):
    pool: Pool
    sample_size: Array


class CE(Method):
    """The cross-entropy method: fit the best ⌈ρN⌉ samples, then new = v·fit + (1 - v)·old.

    Args:
        population: N, the candidates in one step.
        elite_fraction: ρ. Candidates tied at the threshold share the last places.
        smoothing: v, the weight of the new fit; 1 means no smoothing, which is EMNA. A number, or
            an optax schedule of the iteration.
        scale_smoothing: The same for the spread alone. By default it follows `smoothing`.
        centering: What the fitted spread is measured about: the "fitted" mean (the textbook), the
            "smoothed" mean, or the "previous" mean, which lets the search travel furthest.

    Example:
        >>> method = jaxcem.CE(population=200, elite_fraction=0.1, centering="previous")
        >>> start = jaxcem.Normal(jnp.zeros(3), 2.0)
        >>> fn = lambda x: jnp.sum((x - 5) ** 2)
        >>> jaxcem.minimize(fn, start, key=jax.random.key(0), method=method).x.round(3).tolist()
        [5.0, 5.0, 5.0]
    """

    population: int = static(default=256)
    elite_fraction: Number = 0.1
    smoothing: Number = 0.7
    scale_smoothing: Number = None
    centering: Centering = "fitted"

    def __post_init__(self) -> None:
        checks.one_of("centering", self.centering, CENTERINGS)
        super().__post_init__()

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.fraction("elite_fraction", self.elite_fraction)
        yield from rate_rules(smoothing=self.smoothing, scale_smoothing=self.scale_smoothing)

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> _Growing | None:
        if growth is None:
            return None
        return _Growing(Pool.empty(family, self.population, dtype), growth * self.population)

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        if state.memory is None:
            return self._iterate(state, candidates, scores, self.population)
        pool = state.memory.pool.add(candidates, scores)

        def finish(state: State) -> State:
            state = self._iterate(state, pool.samples, pool.scores, pool.drawn)
            return state.replace(memory=state.memory.replace(pool=pool.emptied()))

        state = state.replace(memory=state.memory.replace(pool=pool))
        return when(pool.drawn >= state.memory.sample_size, finish, state)

    def _iterate(self, state: State, samples: PyTree, scores: Array, drawn: Number) -> State:
        elites = jnp.minimum(elite_count(self.elite_fraction, drawn), self.population)
        weights, threshold = elite_weights(scores, elites)
        location = rate_at(self.smoothing, state.iterations, state.family.dtype)
        scale = self.smoothing if self.scale_smoothing is None else self.scale_smoothing
        scale = rate_at(scale, state.iterations, state.family.dtype)
        family = refit(state.family, samples, weights, self.centering, location, scale)
        return state.after_iteration(family, threshold)
