"""Locating an optimum on kinks by randomised smoothing, over a cloud of points that shrinks.

The smoothed gradient is the mean over the cloud. The gradients' spread, divided by the cloud's
radius, serves as the curvature: it is the Hessian where the function is smooth, and grows across a
kink as the radius shrinks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.lanes import varying_like, when
from jaxcem._implicit.conditions import Conditions, inner_bounds, step_limits, ulp
from jaxcem._numerics import lapack
from jaxcem._numerics.linalg import matmul, nonzero, row_norms
from jaxcem._numerics.operators import ScaledJacobian
from jaxcem._numerics.quadratic import Solution, solve_quadratic
from jaxcem._objective.local_problem import LocalProblem

_PAIRS, _MOST_ROUNDS = 24, 70
# In radii: the longest step, and one so short that the cloud may shrink.
_LONGEST, _SHORT = 3, 1.5
_SHRINK, _MOST_GROWTH = 0.4, 4
# The least curvature, as a share of the greatest.
_DAMPING = 1e-4
# The least radius, as a share of the point's size; and the greatest, in widths of the start.
_FINEST, _WIDEST = 2e-6, 0.1
# After this many rounds a larger final cloud is accepted, twice as large after each few more.
_PATIENCE, _DOUBLING = 30, 5


class Cloud(NamedTuple):
    centre: Array
    # In widths of the start.
    radius: Array
    conditions: Conditions

    def radii(self, local: LocalProblem) -> Array:
        """0 for a coordinate on an active bound."""
        radii = jnp.maximum(self.radius * local.unit, 8 * ulp(local, self.centre))
        return jnp.where(self.conditions.free, radii, 0)

    def points(self, local: LocalProblem, offsets: Array) -> Array:
        """At these offsets, in radii."""
        moved = self.centre[None] + self.radii(local)[None] * offsets
        return jnp.clip(moved, *(side[None] for side in inner_bounds(local)))


class _Shrinking(NamedTuple):
    cloud: Cloud
    # What the radius is multiplied by if the next step is too long.
    growth: Array
    rounds: Array
    is_done: Array


def smoothed_optimum(local: LocalProblem, near: Cloud, is_wanted: Array) -> tuple[Cloud, Array]:
    """A tiny cloud round the optimum nearest to this one's centre, and whether one was found."""
    point, unit = near.centre, local.unit
    offsets = mirrored_normals(_PAIRS, point)

    def finest(centre: Array) -> Array:
        # Floats are dense near 0, so the size needs a floor.
        size = jnp.mean(abs(centre) / nonzero(unit), where=unit > 0)
        return _FINEST * jnp.fmax(size, 1e-5)

    def advance(old: _Shrinking) -> _Shrinking:
        cloud, least = old.cloud, finest(old.cloud.centre)
        step, conditions = _newton_step(local, cloud, offsets)
        length = row_norms(step)
        step *= cloud.radius * unit * jnp.minimum(1, _LONGEST / nonzero(length))
        is_short, is_long = length < _SHORT, length > _LONGEST
        factor = jnp.where(is_short, _SHRINK, jnp.where(is_long, jnp.maximum(old.growth, 1), 1))
        radius = jnp.maximum(jnp.minimum(cloud.radius * factor, _WIDEST), least)
        late = jnp.maximum(old.rounds - _PATIENCE, 0).astype(least.dtype)
        return _Shrinking(
            cloud=Cloud(local.clipped(cloud.centre + step), radius, conditions),
            # A cloud that has shrunk clear of a kink takes a few long steps to reach it again.
            growth=jnp.where(is_long, jnp.minimum(2 * old.growth, _MOST_GROWTH), 0.25),
            rounds=old.rounds + 1,
            is_done=is_short & (cloud.radius < least * 2 ** (1 + late / _DOUBLING)),
        )

    def goes_on(search: _Shrinking) -> Array:
        return ~search.is_done & (search.rounds < _MOST_ROUNDS)

    cloud = near._replace(radius=10 * finest(point))
    growth = jnp.full((), _MOST_GROWTH, point.dtype)
    first = _Shrinking(cloud, growth, jnp.int32(0), ~is_wanted)
    end = lax.while_loop(goes_on, advance, varying_like(first, local))
    return end.cloud, end.is_done


def _newton_step(local: LocalProblem, cloud: Cloud, offsets: Array) -> tuple[Array, Conditions]:
    """The step in radii, and the conditions that hold where it ends."""
    old, unit = cloud.conditions, local.unit
    # A coordinate on an active bound is varied too, or the kinks in its way would not show.
    points = cloud._replace(conditions=old.replace(free=unit > 0)).points(local, offsets)
    gradients = jax.vmap(lambda point: old.scaled_gradient(local, point))(points)
    size = nonzero(abs(gradients - gradients.mean(axis=0, keepdims=True)).max())
    size = jnp.maximum(size, old.known_jump / 10)
    gradient = gradients.mean(axis=0) / size
    deviations = (gradients / size - gradient[None]) / len(points) ** 0.5
    # Small eigenvalues lose half their digits, so the spreads are measured again along the axes.
    axes = lapack.eigh(matmul(deviations.T, deviations))[1]
    spreads = row_norms(matmul(deviations, axes).T)
    curvature = matmul(axes * (spreads + _DAMPING)[None], axes.T)

    def mean_constraints(shift: Array) -> Array:
        return jax.vmap(local.constraints)(points + (unit * shift)[None]).mean(axis=0)

    values, change = jax.linearize(mean_constraints, jnp.zeros_like(cloud.centre))
    rows = ScaledJacobian.of(change, cloud.centre, len(values))
    limits, room = step_limits(local, cloud.centre, values / cloud.radius, cloud.radius * unit)

    def within_limits(_: Solution) -> Solution:
        of_value = gradient - rows.transposed(rows.lengths * old.multipliers / size)
        return solve_quadratic(lambda v: matmul(curvature, v), of_value, rows, limits, room)

    step = -matmul(axes, matmul(gradient, axes) / (spreads + _DAMPING))
    is_held = ((step < room.lower) | (step > room.upper)).any() | (len(values) > 0)
    found = when(is_held, within_limits, Solution(step, 0 * values, 0 * step, 0 * size))
    return found.step, old.holding(local, size * found.multipliers, found.bound_multipliers)


def mirrored_normals(pairs: int, like: Array) -> Array:
    """Fixed antithetic rows, at least so many pairs, with a mean of 0 and a covariance of 1."""
    pairs = max(pairs, 2 * len(like))
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(pairs, len(like))))[0]
    return jnp.asarray(np.vstack([axes, -axes]) * pairs**0.5, like.dtype)
