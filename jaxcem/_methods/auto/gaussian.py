"""The update of CMA-ES. Numbers are equations of Hansen (2016), "The CMA Evolution Strategy: A
Tutorial", appendix A.

It is made in whitened coordinates z, so it needs one Cholesky factor and no eigenvectors. The step
size σ is part of the scale. An iteration may span several blocks, which are ranked apart.
"""

import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._methods.auto.scales import MOST_CORRELATED, Scale, extended
from jaxcem._numerics import linalg

# Under the worst noise the shape learns this much more slowly, or it would drift at random.
_NOISY_SLOWING = 0.7


def rank_weights(population: int) -> tuple[np.ndarray, np.ndarray]:
    """(49): the weights by rank of the better half, and of the worse half. Each sums to 1."""
    raw = math.log((population + 1) / 2) - np.log(np.arange(1, population + 1))
    better, worse = np.maximum(raw, 0), np.maximum(-raw, 0)
    return better / better.sum(), worse / worse.sum()


def effective_mass(population: int) -> float:
    """μ_eff of one block."""
    return float(1 / np.sum(rank_weights(population)[0] ** 2))


def _speedup(n: Array) -> Array:
    """In high dimensions the usual rate would take thousands of steps to mend a poor first size."""
    return jnp.sqrt(jnp.maximum(n / MOST_CORRELATED, 1))


class Rates(Frozen):
    """The learning rates, from the tutorial's Table 1."""

    c_1: Array
    c_mu: Array
    # The sum of the negative weights.
    repulsion: Array
    c_c: Array
    c_sigma: Array
    # c_σ / d_σ.
    size_rate: Array

    @classmethod
    def of(cls, n: Array, mu_eff: Array, diagonal: bool) -> Self:
        # A diagonal has fewer numbers to learn, and learns them faster (Ros and Hansen, 2008).
        speed = (n + 2) / 3 if diagonal else 1
        c_1 = speed * 2 / ((n + 1.3) ** 2 + mu_eff)  # (57)
        c_mu = speed * 2 * (mu_eff - 1.75 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff)  # (58)
        c_mu = jnp.minimum(c_mu, 0.99 - c_1)
        positive_definite = (1 - c_1 - c_mu) / (c_mu * (1 if diagonal else n))  # (52)
        repulsion = jnp.minimum(1 + c_1 / c_mu, positive_definite)  # (50), (53)
        c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)  # (56)
        speedup = _speedup(n)
        c_sigma = (mu_eff + 2) / (n / speedup + mu_eff + 5)  # (55)
        excess = jnp.sqrt(jnp.maximum(mu_eff - 1, 0) / (n + 1)) - 1
        d_sigma = 1 + c_sigma + 2 * jnp.maximum(excess, 0)  # (55)
        return cls(c_1, c_mu, repulsion, c_c, c_sigma, speedup * c_sigma / d_sigma)


class Gaussian(Frozen):
    """The distribution, its two evolution paths, and sums over the blocks of this iteration."""

    mean: Array
    scale: Scale
    # 1 for a coordinate that can move and 0 for one that is held, which no formula counts.
    free: Array
    p_c: Array
    p_sigma: Array
    rates: Rates
    blocks: Array
    # Σ w z, Σ w², and Σ w (z zᵀ - I).
    shift: Array
    shift_variance: Array
    rank_mu: Array

    @classmethod
    def start(cls, mean: Array, scale: Scale, free: Array, population: int, blocks: Array) -> Self:
        free, zeros = free.astype(mean.dtype), jnp.zeros_like(mean)
        n = jnp.maximum(free.sum(), 1)
        rates = Rates.of(n, blocks * effective_mass(population), scale.is_diagonal)
        sums = zeros, jnp.zeros_like(blocks), jnp.zeros_like(scale.array)
        return cls(mean, scale, free, zeros, zeros, rates, blocks, *sums)

    @property
    def dimension(self) -> Array:
        return jnp.maximum(self.free.sum(), 1)

    @property
    def _identity(self) -> Array:
        """The moment of a standard normal in the free coordinates."""
        return self.free if self.scale.is_diagonal else jnp.diag(self.free)

    def colour(self, z: Array) -> Array:
        """(39), (40): points (d, n) from whitened ones."""
        return self.mean[:, None] + self.scale.colour(z)

    def whiten(self, points: Array) -> Array:
        """The inverse of `colour`, shortened so that no foreign point takes over the update."""
        z, excess = self._whitened(points)
        return z / jnp.maximum(excess, 1)[None, :]

    def is_remote(self, points: Array) -> Array:
        """Which points `whiten` shortens."""
        return self._whitened(points)[1] > 1

    def _whitened(self, points: Array) -> tuple[Array, Array]:
        """Each z, and its length over the limit for injected points in Hansen (2011)."""
        z, n = self.scale.whiten(points - self.mean[:, None]), self.dimension
        z = jnp.clip(jnp.nan_to_num(z), -1e15, 1e15) * self.free[:, None]
        return z, linalg.row_norms(z.T) / (jnp.sqrt(n) + 2 * n / (n + 2))

    def add_block(self, z: Array, pull: Array, better: Array, worse: Array) -> Self:
        """Take in one block: `pull` weights it for the mean, and the others for the covariance."""
        pull /= self.blocks
        better, worse = better / self.blocks, self.rates.repulsion * worse / self.blocks
        lengths = jnp.maximum(jnp.sum(z**2, axis=0), 1e-6)
        moment = self.scale.moment(z, better - worse * self.dimension / lengths)  # (46)
        expected = (better.sum() - worse.sum()) * self._identity
        return self.replace(
            shift=self.shift + linalg.matmul(z, pull),  # (41)
            shift_variance=self.shift_variance + jnp.sum(pull**2),
            rank_mu=self.rank_mu + moment - expected,
        )

    def step(self, noise: Array | None) -> Self:
        """End the iteration: move, reshape and resize. `noise` is its severity, from 0 to 1."""
        rates, n = self.rates, self.dimension
        mean = self.colour(self.shift[:, None])[:, 0]  # (42)

        # Under random selection this is standard normal, and so are the paths that sum it.
        direction = self.shift / jnp.sqrt(linalg.nonzero(self.shift_variance))
        p_sigma = extended(self.p_sigma, direction, rates.c_sigma)  # (43)
        length = jnp.linalg.norm(p_sigma) / (jnp.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2)))
        widening = rates.size_rate * (length - 1)  # (44)
        if len(mean) > MOST_CORRELATED:
            # The length lags, so the faster rate would overshoot without a term for its trend.
            trend = (jnp.linalg.norm(p_sigma) - jnp.linalg.norm(self.p_sigma)) / jnp.sqrt(n)
            widening += (_speedup(n) - 1) / 2 * trend
        growth = jnp.exp(jnp.clip(widening, -1, 1))

        # While the size is catching up, long steps say nothing of the shape.
        h_sigma = length < 1.4 + 2 / (n + 1)
        step = jnp.where(h_sigma, direction, 0)
        p_c = extended(self.p_c, step, rates.c_c)  # (45)
        rank_one = self.scale.moment(p_c[:, None], jnp.ones_like(p_c[:1]))
        rank_one -= self._identity
        change = rates.c_1 * rank_one + rates.c_mu * self.rank_mu  # (47)
        change = change if noise is None else change * (1 - _NOISY_SLOWING * noise)
        scale = self.scale.reshaped(change, step, 1 / jnp.maximum(self.shift_variance, 1e-6), n)

        return self.replace(
            mean=mean,
            scale=scale.stretched(growth),
            p_c=p_c,
            p_sigma=p_sigma,
            shift=jnp.zeros_like(self.shift),
            shift_variance=jnp.zeros_like(self.shift_variance),
            rank_mu=jnp.zeros_like(self.rank_mu),
        )

    def log_width(self) -> Array:
        """The logarithm of the geometric mean deviation."""
        diagonal = self.scale.array if self.scale.is_diagonal else jnp.diagonal(self.scale.array)
        return jnp.sum(self.free * jnp.log(linalg.nonzero(diagonal))) / self.dimension

    def resized(self, population: int, blocks: Array, factor: Array) -> Self:
        """Between iterations: for another number of blocks, and with the scale times `factor`."""
        mu_eff = blocks * effective_mass(population)
        rates = Rates.of(self.dimension, mu_eff, self.scale.is_diagonal)
        return self.replace(scale=self.scale.stretched(factor), rates=rates, blocks=blocks)

    def clamped(self, least: Any, most: Any) -> Self:
        """With each coordinate's standard deviation brought within limits, correlations kept."""
        std = self.scale.std
        factors = jnp.where(std > 0, jnp.clip(std, least, most) / linalg.nonzero(std), 1)
        return self.replace(scale=self.scale.stretched(factors))
