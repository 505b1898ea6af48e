"""Replacing a few members of a population, at the cost of those few."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import any_lane, varying_like
from jaxcem._core.ravel import to_columns, to_rows
from jaxcem._numerics import streams

_BLOCKS, _LEAST_BLOCK = 32, 16


def redraw_first(
    population: PyTree, count: Array, draw: Callable[[Array, int], PyTree], key: Array
) -> PyTree:
    """The population, with its first `count` members from `draw(key, n)`. `count` is traced."""
    size = len(jax.tree.leaves(population)[0])
    block = min(max(size // _BLOCKS, _LEAST_BLOCK), size)

    def redraw_block(carry: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        done, columns = carry
        start = jnp.minimum(done, size - block)
        places = start + jnp.arange(block, dtype=done.dtype)
        replaced = (places >= done) & (places < count)

        def write(old: Array, new: Array) -> Array:
            held = lax.dynamic_slice_in_dim(old, start, block, -1)
            mask = jnp.broadcast_to(replaced, held.shape)
            mixed = jnp.where(mask, new, held)
            return lax.dynamic_update_slice_in_dim(old, mixed, start, -1)

        fresh = to_columns(draw(streams.subkey(key, done), block))
        return done + block, jax.tree.map(write, columns, fresh)

    start = varying_like((jnp.int32(0), to_columns(population)), count, key)
    _, columns = lax.while_loop(lambda carry: any_lane(carry[0] < count), redraw_block, start)
    return to_rows(columns)
