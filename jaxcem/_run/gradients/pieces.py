"""An optimum on kinks, as a smooth one under more constraints.

Smooth pieces of the objective meet at the kinks, and the optimum stays where they are equal. A
point just inside each piece stands for it, so JAX gives its derivatives.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.lanes import seldom, select, varying_like
from jaxcem._numerics.linalg import matmul, nonzero, row_norms
from jaxcem._numerics.operators import tabulated
from jaxcem._run.gradients.conditions import Conditions, Tangents
from jaxcem._run.gradients.smoothing import Cloud, mirrored_normals, smoothed_optimum
from jaxcem._run.objective.landscape import Landscape

_PAIRS = 32
# The pieces are sought this many radii out, since a kink that barely holds is at the cloud's edge.
_WIDENING = 4
# A kink counts if it is at least this share of the greatest.
_WEAKEST = 2e-3


class _Choice(NamedTuple):
    points: Array
    mixing: Array
    conditions: Conditions


class Pieces(Landscape, kw_only=True):
    """The objective is the first piece. Kinks follow the constraints, one for each variable."""

    # A point in each piece. They move as a point does from `anchor`.
    points: Array
    anchor: Array
    # A row for each kink: the combination of the pieces' Lagrangians that is constant along it.
    mixing: Array
    multipliers: Array

    @classmethod
    def round(cls, landscape: Landscape, conditions: Conditions) -> tuple[Self, Conditions]:
        """With no kink there is one piece, at x itself."""
        fixed = lax.stop_gradient(landscape)
        origin, size = fixed.origin, len(fixed.origin)
        alone = jnp.tile(origin[None], (size + 1, 1)), jnp.zeros((size, size + 1), origin.dtype)
        has_kink = conditions.jump > 0
        points, mixing, own = seldom(
            has_kink, lambda _: _chosen(fixed, conditions), _Choice(*alone, conditions)
        )
        pieces = cls(
            **vars(landscape),
            points=points,
            anchor=origin,
            mixing=mixing,
            multipliers=own.multipliers,
        )
        whole = own.replace(
            active=jnp.concatenate([own.active, mixing.any(axis=1)]),
            multipliers=jnp.pad(own.multipliers, (0, size)),
        )
        balanced = _balanced(lax.stop_gradient(pieces), whole)
        is_finite = jnp.isfinite(balanced).all()
        kinked = whole.replace(multipliers=jnp.where(is_finite, balanced, 0))
        kinked = kinked.replace(jump=jnp.where(is_finite, whole.jump, conditions.jump))
        return pieces, select(has_kink, kinked, whole)

    def __call__(self, point: Array) -> Array:
        return self._whole(self.points[0] + (point - self.anchor))

    def held(self, point: Array, active: Array) -> Array:
        points = self.points + (point - self.anchor)[None]
        own, kinks = jnp.split(active, [len(self.multipliers)])
        lagrangians = jax.vmap(self._whole.lagrangian, (0, None, None))
        values = lagrangians(points, self.multipliers, own)
        gaps = jnp.where(kinks, matmul(self.mixing, values.astype(point.dtype)), 0)
        return jnp.concatenate([self._whole.held(points[0], own), gaps])

    @property
    def _whole(self) -> Landscape:
        return Landscape(self.objective, self.start, self.x, self.key, self.derivatives)


def _balanced(pieces: Pieces, conditions: Conditions) -> Array:
    """The multipliers that leave the least gradient."""
    tangents = Tangents.of(pieces, conditions)
    force = jnp.where(conditions.free, pieces.unit * jax.grad(pieces.__call__)(pieces.origin), 0)
    return -tangents.rows.per_length(tangents.gram_inverse(tangents.rows.times(force)))


def _chosen(landscape: Landscape, conditions: Conditions) -> _Choice:
    cloud, is_found = smoothed_optimum(landscape, conditions)
    gap = landscape.distance_to(cloud.centre)
    cloud = cloud._replace(radius=_WIDENING * cloud.radius)
    points, slopes, noise = _samples(landscape, cloud)
    differences = slopes - slopes[:1]
    greatest = jnp.maximum(row_norms(differences).max(), conditions.known_jump)
    least = jnp.clip(8 * noise, _WEAKEST * greatest, 0.05 * greatest)
    rows, mixing = _independent(differences, least)
    found = cloud.conditions.replace(jump=jnp.where(is_found, 0, conditions.jump), gap=gap)
    return _Choice(points[jnp.pad(rows, (1, 0))], mixing, found)


def _samples(landscape: Landscape, cloud: Cloud) -> tuple[Array, Array, Array]:
    """Points well inside their pieces, the pieces' gradients at the centre, and their rounding."""
    unit, offsets = landscape.unit, mirrored_normals(_PAIRS, cloud.centre)
    # A point is inside if the gradient is the same a little to either side of it.
    nudges = jnp.roll(offsets, 1, axis=0) / 16
    sides = cloud.points(landscape, jnp.vstack([offsets + nudges, offsets - nudges]))
    bend = jax.linearize(lambda point: cloud.slopes(landscape, point[None])[0], cloud.centre)[1]
    hessian = tabulated(lambda v: bend(unit * v), cloud.centre)[0]
    trend = jax.vmap(hessian)((sides - cloud.centre[None]) / nonzero(unit)[None])
    slopes = jnp.where(cloud.conditions.free[None], cloud.slopes(landscape, sides) - trend, 0)
    tangents = Tangents.of(landscape.replace(x=landscape.candidate(cloud.centre)), cloud.conditions)
    one, other = jnp.split(jax.vmap(tangents.along)(slopes), 2)
    misses = jnp.nan_to_num(row_norms(one - other), nan=jnp.inf)
    noise = jnp.sort(misses)[len(misses) // 4]
    is_inside = misses <= jnp.maximum(8 * noise, _WEAKEST * row_norms(one - one[:1]).max())
    rows = jnp.where(is_inside, jnp.arange(len(misses)), jnp.argmax(is_inside))
    return cloud.points(landscape, offsets)[rows], ((one + other) / 2)[rows], noise


def _independent(differences: Array, least: Array) -> tuple[Array, Array]:
    """Gram–Schmidt with pivots: the rows that it takes, and how to mix them into unit vectors.

    The first column of the mixing is for the point that the differences are from.
    """
    count, size = differences.shape
    identity = jnp.eye(size + 1, dtype=differences.dtype)

    def take(left: tuple[Array, Array], own: Array) -> Any:
        remainders, removed = left
        lengths = row_norms(remainders)
        row = jnp.argmax(lengths)
        factor = jnp.where(lengths[row] > least, 1 / nonzero(lengths[row]), 0)
        direction, mixing = factor * remainders[row], factor * (own - identity[0] - removed[row])
        shares = matmul(remainders, direction)
        left = remainders - jnp.outer(shares, direction), removed + jnp.outer(shares, mixing)
        return left, (jnp.where(factor > 0, row, 0), mixing)

    start = varying_like((differences, jnp.zeros((count, size + 1), differences.dtype)), least)
    return lax.scan(take, start, identity[1:])[1]
