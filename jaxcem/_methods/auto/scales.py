"""The two forms of CMA's scale σ·C^½. Columns z are whitened: a sample is mean + scale·z."""

from typing import Any, ClassVar, Self, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._numerics import lapack, linalg

# Above this dimension a diagonal start stays diagonal, and a step costs O(d) a sample.
MOST_CORRELATED = 100


class DiagonalScale(Frozen):
    """Standard deviations (d,). A moment is a vector too."""

    is_diagonal: ClassVar[bool] = True
    array: Array

    @property
    def std(self) -> Array:
        return self.array

    def colour(self, z: Array) -> Array:
        return self.array[:, None] * z

    def whiten(self, offsets: Array) -> Array:
        return offsets / linalg.nonzero(self.array)[:, None]

    def moment(self, z: Array, weights: Array) -> Array:
        """Σ w z zᵀ."""
        return linalg.matmul(z**2, weights)

    def identity(self, among: Array) -> Array:
        """The moment of a standard normal in the coordinates where `among` is 1."""
        return among

    def reshaped(self, change: Array) -> Self:
        """With the whitened covariance I + change. The exponential keeps it positive."""
        return type(self)(self.array * jnp.exp(jnp.minimum(change, 1) / 2))

    def stretched(self, factors: Any) -> Self:
        """With each coordinate's deviation multiplied by a factor."""
        return type(self)(self.array * factors)


class DenseScale(Frozen):
    """A lower Cholesky factor (d, d), with the methods of `DiagonalScale`."""

    is_diagonal: ClassVar[bool] = False
    array: Array

    @property
    def std(self) -> Array:
        return linalg.row_norms(self.array)

    def colour(self, z: Array) -> Array:
        return linalg.matmul(self.array, z)

    def whiten(self, offsets: Array) -> Array:
        return linalg.whiten(self.array, offsets)

    def moment(self, z: Array, weights: Array) -> Array:
        return linalg.matmul(z * weights[None, :], z.T)

    def identity(self, among: Array) -> Array:
        return jnp.diag(among)

    def reshaped(self, change: Array) -> Self:
        identity = jnp.eye(len(change), dtype=change.dtype)
        factor = lapack.cholesky(identity + change)
        return type(self)(linalg.matmul(self.array, jnp.where(jnp.isnan(factor), identity, factor)))

    def stretched(self, factors: Any) -> Self:
        return type(self)(self.array * jnp.reshape(factors, (-1, 1)))


Scale: TypeAlias = DiagonalScale | DenseScale


def first_scale(chart_scale: Array) -> Scale:
    if chart_scale.ndim == 1 and len(chart_scale) > MOST_CORRELATED:
        return DiagonalScale(chart_scale)
    return DenseScale(linalg.factor_of(chart_scale))
