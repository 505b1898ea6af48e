"""Lookups and a rough argmax, for loops whose every step is small."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def at(table: Array, rows: Array) -> Array:
    """`table[rows]` with no checks, which would cost more than the lookup."""
    return table.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def entries(matrix: Array, rows: Any, columns: Any) -> Array:
    return at(matrix.ravel(), rows * matrix.shape[1] + columns)


def replaced(array: Array, block: Array, *corner: Any) -> Array:
    start = [jnp.asarray(index, jnp.int32) for index in corner]
    return lax.dynamic_update_slice(array, block, start, allow_negative_indices=False)


def tagged(keys: Array) -> Array:
    """Integer keys with their flat index in the lowest bits, so that a max gives its argmax too."""
    indices = jnp.arange(keys.size, dtype=keys.dtype).reshape(keys.shape)
    return (keys & ~keys.dtype.type(_tag_mask(keys.size))) | indices


def index_of(key: Array, shape: tuple[int, ...]) -> list[Array]:
    """Where in an array of this shape a tagged key lay."""
    flat, indices = (key & _tag_mask(math.prod(shape))).astype(jnp.int32), []
    for length in map(jnp.int32, reversed(shape)):
        indices.append(lax.rem(flat, length))
        flat = lax.div(flat, length)
    return indices[::-1]


def _tag_mask(count: int) -> int:
    return (1 << (count - 1).bit_length()) - 1
