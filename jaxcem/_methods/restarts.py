"""Restarts with a growing sample, round any method."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, PyTree
from jaxcem._core.lanes import select, when
from jaxcem._families.base import Family, mix
from jaxcem._methods.base import Method
from jaxcem._methods.state import State

# A run is given up when its values differ by less than this share of their gap to the best.
_HOPELESS = 1e-3


class _Memory(Frozen):
    inner: Any
    start: Family
    restarts: Array
    # Whatever decides the next run.
    plan: Any
    # The best score of this run, and of the whole search when a run last converged.
    run_score: Array
    settled_score: Array
    # This run's recent mean score, and the mode and that mean of the best run to have ended.
    level: Array
    champion: tuple[PyTree, Array]


class Restarts(Method):
    """Runs a method again from the start whenever it converges or stalls, on a larger sample.

    The search then ends at its target or its budget, unless `limit` is given.

    Args:
        method: The method to restart.
        growth: Each run draws this many times more blocks an iteration than the last.
        limit: The most restarts to make.
        patience: Restart after this many iterations with no better threshold; `None` never does.

    Example:
        >>> method = jaxcem.Restarts(jaxcem.CE(population=50))
    """

    method: Method
    growth: Number = 2.0
    limit: Number = None
    patience: Number = 30.0

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method):
            raise TypeError(f"method must be a method, such as jaxcem.CE(), got {self.method!r}")
        super().__post_init__()

    def rules(self) -> Iterator[checks.Rule]:
        yield from self.method.rules()
        yield checks.at_least("growth", self.growth, 1)
        if self.limit is not None:
            yield checks.at_least("the limit on restarts", self.limit, 0)
        if self.patience is not None:
            yield checks.at_least("patience", self.patience, 1)

    def block_size(self, family: Family) -> int:
        return self.method.block_size(family)

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> _Memory:
        growth = jnp.ones((), dtype) if growth is None else growth
        inner, zero = self.method.begin(family, dtype, growth), jnp.zeros((), dtype)
        plan = self.first_plan(family, growth)
        worst = zero + jnp.inf
        champion = (jax.tree.map(jnp.asarray, family.mode()), worst)
        return _Memory(inner, family, zero, plan, worst, worst, worst, champion)

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        candidates, inner = self.method.propose(_inner(state), key)
        return candidates, _outer(inner, state.memory)

    def adopt(self, state: State, candidates: PyTree) -> State:
        return _outer(self.method.adopt(_inner(state), candidates), state.memory)

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        inner = self.method.update(_inner(state), candidates, scores)
        converged = self.method.has_converged(inner)
        memory = state.memory.replace(
            level=mix(state.memory.level, state.level, 0.2),
            run_score=jnp.minimum(state.memory.run_score, scores.min()),
            settled_score=jnp.where(converged, state.best_score, state.memory.settled_score),
        )
        state = _outer(inner, memory)
        over = converged | self.method.has_given_up(inner) | self.gives_up(state, scores)
        return when(over & self._may_restart(state), self._restart, state)

    def first_plan(self, family: Family, growth: Array) -> Any:
        return growth

    def gives_up(self, state: State, scores: Array) -> Array:
        """Whether to end a run that has not converged."""
        gap = state.memory.run_score - state.best_score
        hopeless = scores.max() - scores.min() < _HOPELESS * gap
        if self.patience is None:
            return hopeless
        return hopeless | (state.stalled_iterations.astype(scores.dtype) >= self.patience)

    def next_run(self, state: State) -> tuple[Family, Array, Any]:
        """The next run's start and growth, and the plan after it."""
        growth = self.grown(state.memory.plan, state)
        return state.memory.start, growth, growth

    def grown(self, growth: Array, state: State) -> Array:
        # Growth stops where a few iterations would outlast all the search so far.
        longest = jnp.maximum(growth, state.steps.astype(growth.dtype) / 4)
        return jnp.minimum(growth * self.growth, longest)

    def has_converged(self, state: State) -> Array:
        return ~self._may_restart(state) & self.method.has_converged(_inner(state))

    def best_has_settled(self, state: State) -> Array:
        # A later run may refine the same optimum in its last digits.
        settled = state.memory.settled_score
        slack = jnp.sqrt(jnp.finfo(settled.dtype).eps) * jnp.maximum(abs(settled), 1e-3)
        return (settled < jnp.inf) & (state.best_score >= settled - slack)

    def has_given_up(self, state: State) -> Array:
        return ~self._may_restart(state) & self.method.has_given_up(_inner(state))

    def recommendations(self, state: State) -> list[PyTree]:
        return [state.family.mode(), state.memory.champion[0]]

    def report(self, state: State) -> dict[str, Array]:
        return {**self.method.report(_inner(state)), "restarts": state.memory.restarts}

    def _may_restart(self, state: State) -> Array:
        return jnp.asarray(True) if self.limit is None else state.memory.restarts < self.limit

    def _restart(self, state: State) -> State:
        family, growth, plan = self.next_run(state)
        ended, champion = (state.family.mode(), state.memory.level), state.memory.champion
        memory = state.memory.replace(
            level=jnp.full_like(state.level, jnp.inf),
            champion=select(ended[1] < champion[1], ended, champion),
            inner=self.method.begin(family, growth.dtype, growth),
            restarts=state.memory.restarts + 1,
            plan=plan,
            run_score=jnp.full_like(state.best_score, jnp.inf),
        )
        return state.restarted(family, memory)


def _inner(state: State) -> State:
    return state.replace(memory=state.memory.inner)


def _outer(inner: State, memory: _Memory) -> State:
    return inner.replace(memory=memory.replace(inner=inner.memory))
