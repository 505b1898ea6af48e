"""A proposal for events that need a few extreme inputs, such as "any 3 of 20".

Such an event has too many design points to list, but they are made of the same few pieces. Each
component here makes one input, its anchor, extreme, and each other input with the chance that
failures show it extreme beside that anchor. So a group of parts that fail together is learnt as a
group, and inputs that are alike share what is learnt. Points are rows in the latent space.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp, ndtr, ndtri, xlogy

from jaxcem._core.frozen import Frozen, static
from jaxcem._numerics import streams, truncated
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._numerics.weights import as_shares, effective_size
from jaxcem._rare.latent import LatentSpace
from jaxcem._rare.proposals.mixture_fit import denoised

# With fewer inputs a Gaussian mixture finds every mode. With more, a sample's O(d²) is too slow.
_FEWEST_INPUTS, _MOST_INPUTS = 5, 256
_THRESHOLDS_TRIED = 16
# The threshold lies this far inside the fitted one, since few samples show where failure begins.
_MARGIN = 0.15
# Before the goal and at it: the least overshoot, and the least mean count of unrelated extremes.
_LEAST_OVERSHOOT, _LEAST_STRAYS = (0.9, 0.3), (0.5, 0.1)
_MOST_CHANCE = 0.98


class Extremes(Frozen):
    """A continuous input is extreme beyond ±edge, by an exponential overshoot.

    A discrete input is extreme above its edge, where it keeps the nominal's proportions.
    """

    # By anchor, and then by anchor and input.
    shares: Array
    chances: Array
    # By input. A continuous one is extreme on the upper side with the chance `upward`.
    edges: Array
    upward: Array
    overshoot: Array
    is_discrete: tuple[bool, ...] = static()

    @staticmethod
    def suits(space: LatentSpace) -> bool:
        return _FEWEST_INPUTS <= space.dimension <= _MOST_INPUTS

    @classmethod
    def exploring(cls, space: LatentSpace) -> Self:
        """Before anything is learnt."""
        size, is_discrete = space.dimension, space.is_discrete
        ones = jnp.ones(size, space.dtype)
        chances = jnp.where(np.eye(size, dtype=bool), _MOST_CHANCE, ones[None] / size)
        edges = jnp.where(is_discrete, space.likeliest_edges(), 2)
        chances = jnp.where(edges[None] < jnp.inf, chances, 0)
        return cls(ones / size, chances, edges, ones / 2, ones[0], tuple(is_discrete.tolist()))

    def draw(self, key: Array, n: int) -> Array:
        size, dtype, totals = len(self.edges), self.edges.dtype, jnp.cumsum(self.shares)
        uniforms = streams.uniform(key, (2 * size + 1, n), dtype).T
        coins, u, picks = jnp.split(uniforms, [size, 2 * size], axis=1)
        chances = self.chances[jnp.sum(picks * totals[-1] > totals[None], axis=1)]
        is_extreme, edges, tails = coins < chances, self.edges[None], ndtr(-self.edges)[None]
        below = jnp.where(self._is_discrete, 0, tails)
        ranks = jnp.where(is_extreme, u * tails, below + u * (1 - tails - below))
        z = ndtri(jnp.minimum(ranks, 1 - jnp.finfo(dtype).eps))
        # The coin that made an input extreme is still uniform below its chance, and picks the side.
        sides = jnp.where(coins < chances * self.upward[None], 1, -1).astype(dtype)
        beyond = sides * (edges - self.overshoot * jnp.log(u))
        # A little past the edge, so that rounding leaves it in the cell.
        beyond = jnp.where(self._is_discrete, jnp.maximum(-z, edges + 1e-4), beyond)
        return jnp.where(is_extreme, beyond, z)

    def log_density_ratio(self, points: Array) -> Array:
        """log(this density / the standard normal's)."""
        is_extreme, natural = self._is_extreme(points), self._natural_chances
        sides = jnp.where(points > 0, self.upward[None], 1 - self.upward[None]) / self.overshoot
        own = jnp.log(sides) - (abs(points) - self.edges[None]) / self.overshoot
        own -= truncated.log_density(points)
        own = jnp.where(self._is_discrete, -jnp.log(natural)[None], own)
        shared = jnp.where(is_extreme, own, -jnp.log1p(-natural)[None]).sum(axis=1)
        log_usual = jnp.log1p(-self.chances)
        odds = jnp.log(nonzero(self.chances)) - log_usual
        constants = jnp.log(self.shares) + log_usual.sum(axis=1)
        terms = matmul(is_extreme.astype(odds.dtype), odds.T) + constants[None]
        return shared + logsumexp(terms, axis=1)

    def explain(self, points: Array) -> Array:
        """Which failures are extreme in an input and on a side where the fit has seen extremes."""
        sides = jnp.where(points > 0, self.upward[None], 1 - self.upward[None])
        is_known = (self._is_discrete | (sides > 0.1)) & (self.shares * len(self.edges) > 0.4)[None]
        return (self._is_extreme(points) & is_known).any(axis=1)

    def fitted(self, points: Array, weights: Array, has_arrived: Array) -> Self:
        size, samples = len(self.edges), jnp.maximum(effective_size(weights), 1)
        overshoot, strays = (
            jnp.where(has_arrived, at_goal, climbing).astype(weights.dtype)
            for climbing, at_goal in (_LEAST_OVERSHOOT, _LEAST_STRAYS)
        )
        fit = self
        if not all(self.is_discrete):
            edge, beyond = _threshold(points[:, ~self._is_discrete[0]], weights)
            edges = jnp.where(self._is_discrete[0], self.edges, edge - _MARGIN)
            fit = self.replace(edges=edges, overshoot=jnp.maximum(beyond + _MARGIN, overshoot))
        is_extreme = fit._is_extreme(points).astype(weights.dtype)
        seen = matmul(weights, is_extreme)
        upward = matmul(weights, jnp.where(points > 0, is_extreme, 0))
        # A prior of two samples pulls each input toward the side that all of them favour.
        prior = 2 / samples
        upward = (upward + prior * upward.sum() / nonzero(seen.sum())) / (seen + prior)

        mean = seen.mean()
        marginals = mean + denoised(seen - mean, mean * (1 - mean) / samples, size)
        least = jnp.where(fit.edges < jnp.inf, jnp.maximum(fit._natural_chances, strays / size), 0)
        chances = jnp.maximum(_beside_anchors(is_extreme, weights, marginals), least[None])
        chances = jnp.where(np.eye(size, dtype=bool), 1, chances)
        shares = (marginals + least) ** 0.8
        return fit.replace(
            shares=(shares + 1e-9) / (shares + 1e-9).sum(),
            chances=jnp.where(least[None] > 0, jnp.minimum(chances, _MOST_CHANCE), 0),
            upward=jnp.clip(upward, 0.02, 0.98),
        )

    @property
    def _is_discrete(self) -> np.ndarray:
        return np.array([self.is_discrete])

    @property
    def _natural_chances(self) -> Array:
        return ndtr(-self.edges) * jnp.where(self._is_discrete[0], 1, 2).astype(self.edges.dtype)

    def _is_extreme(self, points: Array) -> Array:
        return jnp.where(self._is_discrete, points, abs(points)) > self.edges[None]


def _threshold(points: Array, weights: Array) -> tuple[Array, Array]:
    """The likeliest edge, one for all continuous inputs, and the mean overshoot beyond it."""
    sizes, count = abs(points), points.shape[1]
    reach = jnp.maximum(matmul(weights, sizes.max(axis=1)), 1.5)
    edges = jnp.linspace(1, reach, _THRESHOLDS_TRIED, dtype=points.dtype)
    counted = jnp.where(sizes[None] > edges[:, None, None], weights[None, :, None], 0)
    upper, log_densities = (points > 0).astype(sizes.dtype), truncated.log_density(sizes)
    number, upward, total, log_nominal = (
        (counted * numbers[None]).sum(axis=(1, 2))
        for numbers in (jnp.ones_like(sizes), upper, sizes, log_densities)
    )
    overshoots = jnp.maximum(total / nonzero(number) - edges, 0.1)
    usual, downward = (jnp.maximum(rest, 0) for rest in (count - number, number - upward))
    gains = sum(xlogy(part, part / count) for part in (usual, upward, downward))
    gains -= usual * jnp.log1p(-2 * ndtr(-edges)) + number * (jnp.log(overshoots) + 1) + log_nominal
    best = jnp.argmax(gains)
    return edges[best], overshoots[best]


def _beside_anchors(is_extreme: Array, weights: Array, marginals: Array) -> Array:
    """The chance of each input being extreme, given each anchor, with the noise smoothed away."""
    # Which inputs go together shows in every failure, so heavy weights are flattened.
    weights = as_shares(jnp.sqrt(weights))
    joint, samples = matmul(is_extreme.T * weights[None], is_extreme), effective_size(weights)
    seen, others = jnp.diagonal(joint), 1 - jnp.eye(len(joint), dtype=joint.dtype)
    given = others * joint / nonzero(seen)[:, None]
    company = (others * joint).sum() / nonzero(seen.sum())

    def with_sums(matrix: Array, total: Array | float) -> Array:
        return total * jax.vmap(as_shares)(matrix)

    def misfit(chances: Array) -> Array:
        """The samples' squared distance from these chances, relative to sampling noise."""
        noise = jnp.where(seen[:, None] > 0, chances * jnp.maximum(1 - chances, 0), 0).sum()
        return samples * matmul(seen, ((given - chances) ** 2).sum(axis=1)) / nonzero(noise)

    # Two inputs that were never extreme together may be so, if a chain of others links them.
    steps = with_sums(joint, 1.0)
    twice = matmul(steps, steps)
    linked = with_sums(others * matmul(twice, twice), 1.0) * given.sum(axis=1, keepdims=True)
    grouped = linked + jnp.clip(1 - 1.5 / nonzero(misfit(linked)), 0, 0.5) * (given - linked)
    # A blend suits neither grouped nor ungrouped inputs, so the choice is nearly all or nothing.
    ungrouped = with_sums(others * marginals[None], company)
    trust = jnp.where(seen > 0, jnp.clip(2 * (misfit(ungrouped) - 1.3), 0, 1), 0)
    return ungrouped + trust[:, None] * (grouped - ungrouped)
