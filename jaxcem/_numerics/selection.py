"""Scores, and choosing the lowest of them without sorting.

A score is a value made safe to rank: lower is better, and +inf means "never use this sample".
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._numerics.frozen import Number
from jaxcem._numerics.lanes import any_lane, varying_like
from jaxcem._numerics.linalg import matmul

# Violations, less this many low bits, fill the top sixteenth of the positive floats.
_VIOLATION_SHIFT = 4


def _integer_type(dtype: Any) -> Any:
    return np.dtype(f"int{jnp.finfo(dtype).bits}")


def least_infeasible_score(dtype: Any) -> Any:
    """Every infeasible candidate scores at least this, and every feasible one less."""
    top, infinity = np.array([jnp.finfo(dtype).max, np.inf], dtype).view(_integer_type(dtype))
    return (top - (infinity >> _VIOLATION_SHIFT)).view(dtype)


def to_scores(values: Array, violations: Array | None = None) -> Array:
    """Rank feasible values first, then violations, then NaN."""
    scores = jnp.where(jnp.isnan(values), jnp.inf, values)
    if violations is None:
        return scores
    border, integer = least_infeasible_score(values.dtype), _integer_type(values.dtype)
    offsets = lax.bitcast_convert_type(violations, integer) >> _VIOLATION_SHIFT
    infeasible = lax.bitcast_convert_type(border.view(integer) + offsets, values.dtype)
    feasible = jnp.where(scores < jnp.inf, jnp.minimum(scores, border / 2), jnp.inf)
    return jnp.where(violations <= 0, feasible, jnp.where(violations > 0, infeasible, jnp.inf))


def elite_count(fraction: Number, size: Number) -> Array:
    """The ceiling of fraction × size, at least 1, unmoved by a fraction rounded up in binary."""
    fraction = jnp.asarray(fraction)
    exact = fraction * jnp.asarray(size).astype(fraction.dtype)
    return jnp.maximum(jnp.ceil(exact * (1 - 2.0**-22)), 1).astype(jnp.int32)


def count(mask: Array) -> Array:
    """The number of true entries. On CPU a dot product is vectorised where a sum is not."""
    if len(mask) > 2**24:
        return jnp.sum(mask, dtype=jnp.int32)
    return matmul(mask.astype(jnp.float32), jnp.ones(len(mask), jnp.float32)).astype(jnp.int32)


def _ordered(bits: Array) -> Array:
    """Maps a float's bits to an integer with the float's order, and back."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def kth_smallest(scores: Array, k: Array) -> Array:
    """The k-th smallest score, for a traced k from 1 up, by bisection on the floats' bits."""
    keys = _ordered(lax.bitcast_convert_type(scores, _integer_type(scores.dtype)))

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low & high) + ((low ^ high) >> 1)
        below = count(keys <= middle)
        # Exactly k below closes the bracket: any point between two neighbours separates them.
        low = jnp.where(
            below < k, jnp.minimum(middle + 1, high), jnp.where(below == k, middle, low)
        )
        return low, jnp.where(below < k, high, middle)

    bracket = varying_like((keys.min(), keys.max()), k)
    _, limit = lax.while_loop(lambda ends: any_lane(ends[0] < ends[1]), halve, bracket)
    return jnp.max(jnp.where(keys <= limit, scores, -jnp.inf))


def elite_weights(scores: Array, k: Array) -> tuple[Array, Array]:
    """Equal weights on the k lowest scores, and the k-th score.

    Scores tied at the threshold share what is left of the k places. The weights sum to 1, or to 0
    when no score is usable.
    """
    threshold = kth_smallest(scores, k)
    better, tied = scores < threshold, (scores == threshold) & (scores < jnp.inf)
    taken, ties = count(better).astype(scores.dtype), count(tied).astype(scores.dtype)
    left = jnp.minimum(k.astype(scores.dtype) - taken, ties)
    places = jnp.where(better, 1, jnp.where(tied, left / jnp.maximum(ties, 1), 0))
    return places / jnp.maximum(taken + left, 1), threshold


def weights_by_rank(scores: Array, tables: Any, dtype: Any) -> list[Array]:
    """Each table's entry at each score's rank. Tied scores share their entries evenly."""
    if len(scores) <= 64:
        first = jnp.sum(scores[:, None] < scores[None, :], axis=0, dtype=jnp.int32)
        last = jnp.sum(scores[:, None] <= scores[None, :], axis=0, dtype=jnp.int32)
    else:
        ordered = jnp.sort(scores)
        first, last = (jnp.searchsorted(ordered, scores, side) for side in ("left", "right"))
    totals = (jnp.asarray(np.concatenate([[0], np.cumsum(table)]), dtype) for table in tables)
    return [(total[last] - total[first]) / (last - first).astype(dtype) for total in totals]
