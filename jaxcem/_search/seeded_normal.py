"""A Normal's population, held as a key, and its fit."""

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import PyTree
from jaxcem._core.ravel import ravel, size_of
from jaxcem._families.base import Family
from jaxcem._families.normal import Normal
from jaxcem._methods.parts.seeded import SeededSample
from jaxcem._numerics.fusion import computed_once
from jaxcem._numerics.linalg import matmul, nonzero, safe_sqrt


class SeededNormal(SeededSample):
    """The same candidates as `family.sample(key, size)`."""

    family: Normal
    # For a method that clips: the same with its bounds.
    bounded: Family | None = None

    def rows(self, index: Array) -> PyTree:
        samples = self.family._sample(self.key, len(index), may_be_remote=True, chosen=index)
        samples = samples if self.bounded is None else self.bounded._clipped(samples)
        return computed_once(samples, self.key)

    @property
    def noise_bytes(self) -> int:
        return size_of(self.family.mean) * self.family.dtype.itemsize

    def fit(self, weights: Array) -> Normal:
        family, unit = self.family, nonzero(self.family.spread())[:, None]
        # Measured from the heaviest candidate, the mean is too small to cancel the variance.
        origin = ravel(self.rows(jnp.argmax(weights)[None]), family.mean)

        def sums(draws: Array, weights: Array) -> tuple[Array, Array]:
            offsets = (ravel(self.rows(draws), family.mean) - origin) * (1 / unit)
            return matmul(offsets, weights), matmul(offsets**2, weights)

        first, second = self._summed(sums, weights, is_sparse=True)
        unit, origin = unit[:, 0], origin[:, 0]
        return family._fit_moments(origin + unit * first, unit * safe_sqrt(second - first**2))
