"""Distributions over plans, whose leading axis is time."""

from collections.abc import Callable, Iterator
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree
from jaxcem._core.ravel import ravel, unravel
from jaxcem._families.base import Chart
from jaxcem._families.multivariate_normal import copula_terms
from jaxcem._families.normal import Normal
from jaxcem._numerics import linalg, streams
from jaxcem._numerics.interpolation import TimeShift


class ColoredNormal(Normal):
    """A `Normal` whose noise is correlated along the leading axis, with power 1 / frequency^beta.

    Each coordinate alone is exactly the `Normal`, bounds included; a Gaussian copula ties them
    together. The fit learns each coordinate's mean and deviation, and keeps the correlation.

    Args:
        beta: 0 is white noise, 1 pink, and 2 a random walk's. Larger values give smoother plans.

    Examples:
        >>> plan = jaxcem.ColoredNormal(jnp.zeros((30, 2)), 1.0, lower=-2.0, upper=2.0, beta=2.0)
    """

    beta: Number = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if any(leaf.ndim == 0 for leaf in jax.tree.leaves(self.mean)):
            raise ValueError("mean must have a leading time axis, got a single number")
        self._set(beta=jnp.asarray(self.beta, self.dtype))

    def rules(self) -> Iterator[checks.Rule]:
        yield from super().rules()
        yield checks.between("beta", self.beta, 0, 8)

    def sample(self, key: Array, n: int) -> PyTree:
        z = self._along_time(linalg.matmul, streams.normal(key, (self.dimension, n), self.dtype))
        return self._at_scores(z)

    def from_standard(self, z: Array) -> PyTree:
        return super().from_standard(self._along_time(linalg.matmul, z))

    def to_standard(self, samples: PyTree) -> Array:
        return self._along_time(linalg.whiten, super().to_standard(samples))

    def log_prob(self, samples: PyTree) -> Array:
        marginals = super().log_prob(samples)
        z = super().to_standard(samples)
        return marginals + self._along_time(copula_terms, z).sum(axis=0).reshape(marginals.shape)

    def chart(self) -> Chart:
        chart = super().chart()
        correlation = self._along_time(linalg.matmul, jnp.eye(self.dimension, dtype=self.dtype))
        return chart.replace(scale=chart.scale[:, None] * correlation)

    def _shifted_by(self, start: Self, later: TimeShift) -> Self:
        return start.replace(mean=jax.tree.map(later, self.mean, start.mean))

    def _along_time(self, apply: Callable[[Array, Array], Array], points: Array) -> Array:
        """`apply(factor, series)` on each leaf's series, a column each, of points (d, n)."""

        def on_leaf(leaf: Array) -> Array:
            series = jnp.moveaxis(leaf, 0, -1)
            done = apply(self._factor(len(series)), series.reshape(len(series), -1))
            return jnp.moveaxis(done.reshape(series.shape), -1, 0)

        return ravel(jax.tree.map(on_leaf, unravel(points, self.mean, self.dtype)), self.mean)

    def _factor(self, horizon: int) -> Array:
        """The Cholesky factor of the correlations over time."""
        # Cosines, unlike a Fourier series, do not tie the end of the plan to its beginning.
        steps = jnp.arange(horizon, dtype=self.dtype)
        waves = jnp.cos(jnp.pi / horizon * (steps[:, None] + 0.5) * steps[None, :])
        power = jnp.where(steps == 0, 0.5, 1) * jnp.maximum(steps, 1) ** -self.beta
        factor = linalg.cholesky_of_sum(waves, power)
        return factor / linalg.row_norms(factor)[:, None]
