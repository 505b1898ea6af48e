"""Expansions that solve small linear systems, as a robot's dynamics do for its mass matrix.

Each is written out row by row, so that a thread needs no array in memory.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._kernels.graph import NoKernel

_MOST_ROWS = 8


def _for_each_matrix(function: Callable[..., Any]) -> Callable[..., Any]:
    def mapped(*matrices: Array, **params: Any) -> Any:
        if max(matrices[0].shape[-2:]) > _MOST_ROWS:
            raise NoKernel(f"The function factorises a matrix of more than {_MOST_ROWS} rows")
        if matrices[0].ndim == 2:
            return function(*matrices, **params)
        return jax.vmap(functools.partial(mapped, **params))(*matrices)

    return mapped


@_for_each_matrix
def lu(matrix: Array) -> tuple[Array, Array, Array]:
    """With partial pivoting, as LAPACK's: the factors, the swaps and the permutation."""
    rows, columns = list(matrix), np.arange(matrix.shape[1])
    order, swaps = [jnp.int32(i) for i in range(len(rows))], []
    for k in range(min(matrix.shape)):
        pivot = k + jnp.argmax(abs(jnp.stack([row[k] for row in rows[k:]]))).astype(np.int32)
        for i in range(k + 1, len(rows)):
            for x in (rows, order):
                x[k], x[i] = jnp.where(pivot == i, x[i], x[k]), jnp.where(pivot == i, x[k], x[i])
        for i in range(k + 1, len(rows)):
            factor = rows[i][k] / jnp.where(rows[k][k] == 0, 1, rows[k][k])
            reduced = jnp.where(columns > k, rows[i] - factor * rows[k], rows[i])
            rows[i] = jnp.where(columns == k, factor, reduced)
        swaps.append(pivot)
    return jnp.stack(rows), jnp.stack(swaps), jnp.stack(order)


@_for_each_matrix
def cholesky(matrix: Array) -> Array:
    """NaN in the whole triangle if the matrix is not positive definite."""
    columns: list[Array] = []
    for k in range(len(matrix)):
        rest = matrix[:, k] - sum(column * column[k] for column in columns)
        columns.append(rest / jnp.sqrt(rest[k]))
    factor = jnp.stack(columns, axis=1)
    return jnp.where((jnp.diagonal(factor) > 0).all(), jnp.tril(factor), jnp.nan)


@_for_each_matrix
def triangular_solve(
    matrix: Array, right: Array, left_side: bool, lower: bool, transpose_a: bool, **params: Any
) -> Array:
    if transpose_a == left_side:
        matrix, lower = matrix.T, not lower
    rows, solved = right if left_side else right.T, dict[int, Array]()
    for i in range(len(matrix))[:: 1 if lower else -1]:
        rest = rows[i] - sum(matrix[i, j] * row for j, row in solved.items())
        solved[i] = rest if params["unit_diagonal"] else rest / matrix[i, i]
    return jnp.stack([solved[i] for i in range(len(matrix))], axis=0 if left_side else 1)
