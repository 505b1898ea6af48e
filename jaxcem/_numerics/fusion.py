"""Steering how XLA fuses and compiles operations, without changing any result."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.backend import by_path
from jaxcem._core.frozen import PyTree
from jaxcem._core.ravel import to_columns, to_rows
from jaxcem._core.tracing import differentiated_as

# So few pieces are handled in the plain way.
_FEW = 16


def opaque_one(words: Array) -> Array:
    """A 1, made from a key's words, that XLA does not simplify and LLVM does.

    Dividing by it forces XLA to materialise an array. XLA copies cheap operations into each of
    their uses, even all of Threefry, but never a division; and JAX 0.10 drops barriers too early.
    """
    return (words[0] | 1) & 1


def computed_once(population: PyTree, key: Array) -> PyTree:
    """Keep XLA from repeating the arithmetic behind these floats inside each of their uses."""
    one = opaque_one(jax.random.key_data(key))
    one = by_path(one, cpu=lambda one: one, accelerator=jnp.ones_like)

    def store(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return to_rows(to_columns(leaf) / one.astype(leaf.dtype))

    return jax.tree.map(store, population)


def stored(values: PyTree) -> PyTree:
    """Keep a GPU from computing these again in each kernel that reads them."""
    return by_path(values, cpu=lambda same: same, accelerator=lax.optimization_barrier)


def stored_changes(new: PyTree, old: PyTree) -> PyTree:
    """`stored`, for the leaves that a step has changed.

    A later kernel that worked them out again would read the old ones, which a loop must then copy.
    """
    return jax.tree.map(lambda a, b: a if a is b else stored(a), new, old)


def pieces(array: Array, lengths: Sequence[int], axis: int = 0) -> list[Array]:
    """Consecutive slices along an axis, whose lengths add up to its own."""

    def at_known_places(array: Array) -> list[Array]:
        return list(lax.split(array, lengths, axis % array.ndim))

    def at_hidden_places(array: Array) -> list[Array]:
        # XLA compiles equal kernels once, and slices are equal if their starts are operands. It
        # copies constants and sums into the kernels that use them, but never a division.
        (start, one), found = lax.optimization_barrier((np.int32(0), np.int32(1))), []
        for length in lengths:
            found.append(
                lax.dynamic_slice_in_dim(array, start, length, axis, allow_negative_indices=False)
            )
            start = lax.div(lax.add(start, np.int32(length)), one)
        return found

    if len(lengths) <= _FEW:
        return at_known_places(jnp.asarray(array))
    # The derivative of a hidden slice is as long as the whole array.
    return differentiated_as(at_known_places, at_hidden_places)(array)


def concatenated(arrays: Sequence[Array], axis: int = 0) -> Array:
    """`jnp.concatenate`, whose kernel takes a time that is quadratic in its operands to compile."""
    if len(arrays) <= 2 * _FEW:
        return jnp.concatenate(arrays, axis)
    starts = range(0, len(arrays), _FEW)
    parts = [jnp.concatenate(arrays[start : start + _FEW], axis) for start in starts]
    return concatenated(lax.optimization_barrier(parts), axis)
