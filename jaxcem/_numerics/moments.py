"""Weighted means and deviations that neither overflow, underflow nor cancel."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.backend import by_path
from jaxcem._core.lanes import varying_like
from jaxcem._core.tracing import differentiated_as
from jaxcem._numerics.linalg import matmul, nonzero, safe_sqrt

_Moments = tuple[Array, ...]


def deviations(points: Array, weights: Array, guess: Array) -> tuple[Array, Array]:
    """The weighted mean of the columns, and the columns less that mean.

    Sums run over offsets from `guess`, so a cloud far from the origin loses no digits.
    """
    offsets = points - guess[:, None]
    shift = matmul(offsets, weights)
    return guess + shift, offsets - shift[:, None]


@jax.jit
def weighted_moments(
    points: Array, weights: Array, guess: Array, unit: Array
) -> tuple[Array, Array]:
    """The weighted mean and standard deviation of each row; `unit` is the size to expect."""
    one_pass = differentiated_as(_in_two_passes, _in_one_pass)
    return by_path(points, weights, guess, unit, cpu=_in_two_passes, accelerator=one_pass)


def _in_two_passes(points: Array, weights: Array, guess: Array, unit: Array) -> tuple[Array, Array]:
    mean, offsets = deviations(points, weights, guess)
    # Squaring in this unit stays in range, even if the points are nowhere near what was expected.
    unit = lax.stop_gradient(nonzero(jnp.maximum(unit, abs(mean - guess))))
    squares = jnp.square(jnp.clip(offsets * (1 / unit)[:, None], -1e18, 1e18))
    return mean, unit * safe_sqrt(matmul(squares, weights))


def _in_one_pass(points: Array, weights: Array, guess: Array, unit: Array) -> tuple[Array, Array]:
    """On an accelerator, a second reading of the points would cost as much as the first."""
    offsets, scales = points - guess[:, None], _scales(points.dtype)
    variances = [jnp.zeros_like(offsets)] * len(scales)
    each = jnp.broadcast_to(weights[None, :], offsets.shape), offsets, *variances
    zeros = (np.zeros((), offsets.dtype),) * len(each)
    weight, shift, *squares = lax.reduce(varying_like(each), zeros, _merged, (1,))
    stds = [jnp.sqrt(x / nonzero(weight)) * (1 / k) for x, k in zip(squares, scales, strict=True)]
    return guess + shift, functools.reduce(lambda a, b: jnp.where(jnp.isfinite(a), a, b), stds)


def _scales(dtype: Any) -> tuple[float, ...]:
    """Squares are summed at three scales, of which one is always in range (Blue, 1978)."""
    large = 2.0 ** (2 * jnp.finfo(dtype).maxexp // 3)
    return large, 1.0, 1 / large


def _merged(first: _Moments, second: _Moments) -> _Moments:
    """The weight, mean and squares of two samples together (Chan, Golub and LeVeque, 1979)."""
    (weight_a, mean_a, *squares_a), (weight_b, mean_b, *squares_b) = first, second
    weight, gap = weight_a + weight_b, mean_b - mean_a
    lighter = jnp.minimum(weight_a, weight_b) / nonzero(weight)
    mean = jnp.where(weight_a < weight_b, mean_b - lighter * gap, mean_a + lighter * gap)
    share = lighter * jnp.maximum(weight_a, weight_b)
    gaps = (gap * scale for scale in _scales(gap.dtype))
    parts = zip(squares_a, squares_b, gaps, strict=True)
    return weight, mean, *(a + b + share * gap * gap for a, b, gap in parts)
