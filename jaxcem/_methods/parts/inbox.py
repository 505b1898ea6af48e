"""Rows told in any number and order, made into the blocks that a method learns from."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.lanes import select, when
from jaxcem._core.ravel import choose, copies, take
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._numerics.precise import Precise, times_power_of_two


class Asked(Frozen):
    """The last candidates handed out, which belong to the distribution of this step alone.

    They are kept whole. A hash made as they are drawn could see other last bits than the caller
    does, since XLA may repeat the arithmetic.
    """

    candidates: PyTree
    step: Array


class Rows(Frozen):
    """A block of rows, of which only the first few may be filled."""

    candidates: PyTree
    values: Precise
    # A column for each constraint; -inf where none was told.
    violations: Array
    fingerprints: Array
    # Whether a row answered the latest ask when it came in, and so belongs to this distribution.
    is_drawn: Array

    def evaluation(self, is_constrained: bool, count: Array | None = None) -> Evaluation:
        """Beyond `count`, and where a violation cannot be ranked, the value is NaN."""
        size = len(self.violations)
        is_filled = jnp.arange(size)[:, None] < (size if count is None else count)
        violations = jnp.where(is_filled, self.violations, jnp.nan)
        is_known = is_filled if is_constrained else (violations <= 0).all(axis=1, keepdims=True)
        values = self.values.replace(words=jnp.where(is_known, self.values.words, jnp.nan))
        return Evaluation(
            self.candidates, values.rounded(), values, violations if is_constrained else None
        )


class Inbox(Frozen):
    """The rows that wait for their block to fill."""

    rows: Rows
    # All the rows that have passed through, of which the last `received % size` still wait.
    received: Array

    @classmethod
    def empty(cls, x: PyTree, size: int, columns: int, dtype: Any) -> Self:
        values = Precise(jnp.zeros((size, 3), dtype), jnp.int32(0))
        violations, hashes = jnp.full((size, columns), -jnp.inf, dtype), jnp.zeros(size, jnp.uint32)
        rows = Rows(copies(x, size), values, violations, hashes, hashes > 0)
        return cls(rows, jnp.zeros((), int))

    @property
    def waiting(self) -> Array:
        return self.received % len(self.rows.violations)

    def add(self, told: Rows, count: Any, asked: Array | None) -> tuple[Rows, Self]:
        """The block that the first `count` rows may have filled, and the inbox after them.

        `asked` holds the fingerprints of the latest ask.
        """
        size, waiting = len(told.violations), self.waiting
        places = jnp.arange(size)

        def merged(_: Any) -> tuple[Rows, Rows]:
            held, new = _on_one_scale(self.rows, told, waiting, count)
            if asked is not None:
                new = new.replace(is_drawn=jnp.isin(new.fingerprints, asked, method="sort"))
            # Rotated by the number waiting, the new rows fill the block and then begin the next.
            turned = _by_row(lambda rows: take(rows, (places - waiting) % size), new)
            block = _by_row(lambda *both: choose(places < waiting, *both), held, turned)
            stale = turned.replace(is_drawn=jnp.zeros_like(turned.is_drawn))
            return block, select(waiting + count >= size, stale, block)

        # A whole block that finds none waiting passes straight through.
        block, rest = when((waiting > 0) | (count < size), merged, (told, self.rows))
        return block, type(self)(rest, self.received + count)


def _on_one_scale(held: Rows, told: Rows, waiting: Array, count: Any) -> tuple[Rows, Rows]:
    """With one exponent: that of the side with the lowest value, whose digits matter most."""

    def lowest(rows: Rows, count: Any) -> Array:
        firsts = lax.stop_gradient(rows.values.words[:, 0])
        real = (jnp.arange(len(firsts)) < count) & jnp.isfinite(firsts) & (firsts != 0)
        return jnp.where(real, firsts, jnp.inf).min()

    def scaled(rows: Rows) -> Rows:
        words = times_power_of_two(rows.values.words, rows.values.exponent - exponent)
        return rows.replace(values=Precise(words, exponent))

    old, new = held.values.exponent, told.values.exponent
    top = jnp.maximum(old, new)
    old_end = times_power_of_two(lowest(held, waiting), old - top)
    exponent = jnp.where(old_end < times_power_of_two(lowest(told, count), new - top), old, new)
    return scaled(held), scaled(told)


def _by_row(function: Callable[..., PyTree], first: Rows, *others: Rows) -> Rows:
    """Apply a function to every array but the values' exponent, which has no rows."""
    result = function(*(rows.replace(values=rows.values.words) for rows in (first, *others)))
    return result.replace(values=first.values.replace(words=result.values))
