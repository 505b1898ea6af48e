"""Factorisations of small matrices by plain array operations.

On a small matrix a library call costs more than its arithmetic. It also keeps a loop from being
compiled as a whole: as one kernel on a CPU, or as one graph on a GPU.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.backend import by_path
from jaxcem._numerics.indexing import entries

# The largest matrices for which that pays. Before JAX 0.12 a CPU compiles few loops as a whole.
MOST_ON_CPU = 10 if jax.__version_info__ >= (0, 12) else 6
MOST_ON_ACCELERATOR = 32
# The columns that a GPU eliminates in one kernel. Each thread works out all their pivots.
_COLUMNS_AT_ONCE = 4
# Jacobi's method doubles its digits in each sweep.
_SWEEPS = 3


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix; NaN if that is not positive definite."""
    size = len(matrix)

    def by_columns(matrix: Array) -> Array:
        return lax.fori_loop(0, size, lambda k, left: _eliminated(left, [k]), matrix)

    def by_blocks(matrix: Array) -> Array:
        for first in range(0, size, _COLUMNS_AT_ONCE):
            block = range(size)[first : first + _COLUMNS_AT_ONCE]
            matrix = lax.optimization_barrier(_eliminated(matrix, block))
        return matrix

    factor = by_path(matrix, cpu=by_columns, accelerator=by_blocks)
    # A bad pivot spoils all those after it.
    return jnp.where(factor[-1, -1] > 0, factor, jnp.nan)


def _eliminated(matrix: Array, block: Sequence[Any]) -> Array:
    """With these columns made the factor's, and their part taken from the columns after them."""
    i, j = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))
    # Every term has the matrix's shape, or a GPU would spend a kernel on each smaller one.
    zeros = 0 * matrix if len(block) > 1 else 0
    vectors = [lax.dynamic_index_in_dim(matrix, k, 1, False) for k in block]
    columns, rows = ([v[axes] + zeros for v in vectors] for axes in (np.s_[:, None], np.s_[None]))
    pivots = [[v[k] + zeros for k in block] for v in vectors]
    for a, k in enumerate(jnp.asarray(k, jnp.int32) for k in block):
        scale = lax.rsqrt(pivots[a][a])
        column, row, shares = columns[a] * scale, rows[a] * scale, [p * scale for p in pivots[a]]
        done = jnp.where(j == k, jnp.where(i >= k, column, 0), matrix)
        matrix = jnp.where(j > k, matrix - column * row, done)
        for b in range(a + 1, len(block)):
            columns[b], rows[b] = columns[b] - shares[b] * column, rows[b] - shares[b] * row
            pivots[b] = [p - shares[b] * share for p, share in zip(pivots[b], shares, strict=True)]
    return matrix


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues in no order, and their vectors, by Jacobi's rotations (Brent and Luk, 1985).

    The number of sweeps is fixed, and suits a matrix that is diagonal but for a row or two.
    """
    size = len(matrix)
    # The rotations so far lie to the right of the matrix, and turn with its rows.
    both = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    for turn in range(_SWEEPS * size):
        both = lax.optimization_barrier(_rotated(both, jnp.int32(turn)))
    return jnp.diagonal(both), both[:, size:].T


@jax.jit
def _rotated(both: Array, turn: Array) -> Array:
    """With the entry of each index and its partner in this turn brought to 0."""
    size = len(both)
    i, j = (lax.broadcasted_iota(jnp.int32, both.shape, axis) for axis in (0, 1))

    def rotation(own: Array) -> tuple[Array, Array, Array]:
        other = jnp.where(own < size, (turn + size - own) % size, own)
        low, high = (jnp.minimum(pick(own, other), size - 1) for pick in (jnp.minimum, jnp.maximum))
        half_gap = (entries(both, high, high) - entries(both, low, low)) / 2
        coupling = jnp.where(low < high, entries(both, low, high), 0)
        divisor = half_gap + jnp.copysign(jnp.hypot(half_gap, coupling), half_gap)
        tangent = coupling / jnp.where(divisor == 0, 1, divisor)
        cosine = lax.rsqrt(1 + tangent**2)
        return other, cosine, jnp.where(own < other, -tangent, tangent) * cosine

    (p, cos_i, sin_i), (q, cos_j, sin_j) = rotation(i), rotation(j)
    own_row, other_row = (cos_j * entries(both, r, j) + sin_j * entries(both, r, q) for r in (i, p))
    return cos_i * own_row + sin_i * other_row
