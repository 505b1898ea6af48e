"""The normal distribution cut to an interval: its mass and its quantiles."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr, ndtri

from jaxcem._core.backend import by_path
from jaxcem._core.lanes import when
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.normal_quantile import normal_from_level, polynomial

# A standard deviation of this many widths is flat to the last digit of a float32.
FLAT = 1e4
_HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)
# Standardised bounds stop here, so that infinite ones have finite derivatives.
_FAR = 1e9
# A minimax fit of -v Φ⁻¹(p) in v = (-2 log p)^(-1/2) on [0, 0.54], lowest power first.
_TAIL_NUMERATOR = (1.0, 324.477061, 13769.1426, 109649.338, 121791.749, -204047.044, -134738.801)
_TAIL_DENOMINATOR = (1.0, 324.47762, 13777.1756, 111458.968, 174342.062, 45339.5915)


def log_density(z: Array) -> Array:
    """The standard normal's, finite however far out."""
    return -0.5 * jnp.square(jnp.clip(z, -1e15, 1e15)) - _HALF_LOG_TAU


@jax.jit
def standardize(bound: Array, mean: Array, std: Array) -> Array:
    near = abs(bound - mean) < _FAR * std
    offset = jnp.where(near, bound, mean) - mean
    return jnp.where(near, offset / nonzero(std), jnp.sign(bound - mean) * _FAR)


def _mirror(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Reflect intervals to the lower side, where the normal's cumulative keeps its digits."""
    flip = a + b > 0
    return flip, jnp.where(flip, -b, a), jnp.where(flip, -a, b)


def _erf(z: Array) -> Array:
    return lax.erf(z / math.sqrt(2))


@jax.jit
def log_mass(a: Array, b: Array, width: Array) -> Array:
    """log(Φ(b) - Φ(a)). The width b - a comes separately, as the subtraction may cancel."""
    _, a, b = _mirror(a, b)
    middle = (a + b) / 2
    narrow = width * jnp.maximum(1, -middle) < 4 * jnp.finfo(a.dtype).eps ** (1 / 3)
    sliver = jnp.log(nonzero(jnp.where(narrow, width, 1))) + log_density(middle)
    central = jnp.log(nonzero((_erf(b) - _erf(a)) / 2))
    gap = jnp.minimum(log_ndtr(a) - log_ndtr(b), -jnp.finfo(a.dtype).eps)
    tail = log_ndtr(b) + jnp.log(-jnp.expm1(gap))
    return jnp.where(narrow, sliver, jnp.where(b > -1, central, tail))


@functools.partial(jax.jit, static_argnames="may_be_remote")
def quantile(u: Array, a: Array, b: Array, may_be_remote: bool = True) -> Array:
    """The u-quantile of the standard normal cut to [a, b], for drawing samples.

    An interval is remote if it lies over 1 from 0. Ruling that out makes a much shorter program.
    """
    central = normal_from_level(_level(u, a, b))
    if not may_be_remote:
        return central
    remote = (a > 1) | (b < -1)

    def in_log_space(z: Array) -> Array:
        quick = _remote_quantile_in_float32 if u.dtype == jnp.float32 else _remote_quantile
        return jnp.where(remote, by_path(u, a, b, cpu=_remote_quantile, accelerator=quick), z)

    return when(remote.any(), in_log_space, central)


def _remote_quantile(u: Array, a: Array, b: Array) -> Array:
    return tail_quantile(jnp.log(u), jnp.log1p(-u), a, b)


def _remote_quantile_in_float32(u: Array, a: Array, b: Array) -> Array:
    """An accelerator computes this for every sample, so most of it is done once an interval."""
    flip, a, b = _mirror(a, b)
    whole = log_ndtr(b)
    gap = log_ndtr(a) - whole
    share = jnp.exp(gap) - jnp.where(flip, 1 - u, u) * jnp.expm1(gap)
    v = lax.rsqrt(-2 * jnp.minimum(whole + jnp.log(share), -1))
    depth = polynomial(_TAIL_NUMERATOR, v) / (v * polynomial(_TAIL_DENOMINATOR, v))
    return jnp.where(flip, depth, -depth)


def _level(u: Array, a: Array, b: Array) -> Array:
    """erf(z / √2) at the u-quantile z of [a, b], strictly between -1 and 1."""
    inside = 1 - jnp.finfo(u.dtype).epsneg
    return jnp.clip(_erf(a) + u * (_erf(b) - _erf(a)), -inside, inside)


@jax.jit
def from_normal_score(score: Array, a: Array, b: Array) -> Array:
    """The value in [a, b] with the same rank as a standard normal one, however extreme."""
    narrow = (b - a < 1) & (a < 1) & (b > -1)
    wide = tail_quantile(log_ndtr(score), log_ndtr(-score), a, b)
    return jnp.where(narrow, math.sqrt(2) * lax.erf_inv(_level(ndtr(score), a, b)), wide)


@jax.jit
def tail_quantile(log_below: Array, log_above: Array, a: Array, b: Array) -> Array:
    """The quantile with these log probabilities on either side, accurate in both tails."""
    below = jnp.logaddexp(log_above + log_ndtr(a), log_below + log_ndtr(b))
    above = jnp.logaddexp(log_above + log_ndtr(-a), log_below + log_ndtr(-b))
    return score_of_tails(below, above)


@jax.jit
def normal_score(z: Array, a: Array, b: Array) -> Array:
    """The standard normal value with the same rank as z has within [a, b]."""
    whole = log_mass(a, b, b - a)
    below, above = log_mass(a, z, z - a) - whole, log_mass(z, b, b - z) - whole
    return jnp.clip(score_of_tails(below, above), -40, 40)


@jax.jit
def score_of_tails(below: Array, above: Array) -> Array:
    """The standard normal value with these log probabilities on either side of it."""
    return jnp.where(below < above, 1, -1) * _quantile_of_log(jnp.minimum(below, above))


def hazard_of_score(z: Array) -> Array:
    """The unit exponential value with the same rank as a standard normal one."""
    return jnp.where(z < 0, -jnp.log1p(-ndtr(jnp.minimum(z, 0))), -log_ndtr(-z))


def score_of_hazard(hazard: Array) -> Array:
    return score_of_tails(jnp.log(nonzero(-jnp.expm1(-hazard))), -hazard)


def _quantile_of_log(log_p: Array) -> Array:
    """Φ⁻¹(exp(log_p)) for p up to a half, also where p underflows."""
    depth = -2 * jnp.minimum(log_p, -60)
    square = depth
    for _ in range(4):
        series = 1 + (-1 + (3 - 15 / square) / square) / square
        square = depth - 2 * _HALF_LOG_TAU - jnp.log(square / series**2)
    return jnp.where(log_p < -60, -jnp.sqrt(square), ndtri(jnp.exp(jnp.clip(log_p, -60, -0.1))))


def flat_std(width: Array) -> Array:
    """A standard deviation that is flat over this width, or as nearly so as floats allow."""
    return jnp.minimum(FLAT * width, jnp.finfo(width.dtype).max / 8)


@jax.jit
def effective_std(std: Array, width: Array) -> Array:
    """Roughly the spread left after truncation: `std` when narrow, width / √12 when flat."""
    return std / jnp.hypot(1, jnp.minimum(std / nonzero(width), FLAT) * math.sqrt(12))


@jax.jit
def std_from_effective(effective: Array, width: Array) -> Array:
    """The inverse of `effective_std`."""
    room = 1 - 12 * jnp.square(jnp.minimum(effective / nonzero(width), 1))
    std = effective * lax.rsqrt(jnp.maximum(room, 1 / (12 * FLAT**2)))
    return jnp.minimum(std, jnp.maximum(effective, jnp.finfo(effective.dtype).max / 8))
