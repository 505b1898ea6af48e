"""Maximum likelihood for a normal distribution cut to an interval.

In units t = (x - mean) / std of the sample, the density is exp(slope·t - precision·t²/2) on [a, b].
Its likelihood is concave in (slope, precision). Newton's method climbs it, with moments by
quadrature, from the nearest entry of a table.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.backend import short_loop
from jaxcem._core.lanes import varying_like
from jaxcem._numerics.linalg import thin_product
from jaxcem._numerics.truncated import FLAT, standardize

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)
_WEIGHTED_POWERS = _NODE_WEIGHTS[:, None] * _NODES[:, None] ** np.arange(5)
# The fit has the sample's moments, so it has no mass this many deviations from their mean.
_REACH = 7.0
_CELLS = 56
_NEWTON_STEPS, _TABLE_STEPS = 2, 10


@jax.jit
def truncated_fit(mean: Array, std: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The most likely parameters for a sample with these moments, the mean kept within bounds."""
    a = jnp.clip(standardize(lower, mean, std), -_REACH, 0)
    b = jnp.clip(standardize(upper, mean, std), 0, _REACH)
    free = ((a <= 1 - _REACH) & (b >= _REACH - 1)) | (std == 0) | (b - a < 1)
    a, b = jnp.where(free, -_REACH, a), jnp.where(free, _REACH, b)

    row, column = (jnp.round(abs(side) * (_CELLS / _REACH)).astype(jnp.int32) for side in (a, b))
    cell = row * (_CELLS + 1) + column
    place, precision = (jnp.asarray(t, mean.dtype).at[cell].get(mode="clip") for t in _table())
    start = varying_like((a + place * (b - a), precision))
    centre, precision = short_loop(_NEWTON_STEPS, lambda _, fit: _climb(a, b, fit, jnp), start)

    location = jnp.clip(jnp.where(free, mean, mean + centre * std), lower, upper)
    widened = jnp.minimum(std * lax.rsqrt(precision), jnp.finfo(std.dtype).max / 8)
    return location, jnp.where(free, std, widened)


@functools.cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    """On a grid of (-a, b): the centre's place in the interval, and the precision."""
    grid = np.linspace(0, _REACH, _CELLS + 1).clip(0.05)
    a, b = -np.repeat(grid, len(grid)), np.tile(grid, len(grid))
    centre, precision = 0 * a, 1 + 0 * a
    for _ in range(_TABLE_STEPS):
        centre, precision = _climb(a, b, (centre, precision), np)
    return (centre - a) / (b - a), precision


def _climb(a: Any, b: Any, fit: tuple[Any, Any], xp: Any) -> tuple[Any, Any]:
    """One step of Newton's method on the centre and the precision, in NumPy or JAX."""
    centre, precision = fit
    mean, variance, third, fourth = _moments(a, b, centre, precision, xp)
    # The gradient and the curvature of the log likelihood in (slope, precision).
    g1, g2 = -mean, (variance + mean**2 - 1) / 2
    h11, h12 = variance, -third / 2 - mean * variance
    h22 = (fourth - variance**2) / 4 + mean * third + mean**2 * variance
    determinant = h11 * h22 - h12**2
    slope = centre * precision + (h22 * g1 - h12 * g2) / determinant
    sharpness = precision + (h11 * g2 - h12 * g1) / determinant
    flattest = 1 / xp.square(FLAT * (b - a))
    inside = (slope > a * sharpness) & (slope < b * sharpness) & (sharpness > flattest)
    # Otherwise the centre sits on the nearer bound, and only the precision moves.
    edge = xp.where(-a < b, a, b)
    pull = (edge - centre) * precision
    rise = edge * (g1 - h11 * pull) + g2 - h12 * pull
    along = precision + rise / (edge**2 * h11 + 2 * edge * h12 + h22)
    centre = xp.where(inside, slope / xp.where(inside, sharpness, 1), edge)
    return centre, xp.clip(xp.where(inside, sharpness, along), flattest, 1)


def _moments(a: Any, b: Any, centre: Any, precision: Any, xp: Any) -> tuple[Any, ...]:
    """The mean, and the second to fourth central moments."""
    middle, half = (a + b) / 2, (b - a) / 2
    nodes, powers = (xp.asarray(constant, a.dtype) for constant in (_NODES, _WEIGHTED_POWERS))
    offsets = (middle - centre)[:, None] + half[:, None] * nodes[None, :]
    density = xp.exp(-precision[:, None] / 2 * xp.square(offsets))
    # On [-1, 1] the nodes never move, so all five sums are one matrix product.
    sums = density @ powers if xp is np else thin_product(density, powers)
    m1, m2, m3, m4 = (sums[:, power] / sums[:, 0] for power in (1, 2, 3, 4))
    third = m3 - m1 * (3 * m2 - 2 * m1**2)
    fourth = m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1**2))
    return middle + half * m1, half**2 * (m2 - m1**2), half**3 * third, half**4 * fourth
