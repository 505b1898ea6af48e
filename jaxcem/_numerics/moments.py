"""Weighted means and deviations that neither overflow, underflow nor cancel."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.backend import by_path
from jaxcem._core.lanes import varying_like
from jaxcem._core.tracing import differentiated_as
from jaxcem._numerics.linalg import matmul, nonzero, safe_sqrt

_Moments = tuple[Array, Array, Array]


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
    """On an accelerator, reading the points costs more than any arithmetic on them."""
    offsets = points - guess[:, None]
    each = jnp.broadcast_to(weights[None, :], offsets.shape), offsets, jnp.zeros_like(offsets)
    zero = np.zeros((), offsets.dtype)
    _, shift, std = lax.reduce(varying_like(each), (zero, zero, zero), _merged, (1,))
    return guess + shift, std


def _merged(first: _Moments, second: _Moments) -> _Moments:
    """The weight, mean and deviation of two samples together (Chan, Golub and LeVeque, 1979)."""
    (weight_a, mean_a, std_a), (weight_b, mean_b, std_b) = first, second
    weight = weight_a + weight_b
    per_weight = 1 / nonzero(weight)
    a, b, gap = weight_a * per_weight, weight_b * per_weight, mean_b - mean_a
    parts = jnp.sqrt(a) * std_a, jnp.sqrt(b) * std_b, jnp.sqrt(a * b) * abs(gap)
    unit = nonzero(jnp.maximum(jnp.maximum(parts[0], parts[1]), parts[2]))
    std = unit * jnp.sqrt(sum(jnp.square(part * (1 / unit)) for part in parts))
    return weight, jnp.where(a < b, mean_b - a * gap, mean_a + b * gap), std
