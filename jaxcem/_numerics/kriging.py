"""Gaussian process regression, with a kernel that is a quadratic trend plus a Matérn term.

A warp is a monotone change of a function's values, under which it may be easier to model.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._numerics import lapack
from jaxcem._numerics.linalg import matmul, nonzero, safe_sqrt

# The fields of each kernel: an exact quadratic, a rough one, then a short and a long Matérn.
_KERNELS = ((1, 0, 1, 0), (1, 0, 1, 1e-3), (0, 1, 1, 0), (0, 1, 5, 0))
# The prior weight of a general quadratic term, beside 1 for an isotropic one.
_OTHER_CURVATURE = 0.1
# Each warp is a power, and the quantile of the values at which it begins to bend.
_WARPS = ((1.0, 0.5), (0.5, 0.1), (0.01, 0.5), (0.01, 0.1), (2.0, 0.1))
_FARTHEST = 1e12


class Points(Frozen):
    """Columns: coordinates whose length is about 1, and labels, which are only equal or not."""

    coordinates: Array
    labels: Array

    def compared(self, others: Self) -> tuple[Array, Array]:
        """Inner products and squared distances. A label counts as a one-hot vector."""
        x, y = self.coordinates, others.coordinates
        differ = (self.labels[:, :, None] != others.labels[:, None, :]).sum(axis=0, dtype=x.dtype)
        weight = 1 / (len(x) + len(self.labels))
        inner = matmul(x.T, y) + weight * (len(self.labels) - differ)
        return inner, jnp.sum((x[:, :, None] - y[:, None, :]) ** 2, axis=0) + 2 * weight * differ


class Kernel(Frozen):
    trend: Array
    matern: Array
    length: Array
    # The share of the variance that is noise.
    nugget: Array

    @classmethod
    def grid(cls, dtype: Any) -> Self:
        """The kernels to choose among, stacked."""
        return cls(*jnp.array(_KERNELS, dtype).T)

    def __call__(self, a: Points, b: Points) -> Array:
        inner, squares = a.compared(b)
        bowl = jnp.outer(jnp.sum(a.coordinates**2, axis=0), jnp.sum(b.coordinates**2, axis=0))
        # The small term keeps the second derivative finite where two points meet.
        r = jnp.sqrt(5 * squares + 1e-12) / self.length
        trend = inner + bowl + _OTHER_CURVATURE * inner**2
        return 1 + self.trend * trend + self.matern * (1 + r + r**2 / 3) * jnp.exp(-r)

    def whitening(self, points: Points, is_known: Array) -> Array:
        """W, such that WᵀW is the inverse of the known points' kernel matrix."""
        matrix = self(points, points)
        unit = jnp.where(is_known, 1 / jnp.sqrt(jnp.diagonal(matrix)), 0)
        ridge = self.nugget + len(unit) * jnp.finfo(unit.dtype).eps
        correlations = matrix * unit[:, None] * unit[None, :]
        factor = lapack.cholesky(jnp.where(jnp.eye(len(unit), dtype=bool), 1 + ridge, correlations))
        return jnp.nan_to_num(lapack.invert_lower(factor)) * unit[None, :]


class Regression(Frozen):
    """Rows of values at the same points, under one kernel."""

    kernel: Kernel
    weights: Array

    @classmethod
    def of(cls, kernel: Kernel, whitening: Array, values: Array) -> tuple[Self, Array]:
        """The fit, and its leave-one-out predictions (Rasmussen and Williams, 2006, 5.12)."""
        weights = matmul(matmul(values, whitening.T), whitening)
        precision = jnp.sum(whitening**2, axis=0)[None, :]
        held_out = values - weights / jnp.where(precision > 0, precision, 1)
        return cls(kernel, weights), jnp.where(precision > 0, held_out, 0)

    def __call__(self, known: Points, points: Points) -> Array:
        return matmul(self.weights, self.kernel(known, points))


def posterior_std(kernel: Kernel, whitening: Array, known: Points, points: Points) -> Array:
    """For a process whose kernel is exactly this one."""
    explained = jnp.sum(matmul(whitening, kernel(known, points)) ** 2, axis=0)
    return safe_sqrt(jnp.diagonal(kernel(points, points)) - explained)


class Warp(Frozen):
    """Box and Cox's ((1 + t)^power - 1) / power of t = (y - least) / unit, and t itself below 0."""

    least: Array
    unit: Array
    power: Array

    @classmethod
    def grid(cls, values: Array, is_known: Array) -> Self:
        """The warps to choose among, stacked."""
        powers, quantiles = jnp.array(_WARPS, values.dtype).T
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
