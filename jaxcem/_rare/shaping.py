"""Fitting a safe Gaussian mixture to weighted points in standard normal space.

A plain fit fails in three ways, and each has its remedy here. Separate regions get components of
their own. Estimates that are no larger than their noise are shrunk away, which saves high
dimensions. And every component has a twin no narrower than the nominal, to tame the weights.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxcem._families.mixture import GaussianMixture, nearest, seed_distances
from jaxcem._numerics import lapack
from jaxcem._numerics.linalg import cholesky, matmul, nonzero
from jaxcem._numerics.weights import effective_size

_EM_STEPS = 8
# The least variance of a fitted component, in any direction.
_NARROWEST = 1e-3
# The shares of the fitted components, of their wide twins, and of one centred on the origin that
# is wide enough to come upon regions not yet found.
_SHARES_CLIMBING, _SHARES_ARRIVED = (0.45, 0.4, 0.15), (0.5, 0.4, 0.1)


def cluster_counts(dimension: int) -> tuple[int, ...]:
    """The numbers of clusters to try."""
    return (1, 2, 4, 8) if dimension <= 30 else (1, 2, 4) if dimension <= 300 else (1, 2)


def component_count(dimension: int) -> int:
    return 2 * cluster_counts(dimension)[-1] + 1


class _Cluster(NamedTuple):
    """A normal with one variance along its mean's direction, and another across it."""

    mass: Array
    mean: Array
    along: Array
    across: Array

    @property
    def direction(self) -> Array:
        length = jnp.linalg.norm(self.mean)
        return jnp.where(length > 1e-6, self.mean / nonzero(length), 1 / math.sqrt(len(self.mean)))

    def squares(self, points: Array) -> tuple[Array, Array]:
        offsets = points - self.mean[:, None]
        along = matmul(self.direction, offsets) ** 2
        return along, jnp.maximum((offsets**2).sum(axis=0) - along, 0)

    def log_joint(self, points: Array) -> Array:
        along, across = self.squares(points)
        volume = jnp.log(self.along) + (len(points) - 1) * jnp.log(self.across)
        return jnp.log(self.mass) - (along / self.along + across / self.across + volume) / 2


def _denoised(estimates: Array, noise: Array, count: int) -> Array:
    """Shrunk toward 0 as James and Stein do, but sparing entries that stand out on their own."""
    together = 1 - max(count - 2, 0) * noise / nonzero((estimates**2).sum())
    alone = 1 - 2 * math.log(max(count, 1)) * noise / nonzero(estimates**2)
    return estimates * jnp.clip(
        jnp.where(alone > 0.3, (1 + alone) / 2, 0), jnp.maximum(together, 0), 1
    )


def _fit_cluster(points: Array, shares: Array) -> _Cluster:
    mass, size = shares.sum(), len(points)
    weights, samples = shares / nonzero(mass), jnp.maximum(effective_size(shares), 1)
    mean = _denoised(matmul(points, weights), 1 / samples, size)
    along, across = (matmul(s, weights) for s in _Cluster(mass, mean, mass, mass).squares(points))
    across = across / (size - 1) if size > 1 else along
    # The smaller a cluster, the nearer it keeps to the nominal's variance, so none collapses.
    doubt = 1 / (1 + (samples / 5) ** 2)
    along, across = ((1 - doubt) * (1 + 1 / samples) * v + doubt for v in (along, across))
    return _Cluster(mass, mean, jnp.maximum(along, _NARROWEST), jnp.maximum(across, _NARROWEST))


def _cluster(points: Array, weights: Array) -> Array:
    """Responsibilities from weighted EM, with the number of clusters that AIC prefers."""
    counts = cluster_counts(len(points))
    distances = seed_distances(points, weights, counts[-1])

    def step(responsibilities: Array, _: None) -> tuple[Array, Array]:
        shares = responsibilities * weights[None, :]
        joint = jax.vmap(lambda share: _fit_cluster(points, share).log_joint(points))(shares)
        return jax.nn.softmax(joint, axis=0), matmul(logsumexp(joint, axis=0), weights)

    def run(count: Array) -> tuple[Array, Array]:
        responsibilities, likelihoods = lax.scan(step, nearest(distances, count), length=_EM_STEPS)
        parameters = (len(points) + 3) * count.astype(weights.dtype)
        return responsibilities, effective_size(weights) * likelihoods[-1] - parameters / 2

    responsibilities, merits = jax.vmap(run)(jnp.array(counts))
    return responsibilities[jnp.argmax(merits)]


def _component(points: Array, shares: Array, has_arrived: Array) -> tuple[Array, ...]:
    """A cluster's mass and mean, and the factors of its covariance and of its wide twin's."""
    cluster, size = _fit_cluster(points, shares), len(points)
    identity = jnp.eye(size, dtype=points.dtype)
    radial = jnp.outer(cluster.direction, cluster.direction)
    simple = cluster.along * radial + cluster.across * (identity - radial)
    offsets = points - cluster.mean[:, None]
    residual = matmul(offsets * (shares / nonzero(cluster.mass))[None, :], offsets.T) - simple
    samples = jnp.maximum(effective_size(shares), 1)
    # Noise is overstated by half, since a wrongly narrow direction costs more than a wide one.
    noise = 1.5 * jnp.maximum(cluster.across, cluster.along / size) ** 2 / samples
    detail = jnp.diag(_denoised(jnp.diagonal(residual), 2 * noise, size))
    detail += _denoised(residual * (1 - identity), noise, size * (size - 1))
    # Until the goal is reached, a component must be wide enough outward to climb.
    climb = jnp.where(
        has_arrived, 0, jnp.maximum(jnp.minimum(3 * cluster.across, 1) - cluster.along, 0)
    )
    variances, axes = lapack.eigh(simple + detail * samples / (samples + size) + climb * radial)

    def factor(least: Array | float) -> Array:
        return cholesky(matmul(axes * jnp.maximum(variances, least)[None, :], axes.T))

    return (
        cluster.mass,
        cluster.mean,
        factor(jnp.minimum(cluster.along, cluster.across) / 8),
        factor(1.0),
    )


def fit_safe_mixture(
    old: GaussianMixture, points: Array, weights: Array, has_arrived: Array, restlessness: Array
) -> GaussianMixture:
    """Points have the shape (d, n). `restlessness` widens the component that explores."""
    shares = _cluster(points, weights) * weights[None, :]
    masses, means, fitted, wide = jax.vmap(lambda s: _component(points, s, has_arrived))(shares)
    size, dtype = len(points), points.dtype
    reach = matmul(jnp.sum(points**2, axis=0), weights) + restlessness
    explorer = jnp.sqrt(jnp.maximum(reach / size, 1)) * jnp.eye(size, dtype=dtype)
    # While climbing, minor regions get more than their due: one may yet turn out to matter most.
    masses = jnp.where(masses > 1e-9, masses ** jnp.where(has_arrived, 0.8, 0.5), 0)
    masses /= nonzero(masses.sum())
    split = jnp.where(has_arrived, jnp.array(_SHARES_ARRIVED), jnp.array(_SHARES_CLIMBING))
    split = split.astype(dtype)
    normals = old.normals.replace(
        mean=jnp.concatenate([means, means, jnp.zeros((1, size), dtype)]),
        scale=jnp.concatenate([fitted, wide, explorer[None]]),
    )
    chances = jnp.concatenate([split[0] * masses, split[1] * masses, split[2][None]])
    return old.replace(weights=chances / chances.sum(), normals=normals)
