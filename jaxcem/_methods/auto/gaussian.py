"""A Gaussian that learns its shape and size from ranked samples.

The update is the weighted fit about the previous mean, blended at the rates of CMA-ES (Hansen,
"The CMA Evolution Strategy: A Tutorial"). It is made in whitened coordinates z, where a sample is
mean + scale·z, so it needs one Cholesky factor and no eigenvectors.
"""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._numerics import lapack, linalg

# Above this dimension a diagonal start stays diagonal, and a step costs O(d) a sample.
MOST_CORRELATED = 100


def rank_weights(population: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights by rank of the better half, and of the worse half. Each sums to 1."""
    raw = math.log((population + 1) / 2) - np.log(np.arange(1, population + 1))
    better, worse = np.maximum(raw, 0), np.maximum(-raw, 0)
    return better / better.sum(), worse / worse.sum()


class _Rates(NamedTuple):
    """In the tutorial's symbols: c_1, c_mu, the sum of the negative weights, c_c, c_σ, c_σ/d_σ."""

    rank_one: Array
    rank_mu: Array
    repulsion: Array
    shape_path: Array
    size_path: Array
    size: Array


def _rates(d: int, mass: Array, diagonal: bool) -> _Rates:
    """`mass` is the effective number of samples in one iteration."""
    # A diagonal has fewer numbers to learn, and learns them faster (Ros and Hansen, 2008).
    speed = (d + 2) / 3 if diagonal else 1
    rank_one = speed * 2 / ((d + 1.3) ** 2 + mass)
    rank_mu = speed * 2 * (mass - 1.75 + 1 / mass) / ((d + 2) ** 2 + mass)
    rank_mu = jnp.minimum(rank_mu, 0.99 - rank_one)
    # The last term keeps the covariance positive definite.
    room = (1 - rank_one - rank_mu) / (rank_mu * (1 if diagonal else d))
    repulsion = jnp.minimum(1 + rank_one / rank_mu, room)
    shape_path = (4 + mass / d) / (d + 4 + 2 * mass / d)
    # In high dimensions the usual rate would take thousands of steps to mend a poor first size.
    haste = math.sqrt(max(d / MOST_CORRELATED, 1))
    size_path = (mass + 2) / (d / haste + mass + 5)
    damping = 1 + size_path + 2 * jnp.maximum(jnp.sqrt(jnp.maximum(mass - 1, 0) / (d + 1)) - 1, 0)
    return _Rates(rank_one, rank_mu, repulsion, shape_path, size_path, haste * size_path / damping)


class GaussianSearch(Frozen):
    """The Gaussian, its two evolution paths, and sums over the blocks of this iteration."""

    mean: Array
    # Standard deviations (d,), or a lower factor (d, d).
    scale: Array
    shape_path: Array
    size_path: Array
    rates: _Rates
    blocks: Array
    shift: Array
    shift_variance: Array
    reshaping: Array

    @classmethod
    def start(cls, mean: Array, scale: Array, population: int, blocks: Array) -> Self:
        if scale.ndim == 1 and len(scale) <= MOST_CORRELATED:
            scale = jnp.diag(scale)
        mass = blocks * float(1 / np.sum(rank_weights(population)[0] ** 2))
        rates = _rates(len(mean), mass, diagonal=scale.ndim == 1)
        zeros = jnp.zeros_like(mean)
        return cls(mean, scale, zeros, zeros, rates, blocks, zeros, 0 * blocks, 0 * scale)

    @property
    def std(self) -> Array:
        return self.scale if self.scale.ndim == 1 else linalg.row_norms(self.scale)

    def colour(self, z: Array) -> Array:
        """Points (d, n) from whitened ones."""
        if self.scale.ndim == 1:
            return self.mean[:, None] + self.scale[:, None] * z
        return self.mean[:, None] + linalg.matmul(self.scale, z)

    def whiten(self, points: Array) -> Array:
        """The inverse of `colour`, shortened so that no foreign point takes over the update."""
        offsets, d = points - self.mean[:, None], len(self.mean)
        if self.scale.ndim == 1:
            z = offsets / linalg.nonzero(self.scale)[:, None]
        else:
            z = linalg.whiten(self.scale, offsets)
        z = jnp.clip(jnp.nan_to_num(z), -1e15, 1e15)
        longest = math.sqrt(d) + 2 * d / (d + 2)
        return z * jnp.minimum(1, longest / linalg.nonzero(linalg.row_norms(z.T)))[None, :]

    def add_block(self, z: Array, better: Array, worse: Array) -> Self:
        """Take in one block: toward its better half, and narrower along its worse half."""
        better, worse = better / self.blocks, self.rates.repulsion * worse / self.blocks
        lengths = jnp.maximum(jnp.sum(z**2, axis=0), 1e-6)
        moment = self._second_moment(z, better - worse * len(z) / lengths)
        return self.replace(
            shift=self.shift + linalg.matmul(z, better),
            shift_variance=self.shift_variance + jnp.sum(better**2),
            reshaping=self.reshaping + moment - (better.sum() - worse.sum()) * self._identity(),
        )

    def step(self) -> Self:
        """End the iteration: move, reshape and resize."""
        rates, d = self.rates, len(self.mean)
        # Under random selection this is standard normal, and so are the paths that sum it.
        direction = self.shift / jnp.sqrt(linalg.nonzero(self.shift_variance))
        size_path = _extend(self.size_path, direction, rates.size_path)
        length = jnp.linalg.norm(size_path) / (math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d**2)))
        # While the size is catching up, long steps say nothing of the shape.
        steady = length < 1.4 + 2 / (d + 1)
        shape_path = _extend(self.shape_path, jnp.where(steady, direction, 0), rates.shape_path)

        along_path = self._second_moment(shape_path[:, None], jnp.ones_like(direction[:1]))
        change = rates.rank_mu * self.reshaping + rates.rank_one * (along_path - self._identity())
        if self.scale.ndim == 1:
            scale = self.scale * jnp.exp(jnp.minimum(change, 1) / 2)
        else:
            factor = lapack.cholesky(self._identity() + change)
            scale = linalg.matmul(
                self.scale, jnp.where(jnp.isnan(factor), self._identity(), factor)
            )
        return self.replace(
            mean=self.colour(self.shift[:, None])[:, 0],
            scale=scale * jnp.exp(jnp.clip(rates.size * (length - 1), -1, 1)),
            shape_path=shape_path,
            size_path=size_path,
            shift=jnp.zeros_like(self.shift),
            shift_variance=jnp.zeros_like(self.shift_variance),
            reshaping=jnp.zeros_like(self.reshaping),
        )

    def clamped(self, least: Any, most: Any) -> Self:
        """With each coordinate's standard deviation brought within limits, correlations kept."""
        std = self.std
        factor = jnp.where(std > 0, jnp.clip(std, least, most) / linalg.nonzero(std), 1)
        return self.replace(
            scale=self.scale * (factor if self.scale.ndim == 1 else factor[:, None])
        )

    def _second_moment(self, z: Array, weights: Array) -> Array:
        if self.scale.ndim == 1:
            return linalg.matmul(z**2, weights)
        return linalg.matmul(z * weights[None, :], z.T)

    def _identity(self) -> Any:
        return 1 if self.scale.ndim == 1 else jnp.eye(len(self.mean), dtype=self.mean.dtype)


def _extend(path: Array, direction: Array, rate: Array) -> Array:
    return (1 - rate) * path + jnp.sqrt(rate * (2 - rate)) * direction
