"""Fitting a safe Gaussian mixture to weighted points in standard normal space.

A plain fit fails in three ways, and each has its remedy here. Separate regions get components of
their own, and one more spans them all. Estimates that are no larger than their noise are shrunk
away, which saves high dimensions. And every component has a twin no narrower than the nominal, to
tame the weights.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxcem._core.lanes import select
from jaxcem._core.ravel import copies
from jaxcem._families.mixture import GaussianMixture, nearest, seed_distances
from jaxcem._numerics import lapack
from jaxcem._numerics.linalg import cholesky, matmul, nonzero
from jaxcem._numerics.weights import as_shares, effective_size, softmax
from jaxcem._rare.proposals.axial import AxialMixture, directions_of

Mixture = GaussianMixture | AxialMixture

# Above this dimension a component has no covariances of its own.
MOST_DENSE = 32
_EM_STEPS = 8
# The least variance of a fitted component, in any direction.
_NARROWEST = 1e-3
# The least variance across a band. Less would be lost in the rounding of a float32 covariance.
_THINNEST = 1e-6
# The shares of the fitted components, of their wide twins, and of the explorer: one at the origin
# that is wide enough to find new regions. The rows are for before the level reaches the goal, at
# the goal, and at the goal once a search has found the design points.
_SHARES = (0.45, 0.4, 0.15), (0.6, 0.32, 0.08), (0.72, 0.26, 0.02)


class FitPhase(NamedTuple):
    has_arrived: Array
    has_modes: Any
    # The blocks since the level last moved. They widen the component that explores.
    stalls: Array


class _Band(NamedTuple):
    """A thin slab that holds a cluster. If there is none, the normal is 0."""

    normal: Array
    offset: Array
    variance: Array


def _cluster_counts(dimension: int) -> tuple[int, ...]:
    """The numbers of clusters to try."""
    return (1, 2, 4, 8) if dimension <= 30 else (1, 2, 4) if dimension <= 300 else (1, 2)


def component_count(dimension: int) -> int:
    """Each cluster and its wide twin, one component for all the points, and the explorer."""
    return 2 * _cluster_counts(dimension)[-1] + 2


def denoised(estimates: Array, noise: Array, count: int) -> Array:
    """Shrunk toward 0 as James and Stein do, but sparing entries that stand out on their own."""
    together = 1 - max(count - 2, 0) * noise / nonzero((estimates**2).sum())
    alone = 1 - 2 * math.log(max(count, 1)) * noise / nonzero(estimates**2)
    spared = jnp.where(alone > 0.3, (1 + alone) / 2, 0)
    return estimates * jnp.clip(spared, jnp.maximum(together, 0), 1)


def _fit_clusters(points: Array, shares: Array) -> AxialMixture:
    """`shares` has a row of weights for each cluster."""
    masses, size = shares.sum(axis=1), len(points)
    weights, samples = shares / nonzero(masses)[:, None], _effective_sizes(shares)
    means = jax.vmap(lambda m, n: denoised(m, 1 / n, size))(matmul(weights, points.T), samples)
    clusters = AxialMixture(masses, means, masses, masses)
    along, across = ((square * weights).sum(axis=1) for square in clusters.squares(points.T))
    across = across / (size - 1) if size > 1 else along
    # The smaller a cluster, the nearer it keeps to the nominal's variance, so none collapses.
    doubt = 1 / (1 + (samples / 5) ** 2)
    along, across = ((1 - doubt) * (1 + 1 / samples) * v + doubt for v in (along, across))
    return AxialMixture(masses, means, *(jnp.maximum(v, _NARROWEST) for v in (along, across)))


def _effective_sizes(shares: Array) -> Array:
    return jnp.maximum(shares.sum(axis=-1) ** 2 / nonzero((shares**2).sum(axis=-1)), 1)


def _cluster(points: Array, weights: Array) -> Array:
    """Responsibilities from weighted EM, with the number of clusters that AIC prefers."""
    counts = _cluster_counts(len(points))
    distances = seed_distances(points, weights, counts[-1])

    def step(responsibilities: Array, _: None) -> tuple[Array, Array]:
        shares = responsibilities * weights[None, :]
        joint = _fit_clusters(points, shares).log_joint(points.T)
        return softmax(joint), matmul(logsumexp(joint, axis=0), weights)

    def run(count: Array) -> tuple[Array, Array]:
        responsibilities, likelihoods = lax.scan(step, nearest(distances, count), length=_EM_STEPS)
        parameters = (len(points) + 3) * count.astype(weights.dtype)
        return responsibilities, effective_size(weights) * likelihoods[-1] - parameters / 2

    responsibilities, criteria = jax.vmap(run)(jnp.array(counts))
    return responsibilities[jnp.argmax(criteria)]


def _factors(
    points: Array, shares: Array, cluster: AxialMixture, climb: Array, band: _Band
) -> tuple[Array, Array, Array]:
    """One cluster's mean, and the factors of its covariance and of its wide twin's."""
    size, direction = len(points), directions_of(cluster.means)
    identity, radial = jnp.eye(size, dtype=points.dtype), jnp.outer(direction, direction)
    simple = cluster.along * radial + cluster.across * (identity - radial)
    offsets, samples = points - cluster.means[:, None], _effective_sizes(shares)
    residual = matmul(offsets * (shares / nonzero(cluster.weights))[None, :], offsets.T) - simple
    # Noise is overstated by half, since a wrongly narrow direction costs more than a wide one.
    noise = 1.5 * jnp.maximum(cluster.across, cluster.along / size) ** 2 / samples
    detail = jnp.diag(denoised(jnp.diagonal(residual), 2 * noise, size))
    detail += denoised(residual * (1 - identity), noise, size * (size - 1))
    variances, axes = lapack.eigh(simple + detail * samples / (samples + size) + climb * radial)

    fitted, wide = (
        matmul(axes * jnp.maximum(variances, least)[None, :], axes.T)
        for least in (jnp.minimum(cluster.along, cluster.across) / 8, 1.0)
    )
    # Shrinking would tilt a band's normal, and blur it.
    normal, offset, thickness = band
    flatten = identity - jnp.outer(normal, normal)
    fitted = matmul(matmul(flatten, fitted), flatten) + thickness * jnp.outer(normal, normal)
    factors = jax.vmap(cholesky)(jnp.stack([fitted, wide]))
    return matmul(flatten, cluster.means) + offset * normal, factors[0], factors[1]


def _band(points: Array, shares: Array) -> _Band:
    # A band's shape does not depend on the weights, so nearly every member counts alike.
    members = jnp.minimum(shares / nonzero(1e-2 * shares.max()), 1)
    size, count, members = len(points), members.sum(), as_shares(members)
    centre = matmul(points, members)
    offsets = points - centre[:, None]
    variances, axes = lapack.eigh(matmul(offsets * members[None], offsets.T))
    least, normal = variances[0] * count / jnp.maximum(count - size, 1), axes[:, 0]
    offset = matmul(normal, centre)
    # The tail beyond a plane is thin too, with a variance of about 1 / (offset² + 3).
    is_band = (count > 2 * size + 5) & (least * (offset**2 + 4) < 0.2)
    thickness = jnp.maximum(1.3 * least, _THINNEST)
    return _Band(jnp.where(is_band, normal, 0), offset, thickness)


def fit_safe_mixture(old: Mixture, points: Array, weights: Array, phase: FitPhase) -> Mixture:
    """Points have the shape (d, n)."""
    size, dtype, has_arrived = len(points), points.dtype, phase.has_arrived
    # The last row is all the points as one cluster, which has only a wide twin.
    shares = jnp.vstack([_cluster(points, weights) * weights[None, :], weights])
    clusters = _fit_clusters(points, shares)
    along, across = clusters.along, clusters.across
    # Until the goal is reached, a component must be wide enough outward to climb.
    climb = jnp.where(has_arrived, 0, jnp.maximum(jnp.minimum(3 * across, 1) - along, 0))
    stalls = jnp.minimum(phase.stalls, 8).astype(dtype)
    reach = matmul(jnp.sum(points**2, axis=0), weights) + 4 * stalls
    explorer = jnp.maximum(reach / size, 1)[None]
    chances = _chances(clusters, effective_size(weights) / size, phase)
    means = jnp.concatenate([clusters.means[:-1], clusters.means, jnp.zeros((1, size), dtype)])
    if isinstance(old, AxialMixture):
        variances = (
            jnp.concatenate([v[:-1], jnp.maximum(v, 1), explorer]) for v in (along + climb, across)
        )
        return AxialMixture(chances, means, *variances)
    bands = jax.vmap(_band, (None, 0))(points, shares)
    # A band that holds all the points is better known than those of its pieces.
    of_all = jax.tree.map(lambda rows: rows[-1], bands)
    bands = select(of_all.normal.any(), copies(of_all, len(shares)), bands)
    centres, fitted, wide = jax.vmap(partial(_factors, points))(shares, clusters, climb, bands)
    means = jnp.concatenate([centres[:-1], means[len(centres) - 1 :]])
    exploring = jnp.sqrt(explorer[0]) * jnp.eye(size, dtype=dtype)[None]
    scale = jnp.concatenate([fitted[:-1], wide, exploring])
    return old.replace(weights=chances, normals=old.normals.replace(mean=means, scale=scale))


def _chances(clusters: AxialMixture, samples_an_input: Array, phase: FitPhase) -> Array:
    """The weights of the clusters, their twins, the component for all points, and the explorer."""
    masses, is_wide = clusters.weights[:-1], clusters.across[-1] > 1
    # While climbing, minor regions get more than their due: one may yet turn out to matter most.
    masses = jnp.where(masses > 1e-9, masses ** jnp.where(phase.has_arrived, 0.8, 0.5), 0)
    masses /= nonzero(masses.sum())
    row = jnp.where(phase.has_arrived, jnp.where(phase.has_modes, 2, 1), 0)
    fitted, twins, explorer = jnp.array(_SHARES, masses.dtype)[row]
    # Clusters with few samples each may be mere pieces of one wide region.
    splits = jnp.where(is_wide, jnp.maximum(effective_size(masses) - 1, 0), 0)
    whole = splits / nonzero(splits + samples_an_input)
    parts = (1 - whole) * jnp.concatenate([fitted * masses, twins * masses])
    chances = jnp.concatenate([parts, jnp.stack([whole * (fitted + twins), explorer])])
    return chances / chances.sum()
