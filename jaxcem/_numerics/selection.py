"""Scores, and choosing the lowest of them.

A score is a value made safe to rank: lower is better, and +inf means "never use this sample".
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.backend import by_path, fused
from jaxcem._core.frozen import Number
from jaxcem._core.lanes import any_lane, varying_like, when
from jaxcem._numerics.indexing import at
from jaxcem._numerics.linalg import matmul
from jaxcem._numerics.reductions import (
    first_true,
    greatest,
    largest,
    least,
    smallest,
    to_keys,
    together,
    true_count,
)

# Up to this many scores, ranks are counted over all pairs. A CPU sorts slowly. On an accelerator
# only a handful are, where the launch of a sort would cost more than the counting.
_MOST_PAIRED_ON_CPU, _MOST_PAIRED_ON_ACCELERATOR = 1024, 24
# The most sorted scores that one level of a search compares with.
_WIDEST_ROW = 32


def to_scores(values: Array) -> Array:
    """NaN ranks last."""
    return jnp.where(jnp.isnan(values), jnp.inf, values)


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


def lowest(scores: Array, *ulps: int) -> tuple[Array, ...]:
    """The lowest score, its first index, and how many scores lie within so many ulps of it."""
    score = smallest(scores)
    rounding = jnp.finfo(scores.dtype).eps * abs(score)
    near = (true_count(scores <= score + width * rounding) for width in ulps)
    return score, *together(first_true(scores <= score), *near)


def argmin(values: Array) -> Array:
    """`jnp.argmin` for floats with no NaN, several times faster on CPU."""
    return lowest(values.ravel(), 1)[1]


def kth_smallest(scores: Array, k: Array) -> Array:
    """The k-th smallest score, for a traced k from 1 up, as a constant."""
    scores, k = varying_like((lax.stop_gradient(scores), jnp.minimum(k, len(scores))))
    return by_path(scores, k, cpu=_kth_by_bisection, accelerator=_kth_by_sorting)


def _kth_by_sorting(scores: Array, k: Array) -> Array:
    return at(lax.sort(scores, is_stable=False), k - 1)


def _kth_by_bisection(scores: Array, k: Array) -> Array:
    """Two bits of the floats at a time, until the answer stands alone."""
    keys = to_keys(scores)
    first, last = together(least(keys), greatest(keys))
    offsets = keys - first

    def narrow(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The answer's offset lies in [low, low + 2^bits).
        low, bits, found = bracket
        bits = jnp.maximum(bits, 2) - 2
        counts = together(*(true_count(offsets < low + (i << bits)) for i in (1, 2, 3)))
        low += sum((below < k).astype(low.dtype) for below in counts) << bits
        # With exactly k below its end, the answer is the greatest in the bracket.
        for below in counts:
            found |= below == k
        return low, bits, found | (bits == 0)

    bits = jnp.iinfo(keys.dtype).bits - lax.clz(last - first)
    start = varying_like((0 * first, bits, jnp.asarray(False)), k)
    low, bits, _ = lax.while_loop(lambda bracket: any_lane(~bracket[2]), narrow, start)
    return largest(jnp.where(offsets <= low + ((1 << bits) - 1), scores, -jnp.inf))


def _among_lowest(scores: Array, k: int) -> Array:
    """A mask of the k lowest scores. Of tied ones the first are taken."""
    threshold = kth_smallest(scores, jnp.int32(k))
    better, tied = scores < threshold, scores == threshold
    taken, ties = together(true_count(better), true_count(tied))

    def first_ties(tied: Array) -> Array:
        return tied & (jnp.cumsum(tied, dtype=jnp.int32) <= k - taken)

    return better | when(taken + ties > k, first_ties, tied)


def lowest_indices(scores: Array, k: int) -> Array:
    """Where the k lowest scores are, in their given order."""
    return _true_indices(_among_lowest(scores, k), k)


def replacements(held: Array, offered: Array) -> tuple[Array, Array]:
    """Which held scores stay among the lowest, and which offered one takes each vacated place."""
    chosen = _among_lowest(jnp.concatenate([held, offered]), len(held))
    stays, enters = jnp.split(chosen, [len(held)])
    vacancy = jnp.maximum(jnp.cumsum(~stays, dtype=jnp.int32) - 1, 0)
    return stays, _true_indices(enters, len(held))[vacancy]


def _true_indices(mask: Array, size: int) -> Array:
    places = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, size)
    indices = jnp.arange(len(mask), dtype=jnp.int32)
    return jnp.zeros(size, jnp.int32).at[places].set(indices, mode="drop")


def elite_weights(scores: Array, k: Number) -> tuple[Array, Array]:
    """Equal weights on the k lowest scores, and the k-th score.

    Scores tied at the threshold share what is left of the k places. The weights sum to 1, or to 0
    when no score is usable.

    Examples:
        >>> jaxcem.extend.elite_weights(jnp.array([5.0, 1.0, 2.0, 2.0]), 2)[0].tolist()
        [0.0, 0.5, 0.25, 0.25]
    """
    k = jnp.asarray(k).astype(jnp.int32)
    threshold = kth_smallest(scores, k)
    better, tied = scores < threshold, (scores == threshold) & (scores < jnp.inf)
    taken, ties = (n.astype(scores.dtype) for n in together(true_count(better), true_count(tied)))
    left = jnp.minimum(k.astype(scores.dtype) - taken, ties)
    places = jnp.where(better, 1, jnp.where(tied, left / jnp.maximum(ties, 1), 0))
    return places / jnp.maximum(taken + left, 1), threshold


def usable_weights(scores: Array) -> tuple[Array, Array]:
    """`elite_weights` with a place for every score, which needs no ranking."""
    is_usable = scores < jnp.inf
    total = jnp.maximum(count(is_usable), 1).astype(scores.dtype)
    return is_usable.astype(scores.dtype) / total, largest(scores)


def ranks(scores: Array) -> tuple[Array, ...]:
    """For each score, how many are lower, and how many are no higher."""
    cpu, accelerator = (
        _ranks_by_pairs if len(scores) <= most else _ranks_by_sorting
        for most in (_MOST_PAIRED_ON_CPU, _MOST_PAIRED_ON_ACCELERATOR)
    )
    return by_path(lax.stop_gradient(scores), cpu=cpu, accelerator=accelerator)


def _ranks_by_pairs(scores: Array) -> tuple[Array, ...]:
    own, others = scores[:, None], scores[None, :]
    with fused():
        return together(true_count(others < own), true_count(others <= own))


def _ranks_by_sorting(scores: Array) -> tuple[Array, ...]:
    # Integers sort several times faster than floats. Zeros of either sign tie.
    keys = to_keys(jnp.where(scores == 0, 0, scores))
    return tuple(_count_below(lax.sort(keys, is_stable=False), jnp.stack([keys, keys + 1])))


def _count_below(ordered: Array, bounds: Array) -> Array:
    """`searchsorted` as a B-tree: each of a few levels compares with a short row at once."""
    places = len(ordered) + 1
    levels = math.ceil(math.log(places, _WIDEST_ROW))
    width = next(width for width in range(_WIDEST_ROW + 2) if width**levels >= places)
    last = ordered.dtype.type(jnp.iinfo(ordered.dtype).max)
    padded = jnp.pad(ordered, (0, width**levels - len(ordered)), constant_values=last)
    found = jnp.zeros(bounds.shape, jnp.int32)
    for level in range(levels):
        ends = padded.reshape(width**level, width, -1)[:, :, -1]
        with fused():
            row = at(ends, found) if level else ends[None]
            found = found * width + together(true_count(row < bounds[..., None]))[0]
    return found


def weights_by_rank(scores: Array, tables: Any, dtype: Any) -> list[Array]:
    """Each table's entry at each score's rank. Tied scores share their entries evenly."""
    first, last = ranks(scores)
    totals = (jnp.asarray(np.concatenate([[0], np.cumsum(table)]), dtype) for table in tables)
    return [(total[last] - total[first]) / (last - first).astype(dtype) for total in totals]
