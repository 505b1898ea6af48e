"""Moments and Cholesky factors that neither overflow, underflow nor cancel."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._numerics import lapack
from jaxcem._numerics.reductions import largest


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision, which accelerators give only when asked."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def nonzero(scale: Array) -> Array:
    """A scale that is safe to divide by."""
    return jnp.maximum(scale, jnp.finfo(scale.dtype).tiny)


def safe_sqrt(x: Array) -> Array:
    """The square root, with 0 for the value and the derivative at and below 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def deviations(points: Array, weights: Array, guess: Array) -> tuple[Array, Array]:
    """The weighted mean of the columns, and the columns less that mean.

    Sums run over offsets from `guess`, so a cloud far from the origin loses no digits.
    """
    offsets = points - guess[:, None]
    shift = matmul(offsets, weights)
    return guess + shift, offsets - shift[:, None]


def weighted_moments(
    points: Array, weights: Array, guess: Array, unit: Array
) -> tuple[Array, Array]:
    """The weighted mean and standard deviation of each row; `unit` is the size to expect."""
    mean, offsets = deviations(points, weights, guess)
    # Squaring in this unit stays in range, even if the points are nowhere near what was expected.
    unit = lax.stop_gradient(nonzero(jnp.maximum(unit, abs(mean - guess))))
    squares = jnp.square(jnp.clip(offsets * (1 / unit)[:, None], -1e18, 1e18))
    return mean, unit * safe_sqrt(matmul(squares, weights))


def row_norms(matrix: Array) -> Array:
    unit = lax.stop_gradient(nonzero(abs(matrix).max(axis=-1, initial=0)))
    return unit * safe_sqrt(jnp.sum(jnp.square(matrix / unit[..., None]), axis=-1))


def std_of(scale: Array) -> Array:
    """Standard deviations, from themselves (d,) or from a factor of the covariance (d, n)."""
    return scale if scale.ndim == 1 else row_norms(scale)


def factor_of(scale: Array) -> Array:
    """A factor of the covariance, from either form of a scale."""
    return jnp.diag(scale) if scale.ndim == 1 else scale


def cholesky(covariance: Array) -> Array:
    """The lower factor of a semi-definite matrix, or of its diagonal if factoring fails."""
    size, dtype = len(covariance), covariance.dtype
    scale = safe_sqrt(jnp.diagonal(covariance))
    divisor = jnp.where(scale > 0, scale, 1)
    identity = jnp.eye(size, dtype=dtype)
    # A ridge on the correlations lifts a singular matrix alike at every scale.
    ridge = (size + 2) * jnp.finfo(dtype).eps
    correlation = covariance / divisor[:, None] / divisor[None, :]
    factor = lapack.cholesky(jnp.where(identity > 0, 1 + ridge, correlation))
    return scale[:, None] * jnp.where(jnp.isfinite(factor).all(), factor, identity)


def cholesky_of_sum(columns: Array, weights: Array) -> Array:
    """The lower factor of Σ w c cᵀ over the columns c."""
    columns = jnp.where(weights[None, :] > 0, columns, 0)
    unit = nonzero(largest(abs(columns)))[:, None]
    scaled = columns / unit
    return unit * cholesky(matmul(scaled * weights[None, :], scaled.T))


def whiten(factor: Array, offsets: Array) -> Array:
    """Solve factor · z = offsets for a lower factor. A direction of no width gives z = 0."""
    moving = jnp.diagonal(factor)[:, None] != 0
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    unit = nonzero(largest(abs(factor)))[:, None]
    regular = jnp.where(moving, factor / unit, identity)
    # One small inverse and a product are several times faster than a solve for each sample.
    inverse = lapack.invert_lower(regular)
    return matmul(jnp.where(moving, inverse, 0), jnp.where(moving, offsets * (1 / unit), 0))


@jax.custom_jvp
def clip_rounding(x: Array, lower: Array, upper: Array) -> Array:
    """Clip values that only rounding has put outside their bounds; derivatives pass unchanged."""
    return jnp.clip(x, lower, upper)


@clip_rounding.defjvp
def _clip_rounding_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return clip_rounding(*primals), tangents[0]
