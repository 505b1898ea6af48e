"""A sample that grows block by block, in fixed memory."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.backend import by_path
from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.lanes import seldom, varying_like, when
from jaxcem._core.ravel import choose, take, to_columns, to_rows
from jaxcem._families.base import Family
from jaxcem._methods.parts.scores import Score
from jaxcem._numerics.selection import lowest_indices, replacements


class Pool(Frozen):
    """The best `population` candidates of the iteration so far, and how many have been drawn."""

    # The population axis is last, the layout that the samples are drawn and fitted in.
    columns: PyTree
    scores: Score
    drawn: Array
    # For methods that weight by density: the candidates that the distribution did not draw.
    foreign: Array | None = None

    @classmethod
    def empty(cls, family: Family, population: int, dtype: Any) -> Self:
        columns = blank_columns(family, population)
        return cls(columns, jnp.full(population, jnp.inf, dtype), jnp.zeros((), dtype))

    @property
    def samples(self) -> PyTree:
        return to_rows(self.columns)

    def add(self, candidates: PyTree, scores: Array, foreign: Array | None = None) -> Self:
        bare = self if foreign is not None else self.replace(foreign=None)
        block = bare._holding(candidates, scores)
        block = block.replace(drawn=self.drawn + len(scores), foreign=foreign)

        def merged(stays: Array, source: Array) -> Any:
            # Newcomers take the places of those they beat, so the two are never copied end to end.
            newcomers = take((block.samples, block.scores, block.foreign), source)
            *held, marks = choose(stays, (self.samples, self.scores, bare.foreign), newcomers)
            return block._holding(*held).replace(foreign=marks)

        def places(_: Any) -> tuple[Array, Array]:
            return replacements(self.scores, scores)

        def on_cpu() -> Any:
            return when(self.drawn > 0, lambda _: merged(*places(_)), block)

        def on_accelerator() -> Any:
            # A branch copies what passes through it, so only the places do.
            in_order = jnp.zeros(len(scores), bool), jnp.arange(len(scores), dtype=jnp.int32)
            return merged(*seldom(self.drawn > 0, places, varying_like(in_order, scores)))

        block = varying_like(block, self)
        added = by_path(cpu=on_cpu, accelerator=on_accelerator)
        return added.replace(foreign=self.foreign) if foreign is None else added

    def best_of(self, samples: PyTree, scores: Array) -> Self:
        """Holding the best of these, as many as fit."""
        kept = lowest_indices(scores, len(self.scores))
        return self._holding(take(samples, kept), scores[kept])

    def emptied(self) -> Self:
        return self.replace(drawn=jnp.zeros_like(self.drawn))

    def _holding(self, samples: PyTree, scores: Array) -> Self:
        return self.replace(columns=to_columns(samples), scores=scores)


def blank_columns(family: Family, size: int) -> PyTree:
    """Zeros in the shape of a population, with its axis last."""
    sample = jax.eval_shape(type(family).mode, family)
    return jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, size), leaf.dtype), sample)
