"""An augmented Lagrangian that adapts to the population, so that a search can follow a constraint.

Each constraint is measured in its own spread σ over the candidates, as u = g / σ + margin. With the
weight w = λσ, a candidate's merit is f + Σ (w·u + stiffness·u² / 2), and a term is constant below
its minimum. At the right multipliers λ this is smooth round the optimum, and as well conditioned as
the problem is along the constraints. The multipliers follow the usual first-order update (as in
Dufossé and Hansen, 2021), and also a regression of f on g, which keeps up with a fast collapse.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen
from jaxcem._numerics.linalg import matmul, row_norms
from jaxcem._numerics.moments import inliers, ratio, standardized

# The stiffness, as shares of the spread of f + λ·g and of the weights, and its least value in ulps.
_STIFFNESS, _STIFFNESS_BY_WEIGHT, _LEAST_ULPS = 0.5, 0.003, 16
# The gain of the first-order update, and the margin's step as a share of it.
_GAIN, _MARGIN_STEP = 0.55, 0.3
# Margins and distances are in spreads. Under noise the answer is the distribution's mode, which
# must be feasible itself.
_LEAST_MARGIN, _LEAST_NOISY_MARGIN, _MOST_MARGIN = 0.2, 1.0, 2.0
_FAR_OUTSIDE, _FAR_INSIDE = 5, 4
# No weight exceeds this many spreads of the values.
_MOST_WEIGHT = 100
# Values within this many ulps of each other are too coarse for a regression.
_COARSE = 64


class SearchFacts(NamedTuple):
    """What the multipliers need to know of the search."""

    dimension: int
    iteration: Array


class Lagrangian(Frozen):
    weights: Array
    spreads: Array
    stiffness: Array
    # How far inside the search aims, so that some of its candidates are feasible.
    margin: Array
    least_margin: Array
    # The iteration of the last first-order update, which is made once for each distribution.
    iteration: Array
    # Whether merits rank this step. Far outside, and at the limit of rounding, Deb's rule does.
    is_ranking: Array
    # Whether the last step had no feasible candidate.
    is_outside: Array

    @classmethod
    def start(cls, constraints: int, dtype: Any, is_noisy: bool = False) -> Self:
        margin = jnp.array(_LEAST_NOISY_MARGIN if is_noisy else _LEAST_MARGIN, dtype)
        zeros, no = jnp.zeros(constraints, dtype), jnp.asarray(False)
        return cls(
            weights=zeros,
            spreads=zeros,
            stiffness=jnp.zeros((), dtype),
            margin=margin,
            least_margin=margin,
            iteration=jnp.int32(-1),
            is_ranking=no,
            is_outside=no,
        )

    def merits(self, scores: Array, constraints: Array) -> Array:
        """+inf for an unusable candidate, and for all of them while Deb's rule ranks."""
        usable = _is_usable(scores, constraints)
        moves = self.spreads > 0
        u = jnp.where(usable[None], constraints.T, 0) / jnp.where(moves, self.spreads, 1)[:, None]
        stiffness = jnp.where(self.stiffness > 0, self.stiffness, 1)
        shifts = (self.weights / stiffness)[:, None]
        u = jnp.clip(u + self.margin, -shifts, 1e6)
        terms = jnp.where(moves[:, None], shifts * (u - self.margin) + u * u / 2, 0).sum(axis=0)
        most = jnp.finfo(scores.dtype).max / 8
        merits = jnp.clip(jnp.where(usable, scores, 0) + self.stiffness * terms, -most, most)
        return jnp.where(usable & self.is_ranking, merits, jnp.inf)

    def updated(self, scores: Array, constraints: Array, search: SearchFacts) -> Self:
        """Adapted to a step's values and constraints."""
        usable, dtype = _is_usable(scores, constraints), scores.dtype
        # How far one step's sample is to be trusted.
        share = len(scores) / (len(scores) + 2 * search.dimension)
        # MRAS draws a few candidates from its start, which would swamp the spreads.
        typical = inliers(jnp.vstack([scores[None], constraints.T]), usable)
        (level,), (values,), (value_spread,) = standardized(scores[None], typical)
        means, deviations, own_spreads = standardized(constraints.T, typical)
        spreads = _smoothed(self.spreads, own_spreads, share)
        moves, unit = spreads > 0, jnp.where(value_spread > 0, value_spread, 1)
        deviations *= ratio(own_spreads, spreads)[:, None]
        outside = jnp.where(moves, ratio(means, spreads), jnp.where(means > 0, 1e6, -1e6))
        aim = outside + self.margin

        # From here on, weights are in units of the values' spread.
        rounding = jnp.finfo(dtype).eps * abs(level) / unit

        def stiffness_for(weights: Array) -> Array:
            residual = row_norms(values + matmul(weights, deviations))
            by_weight = _STIFFNESS_BY_WEIGHT * row_norms(weights)
            return _STIFFNESS * residual + by_weight + _LEAST_ULPS * rounding

        old = jnp.minimum(ratio(self.weights, unit) * ratio(spreads, self.spreads), _MOST_WEIGHT)
        # Two opposite constraints could hold each other's weights up, far from either.
        old = jnp.where(aim < -_FAR_INSIDE, old / 2, old)
        stiffness = stiffness_for(old)
        is_active = (old + stiffness * aim > 0) & (aim > -_FAR_INSIDE) & moves
        active = deviations * is_active[:, None].astype(dtype)
        weights = _regressed(old, values, active, deviations, share)
        is_new = search.iteration.astype(jnp.int32) != self.iteration
        gain = jnp.where(is_new, _GAIN * share, 0).astype(dtype)
        weights = jnp.maximum(weights + gain * stiffness_for(weights) * jnp.clip(aim, -30, 3), 0)

        any_feasible = (usable & (constraints <= 0).all(axis=1)).any()
        margin = self.margin + jnp.where(any_feasible, -1, 0.5).astype(dtype) * _MARGIN_STEP * gain
        is_near = (outside < _FAR_OUTSIDE).all() | any_feasible
        is_ranking = is_near & (value_spread > 0) & (_COARSE * rounding < 1)
        return self.replace(
            weights=jnp.where(is_ranking, weights, old) * unit,
            spreads=spreads,
            stiffness=stiffness_for(weights) * unit,
            margin=jnp.clip(margin, self.least_margin, _MOST_MARGIN),
            iteration=search.iteration.astype(jnp.int32),
            is_ranking=is_ranking,
            is_outside=~(constraints <= 0).all(axis=1).any(),
        )

    def scaled(self, factor: Array) -> Self:
        """For scores that are so many times as large."""
        return self.replace(weights=self.weights * factor, stiffness=self.stiffness * factor)


def converted(kept: Array, old: Array, new: Array) -> Array:
    """Merits from earlier steps, shifted and scaled as this step's were from `old` to `new`."""
    old, new = lax.stop_gradient((old, new))
    known = (old < jnp.inf) & (new < jnp.inf)

    def least_and_range(merits: Array) -> tuple[Array, Array]:
        least = jnp.where(known, merits, jnp.inf).min()
        return least, jnp.where(known, (merits - least) / len(merits), 0).sum()

    (old_least, old_range), (new_least, new_range) = least_and_range(old), least_and_range(new)
    gaps = kept - old_least
    moved = new_least + jnp.where(gaps > 0, gaps * ratio(new_range, old_range), gaps)
    return jnp.where((known & (old != new)).any() & jnp.isfinite(kept), moved, kept)


def _is_usable(scores: Array, constraints: Array) -> Array:
    return jnp.isfinite(scores) & (constraints < jnp.inf).all(axis=1)


def _smoothed(old: Array, new: Array, share: float) -> Array:
    """The spreads take their common change in full, and only a share of each one's own."""
    known = (old > 0) & (new > 0)
    change = jnp.log(jnp.where(known, new, 1)) - jnp.log(jnp.where(known, old, 1))
    common = change.sum() / jnp.maximum(known.sum(), 1).astype(new.dtype)
    return new * jnp.exp(jnp.where(known, (1 - share) * jnp.clip(common - change, -1, 1), 0))


def _regressed(
    weights: Array, values: Array, active: Array, deviations: Array, share: float
) -> Array:
    """Toward the weights that leave the least variance in f + λ·g, by steps of steepest descent."""
    ridge, first = 1 - share, weights
    for _ in range(3):
        gradient = matmul(active, values + matmul(weights, deviations)) + ridge * (weights - first)
        gradient = jnp.where((weights > 0) | (gradient < 0), gradient, 0)
        length = jnp.sum(gradient**2)
        step = length / (jnp.sum(matmul(gradient, active) ** 2) + ridge * length + 1e-12)
        weights = jnp.maximum(weights - step * gradient, 0)
    return first + share * (weights - first)
