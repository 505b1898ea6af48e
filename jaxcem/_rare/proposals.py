"""Distributions to sample from in place of the nominal one."""

import abc
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.ravel import choose
from jaxcem._families.base import Family
from jaxcem._families.mixture import GaussianMixture
from jaxcem._numerics import streams, truncated
from jaxcem._numerics.streams import Stream


class Proposal(Frozen, abc.ABC):
    """Draws are made in a space of the proposal's choice, and decoded into inputs."""

    nominal: Family

    @abc.abstractmethod
    def draw(self, key: Array, n: int) -> PyTree: ...

    @abc.abstractmethod
    def log_ratio(self, draws: PyTree) -> Array:
        """log(nominal density / proposal density)."""

    def decode(self, draws: PyTree) -> PyTree:
        return draws

    def sample(self, key: Array, n: int) -> PyTree:
        """Draw n inputs, stacked along a leading axis."""
        return self.decode(self.draw(key, n))

    @abc.abstractmethod
    def log_prob(self, samples: PyTree) -> Array:
        """The log density of each input."""


class Tilted(Proposal):
    """Another distribution over the inputs; optionally the nominal for a `defensive` share."""

    other: Family | Proposal
    defensive: Array | None = None

    def draw(self, key: Array, n: int) -> PyTree:
        if self.defensive is None:
            return self.other.sample(key, n)
        coins = streams.uniform(streams.subkey(key, Stream.CHOICES), (1, n), self.defensive.dtype)[
            0
        ]
        nominal = self.nominal.sample(streams.subkey(key, Stream.INITIAL_SAMPLE), n)
        return choose(
            coins < self.defensive,
            nominal,
            self.other.sample(streams.subkey(key, Stream.CURRENT_SAMPLE), n),
        )

    def log_prob(self, samples: PyTree) -> Array:
        other = self.other.log_prob(samples)
        if self.defensive is None:
            return other
        nominal = jnp.log(self.defensive) + self.nominal.log_prob(samples)
        return jnp.logaddexp(nominal, jnp.log1p(-self.defensive) + other)

    def log_ratio(self, draws: PyTree) -> Array:
        nominal = self.nominal.log_prob(draws)
        return jnp.where(nominal > -jnp.inf, nominal - self.log_prob(draws), -jnp.inf)


class StandardMixture(Proposal):
    """A Gaussian mixture in the space where the nominal is standard normal."""

    mixture: GaussianMixture

    @classmethod
    def like_nominal(cls, nominal: Family, components: int) -> Self:
        size, dtype = nominal.dimension, nominal.dtype
        one = GaussianMixture([1.0], jnp.zeros((1, 1), dtype), 1.0)
        normals = one.normals.replace(
            mean=jnp.zeros((components, size), dtype),
            scale=jnp.tile(jnp.eye(size, dtype=dtype)[None], (components, 1, 1)),
        )
        weights = jnp.zeros(components, dtype).at[0].set(1)
        return cls(nominal, one.replace(weights=weights, normals=normals))

    def draw(self, key: Array, n: int) -> Array:
        return self.mixture.sample(key, n)

    def log_ratio(self, draws: Array) -> Array:
        return truncated.log_density(draws.T).sum(axis=0) - self.mixture.log_prob(draws)

    def decode(self, draws: Array) -> PyTree:
        return self.nominal.from_standard(draws.T)

    def log_prob(self, samples: PyTree) -> Array:
        nominal = self.nominal.log_prob(samples)
        ratio = self.log_ratio(self.nominal.to_standard(samples).T).reshape(nominal.shape)
        return jnp.where(nominal > -jnp.inf, nominal - ratio, -jnp.inf)
