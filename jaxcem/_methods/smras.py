"""Stochastic model reference adaptive search, following the outline of Hu, Fu and Marcus (2008)."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.lanes import select, when
from jaxcem._core.ravel import copies, same_rows, take
from jaxcem._families.base import Family
from jaxcem._methods.mras import MRAS, ReferenceMemory
from jaxcem._methods.parts.scores import Score, mean_score
from jaxcem._methods.state import State
from jaxcem._numerics.linalg import nonzero


class Observations(Frozen):
    """The block that is being observed, with the mean and the number of its observations."""

    candidates: PyTree
    mean: Score
    count: Array
    # The threshold's candidate, and whether the next step observes it afresh.
    marginal: PyTree
    is_rechecking: Array
    foreign: Array


class SMRASMemory(ReferenceMemory):
    observed: Observations


class SMRAS(MRAS):
    """`MRAS` for noisy values. Use it with `noisy=True`.

    A candidate's score is the mean of M observations, and M grows geometrically: `ask` returns the
    same block M times. A ramp of width ε replaces the elite indicator. When the threshold cannot
    improve, N grows and one step observes the threshold's own candidate afresh.

    After an outline of Hu, Fu and Marcus (2008), "A Model Reference Adaptive Search Method for
    Stochastic Global Optimization".

    Args:
        epsilon: The ramp's width, as a share of the gap from the best score to the threshold.
        repeats: The first M.
        repeat_growth: The factor on M in each iteration.

    The other arguments are those of `MRAS`.

    Examples:
        >>> fn = lambda x, key: (x - 1) ** 2 + 0.1 * jax.random.normal(key)
        >>> options = {"method": jaxcem.SMRAS(), "noisy": True, "max_evaluations": 20_000}
        >>> round(float(jaxcem.minimize(fn, 0.0, key=jax.random.key(0), **options).x))
        1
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

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> SMRASMemory:
        memory, zeros = super().begin(family, dtype, growth), jnp.zeros(self.population, dtype)
        blank, mode = memory.adaptive.pool.samples, jax.tree.map(jnp.asarray, family.mode())
        no = jnp.asarray(False)
        observed = Observations(blank, zeros + jnp.inf, zeros[0], mode, no, zeros > 0)
        return SMRASMemory(**vars(memory), observed=observed)

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        held = state.memory.observed
        block = select(held.count > 0, held.candidates, super().propose(state, key)[0])
        return select(held.is_rechecking, copies(held.marginal, self.population), block), state

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        held = state.memory.observed
        count = held.count + 1
        is_repeat, is_usable, foreign = count > 1, scores < jnp.inf, held.foreign
        if state.foreign is not None:
            # Another candidate in a row's place starts that row's mean afresh.
            is_repeat &= same_rows(candidates, held.candidates)
            is_usable &= ~state.foreign
            foreign = jnp.where(is_repeat, held.foreign, state.foreign)
        mean = jnp.where(is_repeat, held.mean * (held.count / count) + scores / count, scores)
        complete = ~held.is_rechecking & (count >= self._repeats(state))
        count = jnp.where(complete | held.is_rechecking, 0, count)
        observed = Observations(candidates, mean, count, held.marginal, jnp.asarray(False), foreign)
        rechecked = mean_score(scores, is_usable)
        threshold = jnp.where(held.is_rechecking, rechecked, state.threshold)
        state = state.replace(threshold=threshold).remembering(observed=observed)
        return when(complete, self._add_observed, state)

    def report(self, state: State) -> dict[str, Array]:
        return {**super().report(state), "repeats": self._repeats(state)}

    def _repeats(self, state: State) -> Array:
        iterations = state.iterations.astype(self.repeats.dtype)
        return jnp.floor(self.repeats * self.repeat_growth**iterations)

    def _add_observed(self, state: State) -> State:
        observed = state.memory.observed
        foreign = None if state.foreign is None else observed.foreign
        return self._add(state, observed.candidates, observed.mean, foreign)

    def _iterate(self, state: State) -> State:
        adaptive, held, last = state.memory.adaptive, state.memory.observed, state.threshold
        pool, fewest = adaptive.pool, self._fewest(state.family)
        following, threshold, stuck = adaptive.update(last, last, fewest, self.growth)

        width = nonzero(self.epsilon * (threshold - pool.scores.min()))
        ramp = jnp.where(pool.scores <= threshold, 1, 1 - (pool.scores - threshold) / width)
        state = self._refit(state, jnp.maximum(ramp, 0), threshold)

        marginal = take(pool.samples, jnp.argmax(pool.scores == threshold))
        held = held.replace(marginal=select(stuck, held.marginal, marginal), is_rechecking=stuck)
        return state.remembering(adaptive=following, observed=held)
