"""Applying a function to many rows: a chunk at a time, and spread over devices."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import PyTree
from jaxcem._core.ravel import take
from jaxcem._core.sharding import Devices, spread

R = TypeVar("R")


def map_in_chunks(
    mapped: Callable[[PyTree, PyTree], R],
    shared: PyTree,
    rows: PyTree,
    chunk_size: int | None,
    mesh: Devices | None = None,
    *,
    axis: int = 0,
    whole_chunks: bool = False,
) -> R:
    """The outputs of `mapped(shared, chunk)` for all the rows, along the leading axis.

    A chunk has its rows along `axis`. The last one is shorter, and compiled apart, unless
    `whole_chunks` asks to fill it. Spare places, there or on a device, repeat the last row.
    """
    size, devices = len(jax.tree.leaves(rows)[0]), 1 if mesh is None else mesh.size
    share = math.ceil(size / devices)
    chunk_size = chunk_size or share
    share += -share % chunk_size if whole_chunks else 0
    count, rest = divmod(share, chunk_size)

    def chunks_of(part: PyTree, start: int, shape: tuple[int, ...]) -> PyTree:
        def laid_out(leaf: Array) -> Array:
            leaf, place = jnp.moveaxis(leaf, 0, axis), axis % leaf.ndim
            leaf = lax.slice_in_dim(leaf, start, start + math.prod(shape), axis=place)
            leaf = leaf.reshape(*leaf.shape[:place], *shape, *leaf.shape[place + 1 :])
            return jnp.moveaxis(leaf, place, 0) if len(shape) > 1 else leaf

        return jax.tree.map(laid_out, part)

    def on_one_device(shared: PyTree, part: PyTree) -> R:
        if share <= chunk_size:
            return mapped(shared, chunks_of(part, 0, (share,)))
        outputs = lax.map(lambda one: mapped(shared, one), chunks_of(part, 0, (count, chunk_size)))
        outputs = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), outputs)
        if not rest:
            return outputs
        last = mapped(shared, chunks_of(part, share - rest, (rest,)))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, last)

    if share * devices == size:
        return spread(on_one_device, mesh, shared, rows)
    padded = take(rows, jnp.minimum(jnp.arange(share * devices), size - 1))
    return jax.tree.map(lambda leaf: leaf[:size], spread(on_one_device, mesh, shared, padded))


def even_chunk_size(size: int, most: int) -> int:
    """The smallest chunk that covers `size` rows in as few chunks as one of `most` rows does."""
    return math.ceil(size / math.ceil(size / most))
