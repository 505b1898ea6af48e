"""What is being estimated: E[H], where H is an event's indicator or the function itself.

The function's sign is chosen so that lower values are rarer, as in a minimisation.
"""

from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number
from jaxcem._numerics.precise import Precise
from jaxcem._numerics.selection import count, elite_count, kth_smallest, to_scores


class Tail(Frozen):
    """The event that the value is at most the level."""

    level: Number
    # The level with all its digits, unless it is traced.
    precise: Precise | None = None

    def from_precise(self, values: Precise) -> Array:
        """Values with more digits than the working type, counted from the level."""
        dtype = values.words.dtype
        level = self.precise or Precise.of(self._origin, self.level.dtype)
        level = level.replace(words=level.words.astype(dtype))
        margins, side = values.minus(level, 0), jnp.sign(values.minus(level))
        # A margin too small for the working type still has its side of the level.
        return jnp.where(margins == 0, side * jnp.finfo(dtype).tiny, margins)

    def centred(self) -> Self:
        """The same event, for the values that `from_precise` gives."""
        return self.replace(level=self.level - self._origin)

    @property
    def _origin(self) -> Array:
        """The level, unless it stands for infinity: subtracting that would erase the values."""
        is_open = (self.precise is None) & (self.level >= open_level(self.level.dtype))
        return jnp.where(is_open, 0, self.level)

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.finite("level", self.level)

    def log_gain(self, values: Array, level: Array) -> Array:
        """log H, as it would be if the goal were at this level."""
        return jnp.where(values <= level, jnp.zeros_like(values), -jnp.inf)

    def next_level(self, values: Array, fraction: Number, avoid_ties: bool) -> Array:
        """The level that this fraction of the values meets, but not beyond the goal."""
        scores, elites = to_scores(values), elite_count(fraction, len(values))
        level = kth_smallest(scores, elites)
        if avoid_ties:
            # A level on a plateau would select nearly everything, and never move.
            beyond = jnp.where(scores < level, scores, -jnp.inf).max()
            on_plateau = (2 * count(scores <= level) > 3 * elites) & (scores.min() < level)
            level = jnp.where(on_plateau, beyond, level)
        return jnp.maximum(level, self.level)

    def is_invalid(self, values: Array) -> Array:
        return jnp.isnan(values)


def open_level(dtype: Any) -> float:
    """A level that every value meets."""
    return float(jnp.finfo(dtype).max) / 8


class Mean(Frozen):
    """The mean of the negated value, which must not be negative. Its methods are as `Tail`'s."""

    level: Number = 0.0

    def from_precise(self, values: Precise) -> Array:
        rounded = values.rounded()
        # Rounding has clipped what is out of range, which would make the mean too low.
        return jnp.where(abs(rounded) < jnp.finfo(rounded.dtype).max / 4, rounded, jnp.nan)

    def log_gain(self, values: Array, level: Array) -> Array:
        return jnp.log(jnp.where(self.is_invalid(values), 0, -values))

    def next_level(self, values: Array, fraction: Number, avoid_ties: bool) -> Array:
        return jnp.where((values < 0).any(), self.level, jnp.inf)

    def is_invalid(self, values: Array) -> Array:
        return ~((values <= 0) & (values > -jnp.inf))


Goal = Tail | Mean
