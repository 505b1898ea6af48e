"""Gaussian process regression, with a kernel that is a quadratic trend plus a Matérn term.

A warp is a monotone change of a function's values, under which it may be easier to model.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._numerics import lapack
from jaxcem._numerics.linalg import matmul, nonzero, safe_sqrt

# The trend, Matérn term and nugget of the fixed kernels: an exact quadratic, a rough one, and a
# Matérn with lengths of 1.
_KERNELS = ((1, 0, 0), (1, 0, 1e-3), (0, 1, 0))
# The prior weight of a general quadratic term, beside 1 for an isotropic one.
_OTHER_CURVATURE = 0.1
# Each warp is a power, and the quantile of the values at which it begins to bend.
_WARPS = ((1.0, 0.5), (0.5, 0.1), (0.01, 0.5), (0.01, 0.1), (2.0, 0.1))
_FARTHEST = 1e12


class Points(Frozen):
    """Columns: coordinates whose length is about 1, and labels, which are only equal or not."""

    coordinates: Array
    labels: Array

    @property
    def variables(self) -> int:
        return len(self.coordinates) + len(self.labels)

    def inner(self, others: Self) -> Array:
        """A label counts as a one-hot vector."""
        same = (self.labels[:, :, None] == others.labels[:, None, :]).sum(0, self.coordinates.dtype)
        return matmul(self.coordinates.T, others.coordinates) + same / self.variables

    def gaps(self, others: Self) -> tuple[Array, Array]:
        """The squared distances in each coordinate, and in each label."""
        differ = self.labels[:, :, None] != others.labels[:, None, :]
        apart = (self.coordinates[:, :, None] - others.coordinates[:, None, :]) ** 2
        return apart, differ.astype(apart.dtype) * (2 / self.variables)

    def distances(self, others: Self, lengths: Array | None = None) -> Array:
        """Squared, with each variable in units of its length."""
        weights = jnp.ones(self.variables, self.labels.dtype) if lengths is None else lengths**-2
        by_kind = zip(jnp.split(weights, [len(self.coordinates)]), self.gaps(others), strict=True)
        first, second = (jnp.sum(own[:, None, None] * gaps, axis=0) for own, gaps in by_kind)
        return first + second


def matern(squares: Array) -> tuple[Array, Array]:
    """Matérn 5/2 of squared distances, and minus its derivative in them."""
    # The small term keeps the second derivative finite where two points meet.
    r = jnp.sqrt(5 * squares + 1e-12)
    decay = jnp.exp(-r)
    return (1 + r + r**2 / 3) * decay, 5 / 6 * (1 + r) * decay


def whitening_of(matrix: Array, nugget: Array, is_known: Array) -> Array:
    """W, such that WᵀW is the inverse of the known points' part of a kernel matrix."""
    unit = jnp.where(is_known, 1 / jnp.sqrt(jnp.diagonal(matrix)), 0)
    ridge = nugget + len(unit) * jnp.finfo(unit.dtype).eps
    correlations = matrix * unit[:, None] * unit[None, :]
    factor = lapack.cholesky(jnp.where(jnp.eye(len(unit), dtype=bool), 1 + ridge, correlations))
    return jnp.nan_to_num(lapack.invert_lower(factor)) * unit[None, :]


class Kernel(Frozen):
    trend: Array
    matern: Array
    # The Matérn term's length scale in each variable.
    length: Array
    # The share of the variance that is noise.
    nugget: Array

    @classmethod
    def grid(cls, length: Array, nugget: Array) -> Self:
        """The kernels to choose among, stacked. The last is a Matérn with these numbers."""
        trend, matern, nuggets = jnp.array([*_KERNELS, (0, 1, 0)], length.dtype).T
        is_last = jnp.arange(len(trend)) == len(_KERNELS)
        lengths = jnp.where(is_last[:, None], length[None], 1)
        return cls(trend, matern, lengths, jnp.where(is_last, nugget, nuggets))

    def __call__(self, a: Points, b: Points) -> Array:
        inner = a.inner(b)
        bowl = jnp.outer(jnp.sum(a.coordinates**2, axis=0), jnp.sum(b.coordinates**2, axis=0))
        trend = inner + bowl + _OTHER_CURVATURE * inner**2
        return 1 + self.trend * trend + self.matern * matern(a.distances(b, self.length))[0]

    def whitening(self, points: Points, is_known: Array) -> Array:
        return whitening_of(self(points, points), self.nugget, is_known)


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
    def grid(cls, values: Array, is_known: Array, kinds: Any = _WARPS) -> Self:
        """The warps to choose among, stacked."""
        powers, quantiles = jnp.array(kinds, values.dtype).T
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
