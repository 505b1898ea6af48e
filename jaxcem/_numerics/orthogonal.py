"""QR factors by plain array operations, which `vmap` runs on thousands of small matrices."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.backend import short_loop
from jaxcem._core.lanes import varying_like
from jaxcem._numerics.linalg import matmul

# For more rows an accelerator keeps the loop, which compiles faster.
_MOST_UNROLLED = 6


class Factored(NamedTuple):
    # A row for each given row: its parts along the orthonormal ones. It is a lower triangle.
    factor: Array
    # Combinations of the first rows. For each of those it gives the orthonormal row, and added to a
    # later row it leaves the remainder.
    inverse: Array
    is_independent: Array


def gram_schmidt(rows: Array, count: int, least: float = 0) -> Factored:
    """The modified process on the first `count` rows. Later ones only lose their parts along those.

    A row with a remainder no longer than `least` depends on those before it, and makes no new row.
    """
    places = jnp.arange(len(rows))

    def eliminate(k: Array, parts: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, factor, inverse = parts
        products = matmul(rows, rows[k])
        is_kept = products[k] > least**2
        per_length = lax.rsqrt(jnp.where(is_kept, products[k], 1))
        along = jnp.where(is_kept & (places >= k), products * per_length, 0)

        def reduced(matrix: Array) -> Array:
            unit = matrix[k][None] * per_length
            return jnp.where(places[:, None] == k, unit, matrix - along[:, None] * unit)

        factor = jnp.where(places[None, :count] == k, along[:, None], factor)
        return reduced(rows), factor, reduced(inverse)

    identity = jnp.eye(len(rows), count, dtype=rows.dtype)
    start = varying_like((rows, jnp.zeros_like(identity), identity))
    loop = short_loop if count <= _MOST_UNROLLED else functools.partial(lax.fori_loop, 0)
    _, factor, inverse = loop(count, eliminate, start)
    return Factored(factor, inverse, jnp.diagonal(factor) > 0)
