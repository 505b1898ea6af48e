"""The objective round one candidate, as a smooth function of its continuous variables."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._families.base import Family
from jaxcem._run.objective.objective import Objective


class Landscape(Frozen):
    """Points are vectors in the chart of the start. Discrete variables stay as they are in `x`."""

    objective: Objective
    start: Family
    x: PyTree

    @property
    def origin(self) -> Array:
        return self.start.to_chart(self._alone)[:, 0]

    @property
    def bounds(self) -> tuple[Array, Array]:
        chart = self.start.chart()
        return chart.lower, chart.upper

    @property
    def unit(self) -> Array:
        """The start's width in each coordinate, and 0 where there is no moving smoothly."""
        chart = self.start.chart()
        return jax.lax.stop_gradient(jnp.where(chart.floor > 0, 0, chart.std))

    def candidate(self, point: Array) -> PyTree:
        return jax.tree.map(lambda x: x[0], self.start.from_chart(point[:, None], self._alone))

    def __call__(self, point: Array) -> Array:
        return self.objective(self.candidate(point))

    def gradient(self, point: Array) -> Array:
        return jax.grad(self.__call__)(point)

    def pressing(self, point: Array, gradient: Array, reach: Array | float) -> tuple[Array, Array]:
        """Which coordinates are being pushed at a lower and at an upper bound within reach."""
        lower, upper = self.bounds
        return (gradient > 0) & (point - lower <= reach), (gradient < 0) & (upper - point <= reach)

    @property
    def _alone(self) -> PyTree:
        return jax.tree.map(lambda x: x[None], self.x)
