"""Cutting an array into many pieces, and joining them, at little cost in compiling."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.tracing import differentiated_as

# So few pieces are handled in the plain way.
_FEW = 16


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
