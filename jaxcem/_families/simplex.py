"""Shares that sum to 1."""

import math
from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, logsumexp

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree
from jaxcem._families.base import Chart, Family
from jaxcem._families.normal import Normal
from jaxcem._numerics import linalg, truncated
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.moments import weighted_moments

# Up to this size the chart's scale is a full factor, which keeps a Gaussian in the plane.
_MOST_DENSE = 100
# The trapezoid rule's nodes for the density, in widths of the integrand's peak.
_NODES, _NODE_GAP = np.arange(-14, 6.5, 0.5), 0.5


class Simplex(Family):
    """Vectors of `n` shares that are at least 0 and sum to 1, such as a portfolio's weights.

    A sample is a vector of normals, truncated at 0, over its sum. So the search can close in on a
    face or a corner. It starts centred and about as wide as the simplex, though not exactly flat.

    Examples:
        >>> goal = jnp.array([0.9, 0.3, -0.5])
        >>> fn = lambda x: jnp.sum((x - goal) ** 2)
        >>> result = jaxcem.minimize(fn, jaxcem.Simplex(3), key=jax.random.key(0), polish=True)
        >>> bool(jnp.allclose(result.x, jnp.array([0.8, 0.2, 0.0]), atol=1e-3))
        True
    """

    normal: Normal

    def __init__(self, n: int) -> None:
        n = checks.whole_number("n", n, 2)
        self._set(normal=Normal(np.full(n, 0.25 / n), 1.15 / n, lower=0.0))

    def rules(self) -> Iterator[checks.Rule]:
        return self.normal.rules()

    def sample(self, key: Array, n: int) -> Array:
        # Fits keep the means at or above 0.
        return self.from_chart(self.normal._sample(key, n, may_be_remote=False).T, None)

    def log_prob(self, samples: PyTree) -> Array:
        """The density of all the shares but one: that of the normals, summed along a ray."""
        x, mean, size = jnp.asarray(samples), self.normal.mean[:, None], self.dimension
        batch, x = x.shape[:-1], x.reshape(-1, size).T.astype(self.dtype)
        std = jnp.maximum(self.normal.std, jnp.finfo(self.dtype).tiny ** 0.5)[:, None]
        length = linalg.row_norms((x / std).T)[None]
        direction, centre = x / std / length, mean / std
        along = jnp.sum(direction * centre, axis=0, keepdims=True)
        terms = truncated.log_density(along * direction - centre) - jnp.log(std) - log_ndtr(centre)
        log_prob = terms.sum(axis=0) + _log_moment(size, along[0]) - size * jnp.log(length[0])
        slack = 10 * size * jnp.finfo(self.dtype).eps
        inside = (x >= 0).all(axis=0) & (abs(x.sum(axis=0) - 1) <= max(slack, 1e-5))
        return jnp.where(inside, log_prob, -jnp.inf).reshape(batch)

    def fit(self, samples: PyTree, weights: Array) -> Self:
        """By moments, since the normals behind the samples are not known."""
        mean, std = weighted_moments(samples.T, weights, self.mode(), self.spread())
        return self.replace(normal=self.normal._fit_moments(mean, _before_division(mean, std)))

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        return self.replace(normal=self.normal.blend(fit.normal, location, scale))

    def widened(self, previous: Self, share: Number) -> Self:
        std = jnp.hypot(self.normal.std, share * (self.mode() - previous.mode()))
        return self.replace(normal=self.normal.replace(std=std))

    def spread(self) -> Array:
        shares, std = self.mode(), self.normal.std
        return linalg.row_norms(jnp.stack([(1 - shares) * std, shares * linalg.row_norms(std)], 1))

    def mode(self) -> Array:
        """The normals' means after truncation, over their sum."""
        mean, std = self.normal.mean, self.normal.std
        depth = jnp.minimum(mean, 10 * std) / jnp.where(std > 0, std, 1)
        lift = jnp.exp(truncated.log_density(depth) - log_ndtr(depth))
        return self.from_chart((mean + std * jnp.where(depth < 10, lift, 0))[:, None], None)[0]

    def chart(self) -> Chart:
        shares, scale = self.mode(), self.normal.std
        if len(shares) <= _MOST_DENSE:
            in_plane = jnp.diag(scale) - shares[:, None] * scale[None, :]
            scale = linalg.cholesky_of_sum(in_plane, jnp.ones_like(shares))
        zeros = jnp.zeros_like(shares)
        return Chart(shares, scale, zeros, zeros + jnp.inf, zeros)

    def to_chart(self, samples: PyTree) -> Array:
        return jnp.asarray(samples).T.astype(self.dtype)

    def from_chart(self, points: Array, samples: PyTree) -> Array:
        total = points.sum(axis=0, keepdims=True)
        return jnp.where(total > 0, points / jnp.where(total > 0, total, 1), 1 / len(points)).T

    def with_chart(self, mean: Array, scale: Array) -> Self:
        mean = linalg.clip_rounding(mean, 0.0, jnp.inf)
        total = nonzero(mean.sum())
        mean, std = mean / total, linalg.std_of(scale) / total
        return self.replace(normal=self.normal.replace(mean=mean, std=_before_division(mean, std)))

    @property
    def dimension(self) -> int:
        return self.normal.dimension

    def _deviations(self) -> Array:
        return self.normal.std

    def _with_deviations(self, deviations: Array) -> Self:
        return self.replace(normal=self.normal._with_deviations(deviations))

    def _magnitudes(self) -> Array:
        # A share is lost in the sum's rounding long before its own.
        return jnp.ones_like(self.normal.std)

    def _chart_equalities(self, point: Array) -> Array:
        return point.sum(keepdims=True) - 1

    def _nearest_equivalent(self, points: Array, near: Array) -> Array:
        return points * near.sum(axis=0, keepdims=True)


def _before_division(mean: Array, std: Array) -> Array:
    """The normals' deviations that give the shares these. Dividing by the sum narrows them."""
    return std * jax.lax.rsqrt(jnp.maximum(1 - jax.lax.stop_gradient(mean), 0.1))


def _log_moment(power: int, centre: Array) -> Array:
    """log ∫ t^(power - 1) · exp(-(t - centre)² / 2) dt over t > 0, by quadrature in log t."""
    peak = (centre + jnp.hypot(centre, 2 * math.sqrt(power)))[None] / 2
    width = 1 / jnp.hypot(peak, math.sqrt(power))
    logs = width * _NODES.astype(centre.dtype)[:, None]
    terms = power * logs - (power / peak + peak * jnp.expm1(logs)) ** 2 / 2
    return logsumexp(terms, axis=0) + (power * jnp.log(peak) + jnp.log(_NODE_GAP * width))[0]
