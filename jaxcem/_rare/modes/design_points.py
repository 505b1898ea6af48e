"""Design points in the latent space, and a distribution with a component at each.

A component is a unit normal about the point's continuous coordinates. A discrete coordinate that
the point has moved from its likeliest cell stays at least as far out; the others are left alone.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr, logsumexp, ndtr, ndtri

from jaxcem._core.frozen import Frozen
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._numerics.scatter import scatter_sum
from jaxcem._numerics.streams import Stream
from jaxcem._numerics.weights import as_shares, normalize
from jaxcem._rare.latent import LatentSpace
from jaxcem._rare.results import DesignPoints

# Points closer than the first are one mode. Up to the second, one behind another is not reported.
_SAME, _SHADOW = 0.5, 2.0
# After so many searches have ended at a point, the others stop as soon as they come near it.
_ESTABLISHED = 8
# A mode that was found n times suggests unseen ones with _UNSEEN**n times its probability.
_UNSEEN = 0.2
# The modes' greatest share of a proposal's draws falls as the unseen share passes each limit.
_SOME_UNSEEN, _MOST_SHARES = (0.01, 0.1), (0.9, 0.5, 0.0)
# A failure belongs to a mode if it lies this share of the way out to its centre, or further.
_REACH = 0.8
# A design point's continuous coordinate is extreme if it lies this far out.
_EXTREME = 1.2


class Modes(Frozen):
    space: LatentSpace
    # Rows that decode to the design points, and the same with discrete cells at their near edges.
    points: Array
    centres: Array
    # FORM's first-order approximation; -inf for an empty row.
    log_probabilities: Array
    # The searches that ended at each point; and those that ended near it, by their overlap.
    hits: Array
    nearby_hits: Array
    # The log of Σ hits × probability over the points that there was no room for.
    log_dropped: Array

    @classmethod
    def empty(cls, space: LatentSpace, capacity: int) -> Self:
        points = jnp.zeros((capacity, space.dimension), space.dtype)
        zeros = points[:, 0]
        return cls(space, points, points, zeros - jnp.inf, zeros, zeros, zeros[0] - jnp.inf)

    @classmethod
    def at(cls, space: LatentSpace, points: Array, shares: Array, capacity: int) -> Self:
        """From continuous points that no search has found."""
        spare = capacity - len(shares)
        points, shares = jnp.pad(points, ((0, spare), (0, 0))), jnp.pad(shares, (0, spare))
        hits, none = (shares > 0).astype(shares.dtype), jnp.full((), -jnp.inf, shares.dtype)
        return cls(space, points, points, jnp.log(shares), hits, hits, none)

    @property
    def shares(self) -> Array:
        """Each mode's share of the probability. Modes that overlap divide theirs."""
        own = self.hits / jnp.maximum(self.nearby_hits, 1)
        return normalize(self.log_probabilities + jnp.log(own))

    @property
    def unseen(self) -> Array:
        """By each mode, the share of the probability in others like it that were never found."""
        log_kept = logsumexp(self.log_probabilities + jnp.log(self.hits))
        dropped = jnp.where(self.is_empty, 0, jnp.exp(self.log_dropped - log_kept))
        return self.shares * (_UNSEEN**self.nearby_hits + dropped)

    @property
    def novelty(self) -> Array:
        """The Good–Turing chance that another search would need an input that none has yet."""
        needed = matmul(self.hits, self._needs)
        return jnp.minimum((needed == 1).sum(dtype=needed.dtype) / nonzero(self.hits.sum()), 1)

    @property
    def are_combinations(self) -> Array:
        """Whether many were not found, and each that was rests on a few extreme inputs."""
        parts = (self._needs * self.centres**2).sum(axis=1) / nonzero(self._lengths**2)
        return (self.unseen.sum() > _SOME_UNSEEN[0]) & (matmul(self.shares, parts) > 0.8)

    @property
    def is_empty(self) -> Array:
        return self.hits.sum() == 0

    @property
    def is_informative(self) -> Array:
        """If the origin itself fails, it is the design point, and says nothing of the rest."""
        return (matmul(self.shares, self._lengths) > _SAME) & (self.most_share > 0)

    @property
    def most_share(self) -> Array:
        """The most of a proposal's draws. A discrete component never reaches an unseen mode."""
        unseen = self.unseen.sum() if self.space.is_discrete.any() else 0 * self.hits[0]
        limits, shares = (jnp.array(row, unseen.dtype) for row in (_SOME_UNSEEN, _MOST_SHARES))
        return shares[(unseen > limits).sum()]

    def adding(self, points: Array, is_found: Array, may_join: Array) -> tuple[Self, Array]:
        """With the points that were found, and those that `may_join` an established one nearby.

        Also which of the points were counted.
        """
        held, centres = len(self.points), self.space.nearest(points)
        all_centres = jnp.concatenate([self.centres, centres])
        gaps = _squared_distances(self._separated(centres), self._separated(all_centres))
        is_near = gaps < _SAME**2
        has_joined = may_join & (is_near[:, :held] & (self.hits >= _ESTABLISHED)[None]).any(axis=1)
        counts = (is_found | has_joined).astype(points.dtype)
        log_probs = jnp.where(is_found, self._log_probability(centres), -jnp.inf)
        log_probs = jnp.concatenate([self.log_probabilities, log_probs])
        hits = jnp.concatenate([self.hits, counts])

        overlaps = jnp.exp(-gaps / 4)
        nearby = self.nearby_hits + matmul(counts, overlaps[:, :held])
        nearby = jnp.concatenate([nearby, matmul(overlaps, hits)])
        # Each point hands its hits to the most probable one near it, which may be itself.
        owners = jnp.argmax(jnp.where(is_near, log_probs[None], -jnp.inf), axis=1)
        rivals = jnp.where(is_near[:, :held].T, log_probs[None, held:], -jnp.inf)
        is_beaten = rivals.max(axis=1) > self.log_probabilities
        rows = jnp.arange(len(log_probs), dtype=owners.dtype)
        of_held = jnp.where(is_beaten, held + rivals.argmax(1), rows[:held])
        owners = jnp.concatenate([of_held, owners])
        hits = scatter_sum(hits.shape, (owners[owners],), hits)
        log_probs = jnp.where(hits > 0, log_probs, -jnp.inf)

        _, order = lax.top_k(log_probs, len(log_probs))
        kept, dropped = order[:held], (log_probs + jnp.log(hits))[order[held:]]
        updated = type(self)(
            self.space,
            jnp.concatenate([self.points, points])[kept],
            all_centres[kept],
            log_probs[kept],
            jnp.where(log_probs > -jnp.inf, hits, 0)[kept],
            nearby[kept],
            jnp.logaddexp(self.log_dropped, logsumexp(dropped)),
        )
        return updated, counts > 0

    def draw(self, key: Array, n: int) -> Array:
        shape, totals = (self.space.dimension, n), jnp.cumsum(self._chances)
        u = streams.uniform(streams.subkey(key, Stream.CHOICES), (1, n), totals.dtype)[0]
        centres = self.centres[jnp.sum(u[:, None] * totals[-1] > totals[None], axis=1)]
        z = streams.normal(key, shape, totals.dtype).T
        if self.space.is_continuous:
            return centres + z
        # A little past the edge, so that rounding leaves it in the cell.
        beyond = jnp.maximum(-ndtri(ndtr(z) * ndtr(-abs(centres))), abs(centres) + 1e-4)
        held = jnp.where(centres == 0, z, jnp.sign(centres) * beyond)
        return jnp.where(self.space.is_discrete[None], held, centres + z)

    def log_density_ratio(self, points: Array) -> Array:
        """log(this density / the standard normal's)."""
        shifts, edges = self._split(self.centres)
        terms = matmul(self._split(points)[0], shifts.T) - (shifts**2).sum(axis=1)[None] / 2
        if edges.size:
            inside = self._within_edges(points)
            terms = jnp.where(inside, terms - _log_beyond(edges)[None], -jnp.inf)
        return logsumexp(terms + jnp.log(self._chances)[None], axis=1)

    def explain(self, points: Array) -> Array:
        """Which failures belong to some mode."""
        shifts, edges = self._split(self.centres)
        belongs = lie_toward(self._split(points)[0], shifts) & (self.hits > 0)[None]
        belongs &= (self._lengths > 0)[None]
        return (belongs & self._within_edges(points) if edges.size else belongs).any(axis=1)

    def importance(self) -> Array:
        """FORM's α² for each coordinate, averaged over the modes."""
        return matmul(self.shares, self.centres**2 / nonzero(self._lengths**2)[:, None])

    def public(self) -> DesignPoints:
        shares, order = lax.top_k(self._shown_shares, len(self.points))
        rows = jnp.where(shares > 0, order, order[0])
        lengths = jnp.where(shares > 0, self._lengths[rows], jnp.inf)
        x = self.space.decode(self.points[rows])
        return DesignPoints(x, lengths, shares, (shares > 0).sum())

    @property
    def _shown_shares(self) -> Array:
        """At a corner, searches stall at points behind the best one, which takes their shares."""
        if self.space.is_discrete.any():
            return self.shares
        gaps, squares = _squared_distances(self.centres, self.centres), self._lengths**2
        is_behind = (squares[:, None] - squares[None] >= _REACH * gaps) & (gaps < _SHADOW**2)
        may_own = (is_behind & (self.hits > 0)[None]) | jnp.eye(len(gaps), dtype=bool)
        owners = jnp.argmin(jnp.where(may_own, squares[None], jnp.inf), axis=1)
        return scatter_sum(squares.shape, (owners[owners],), self.shares)

    @property
    def _needs(self) -> Array:
        """1 for each input that is extreme at each point."""
        least = jnp.where(self.space.is_discrete, 0, _EXTREME).astype(self.centres.dtype)
        return (abs(self.centres) > least[None]).astype(self.centres.dtype)

    @property
    def _lengths(self) -> Array:
        return jnp.linalg.norm(self.centres, axis=1)

    @property
    def _chances(self) -> Array:
        """Minor modes get more than their share, which is known only to first order."""
        return as_shares(self.shares**0.8 + jnp.where(self.is_empty, 1, 0).astype(self.hits.dtype))

    def _split(self, rows: Array) -> tuple[Array, Array]:
        """The continuous coordinates, and the discrete ones."""
        is_discrete = self.space.is_discrete
        if is_discrete.all() or not is_discrete.any():
            return (rows[:, :0], rows) if is_discrete.all() else (rows, rows[:, :0])
        return rows[:, ~is_discrete], rows[:, is_discrete]

    def _separated(self, centres: Array) -> Array:
        """With discrete coordinates pushed out by 1, so that no cell seems near the likeliest."""
        return centres + jnp.where(self.space.is_discrete[None], jnp.sign(centres), 0)

    def _within_edges(self, points: Array) -> Array:
        z, edges = self._split(points)[1].T[:, :, None], self._split(self.centres)[1].T[:, None]
        return ((edges == 0) | (z * jnp.sign(edges) >= abs(edges))).all(axis=0)

    def _log_probability(self, centres: Array) -> Array:
        shifts, edges = self._split(centres)
        return _log_beyond(jnp.linalg.norm(shifts, axis=1, keepdims=True)) + _log_beyond(edges)


def lie_toward(points: Array, centres: Array) -> Array:
    """For each point and each centre, whether the point is about as far out in that direction."""
    return matmul(points, centres.T) >= _REACH * (centres**2).sum(axis=1)[None]


def _log_beyond(edges: Array) -> Array:
    return jnp.where(edges == 0, 0, log_ndtr(-abs(edges))).sum(axis=1)


def _squared_distances(first: Array, second: Array) -> Array:
    squares = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1)[None]
    return jnp.maximum(squares - 2 * matmul(first, second.T), 0)
