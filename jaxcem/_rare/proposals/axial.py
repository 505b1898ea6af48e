"""A mixture of normals that each have one variance along their mean, and another across it."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from jaxcem._core.frozen import Frozen
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._numerics.weights import choose_by_inversion


def directions_of(means: Array) -> Array:
    """Unit vectors along the last axis. A mean of 0 gets the diagonal."""
    lengths = jnp.linalg.norm(means, axis=-1, keepdims=True)
    return jnp.where(lengths > 1e-6, means / nonzero(lengths), 1 / math.sqrt(means.shape[-1]))


class AxialMixture(Frozen):
    """Samples are rows, and cost O(d) for each component."""

    weights: Array
    means: Array
    along: Array
    across: Array

    def sample(self, key: Array, n: int) -> Array:
        u = streams.uniform(streams.subkey(key, streams.Stream.CHOICES), (1, n), self.means.dtype)
        chosen = choose_by_inversion(self.weights[:, None], u, axis=0)
        z = streams.normal(key, (n, self.means.shape[1]), self.means.dtype)
        axes = directions_of(self.means)[chosen]
        along, across = (jnp.sqrt(v)[chosen, None] for v in (self.along, self.across))
        lengthwise = axes * (axes * z).sum(axis=1, keepdims=True)
        return self.means[chosen] + across * z + (along - across) * lengthwise

    def log_prob(self, points: Array) -> Array:
        return logsumexp(self.log_joint(points), axis=0)

    def log_joint(self, points: Array) -> Array:
        """A row for each component."""
        size, (along, across) = points.shape[1], self.squares(points)
        volume = (
            size * math.log(2 * math.pi) + jnp.log(self.along) + (size - 1) * jnp.log(self.across)
        )
        distances = along / self.along[:, None] + across / self.across[:, None]
        return (jnp.log(self.weights) - volume / 2)[:, None] - distances / 2

    def squares(self, points: Array) -> tuple[Array, Array]:
        """Each point's squared distance from each mean, along it and across it."""
        reaches = matmul(directions_of(self.means), points.T)
        along = (reaches - jnp.linalg.norm(self.means, axis=1, keepdims=True)) ** 2
        return along, jnp.maximum((points**2).sum(axis=1)[None] - reaches**2, 0)
