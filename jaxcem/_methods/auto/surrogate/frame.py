"""The coordinates that the model sees."""

import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._families.base import Family
from jaxcem._numerics import linalg
from jaxcem._numerics.kriging import Points

# Coordinates are cut off here, so that a kernel's fourth powers stay in range.
_FARTHEST = 1e4


class Frame(Frozen):
    """The model's coordinates: the chart, whitened so that a sample's length is about 1."""

    centre: Array
    factor: Array
    inverse: Array

    @classmethod
    def of(cls, centre: Array, scale: Array) -> Self:
        factor = linalg.factor_of(scale) * math.sqrt(len(centre))
        identity = jnp.eye(len(centre), dtype=centre.dtype)
        return cls(centre, factor, linalg.whiten(factor, identity) if len(centre) else identity)

    @classmethod
    def of_start(cls, start: Family) -> Self:
        return cls.of(start.chart().mean, start.chart().scale)

    def points(self, family: Family, candidates: PyTree) -> Points:
        charted = family._nearest_equivalent(family.to_chart(candidates), self.centre[:, None])
        coordinates = linalg.matmul(self.inverse, charted - self.centre[:, None])
        coordinates = jnp.clip(jnp.nan_to_num(coordinates), -_FARTHEST, _FARTHEST)
        return Points(coordinates, family._labels(candidates).astype(coordinates.dtype))

    def in_chart(self, coordinates: Array) -> Array:
        return self.centre[:, None] + linalg.matmul(self.factor, coordinates)
