"""The best points so far: by feasibility, then dominance, then what each adds to the front."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import choose, take
from jaxcem._methods.parts.ordering import total_violation
from jaxcem._numerics.hypervolume import contributions
from jaxcem._numerics.linalg import matmul

# Contributions are measured up to here, where the front runs from 0 to 1 in each objective.
_REFERENCE = 1.1
# Scaled values are cut off here, so that their squares stay in range.
_FARTHEST = 1e6
# Dropping a point raises the contributions of those within this many times their nearest distance.
_NEIGHBOURHOOD = 2.5


class Evaluated(Frozen):
    """A row for each candidate. An empty row has the values NaN."""

    x: PyTree
    # A column for each objective, and for each constraint.
    values: Array
    constraints: Array
    # What the function returned, where that is known.
    returned: PyTree = None
    # With gradients, those of each objective in the chart.
    jacobians: Array | None = None

    def for_the_model(self) -> Self:
        return self.replace(returned=None, jacobians=None)

    @property
    def violations(self) -> Array:
        """Infinite for a row that must not be used."""
        total = total_violation(self.constraints)
        is_usable = jnp.isfinite(self.values).all(axis=1) & ~jnp.isnan(total)
        return jnp.where(is_usable, jnp.minimum(total, jnp.finfo(total.dtype).max), jnp.inf)


class ParetoArchive(Frozen):
    rows: Evaluated
    # Those that no other beats. They are feasible, unless none is.
    is_leading: Array
    # The corner and the sides of the box round those.
    low: Array
    span: Array

    @classmethod
    def empty(cls, like: Evaluated, size: int) -> Self:
        rows = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), like)
        rows = rows.replace(values=jnp.full_like(rows.values, jnp.nan))
        return cls(
            rows, jnp.zeros(size, bool), *jnp.ones((2, like.values.shape[1]), like.values.dtype)
        )

    @property
    def is_on_front(self) -> Array:
        return self.is_leading & (self.rows.violations <= 0)

    def scaled(self, values: Array) -> Array:
        """Columns, in which the front runs from 0 to 1. NaN lies far out."""
        shares = (values.T / 2 - self.low[:, None] / 2) / (self.span[:, None] / 2)
        return jnp.where(jnp.isnan(shares), _FARTHEST, jnp.clip(shares, -_FARTHEST, _FARTHEST))

    def adding(self, new: Evaluated) -> "ParetoArchive":
        """New rows that survive take the places of the old ones that do not."""
        size = len(self.is_leading)
        values = jnp.concatenate([self.rows.values, new.values])
        violations = jnp.concatenate([self.rows.violations, new.violations])
        framed, survives = _survivors(self, values, violations, size)
        vacated, entering = _counts(~survives[:size]), _counts(survives[size:])
        sources = jnp.minimum((entering[None] < vacated[:, None]).sum(axis=1), len(entering) - 1)
        rows = choose(survives[:size], self.rows, take(new, sources))
        leads = framed.is_leading[:size], framed.is_leading[size:][sources]
        return framed.replace(rows=rows, is_leading=jnp.where(survives[:size], *leads))

    def front(self, size: int) -> tuple[Evaluated, Array]:
        """So many rows, in the order of the first objective, and which are on the front."""
        values, is_valid = self.rows.values, self.is_on_front
        if size < len(values):
            is_valid &= _survivors(self, values, self.rows.violations, size)[1]
        order = jnp.argsort(jnp.where(is_valid, values[:, 0], jnp.inf))[:size]
        return take(self.rows, order), is_valid[order]


def _counts(mask: Array) -> Array:
    """A running count. A product is faster on a CPU than `cumsum` is."""
    return matmul(jnp.tri(len(mask), dtype=jnp.float32), mask.astype(jnp.float32))


def _beaten(beats: Array) -> Array:
    """How many rows beat each column."""
    return beats.astype(jnp.float32).sum(axis=0)


def _places(keys: Array) -> Array:
    is_earlier = ~jnp.tri(len(keys), dtype=bool)
    return _beaten((keys[:, None] < keys[None]) | ((keys[:, None] == keys[None]) & is_earlier))


def _survivors(
    archive: ParetoArchive, values: Array, violations: Array, size: int
) -> tuple[ParetoArchive, Array]:
    """The archive with the leaders and the box of these rows, and a mask of so many of them."""
    no_worse: Any = violations[:, None] == violations[None]
    is_better: Any = ~jnp.tri(len(values), dtype=bool)
    for column in values.T:
        no_worse &= column[:, None] <= column[None]
        is_better |= column[:, None] < column[None]
    ranks = _beaten((violations[:, None] < violations[None]) | (no_worse & is_better))
    leads = (ranks == 0) & (violations < jnp.inf)

    low = jnp.where(leads[:, None], values, jnp.inf).min(axis=0)
    span = jnp.where(leads[:, None], values, -jnp.inf).max(axis=0) - low
    # With one leader, the other rows give a scale.
    usual = jnp.where((violations < jnp.inf)[:, None], abs(values - low[None]), 0).mean(axis=0)
    span = jnp.where(span > 0, span, jnp.where(usual > 0, usual, 1))
    span = jnp.minimum(span, jnp.finfo(span.dtype).max)
    archive = archive.replace(is_leading=leads, low=jnp.where(leads.any(), low, 0), span=span)
    points = archive.scaled(values)
    totals = points.sum(axis=0)
    nearness = (totals / (1 + abs(totals)) / 4).astype(ranks.dtype)
    is_kept = leads | (_places(jnp.where(violations < jnp.inf, ranks + nearness, jnp.inf)) < size)
    return archive, _thinned(points, is_kept, size)


class _Thinning(NamedTuple):
    is_kept: Array
    excess: Array


def _thinned(points: Array, is_kept: Array, size: int) -> Array:
    """Leaders that add least go, many at once unless they are neighbours, and the ends last."""
    adds_among, is_other = contributions(points, _REFERENCE), ~jnp.eye(len(is_kept), dtype=bool)
    squares: Any = sum((row[:, None] - row[None]) ** 2 for row in points)
    nearest = jnp.where(is_kept[:, None] & is_other, squares, jnp.inf).min(axis=0)
    is_near = squares <= _NEIGHBOURHOOD**2 * nearest[None]
    extremes = jnp.where(is_kept[None], points + 1e-4 * points.sum(axis=0)[None], jnp.inf)
    # One for each objective, however many tie, or a corner's near-copies would fill the archive.
    is_end = (extremes.argmin(axis=1)[:, None] == jnp.arange(len(is_kept))[None]).any(axis=0)

    def thinner(now: _Thinning) -> _Thinning:
        adds = jnp.minimum(adds_among(now.is_kept), _FARTHEST)
        places = _places(jnp.where(now.is_kept, jnp.where(is_end, adds + _FARTHEST, adds), jnp.inf))
        is_first = jnp.where(is_near, places[:, None], jnp.inf).min(axis=0) >= places
        is_kept = now.is_kept & ~(is_first & (places < now.excess))
        return _Thinning(is_kept, is_kept.sum(dtype=jnp.float32) - size)

    first = varying_like(_Thinning(is_kept, is_kept.sum(dtype=jnp.float32) - size))
    return lax.while_loop(lambda now: now.excess > 0, thinner, first).is_kept
