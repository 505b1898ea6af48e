"""A mixture of multivariate normals, fitted by weighted EM."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree
from jaxcem._core.lanes import select, varying_like
from jaxcem._core.ravel import flat, ravel, size_of, unravel, working_dtype
from jaxcem._families.base import Family, mix
from jaxcem._families.multivariate_normal import MultivariateNormal, scale_from_covariance
from jaxcem._families.parameters import as_array, as_floats, to_jax
from jaxcem._numerics import linalg, streams
from jaxcem._numerics.moments import deviations
from jaxcem._numerics.weights import choose_by_inversion, softmax

_EM_STEPS = 10


class GaussianMixture(Family):
    """K multivariate normals, of which each sample picks one.

    Args:
        weights: The K chances; they are normalised.
        means: An array, or a pytree of arrays, with a leading axis of K.
        covs: Covariances of the shape (K, d, d); variances (K, d) or (K,); or one variance.

    Examples:
        >>> search = jaxcem.GaussianMixture([1, 1], [[-3.0, 0.0], [3.0, 0.0]], 1.0)
        >>> search.covs.shape
        (2, 2, 2)
    """

    weights: Array
    # Every leaf has a leading axis of K.
    normals: MultivariateNormal

    def __init__(self, weights: Any, means: PyTree, covs: Any) -> None:
        means, covs = as_floats("means", means), as_array("covs", covs)
        weights = as_array("weights", weights).astype(dtype := working_dtype(means))
        leading = {leaf.shape[:1] for leaf in jax.tree.leaves(means)}
        leading.add(covs.shape[:1] or weights.shape)
        if weights.ndim != 1 or leading != {weights.shape}:
            raise ValueError(
                f"means and covs must have a leading axis as long as the vector of weights, "
                f"got weights of the shape {weights.shape} and leading axes {sorted(leading)}"
            )
        size = size_of(means) // len(weights)
        each = covs if covs.ndim else [covs] * len(weights)
        scales = jnp.stack([scale_from_covariance("covs", cov, size, dtype) for cov in each])
        normals = MultivariateNormal(0.0, 1.0).replace(mean=means, scale=scales)
        self._set(weights=weights, normals=normals)
        self.__post_init__()
        self._set(weights=jnp.asarray(weights / abs(weights).sum()), normals=to_jax(normals))

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.at_least("weights", self.weights, 0)
        yield checks.positive("the sum of weights", self.weights.sum())
        yield from self.normals.rules()

    @property
    def means(self) -> PyTree:
        """The components' means, with a leading axis of K."""
        return self.normals.mean

    @property
    def covs(self) -> Array:
        """The components' covariances, of the shape (K, d, d)."""
        return self.normals.cov

    @property
    def components(self) -> int:
        return len(self.weights)

    def sample(self, key: Array, n: int) -> PyTree:
        u = streams.uniform(streams.subkey(key, streams.Stream.CHOICES), (1, n), self.dtype)
        chosen = choose_by_inversion(self.weights[:, None], u, axis=0)
        each = jax.vmap(lambda normal: ravel(normal.sample(key, n), normal.mean))(self.normals)
        return unravel(jnp.take_along_axis(each, chosen[None, None], axis=0)[0], self.mode())

    def log_prob(self, samples: PyTree) -> Array:
        return logsumexp(self._log_joint(samples), axis=0)

    def fit(self, samples: PyTree, weights: Array) -> Self:
        """Ten steps of EM from the current components."""

        def step(_: int, mixture: Self) -> Self:
            return mixture._maximized(samples, weights, softmax(mixture._log_joint(samples)))

        return lax.fori_loop(0, _EM_STEPS, step, varying_like(self, samples, weights))

    def fit_components(self, samples: PyTree, weights: Array, count: Array) -> Self:
        points = ravel(samples, self.mode())
        _, offsets = deviations(points, weights, flat(self.mode()))
        unit = linalg.nonzero(linalg.row_norms(offsets * jnp.sqrt(weights)[None, :]))
        distances = seed_distances(offsets / unit[:, None], weights, self.components)
        return self._maximized(samples, weights, nearest(distances, count)).fit(samples, weights)

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        normals = jax.vmap(lambda a, b: a.blend(b, location, scale))(self.normals, fit.normals)
        return self.replace(weights=mix(self.weights, fit.weights, location), normals=normals)

    def widened(self, previous: Self, share: Number) -> Self:
        widen = jax.vmap(lambda new, old: new.widened(old, share))
        return self.replace(normals=widen(self.normals, previous.normals))

    def spread(self) -> Array:
        """In each coordinate, the largest spread among the components that still have weight."""
        spreads = jax.vmap(MultivariateNormal.spread)(self.normals)
        return jnp.where(self.weights[:, None] > 1e-6, spreads, 0).max(axis=0)

    def mode(self) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[jnp.argmax(self.weights)], self.means)

    def _log_joint(self, samples: PyTree) -> Array:
        log_joint = jax.vmap(lambda weight, normal: jnp.log(weight) + normal.log_prob(samples))
        return log_joint(self.weights, self.normals)

    def _maximized(self, samples: PyTree, weights: Array, responsibilities: Array) -> Self:
        shares = jnp.where(weights[None, :] > 0, responsibilities * weights[None, :], 0)
        masses = shares.sum(axis=1)

        def refit(normal: MultivariateNormal, share: Array, mass: Array) -> MultivariateNormal:
            return select(mass > 1e-12, normal.fit(samples, share / linalg.nonzero(mass)), normal)

        normals = jax.vmap(refit)(self.normals, shares, masses)
        return self.replace(weights=jnp.where(masses > 1e-12, masses, 0), normals=normals)


def seed_distances(points: Array, weights: Array, seeds: int) -> Array:
    """Squared distances (seeds, n) to seeds chosen as heavy points far from the seeds before."""

    def add_seed(gaps: Array, _: None) -> tuple[Array, Array]:
        seed = points[:, jnp.argmax(jnp.sqrt(weights) * gaps)]
        distances = jnp.square(points - seed[:, None]).sum(axis=0)
        return jnp.minimum(gaps, distances), distances

    far = varying_like(jnp.full_like(weights, 1e30), points)
    return lax.scan(add_seed, far, length=seeds)[1]


def nearest(distances: Array, count: Array) -> Array:
    """Responsibilities that give each point to the nearest of the first `count` seeds."""
    allowed = jnp.arange(len(distances), dtype=count.dtype)[:, None] < count
    choice = jnp.argmin(jnp.where(allowed, distances, jnp.inf), axis=0)
    return jax.nn.one_hot(choice, len(distances), dtype=distances.dtype, axis=0)
