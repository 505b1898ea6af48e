"""Monotone changes of a function's values, under which it may be easier to model."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._numerics.linalg import nonzero

# Each is a power, and the quantile of the values at which it begins to bend.
_GRID = ((1.0, 0.5), (0.5, 0.1), (0.01, 0.5), (0.01, 0.1), (2.0, 0.1))
_FARTHEST = 1e12


class Warp(Frozen):
    """Box and Cox's ((1 + t)^power - 1) / power of t = (y - least) / unit, and t itself below 0."""

    least: Array
    unit: Array
    power: Array

    @classmethod
    def grid(cls, values: Array, is_known: Array) -> Self:
        """The warps to choose among, stacked."""
        powers, quantiles = jnp.array(_GRID, values.dtype).T
        least = jnp.where(is_known, values, jnp.inf).min()
        least = jnp.where(is_known.any(), least, 0)
        is_above = is_known & (values > least)
        gaps = jnp.sort(jnp.where(is_above, values - least, jnp.inf))
        units = gaps[(quantiles * is_above.sum().astype(values.dtype)).astype(jnp.int32)]
        units = jnp.where(units < jnp.inf, nonzero(units), 1)
        return cls(jnp.full_like(units, least), units, powers)

    def __call__(self, values: Array) -> Array:
        t = self.standardized(values)
        return jnp.where(t > 0, jnp.expm1(self.power * jnp.log1p(abs(t))) / self.power, t)

    def inverse(self, warped: Array) -> Array:
        bent = jnp.expm1(jnp.log1p(self.power * abs(warped)) / self.power)
        return self.least + self.unit * jnp.where(warped > 0, jnp.minimum(bent, _FARTHEST), warped)

    def distance(self, a: Array, b: Array) -> Array:
        """Between values, on a scale that is linear near the least and logarithmic far from it."""
        return abs(jnp.arcsinh(self.standardized(a)) - jnp.arcsinh(self.standardized(b)))

    def standardized(self, values: Array) -> Array:
        return jnp.clip((values - self.least) / self.unit, -_FARTHEST, _FARTHEST)
