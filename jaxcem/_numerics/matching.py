"""Recognising candidates that come back, in whatever order."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import seldom, varying_like
from jaxcem._core.ravel import to_columns

# The odd multipliers of the golden ratio and of MurmurHash3.
_GOLDEN, _MIXER = np.uint32(0x9E3779B1), np.uint32(0x85EBCA6B)


def fingerprints(candidates: PyTree) -> Array:
    """A hash of each candidate, which is never 0."""
    total, start = jnp.uint32(0), 0
    for leaf in jax.tree.leaves(to_columns(lax.stop_gradient(candidates))):
        bits = _bits(leaf.reshape(-1, leaf.shape[-1]))
        places = start + lax.broadcasted_iota(jnp.uint32, bits.shape, 0)
        mixed = (bits ^ (bits >> 16) ^ (places * _GOLDEN)) * _MIXER
        total += ((mixed ^ (mixed >> 13)) * _GOLDEN).sum(axis=0, dtype=jnp.uint32)
        start += len(bits)
    return jnp.maximum(total, 1)


def matched(asked: Array, told: Array) -> Array:
    """An order of the told rows in which each that was asked for is back in its place.

    The others fill the places left, in the order they were told.
    """
    rows = jnp.arange(len(told))

    def by_sorting(_: Array) -> Array:
        asked_order, told_order = jnp.argsort(asked), jnp.argsort(told)
        wanted, given = asked[asked_order], told[told_order]
        # The k-th of some equal rows that was asked for takes the k-th that was told.
        firsts = (jnp.searchsorted(side, wanted).astype(rows.dtype) for side in (given, wanted))
        partner = next(firsts) + rows - next(firsts)
        is_back = given.at[partner].get(mode="fill", fill_value=0) == wanted
        source = jnp.where(is_back, told_order.at[partner].get(mode="clip"), len(rows))
        source = jnp.zeros_like(rows).at[asked_order].set(source.astype(rows.dtype))
        unclaimed = jnp.argsort(jnp.zeros(len(rows), bool).at[source].set(True, mode="drop"))
        is_vacant = source == len(rows)
        return jnp.where(is_vacant, unclaimed[jnp.cumsum(is_vacant) - 1].astype(rows.dtype), source)

    return seldom((asked != told).any() & asked.any(), by_sorting, varying_like(rows, told))


def _bits(rows: Array) -> Array:
    if rows.dtype.itemsize == 8:
        words = lax.bitcast_convert_type(rows, jnp.uint32)
        return jnp.concatenate([words[..., 0], words[..., 1]])
    wide = rows if rows.dtype.itemsize == 4 else rows.astype(jnp.float32)
    return lax.bitcast_convert_type(wide, jnp.uint32)
