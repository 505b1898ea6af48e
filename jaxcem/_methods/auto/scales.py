"""The two forms of CMA's scale σ·C^½. Columns z are whitened: a sample is mean + scale·z."""

import functools
from typing import Any, ClassVar, Self, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxcem._core.backend import by_path
from jaxcem._core.frozen import Frozen
from jaxcem._numerics import lapack, linalg, small_matrices

# Above this dimension a diagonal start learns only a few axes, and a step costs O(d) a sample.
MOST_CORRELATED = 100
# The axes that a low-rank scale learns.
_RANK = 8
# The axes learn at about _AXIS_RATE / n, and their path at _PATH_RATE · (2 + μ_eff) / n.
_AXIS_RATE, _PATH_RATE = 0.4, 1.3


class LowRankScale(Frozen):
    """Deviations D (d,) and a few long axes: the covariance is D (I + Σ excess · v vᵀ) D.

    This is the model of Akimoto and Hansen (2016), "Projection-Based Restricted Covariance Matrix
    Adaptation for High Dimension". The axes learn from an evolution path alone. A moment is the
    diagonal of the matrix.
    """

    is_diagonal: ClassVar[bool] = True
    array: Array
    # Orthonormal rows v. Like the path, they are in units of D.
    axes: Array
    excess: Array
    path: Array
    # Σ excess · v², which is read several times a step.
    added_variance: Array

    @classmethod
    def of(cls, std: Array) -> Self:
        axes = jnp.zeros((_RANK, len(std)), std.dtype)
        return cls(std, axes, axes[:, 0], axes[0], axes[0])

    @property
    def std(self) -> Array:
        return self.array * jnp.sqrt(1 + self.added_variance)

    def colour(self, z: Array) -> Array:
        return self.array[:, None] * self._along_axes(z, jnp.sqrt(1 + self.excess))

    def whiten(self, offsets: Array) -> Array:
        std = self.array[:, None]
        scaled = jnp.where(std > 0, offsets / linalg.nonzero(std), 0)
        return self._along_axes(jnp.clip(scaled, -1e15, 1e15), 1 / jnp.sqrt(1 + self.excess))

    def moment(self, z: Array, weights: Array) -> Array:
        """Σ w z zᵀ."""
        return linalg.matmul(z**2, weights)

    def reshaped(self, change: Array, step: Array, mu_eff: Array, n: Array) -> Self:
        """With the whitened covariance I + change, after the mean's whitened `step`."""
        # The exponential keeps a variance positive.
        factors = jnp.exp(jnp.minimum(change, 1) / 2)
        path_rate, rate = 1 / (1 + n / (_PATH_RATE * (2 + mu_eff))), _AXIS_RATE / (n + 10)
        moved = self._along_axes(step[:, None], jnp.sqrt(1 + self.excess))[:, 0]
        path = extended(self.path, moved, path_rate)

        # The axes stay fixed in space as D changes. The path joins them, and the shortest goes.
        kept = jnp.sqrt((1 - rate) * self.excess)[:, None] * self.axes
        rows = jnp.vstack([kept, jnp.sqrt(rate) * path[None]]) / factors[None]
        gram = linalg.matmul(rows, rows.T)
        squares, rotation = by_path(gram, cpu=lapack.eigh, accelerator=small_matrices.eigh)
        places = jnp.arange(_RANK)
        longest = places + (places >= jnp.argmin(squares)).astype(places.dtype)
        rows = linalg.matmul(rotation.T[longest], rows)
        lengths = jnp.sqrt(linalg.matmul(rows**2, jnp.ones_like(path)))
        # Beyond this, rounding in the longest axis would swamp the shortest.
        excess = jnp.minimum(lengths**2, 1 / jnp.finfo(lengths.dtype).eps)
        axes = rows * jnp.where(lengths > 0, 1 / linalg.nonzero(lengths), 0)[:, None]
        added = functools.reduce(jnp.add, excess[:, None] * axes**2)
        return type(self)(self.array * factors, axes, excess, path / factors, added)

    def stretched(self, factors: Any) -> Self:
        """With each coordinate's deviation multiplied by a factor."""
        return self.replace(array=self.array * factors)

    def _along_axes(self, z: Array, factors: Array) -> Array:
        reaches = (factors - 1)[:, None] * linalg.projections(self.axes, z)
        return z + linalg.thin_product(self.axes.T, reaches)


class DenseScale(Frozen):
    """A lower Cholesky factor (d, d), with the methods of `LowRankScale`."""

    is_diagonal: ClassVar[bool] = False
    array: Array

    @property
    def std(self) -> Array:
        return linalg.row_norms(self.array)

    def colour(self, z: Array) -> Array:
        return linalg.small_product(self.array, z)

    def whiten(self, offsets: Array) -> Array:
        return linalg.whiten(self.array, offsets)

    def moment(self, z: Array, weights: Array) -> Array:
        return linalg.small_product(z * weights[None, :], z.T)

    def reshaped(self, change: Array, step: Array, mu_eff: Array, n: Array) -> Self:
        identity = jnp.eye(len(change), dtype=change.dtype)
        factor = lapack.cholesky(identity + change)
        return type(self)(self.colour(jnp.where(jnp.isnan(factor), identity, factor)))

    def stretched(self, factors: Any) -> Self:
        return type(self)(self.array * jnp.reshape(factors, (-1, 1)))


Scale: TypeAlias = LowRankScale | DenseScale


def first_scale(chart_scale: Array) -> Scale:
    if chart_scale.ndim == 1 and len(chart_scale) > MOST_CORRELATED:
        return LowRankScale.of(chart_scale)
    return DenseScale(linalg.factor_of(chart_scale))


def extended(path: Array, step: Array, rate: Array) -> Array:
    """An evolution path, which under random selection has the distribution of one step."""
    return (1 - rate) * path + jnp.sqrt(rate * (2 - rate)) * step
