"""Where the event's boundary lies from each failure, and how many failures lie just past it.

A function's values say little of the distance: a cap flattens them, and a monotone map or a margin
in other units bends them. So each failure is led to the boundary by bisection, which asks only
whether a point fails, and the distance is measured in the latent space.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import select, varying_like
from jaxcem._numerics.linalg import matmul, nonzero, row_norms
from jaxcem._numerics.truncated import log_density
from jaxcem._numerics.weights import effective_size
from jaxcem._rare.failures import Failures
from jaxcem._rare.latent import LatentSpace
from jaxcem._rare.modes.search import linearised
from jaxcem._rare.task import Task

# A line is this long in the latent space. Bisection is on the logarithm of the share of it.
_REACH, _LOG_LEAST_SHARE, _BISECTIONS = 4.0, -11.0, 8
# A value with this share of the weight is an atom, at which nothing crosses the boundary.
ATOM = 0.1


class Boundary(NamedTuple):
    """A row for each failure. One that has no way to the boundary is infinitely deep."""

    x: PyTree
    depths: Array
    # The change of the function for each unit of depth.
    steepness: Array

    @classmethod
    def of(cls, task: Task, failures: Failures, level: Array, log_probability: Array) -> "Boundary":
        """`level` is the task's own. With no gradients, depths are differences of values."""
        weights, space = failures.weights, task.space
        depths = _straightened(level - failures.value, weights)
        by_values = cls(failures.x, depths, jnp.ones_like(depths))
        if not LatentSpace.can_encode(task.nominal) or not task.limit_state.has_gradients(space):
            return by_values
        points = jnp.clip(jnp.nan_to_num(space.encode(failures.x)), -39, 39)
        found = _by_bisection(task, points, weights.astype(points.dtype), log_probability)
        found = found._replace(depths=jnp.where(weights > 0, found.depths, jnp.inf))
        return select((found.depths < jnp.inf).any(), found, by_values)

    def rates(self, weights: Array) -> Array:
        """Weights k with Σ k·y ≈ E[y | at the level] × the density of the value at the level."""
        return boundary_weights(self.depths, weights) / self.steepness


def _by_bisection(task: Task, points: Array, weights: Array, log_probability: Array) -> Boundary:
    space, count = task.space, len(points)
    _, gradients = task.margins_and_gradients(points, True, task.is_active)
    normals, _, has_gradient = linearised(jnp.zeros(count, task.dtype), gradients)
    # The first line follows the gradient. The second, toward the mean of the safe inputs, serves
    # where that is another margin's gradient or is 0. At 0, the first line opposes the second.
    odds = jnp.minimum(1 / jnp.expm1(-jnp.minimum(log_probability, -1e-3)), 1e3)
    safe_mean = -odds.astype(points.dtype) * matmul(weights, points)[None]
    inward = jnp.where(space.is_discrete[None], 0, safe_mean - points)
    lines = jnp.concatenate([jnp.where(has_gradient[:, None], -_REACH * normals, -inward), inward])
    starts = jnp.concatenate([points, points])

    def at(log_shares: Array) -> Array:
        return starts + jnp.exp(log_shares)[:, None] * lines

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        fails = task.margins_and_gradients(at(middle), False, task.is_active)[0] <= 0
        return select(fails, (middle, bracket[1]), (bracket[0], middle))

    zeros = jnp.zeros(2 * count, points.dtype)
    first = varying_like((zeros + _LOG_LEAST_SHARE, zeros), task, points)
    inner, outer = map(at, lax.fori_loop(0, _BISECTIONS, halve, first))
    ends = jnp.concatenate([inner, outer])
    margins, gradients = task.margins_and_gradients(ends, True, task.is_active)
    normals, distances, has_gradient = linearised(margins, gradients)
    depths = (normals * (jnp.tile(starts, (2, 1)) - ends)).sum(axis=1) - distances
    # At a jump, or with another margin's gradient, the tangent does not meet the level close by.
    bracket = abs((normals * jnp.tile(outer - inner, (2, 1))).sum(axis=1))
    is_sound = has_gradient & jnp.tile(margins[2 * count :] > 0, 2) & (depths > -1e-3)
    misses = jnp.where(is_sound & (abs(distances) < 3 * bracket + 0.01), abs(distances), jnp.inf)

    # For each line the end that is nearer to the level, and then the shallower line.
    rows = jnp.arange(2 * count)
    rows += jnp.where(misses[2 * count :] < misses[: 2 * count], 2 * count, 0)
    depths = jnp.where(misses < jnp.inf, jnp.maximum(depths, 0), jnp.inf)
    rows = jnp.where(depths[rows[count:]] < depths[rows[:count]], rows[count:], rows[:count])
    is_found, offsets = depths[rows] < jnp.inf, (normals * ends).sum(axis=1)[rows]
    return Boundary(
        space.decode(jnp.where(is_found[:, None], ends[rows], points)),
        jnp.where(is_found, _exponential_depths(depths[rows], offsets), jnp.inf).astype(task.dtype),
        jnp.where(is_found, row_norms(gradients[rows]), 1).astype(task.dtype),
    )


def _exponential_depths(depths: Array, offsets: Array) -> Array:
    """Depths past planes at these offsets, mapped to be exponential, with a slope of 1 at 0."""
    offsets = jnp.maximum(offsets, -8)
    here, there = log_ndtr(-jnp.stack([offsets, offsets + depths]))
    # The difference would cancel at the least depths, which need no bend.
    return jnp.where(depths < 0.01, depths, (here - there) * jnp.exp(here - log_density(offsets)))


def _straightened(depths: Array, weights: Array) -> Array:
    """Depths in a function's values, bent to be nearly exponential, with the same density at 0.

    The bend is that of Pickands's generalised Pareto fit through two quantiles.
    """
    is_used = weights > 0
    # The deepest value may be a cap.
    depths = jnp.where(is_used & (depths < jnp.where(is_used, depths, 0).max()), depths, jnp.inf)
    share = 0.75 * jnp.where(depths < jnp.inf, weights, 0).sum()
    near, far = _quantiles(depths, weights, jnp.stack([1 - jnp.sqrt(1 - share), share]))
    growth = jnp.log(jnp.clip(far / nonzero(near) - 1, 0.1, 1e4))
    # A slight bend may be noise, and costs little.
    bend = jnp.expm1(jnp.sign(growth) * jnp.maximum(abs(growth) - 0.15, 0))
    rate = jnp.where((near > 0) & (far < jnp.inf), bend / nonzero(near), 0)
    bent = jnp.log1p(jnp.maximum(rate * depths, -1)) / rate
    return jnp.where((rate == 0) | (depths == jnp.inf), depths, bent)


def _quantiles(depths: Array, weights: Array, shares: Array) -> Array:
    order = jnp.argsort(depths)
    return depths[order[jnp.argmax(jnp.cumsum(weights[order])[None] >= shares[:, None], axis=1)]]


def boundary_weights(depths: Array, weights: Array) -> Array:
    """Weights k with Σ k·y ≈ E[y | depth = 0] × the density of the depth at 0.

    Over the shallowest samples the density is fitted as an exponential, which a normal tail
    nearly is, and y as a line.
    """
    weights = jnp.where(depths < jnp.inf, weights, 0)
    # More samples allow a narrower window, which has less bias.
    share = jnp.minimum(2.2 * jnp.maximum(effective_size(weights), 1) ** (-1 / 7), 0.8)
    (width,) = _quantiles(depths, weights, (share * weights.sum())[None])
    width = jnp.where(width < jnp.inf, nonzero(width), 1)
    near, u = jnp.where(depths <= width, weights, 0), jnp.minimum(depths / width, 1)
    mass = nonzero(near.sum())
    mean = matmul(near, u) / mass
    variance = jnp.maximum(matmul(near, (u - mean) ** 2) / mass, 1e-4)
    # The rate of an exponential on (0, 1) with that mean, by Cohen's inverse Langevin function.
    y = jnp.clip(1 - 2 * mean, -0.99, 0.99)
    rate = 2 * y * (3 - y**2) / (1 - y**2)
    at_zero = jnp.where(abs(rate) < 1e-3, 1, -rate / jnp.expm1(-rate)) / width
    least = jnp.where(weights > 0, depths, jnp.inf).min()
    is_atom = jnp.where(depths == least, weights, 0).sum() > ATOM
    return jnp.where(is_atom, 0, at_zero * near * (1 - mean * (u - mean) / variance))
