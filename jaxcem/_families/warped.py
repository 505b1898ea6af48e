"""Families that are a `Normal` vector under a change of variable."""

from typing import Self

import jax
from jax import Array

from jaxcem._core.frozen import Number, PyTree
from jaxcem._families.base import Chart, Family
from jaxcem._families.normal import Normal


class Warped(Family):
    """A subclass gives the change of variable as `to_chart` and `from_chart`, and `log_prob`."""

    normal: Normal

    def sample(self, key: Array, n: int) -> PyTree:
        # The mean starts within any bounds, and fits keep it there.
        return self.from_chart(self.normal._sample(key, n, may_be_remote=False).T, None)

    def fit(self, samples: PyTree, weights: Array) -> Self:
        return self.replace(normal=self.normal.fit(self.to_chart(samples).T, weights))

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        return self.replace(normal=self.normal.blend(fit.normal, location, scale))

    def widened(self, previous: Self, share: Number) -> Self:
        return self.replace(normal=self.normal.widened(previous.normal, share))

    def spread(self) -> Array:
        return self.normal.spread()

    def mode(self) -> PyTree:
        return jax.tree.map(lambda x: x[0], self.from_chart(self.normal.mode()[:, None], None))

    def chart(self) -> Chart:
        return self.normal.chart()

    def with_chart(self, mean: Array, scale: Array) -> Self:
        return self.replace(normal=self.normal.with_chart(mean, scale))

    def from_standard(self, z: Array) -> PyTree:
        return self.from_chart(self.normal.from_standard(z).T, None)

    def to_standard(self, samples: PyTree) -> Array:
        return self.normal.to_standard(self.to_chart(samples).T)

    def _deviations(self) -> Array:
        return self.normal.std

    def _with_deviations(self, deviations: Array) -> Self:
        return self.replace(normal=self.normal._with_deviations(deviations))

    @property
    def _has_bounds(self) -> bool:
        return self.normal._has_bounds
