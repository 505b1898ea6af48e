"""Coordinate search: short runs whose candidates each differ from the best in one coordinate.

Where variables act nearly independently, these find a better basin for one
variable at a time. A run that moves all of them at once rarely does.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.ravel import copies
from jaxcem._families.base import Family
from jaxcem._numerics import streams

# A step's deviation is log-uniform between these shares of the start's.
_NARROWEST, _WIDEST = 0.3, 2.0
# A pass's candidates for each dimension, and the share of the steps for passes that find nothing.
_LENGTH, _SHARE = 40, 0.03


class CoordinateSearch(Frozen):
    """Passes follow each other while they gain, and a narrow run then refines what they found."""

    is_on: Array
    # Whether this run is a pass that follows a gain, or the run that refines one.
    follows_gain: Array
    # The steps of one pass, and of all passes since the last gain.
    length: Array
    wasted: Array

    @classmethod
    def start(cls, dimension: Array, population: int) -> Self:
        no, length = jnp.asarray(False), jnp.ceil(_LENGTH * dimension / population)
        return cls(no, no, length, jnp.zeros_like(length))

    @property
    def is_at_best(self) -> Array:
        return self.is_on | self.follows_gain

    def after_run(self, has_gained: Array, steps: Array, has_best: Array) -> Self:
        wasted = self.wasted + jnp.where(self.is_on, self.length, 0)
        is_on = has_best & jnp.where(self.is_on, has_gained, wasted < _SHARE * steps)
        follows_gain = self.is_on & (self.follows_gain | is_on)
        return type(self)(is_on, follows_gain, self.length, jnp.where(follows_gain, 0, wasted))


def coordinate_moves(start: Family, best: PyTree, size: int, key: Array) -> PyTree:
    """Copies of the best candidate, each with one random coordinate moved."""
    chart, dtype, rows = start.chart(), start.dtype, copies(best, size)
    place, width = streams.uniform(streams.subkey(key, 0), (2, size), dtype)
    z = streams.normal(streams.subkey(key, 1), (1, size), dtype)

    # Each candidate takes one of the coordinates that can move.
    counted = jnp.cumsum(chart.std > 0, dtype=dtype)
    is_moved = counted[:, None] == jnp.ceil(place * counted[-1])[None, :]
    steps = chart.std[:, None] * z * _NARROWEST * (_WIDEST / _NARROWEST) ** width[None, :]
    points = start.to_chart(rows) + jnp.where(is_moved, steps, 0)
    return start.from_chart(jnp.clip(points, chart.lower[:, None], chart.upper[:, None]), rows)
