"""Replacing a few members of a population, at the cost of those few."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.backend import by_path
from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import any_lane, varying_like
from jaxcem._core.ravel import choose, to_columns, to_rows
from jaxcem._numerics import streams

_BLOCKS, _LEAST_BLOCK = 32, 16


def redraw_first(
    population: PyTree,
    count: Array,
    draw: Callable[..., PyTree],
    key: Array,
    size: int,
    chosen: Array | None = None,
) -> PyTree:
    """A population of this size, with its first `count` members from `draw(key, n)`.

    `count` is traced. If only some `chosen` members are given, it calls `draw(key, n, chosen)`.
    """
    block = min(max(size // _BLOCKS, _LEAST_BLOCK), size)

    def redrawn(place: Array) -> PyTree:
        done = place - place % block
        column = place - jnp.minimum(done, size - block)
        return jax.tree.map(
            lambda leaf: leaf[0], draw(streams.subkey(key, done), block, column[None])
        )

    if chosen is not None:
        return choose(chosen < count.astype(chosen.dtype), lax.map(redrawn, chosen), population)

    def keyed_block(done: Array) -> PyTree:
        return to_columns(draw(streams.subkey(key, done), block))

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

        return done + block, jax.tree.map(write, columns, keyed_block(done))

    def as_needed(columns: PyTree) -> PyTree:
        start = varying_like((jnp.int32(0), columns), count, key)
        return lax.while_loop(lambda carry: any_lane(carry[0] < count), redraw_block, start)[1]

    def all_at_once(columns: PyTree) -> PyTree:
        def write(old: Array, blocks: Array) -> Array:
            new = blocks.reshape(*old.shape[:-1], -1)
            if size % block:
                # The last block overlaps the one before.
                ends = new[..., : size - size % block], new[..., -(size % block) :]
                new = jnp.concatenate(ends, -1)
            replaced = jnp.arange(size, dtype=count.dtype) < count
            return jnp.where(jnp.broadcast_to(replaced, old.shape), new, old)

        blocks = jax.vmap(keyed_block, out_axes=-2)(jnp.arange(0, size, block, dtype=jnp.int32))
        return jax.tree.map(write, columns, blocks)

    columns = varying_like(to_columns(population), count, key)
    return to_rows(by_path(columns, cpu=as_needed, accelerator=all_at_once))
