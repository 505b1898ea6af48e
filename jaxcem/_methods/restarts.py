"""Restarts with a growing sample, round any method."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._families.base import Family
from jaxcem._methods.base import Method
from jaxcem._methods.state import State
from jaxcem._numerics import checks, streams
from jaxcem._numerics.frozen import Frozen, Number, PyTree
from jaxcem._numerics.lanes import select, when

# A run is given up when its values differ by less than this share of their gap to the best.
_HOPELESS = 1e-5
# A local run starts between 1 and this many times narrower than the search space.
_NARROWEST = 100.0


class _Memory(Frozen):
    inner: Any
    start: Family
    restarts: Array
    growth: Array
    is_local: Array
    local_steps: Array
    settled_score: Array


class Restarts(Method):
    """Runs a method again whenever it converges or stalls, each time on a larger sample.

    The search then ends at its target or its budget, unless `limit` is given.

    Args:
        method: The method to restart.
        growth: Each run from the start takes this many times more blocks an iteration.
        limit: The most restarts to make.
        patience: Restart after this many iterations with no better threshold; `None` never does.
        local_share: The share of the steps given to small, narrow runs round the best candidate.

    Example:
        >>> method = jaxcem.Restarts(jaxcem.CE(population=50))
    """

    method: Method
    growth: Number = 2.0
    limit: Number = None
    patience: Number = 30.0
    local_share: Number = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method):
            raise TypeError(f"method must be a method, such as jaxcem.CE(), got {self.method!r}")
        super().__post_init__()

    def rules(self) -> Iterator[checks.Rule]:
        yield from self.method.rules()
        yield checks.at_least("growth", self.growth, 1)
        yield checks.fraction("local_share", self.local_share, "[0, 1)")
        if self.limit is not None:
            yield checks.at_least("the limit on restarts", self.limit, 0)
        if self.patience is not None:
            yield checks.at_least("patience", self.patience, 1)

    def block_size(self, family: Family) -> int:
        return self.method.block_size(family)

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> _Memory:
        growth = jnp.ones((), dtype) if growth is None else growth
        zero = jnp.zeros((), dtype)
        inner = self.method.begin(family, dtype, growth)
        return _Memory(inner, family, zero, growth, jnp.asarray(False), zero, zero + jnp.inf)

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        candidates, inner = self.method.propose(_inner(state), key)
        return candidates, _outer(inner, state.memory)

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        inner = self.method.update(_inner(state), candidates, scores)
        memory = state.memory
        converged = self.method.has_converged(inner)
        over = converged | (scores.max() - scores.min() < _HOPELESS * (scores.min() - state.best_score))
        if self.patience is not None:
            over |= inner.stalled_iterations.astype(scores.dtype) >= self.patience
        memory = memory.replace(
            local_steps=memory.local_steps + memory.is_local.astype(scores.dtype),
            settled_score=jnp.where(converged, state.best_score, memory.settled_score),
        )
        return when(over & self._may_restart(state), self._restart, _outer(inner, memory))

    def has_converged(self, state: State) -> Array:
        return ~self._may_restart(state) & self.method.has_converged(_inner(state))

    def best_has_settled(self, state: State) -> Array:
        # A later run may refine the same optimum in its last digits.
        settled = state.memory.settled_score
        slack = jnp.sqrt(jnp.finfo(settled.dtype).eps) * jnp.maximum(abs(settled), 1e-3)
        return (settled < jnp.inf) & (state.best_score >= settled - slack)

    def report(self, state: State) -> dict[str, Array]:
        return {**self.method.report(_inner(state)), "restarts": state.memory.restarts}

    def _may_restart(self, state: State) -> Array:
        return jnp.asarray(True) if self.limit is None else state.memory.restarts < self.limit

    def _restart(self, state: State) -> State:
        memory, dtype = state.memory, state.best_score.dtype
        is_local = memory.local_steps < self.local_share * state.steps.astype(dtype)
        # Growth stops where one iteration would outlast all the search so far.
        longest = jnp.maximum(memory.growth, state.steps.astype(dtype) / 4)
        growth = jnp.where(is_local, memory.growth, jnp.minimum(memory.growth * self.growth, longest))
        family = select(is_local, _round_the_best(state), memory.start)
        inner = self.method.begin(family, dtype, jnp.where(is_local, 1, growth))
        memory = memory.replace(
            inner=inner, restarts=memory.restarts + 1, growth=growth, is_local=is_local
        )
        return state.restarted(family, memory)


def _round_the_best(state: State) -> Family:
    """The start, moved to the best candidate and narrowed by a random factor."""
    start: Family = state.memory.start
    best = start.fit(jax.tree.map(lambda x: x[None], state.best_x), jnp.ones(1, start.dtype))
    narrowing = _NARROWEST ** -streams.uniform(streams.subkey(state.key, 3), (1, 1), start.dtype)
    chart = start.chart()
    centre = start.to_chart(jax.tree.map(lambda x: x[None], state.best_x))[:, 0]
    moved = start.blend(best, 1 - narrowing[0, 0])
    return moved.with_chart(centre, chart.scale * narrowing[0, 0])


def _inner(state: State) -> State:
    return state.replace(memory=state.memory.inner)


def _outer(inner: State, memory: _Memory) -> State:
    return inner.replace(memory=memory.replace(inner=inner.memory))
