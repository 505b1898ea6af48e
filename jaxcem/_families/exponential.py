"""Independent exponential variables."""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import PyTree
from jaxcem._core.ravel import column, flat, ravel, unravel
from jaxcem._families.base import Chart, Family
from jaxcem._families.parameters import as_floats, to_jax
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._numerics.truncated import hazard_of_score, score_of_hazard


class Exponential(Family):
    """Independent exponential variables with the given means: an array or a pytree.

    An exponential is as wide as its mean, so `CE` and `MRAS` cannot narrow it round a positive
    optimum. `Auto` can, as it searches the logarithms.

    Examples:
        >>> samples = jaxcem.Exponential(3.0).sample(jax.random.key(0), 10_000)
        >>> round(float(samples.mean()))
        3
    """

    mean: PyTree

    def __post_init__(self) -> None:
        self._set(mean=as_floats("mean", self.mean))
        super().__post_init__()
        self._set(mean=to_jax(self.mean))

    def rules(self) -> Iterator[checks.Rule]:
        return (checks.positive("mean", leaf) for leaf in jax.tree.leaves(self.mean))

    def sample(self, key: Array, n: int) -> PyTree:
        mean = flat(self.mean)[:, None]
        u = streams.uniform(key, (len(mean), n), self.dtype)
        return unravel(-mean * jnp.log(u), self.mean)

    def from_standard(self, z: Array) -> PyTree:
        return unravel(flat(self.mean)[:, None] * hazard_of_score(z), self.mean)

    def to_standard(self, samples: PyTree) -> Array:
        return score_of_hazard(ravel(samples, self.mean) / flat(self.mean)[:, None])

    def log_prob(self, samples: PyTree) -> Array:
        points = ravel(samples, self.mean)
        mean = column(flat(self.mean), points)
        return jnp.where(points >= 0, -points / mean - jnp.log(mean), -jnp.inf).sum(axis=0)

    def fit(self, samples: PyTree, weights: Array) -> Self:
        return self._with(matmul(ravel(samples, self.mean), weights))

    def spread(self) -> Array:
        return flat(self.mean)

    def mode(self) -> PyTree:
        """The mean: the true mode is 0 whatever has been learnt."""
        return self.mean

    def chart(self) -> Chart:
        centre = jnp.log(flat(self.mean))
        limit = jnp.full_like(centre, 0.9 * jnp.log(jnp.finfo(self.dtype).max))
        return Chart(centre, jnp.ones_like(centre), -limit, limit, jnp.zeros_like(centre))

    def to_chart(self, samples: PyTree) -> Array:
        return jnp.log(nonzero(ravel(samples, self.mean)))

    def from_chart(self, points: Array, samples: PyTree) -> PyTree:
        return unravel(jnp.exp(points), self.mean)

    def with_chart(self, mean: Array, scale: Array) -> Self:
        return self._with(jnp.exp(mean))

    def _with(self, mean: Array) -> Self:
        return self.replace(mean=unravel(nonzero(mean), self.mean))
