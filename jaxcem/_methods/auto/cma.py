"""One run of `Auto`: a rank-weighted refit whose rates follow from the problem's size."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.lanes import select, when
from jaxcem._core.ravel import to_columns
from jaxcem._families.base import Family, chart_size
from jaxcem._methods.auto.box import BoxTransform
from jaxcem._methods.auto.gaussian import GaussianSearch, rank_weights
from jaxcem._methods.base import Method
from jaxcem._methods.parts.refit import refit
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.selection import weights_by_rank


class _Ordered(Frozen):
    """The search over the chart, and the last candidates (as columns) with their z."""

    search: GaussianSearch
    fold: BoxTransform
    floor: Array
    asked: PyTree
    z: Array


class _Memory(Frozen):
    ordered: _Ordered | None
    blocks: Array
    blocks_done: Array
    threshold_sum: Array


def _sizes(family: Family) -> tuple[int, int]:
    """How many variables lie in the chart, and how many do not."""
    charted = chart_size(family)
    return charted, max(family.dimension - charted, 0)


class Adaptive(Method):
    """Variables in the family's chart follow a `GaussianSearch`; the rest, a smoothed refit."""

    population: int | None = static(default=None)

    def block_size(self, family: Family) -> int:
        if self.population is not None:
            return self.population
        charted, others = _sizes(family)
        if others:
            return 32 if charted else 64
        return max(8, 4 * math.ceil(1 + 0.75 * math.log(charted)))

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> _Memory:
        blocks = jnp.round(1.0 if growth is None else growth).astype(family.dtype)
        ordered = self._begin_ordered(family, blocks) if _sizes(family)[0] else None
        return _Memory(ordered, blocks, jnp.zeros_like(blocks), jnp.zeros((), dtype))

    def _begin_ordered(self, family: Family, blocks: Array) -> _Ordered:
        chart, size = family.chart(), self.block_size(family)
        search = GaussianSearch.start(chart.mean, chart.scale, size, blocks)
        margin = jnp.minimum((chart.upper - chart.lower) / 20, search.std / 5)
        margin = jnp.where(chart.floor > 0, 0, margin)
        fold = BoxTransform(chart.lower[:, None], chart.upper[:, None], margin[:, None])
        mean = fold.out_of_box(chart.mean[:, None], chart.mean[:, None])[:, 0]
        blank = jax.tree.map(lambda x: jnp.zeros((*x.shape, size), x.dtype), family.mode())
        z = jnp.zeros((len(mean), size), family.dtype)
        return _Ordered(search.replace(mean=mean), fold, chart.floor, blank, z)

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        family, ordered = state.family, state.memory.ordered
        candidates = family.sample(streams.subkey(key, 0), self.block_size(family))
        if ordered is None:
            return candidates, state
        z = streams.normal(key, ordered.z.shape, family.dtype)
        candidates = family.from_chart(ordered.fold.into_box(ordered.search.colour(z)), candidates)
        ordered = ordered.replace(asked=to_columns(candidates), z=z)
        return candidates, state.remembering(ordered=ordered)

    def adopt(self, state: State, candidates: PyTree) -> State:
        ordered = state.memory.ordered
        if ordered is None:
            return state
        ordered = ordered.replace(z=_whitened(ordered, state.family, candidates))
        return state.remembering(ordered=ordered)

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        family, memory = state.family, state.memory
        better, worse = weights_by_rank(scores, rank_weights(len(scores)), family.dtype)
        better = jnp.where(scores < jnp.inf, better, 0)
        usable = better.sum() > 0
        better /= jnp.where(usable, better.sum(), 1)

        if _sizes(family)[1]:
            family = refit(family, candidates, better, "previous", self._rate(state))
        ordered = memory.ordered
        if ordered is not None:
            ordered = ordered.replace(search=ordered.search.add_block(ordered.z, better, worse))
        threshold = jnp.where(better > 0, scores, -jnp.inf).max()
        memory = memory.replace(
            ordered=ordered,
            blocks_done=memory.blocks_done + 1,
            threshold_sum=memory.threshold_sum + threshold / memory.blocks.astype(scores.dtype),
        )
        updated = state.replace(family=family, memory=memory)
        updated = select(memory.blocks_done >= memory.blocks, self._iterate(updated), updated)
        if updated.memory.ordered is not None:
            search, fold = updated.memory.ordered.search, updated.memory.ordered.fold
            centre = fold.into_box(search.mean[:, None])[:, 0]
            updated = updated.replace(family=family.with_chart(centre, search.scale))
        return select(usable, updated, state)

    def _iterate(self, state: State) -> State:
        memory, ordered = state.memory, state.memory.ordered
        if ordered is not None:
            width = (ordered.fold.upper - ordered.fold.lower)[:, 0]
            # Wider than the box, the mirror images overlap; wider than the cap, sums overflow.
            widest = jnp.minimum(width / 2, 1e-6 * jnp.finfo(width.dtype).max)
            ordered = ordered.replace(search=ordered.search.step().clamped(ordered.floor, widest))
        fresh = _Memory(ordered, memory.blocks, 0 * memory.blocks, jnp.zeros_like(state.threshold))
        return state.replace(memory=fresh).after_iteration(state.family, memory.threshold_sum)

    def _rate(self, state: State) -> Array:
        """The smoothing outside the chart: low enough that selection outweighs chance drift."""
        mass = 1 / float((rank_weights(self.block_size(state.family))[0] ** 2).sum())
        inertia = 10 * math.sqrt(state.family.dimension + 8)
        return mass / (mass + inertia * state.memory.blocks)

    def has_converged(self, state: State) -> Array:
        family = state.family
        drawn = self.block_size(family) * state.memory.blocks
        patience = 40 + 100 * family.dimension / drawn
        stalled = state.stalled_iterations.astype(drawn.dtype) >= patience
        return super().has_converged(state) | stalled


def _whitened(ordered: _Ordered, family: Family, candidates: PyTree) -> Array:
    """The z that was drawn for each candidate, or a new one where it has since been changed."""
    points = family.to_chart(candidates)
    differs = jax.tree.map(
        lambda a, b: (a != b).reshape(-1, a.shape[-1]).any(0), to_columns(candidates), ordered.asked
    )
    changed = jnp.stack(jax.tree.leaves(differs)).any(axis=0)

    def recover(z: Array) -> Array:
        unfolded = ordered.fold.out_of_box(points, ordered.search.mean[:, None])
        return jnp.where(changed[None, :], ordered.search.whiten(unfolded), z)

    return when(changed.any(), recover, ordered.z)
