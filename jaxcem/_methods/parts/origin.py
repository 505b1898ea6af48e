"""Scores for values that have more digits than the working float type."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._core.lanes import select
from jaxcem._numerics.precise import Precise, times_power_of_two
from jaxcem._numerics.selection import argmin


class Origin(Frozen):
    """A score is (value - point) / 2^exponent.

    Both start at 0, so scores are the values themselves until rounding would make the best tie.
    The point then moves to the best value, near which floats are dense.
    """

    point: Precise
    exponent: Array
    # The best feasible value, which `best_score` only rounds.
    best: Precise

    @classmethod
    def start(cls, dtype: Any) -> Self:
        zero = jnp.int32(0)
        point, best = (jnp.array([first, 0, 0], dtype) for first in (0, jnp.inf))
        return cls(Precise(point, zero), zero, Precise(best, zero))

    def score(self, values: Precise) -> Array:
        return values.minus(self.point, self.exponent)

    def value(self, scores: Array) -> Array:
        return times_power_of_two(scores, self.exponent) + self.point.rounded()

    def updated(self, values: Precise, feasible: Array | bool, closely: bool) -> Self:
        """Moved to the best value, if rounding would otherwise tie that with another.

        With `closely` it moves to every new best, since a surrogate needs more digits than a sort.
        """
        eligible = feasible & jnp.isfinite(values.words).all(axis=-1)
        leader = self.point
        # Each pass starts from the last one's choice, and so sees more digits.
        for _ in range(2):
            leader = values[argmin(jnp.where(eligible, values.minus(leader), jnp.inf))]
        lead = jnp.where(eligible.any(), leader.minus(self.best), jnp.inf)
        best = select(lead < 0, leader, self.best)

        gaps = jnp.append(jnp.where(eligible, values.minus(best), jnp.inf), abs(lead))
        rounding = 2 * jnp.finfo(gaps.dtype).eps * abs(best.minus(self.point, values.exponent))
        blurred = eligible.any() & (closely | ((gaps > 0) & (gaps < rounding)).any())
        # Values that the working type holds whole need no other origin than 0.
        blurred &= (values.words[:, 1:] != 0).any() | (self.point.words != 0).any()
        exponent = jnp.where(eligible.any(), values.exponent, self.exponent)
        return type(self)(select(blurred, best, self.point), exponent, best)

    def converted(self, scores: Array, old: Self) -> Array:
        """Scores that were measured from an older origin, as measured from this one."""
        scaled = times_power_of_two(scores, old.exponent - self.exponent)
        shift = self.score(old.point)
        # Rounding up, since a threshold below what was truly reached might never be met again.
        slack = jnp.finfo(scores.dtype).eps * abs(scaled)
        return jnp.where((shift != 0) & jnp.isfinite(scaled), scaled + shift + slack, scaled)
