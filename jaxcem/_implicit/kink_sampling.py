"""The kinks near a point, from gradients sampled in a tiny cloud, and whether they hold x there.

Gradients within one smooth piece agree, so their independent differences are the kinks' normals.
The kinks hold x if 0 lies inside the gradients' convex hull, that is, in the subdifferential.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.lanes import varying_like
from jaxcem._implicit.conditions import TangentSpace
from jaxcem._implicit.pieces import Kinks
from jaxcem._implicit.smoothing import Cloud, mirrored_normals
from jaxcem._numerics.linalg import matmul, nonzero, row_norms
from jaxcem._numerics.operators import Product, definite_inverse, solve_roughly
from jaxcem._objective.local_problem import LocalProblem

_PAIRS, _NEWTON_STEPS = 32, 20
# The samples go this many radii out, since a kink that barely holds lies at the cloud's edge.
WIDENING = 4
# The rounding error of the greatest jump, in ulps.
_ROUNDING = 100
# The errors of a gradient may be this share of the weakest jump.
_MOST_ERROR = 0.02
# At the tip of a cone, such as a norm's, curvature is as large as the jump and is no sign of error.
# There the errors are scaled down, until curvature adds no more than this share of the jump.
_MOST_BEND = 0.002


class _Samples(NamedTuple):
    """Gradients are scaled, and projected along the active constraints."""

    # Points that are well inside their pieces, and those pieces' gradients at the centre.
    points: Array
    gradients: Array
    # What curvature adds to the gradient on the way from the centre: plain, and scaled.
    trends: Array
    drifts: Array
    # The same of all the points, with those of the cloud before it was widened.
    all_gradients: Array
    all_drifts: Array
    # The rounding of each coordinate of a gradient, and how much the pieces' curvatures differ.
    noise: Array
    bend: Array


class SampledKinks(NamedTuple):
    kinks: Kinks
    # Whether each kink holds x, by a margin larger than the gradients' errors.
    are_holding: Array
    # The rounding of each coordinate of a gradient, and its change across the cloud.
    noise: Array
    error: Array
    # In radii: how far from the centre the kinks may meet.
    reach: Array


def no_kinks(point: Array, multipliers: Array) -> Kinks:
    """One piece, at the point itself."""
    points, size = jnp.tile(point[None], (len(mirrored_normals(_PAIRS, point)), 1)), len(point)
    chosen, mixing = jnp.zeros(size + 1, jnp.int32), jnp.zeros((size, size + 1), point.dtype)
    zero = jnp.zeros((), point.dtype)
    return Kinks(point, points, jnp.zeros_like(points), chosen, mixing, multipliers, zero, zero)


def kinks_in(local: LocalProblem, cloud: Cloud) -> SampledKinks:
    samples = _samples(local, cloud)
    differences = samples.gradients - samples.gradients[:1]
    jump = row_norms(differences).max()
    most_bend = _MOST_BEND * jnp.maximum(jump, cloud.conditions.known_jump)
    is_cone = (samples.bend > row_norms(samples.drifts).mean() / 4) & (jump > samples.bend / 10)
    factor = jnp.where(is_cone, jnp.minimum(most_bend / nonzero(samples.bend), 1), 1)
    noise, drifts, bend = (factor * a for a in (samples.noise, samples.drifts, samples.bend))
    rounding, error = _ROUNDING * local.eps, row_norms(drifts).mean()
    least = jnp.maximum(jnp.maximum(8 * row_norms(noise), 4 * bend), rounding * jump)
    rows, mixing, directions = _independent(differences, least)

    # Kinks that are nearly parallel may meet outside the cloud that they all pass through.
    reach = jnp.where(is_cone, 1, jnp.clip(jump * row_norms(mixing).max() / 4, 1, 5))
    errors = jnp.vstack([reach * drifts, rounding * differences])
    gradients = samples.all_gradients + (1 - factor) * samples.all_drifts
    are_holding = surrounds_zero(matmul(gradients, directions.T), matmul(errors, directions.T))
    # Other kinks meet within a small part of the radius, so the centre's gradient is nearly theirs.
    offset = jnp.maximum(reach / 2 - 1, 1 / 8)
    is_clear = (row_norms(noise) + offset * error) * row_norms(mixing).max() < _MOST_ERROR
    chosen, multipliers = jnp.pad(rows, (1, 0)).astype(jnp.int32), cloud.conditions.multipliers
    places = cloud.centre, samples.points, samples.trends
    kinks = Kinks(*places, chosen, mixing, multipliers, jump, least)
    return SampledKinks(kinks, are_holding & is_clear, noise, error, reach)


def _samples(local: LocalProblem, cloud: Cloud) -> _Samples:
    free, offsets = cloud.conditions.free, mirrored_normals(_PAIRS, cloud.centre)
    along = jax.vmap(TangentSpace.of(local, cloud.conditions).along)
    # The samples keep to the active constraints, since only a kink that is near along them counts.
    widths = cloud.radii(local)[None] / nonzero(local.unit)[None]
    offsets = along(offsets * widths) / nonzero(widths)
    # A point is inside a piece if the gradient is the same a little to either side of it.
    nudges = jnp.roll(offsets, 1, axis=0) / 16
    groups = [offsets, offsets + nudges, offsets - nudges, offsets / WIDENING]
    points = cloud.points(local, jnp.vstack(groups))

    def at(point: Array) -> tuple[Array, Array]:
        return jax.jvp(partial(cloud.conditions.gradient, local), (point,), (point - cloud.centre,))

    raw, trends = (jnp.where(local.unit[None] > 0, a, 0) for a in jax.vmap(at)(points))
    scaled = [jnp.where(free[None], local.unit[None] * a, 0) for a in (raw - trends, trends)]
    gradients, drifts = jnp.split(along(jnp.vstack(scaled)), 2)
    middle, one, other, _ = jnp.split(gradients, len(groups))
    misses = jnp.nan_to_num(jnp.maximum(abs(one - middle), abs(other - middle)), nan=jnp.inf)
    sizes = misses.max(axis=1)
    typical = jnp.sort(sizes)[len(sizes) // 4]
    floor = local.eps * jnp.nanmax(abs(scaled[0]), axis=0)
    is_inside = sizes <= jnp.maximum(8 * typical, _ROUNDING * floor.max())
    rows = jnp.where(is_inside, jnp.arange(len(sizes)), jnp.argmax(is_inside))
    noise = jnp.sort(misses[rows], axis=0)[len(sizes) // 2] + floor
    every = np.r_[: len(offsets), -len(offsets) : 0]
    every = jnp.where(jnp.isfinite(gradients[every]).all(axis=1), every, rows[0])
    # A curvature that all pieces share cancels between mirrored points.
    bend = jnp.nanmedian(row_norms(jnp.add(*jnp.split(drifts[: len(offsets)], 2))))
    inside = points[rows], gradients[rows], trends[rows], drifts[rows]
    return _Samples(*inside, gradients[every], drifts[every], noise, bend)


def _independent(differences: Array, least: Array) -> tuple[Array, Array, Array]:
    """Gram–Schmidt with pivots: the rows that it takes, how to mix them, and the unit vectors.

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
        return left, (jnp.where(factor > 0, row, 0), mixing, direction)

    start = varying_like((differences, jnp.zeros((count, size + 1), differences.dtype)), least)
    return lax.scan(take, start, identity[1:])[1]


def surrounds_zero(points: Array, errors: Array) -> Array:
    """Whether positive weights give the rows a mean of 0, also if any one error is added to them.

    Newton's method finds the weights of greatest entropy. Columns of zeros are left out.
    """
    scale = row_norms(points.T)
    points, errors = (rows / nonzero(scale)[None] for rows in (points, errors))

    def moments(logits: Array) -> tuple[Array, Array, Product]:
        weights = jax.nn.softmax(logits)
        mean = matmul(weights, points)
        deviations = points - mean[None]
        covariance = matmul(deviations.T * weights[None], deviations)
        return mean, deviations, lambda v: jnp.where(scale > 0, matmul(covariance, v), v)

    def advance(_: Array, logits: Array) -> Array:
        mean, deviations, covariance = moments(logits)
        change = -matmul(deviations, solve_roughly(covariance, jnp.ones_like(mean), mean))
        return logits + change / jnp.maximum(change.max() / 2, 1)

    even = varying_like(jnp.zeros(len(points), points.dtype), points)
    mean, deviations, covariance = moments(lax.fori_loop(0, _NEWTON_STEPS, advance, even))
    inverse, is_regular = definite_inverse(covariance, mean)
    # The share by which each weight must change to move the mean so far.
    moves = jnp.vstack([mean, errors])
    shares = jax.vmap(lambda move: abs(matmul(deviations, inverse(move)[0])))(moves)
    return is_regular & (shares[:1] + shares[1:] < 0.9).all()
