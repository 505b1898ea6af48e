"""Scores under constraints: Deb's rule, on the scale of the objective.

Deb (2000), "An efficient constraint handling method for genetic algorithms": an infeasible
candidate scores the worst feasible value plus its violation.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen
from jaxcem._core.lanes import select
from jaxcem._methods.parts.ordering import by_feasibility
from jaxcem._methods.parts.scores import mean_score
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.reductions import largest, smallest

# The span is at least this many ulps, so that violations can be told apart in it.
_LEAST_ULPS = 256
# Until a candidate is feasible, the span is this many times the largest value, within a limit.
_FIRST_SPAN, _LONGEST_FIRST_SPAN = 1024, 1e12


class Penalty(Frozen):
    """An infeasible candidate scores floor + span × violation / typical_violation.

    The floor lies half a span above the worst feasible score, and the span is the range of the
    feasible ones. So neither kind swamps the other in a mean or a deviation.
    """

    floor: Array
    span: Array
    typical_violation: Array
    # The widest margin by which any candidate has met all the constraints.
    widest_margin: Array

    @classmethod
    def start(cls, dtype: Any) -> Self:
        return cls(*(jnp.array(number, dtype) for number in (jnp.inf, 1, 1, 0)))

    def is_feasible(self, scores: Array) -> Array:
        # Halfway across the gap, so that rounding in a mean of scores cannot cross it.
        return scores < self.floor - self.span / 4

    def score(self, scores: Array, violations: Array) -> Array:
        """From the scores that the values alone would get. An unknown violation is unusable."""
        infeasible = self._above_floor(violations / self.typical_violation)
        return by_feasibility(violations, _with_headroom(scores), infeasible)

    def fitted(self, scores: Array, violations: Array, kept_feasible: Array) -> Self:
        """The penalty for a step's candidates and the feasible scores kept from earlier steps."""
        scores, violations, kept = lax.stop_gradient((scores, violations, kept_feasible))
        fresh = jnp.where(violations <= 0, scores, jnp.inf)
        feasible = _with_headroom(jnp.concatenate([fresh, kept]))
        known = jnp.isfinite(feasible)
        worst = largest(jnp.where(known, feasible, -jnp.inf))
        best = smallest(jnp.where(known, feasible, jnp.inf))

        # If no new candidate is feasible, a wide span lets the violations keep their digits.
        share = _LEAST_ULPS * jnp.finfo(scores.dtype).eps
        least = jnp.where(known[: len(scores)].any(), share, 1) * abs(worst)
        span = jnp.maximum(worst - best, least)
        span = jnp.where(span / 4 > 0, span, 1)
        typical = self._typical(violations)
        among_feasible = self.replace(floor=worst + span / 2, span=span, typical_violation=typical)

        # Before any is feasible the scale stays fixed, far above the values that may follow.
        size = largest(jnp.where(jnp.isfinite(scores), abs(scores), 0))
        span = jnp.clip(_FIRST_SPAN * size, 1, _LONGEST_FIRST_SPAN)
        first = self.replace(floor=jnp.zeros_like(span), span=span, typical_violation=typical)
        return select(known.any(), among_feasible, select(self.floor == 0, self, first))

    def with_margins(self, constraints: Array) -> Self:
        margins = -lax.stop_gradient(constraints).max(axis=1, initial=-jnp.inf)
        margin = largest(jnp.where(margins > 0, margins, 0))
        return self.replace(widest_margin=jnp.maximum(self.widest_margin, margin))

    def converted(self, scores: Array, old: Self) -> Array:
        """Infeasible scores that were given under an older penalty, as under this one."""
        excess = jnp.maximum(scores - old.floor, 0) / old.span
        moved = self._above_floor(excess * (old.typical_violation / self.typical_violation))
        is_same = (self.floor == old.floor) & (self.span == old.span)
        is_same &= self.typical_violation == old.typical_violation
        return jnp.where(is_same | (scores == jnp.inf), scores, moved)

    def _above_floor(self, spans: Array) -> Array:
        most = jnp.finfo(spans.dtype).max / 2
        return self.floor + jnp.minimum(self.span * jnp.nan_to_num(spans), most)

    def _typical(self, violations: Array) -> Array:
        """The geometric mean, which a few huge violations do not move."""
        logs = jnp.log(nonzero(violations))
        mean = mean_score(logs, (violations > 0) & (violations < jnp.inf))
        return jnp.where(mean < jnp.inf, nonzero(jnp.exp(mean)), self.typical_violation)


def _with_headroom(scores: Array) -> Array:
    """Leaves room above the feasible scores for the others."""
    most = jnp.finfo(scores.dtype).max / 8
    return jnp.where(jnp.isfinite(scores), jnp.clip(scores, -most, most), scores)
