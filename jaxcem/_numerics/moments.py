"""Means and deviations that neither overflow, underflow nor cancel."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.backend import by_path
from jaxcem._core.lanes import varying_like
from jaxcem._core.tracing import differentiated_as
from jaxcem._numerics.linalg import matmul, nonzero, row_norms, safe_sqrt

_Moments = tuple[Array, ...]
# An outlier lies this many times as far out as the geometric mean of the others.
_OUTLYING = 30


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


def inliers(rows: Array, usable: Array) -> Array:
    """The usable columns, less those that lie far out in some row."""
    rows = lax.stop_gradient(rows)
    # The median of three entries is seldom an outlier itself.
    last = jnp.argmax(jnp.where(usable, jnp.arange(len(usable)), 0))
    a, b, c = (rows[:, i] for i in (jnp.argmax(usable), last, jnp.maximum(last - 1, 0)))
    centre = jnp.where(usable[last - 1], jnp.clip(c, jnp.minimum(a, b), jnp.maximum(a, b)), b)
    logs = jnp.log(abs(rows - centre[:, None]))
    known = usable[None] & jnp.isfinite(logs)
    usual = jnp.where(known, logs, 0).sum(axis=1) / known.sum(axis=1).astype(rows.dtype)
    return usable & ~(logs > usual[:, None] + math.log(_OUTLYING)).any(axis=0)


def standardized(rows: Array, among: Array) -> tuple[Array, Array, Array]:
    """Each row's mean, its deviations scaled to a length of 1, and its standard deviation."""
    most = jnp.finfo(rows.dtype).max / 8
    rows, count = jnp.clip(rows, -most, most), jnp.maximum(among.sum(), 1).astype(rows.dtype)
    # Offsets from one of the entries, so that a row which never varies has no spread at all.
    first = rows[:, jnp.argmax(among)]
    offsets = jnp.where(among[None], rows - first[:, None], 0)
    shift = (offsets / count).sum(axis=1)
    centred = jnp.where(among[None], offsets - shift[:, None], 0) / jnp.sqrt(count)
    spreads = row_norms(centred)
    return first + shift, ratio(centred, spreads[:, None]), spreads


def ratio(top: Array, bottom: Array) -> Array:
    """0 where the bottom is 0, and never so large that a product with it overflows."""
    return jnp.where(bottom > 0, jnp.clip(top / jnp.where(bottom > 0, bottom, 1), -1e15, 1e15), 0)
