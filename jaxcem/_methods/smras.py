"""Stochastic model reference adaptive search, following the outline of Hu, Fu and Marcus (2008)."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.lanes import select, when
from jaxcem._core.ravel import take
from jaxcem._families.base import Family
from jaxcem._methods.mras import MRAS
from jaxcem._methods.parts.threshold import fewest_elites
from jaxcem._methods.state import State
from jaxcem._numerics.linalg import nonzero


class _Observing(Frozen):
    """The block that is being observed, and the candidate that set the threshold."""

    candidates: PyTree
    mean: Array
    count: Array
    marginal: PyTree
    is_rechecking: Array


class SMRAS(MRAS):
    """`MRAS` for noisy values. Use it with `noisy=True`.

    A candidate's score is the mean of M observations, and M grows geometrically: `ask` returns the
    same block M times. A ramp of width ε replaces the elite indicator. When the threshold cannot
    improve, N grows and one step observes the threshold's own candidate afresh.

    Args:
        epsilon: The ramp's width, as a share of the gap from the best score to the threshold.
        repeats: The first M.
        repeat_growth: The factor on M in each iteration.

    The other arguments are those of `MRAS`.
    """

    population: int = static(default=100)
    elite_fraction: Number = 0.2
    growth: Number = 1.04
    epsilon: Number = 0.1
    repeats: Number = 1.0
    repeat_growth: Number = 1.05

    def rules(self) -> Iterator[checks.Rule]:
        yield from super().rules()
        yield checks.at_least("repeats", self.repeats, 1)
        yield checks.at_least("repeat_growth", self.repeat_growth, 1)

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> Any:
        memory, zeros = super().begin(family, dtype, growth), jnp.zeros(self.population, dtype)
        blank, mode = memory.ratchet.pool.samples, jax.tree.map(jnp.asarray, family.mode())
        return memory.replace(extra=_Observing(blank, zeros, zeros[0], mode, jnp.asarray(False)))

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        held, (fresh, state) = state.memory.extra, super().propose(state, key)
        copies = jax.tree.map(lambda x: jnp.repeat(x[None], self.population, 0), held.marginal)
        block = select(held.count > 0, held.candidates, fresh)
        return select(held.is_rechecking, copies, block), state

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        held = state.memory.extra
        count = held.count + 1
        mean = jnp.where(count > 1, held.mean * (held.count / count) + scores / count, scores)
        complete = ~held.is_rechecking & (count >= self._repeats(state))
        count = jnp.where(complete | held.is_rechecking, 0, count)
        observed = _Observing(candidates, mean, count, held.marginal, jnp.asarray(False))
        threshold = jnp.where(held.is_rechecking, state.level, state.threshold)
        state = state.replace(threshold=threshold).remembering(extra=observed)
        return when(complete, lambda state: MRAS.update(self, state, candidates, mean), state)

    def report(self, state: State) -> dict[str, Array]:
        return {**super().report(state), "repeats": self._repeats(state)}

    def _repeats(self, state: State) -> Array:
        return jnp.floor(
            self.repeats * self.repeat_growth ** state.iterations.astype(self.repeats.dtype)
        )

    def _iterate(self, state: State) -> State:
        pool, held = state.memory.ratchet.pool, state.memory.extra
        fewest = fewest_elites(self.min_elites, state.family, self.population)
        last = state.threshold
        ratchet, threshold, stuck = state.memory.ratchet.turn(last, last, fewest, self.growth)
        width = nonzero(self.epsilon * (threshold - pool.scores.min()))
        ramp = jnp.where(pool.scores <= threshold, 1, 1 - (pool.scores - threshold) / width)
        marginal = take(pool.samples, jnp.argmax(pool.scores == threshold))
        held = held.replace(marginal=select(stuck, held.marginal, marginal), is_rechecking=stuck)
        return self._refit(
            state.remembering(ratchet=ratchet, extra=held), jnp.maximum(ramp, 0), threshold
        )
