"""Distributions to sample from in place of the nominal one."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.lanes import select, when
from jaxcem._core.ravel import choose
from jaxcem._families.base import Family
from jaxcem._families.mixture import GaussianMixture
from jaxcem._numerics import streams, truncated
from jaxcem._numerics.streams import Stream
from jaxcem._rare.modes.design_points import Modes, lie_toward
from jaxcem._rare.proposals.axial import AxialMixture
from jaxcem._rare.proposals.extremes import Extremes
from jaxcem._rare.proposals.mixture_fit import MOST_DENSE, Mixture, component_count

# Up to this dimension the mixture's wide component finds every mode by itself.
_FULLY_EXPLORED = 4
# The choices for the design points' share of the draws, and for the extremes' share of the rest.
_SHARES, _EXTREME_SHARES = (0.05, 0.15, 0.3, 0.5, 0.7, 0.9), (0.05, 0.3, 0.6, 0.9)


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

    def encode(self, samples: PyTree) -> PyTree:
        return samples

    def sample(self, key: Array, n: int) -> PyTree:
        """Draw n inputs, stacked along a leading axis."""
        return self.decode(self.draw(key, n))

    def log_prob(self, samples: PyTree) -> Array:
        """The log density of each input."""
        nominal = self.nominal.log_prob(samples)
        ratio = self.log_ratio(self.encode(samples)).reshape(nominal.shape)
        return jnp.where(nominal > -jnp.inf, nominal - ratio, -jnp.inf)

    def _with_parts(self, draws: PyTree) -> tuple[Array, PyTree]:
        """The log ratios; and for a mixture whose shares are learnt, those of its parts."""
        return self.log_ratio(draws), None


class Tilted(Proposal):
    """Another distribution over the inputs; optionally the nominal for a `defensive` share."""

    other: Family | Proposal
    defensive: Array | None = None

    def draw(self, key: Array, n: int) -> PyTree:
        if self.defensive is None:
            return self.other.sample(key, n)
        (coins,) = streams.uniform(streams.subkey(key, Stream.CHOICES), (1, n), self.nominal.dtype)
        nominal = self.nominal.sample(streams.subkey(key, Stream.INITIAL_SAMPLE), n)
        other = self.other.sample(streams.subkey(key, Stream.CURRENT_SAMPLE), n)
        return choose(coins < self.defensive, nominal, other)

    def log_prob(self, samples: PyTree) -> Array:
        other = self.other.log_prob(samples)
        if self.defensive is None:
            return other
        nominal = jnp.log(self.defensive) + self.nominal.log_prob(samples)
        return jnp.logaddexp(nominal, jnp.log1p(-self.defensive) + other)

    def log_ratio(self, draws: PyTree) -> Array:
        nominal = self.nominal.log_prob(draws)
        return jnp.where(nominal > -jnp.inf, nominal - self.log_prob(draws), -jnp.inf)


class Untilted(Tilted):
    """The nominal itself. It needs no density, which some nominals lack."""

    def log_ratio(self, draws: PyTree) -> Array:
        return jnp.zeros(len(jax.tree.leaves(draws)[0]), self.nominal.dtype)


class StandardMixture(Proposal):
    """A Gaussian mixture in the space where the nominal is standard normal."""

    # With many inputs each component has only two variances, so that the cost stays linear.
    mixture: Mixture

    @classmethod
    def like_nominal(cls, nominal: Family) -> Self:
        size, dtype = nominal.dimension, nominal.dtype
        components = component_count(size)
        weights = jnp.zeros(components, dtype).at[0].set(1)
        means = jnp.zeros((components, size), dtype)
        if size > MOST_DENSE:
            ones = jnp.ones(components, dtype)
            return cls(nominal, AxialMixture(weights, means, ones, ones))
        one = GaussianMixture([1.0], jnp.zeros((1, 1), dtype), 1.0)
        scale = jnp.tile(jnp.eye(size, dtype=dtype)[None], (components, 1, 1))
        normals = one.normals.replace(mean=means, scale=scale)
        return cls(nominal, one.replace(weights=weights, normals=normals))

    def draw(self, key: Array, n: int) -> Array:
        return self.mixture.sample(key, n)

    def log_ratio(self, draws: Array) -> Array:
        return truncated.log_density(draws.T).sum(axis=0) - self.mixture.log_prob(draws)

    def decode(self, draws: Array) -> PyTree:
        return self.nominal.from_standard(draws.T)

    def encode(self, samples: PyTree) -> Array:
        return self.nominal.to_standard(samples).T

    def _clusters(self) -> tuple[Array, Array]:
        """The means of the fitted components, and their shares."""
        count = (len(self.mixture.weights) - 1) // 2
        weights = self.mixture.weights[:count]
        return self.mixture.means[:count], weights / weights.sum()


class WithModes(Proposal):
    """A fitted proposal, and for a `share` of the draws the components at the design points.

    Of the other draws, `extreme_share` come from combinations of extreme inputs.
    """

    fitted: StandardMixture | Tilted
    modes: Modes
    share: Array
    extremes: Extremes | None = None
    extreme_share: Array | None = None

    def draw(self, key: Array, n: int) -> PyTree:
        coins = streams.uniform(streams.subkey(key, Stream.PROBES), (1, n), self.share.dtype)[0]
        points, latent_share = self.modes.draw(streams.subkey(key, Stream.MODES), n), self.share
        if (extremes := self.extremes) is not None:

            def with_extremes(points: Array) -> Array:
                drawn = extremes.draw(streams.subkey(key, Stream.EXTREMES), n)
                return choose(coins < self.share, points, drawn)

            points = when(self._has_extremes, with_extremes, points)
            latent_share += self._share_of_extremes
        return choose(coins < latent_share, self._from_latent(points), self.fitted.draw(key, n))

    def log_ratio(self, draws: PyTree) -> Array:
        return self._with_parts(draws)[0]

    def decode(self, draws: PyTree) -> PyTree:
        return self.fitted.decode(draws)

    def encode(self, samples: PyTree) -> PyTree:
        return self.fitted.encode(samples)

    @property
    def _has_extremes(self) -> Array:
        return self._share_of_extremes > 0

    @property
    def _share_of_extremes(self) -> Array:
        """As a share of all the draws."""
        return (1 - self.share) * (0 if self.extreme_share is None else self.extreme_share)

    def _with_parts(self, draws: PyTree) -> tuple[Array, PyTree]:
        parts = self._log_ratios(draws)
        return mixed(self.share, self.extreme_share, parts), parts

    def _with_best_shares(self, parts: PyTree, log_gains: Array, least_extreme: Array) -> Self:
        """With the shares that would have given the least variance on a block of its own draws."""
        dtype = self.share.dtype
        grid = np.meshgrid(_SHARES, (0,) if self.extremes is None else _EXTREME_SHARES)
        shares, others = (jnp.asarray(axis.ravel(), dtype) for axis in grid)
        shares = jnp.where(self.share > 0, jnp.minimum(shares, self.modes.most_share), 0)
        others = jnp.where(self._has_extremes, jnp.maximum(others, least_extreme), 0)
        log_weights = log_gains.astype(dtype) + mixed(self.share, self.extreme_share, parts)
        ratios = jax.vmap(lambda share, other: mixed(share, other, parts))(shares, others)
        squares = logsumexp(log_weights[None] + ratios, axis=1)
        best, is_known = jnp.argmin(squares), jnp.isfinite(squares).all()
        extreme_share = None if self.extremes is None else others[best]
        return select(is_known, self.replace(share=shares[best], extreme_share=extreme_share), self)

    def _log_ratios(self, draws: PyTree) -> tuple[Array, Array | None, Array]:
        """The log ratios of its parts: the design points, the extremes and the fit."""
        points, extremes = self._to_latent(draws), self.extremes
        at_modes, at_extremes = -self.modes.log_density_ratio(points), None
        if extremes is not None:
            is_used, zeros = self._has_extremes, jnp.zeros_like(at_modes)
            at_extremes = when(is_used, lambda _: -extremes.log_density_ratio(points), zeros)
        return at_modes, at_extremes, self.fitted.log_ratio(draws)

    def _to_latent(self, draws: PyTree) -> Array:
        return self.modes.space.encode(draws) if isinstance(self.fitted, Tilted) else draws

    def _from_latent(self, points: Array) -> PyTree:
        return self.modes.space.decode(points) if isinstance(self.fitted, Tilted) else points

    def _explains(self, points: Array) -> Array:
        """Which failures, however far out, belong to a mode that this proposal knows."""
        if not isinstance(self.fitted, StandardMixture) or points.shape[1] <= _FULLY_EXPLORED:
            return jnp.ones(len(points), bool)
        means, shares = self.fitted._clusters()
        in_cluster = lie_toward(points, means) & (shares > 0)[None]
        is_known = self.modes.explain(points) | in_cluster.any(axis=1)
        if self.extremes is None:
            return is_known
        return is_known | (self.extremes.explain(points) & (self._share_of_extremes > 0.25))

    def _shown(self, is_trusted: Array) -> Modes:
        """The design points. If a search with no gradients found none, rough ones from the fit."""
        if not isinstance(self.fitted, StandardMixture):
            return self.modes
        means, shares = self.fitted._clusters()
        # The mean of a half-space lies about 1 / its own length beyond the design point.
        points = means * (1 - 1 / jnp.maximum((means**2).sum(axis=1, keepdims=True), 1))
        rough = Modes.at(self.modes.space, points, shares, len(self.modes.points))
        return select(self.modes.is_empty & is_trusted, rough, self.modes)


def mixed(share: Array, extreme_share: Array | None, parts: tuple[Array, Any, Array]) -> Array:
    """The log ratio of `WithModes`, from those of its parts."""

    def of_two(share: Array, first: Array, second: Array) -> Array:
        return -jnp.logaddexp(jnp.log(share) - first, jnp.log1p(-share) - second)

    at_modes, at_extremes, fitted = parts
    if extreme_share is not None and at_extremes is not None:
        fitted = of_two(extreme_share, at_extremes, fitted)
    return of_two(share, at_modes, fitted)
