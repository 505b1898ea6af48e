"""Matrices known by their products. Small ones are formed; large ones never are."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.lanes import varying_like
from jaxcem._numerics import lapack, streams
from jaxcem._numerics.linalg import matmul, nonzero, row_norms

MOST_DENSE = 64
_PROBES, _POWER_STEPS = 16, 20

Product = Callable[[Array], Array]
# From a right-hand side to the solution, and whether it is one.
Inverse = Callable[[Array], tuple[Array, Array]]


class ScaledJacobian(NamedTuple):
    """A Jacobian whose rows have been scaled to a length of about 1."""

    times: Product
    transposed: Product
    # What each row was divided by: 0 for a row of zeros, or one that is not finite.
    lengths: Array

    @classmethod
    def of(cls, product: Product, like: Array, count: int) -> Self:
        """Of a linear function from vectors like `like` to `count` numbers."""

        def transposed(v: Array) -> Array:
            return jax.linear_transpose(product, like)(v)[0]

        if len(like) <= MOST_DENSE or count == 0:
            matrix = formed(product, like) if count else jnp.zeros((0, len(like)), like.dtype)
        elif count <= MOST_DENSE:
            matrix = formed(transposed, varying_like(jnp.zeros(count, like.dtype), like)).T
        else:
            lengths = row_norms(jax.vmap(product, 1, 1)(_random(like, _PROBES))) / _PROBES**0.5
            lengths = jnp.where(jnp.isfinite(lengths), lengths, 0)
            factors = _reciprocal(lengths)
            return cls(
                lambda v: jnp.nan_to_num(factors * product(v)),
                lambda v: jnp.nan_to_num(transposed(factors * v)),
                lengths,
            )
        matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
        lengths = row_norms(matrix)
        matrix *= _reciprocal(lengths)[:, None]
        return cls(lambda v: matmul(matrix, v), lambda v: matmul(v, matrix), lengths)

    def per_length(self, values: Array) -> Array:
        return values * _reciprocal(self.lengths)


def formed(product: Product, like: Array) -> Array:
    return jax.vmap(product, out_axes=1)(varying_like(jnp.eye(len(like), dtype=like.dtype), like))


def tabulated(product: Product, like: Array) -> tuple[Product, Array]:
    """A symmetric product, from a stored matrix if it is small, and the size of its diagonal."""
    if len(like) > MOST_DENSE:
        probes = _random(like, 2)
        size = row_norms(jax.vmap(product, 1)(probes).ravel()) / row_norms(probes.ravel())
        return product, jnp.full_like(like, jnp.nan_to_num(size))
    matrix = formed(product, like)
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    return lambda v: matmul(matrix, v), abs(matrix).max(axis=1, initial=0)


def lowest_eigenvalue(product: Product, like: Array) -> Array:
    """Of a symmetric matrix; for a large one, an estimate from above."""
    if len(like) <= MOST_DENSE:
        return lapack.eigh(formed(product, like))[0][0]

    def dominant(product: Product) -> Array:
        def step(_: int, v: Array) -> Array:
            return product(v / nonzero(row_norms(v)))

        return row_norms(lax.fori_loop(0, _POWER_STEPS, step, _random(like, 1)[:, 0]))

    top = dominant(product)
    return top - dominant(lambda v: top * v - product(v))


def solve_roughly(product: Product, diagonal: Array, right: Array) -> Array:
    """For a positive definite matrix with about this diagonal. Good enough for a Newton step."""
    scale, eps = lax.rsqrt(nonzero(diagonal)), float(jnp.finfo(right.dtype).eps)
    if len(right) > MOST_DENSE:
        return _conjugate_gradients(lambda v: scale * product(scale * v), scale * right)[0] * scale
    matrix = formed(product, right)
    scale = lax.rsqrt(nonzero(jnp.diagonal(matrix)))
    ridge = 4 * len(right) * eps * jnp.eye(len(right), dtype=right.dtype)
    inverse = lapack.invert_lower(lapack.cholesky(matrix * jnp.outer(scale, scale) + ridge))
    return scale * matmul(matmul(inverse, scale * right), inverse)


def definite_inverse(product: Product, like: Array) -> tuple[Inverse, Array]:
    """The inverse of a symmetric matrix, and whether that is positive definite."""
    if len(like) > MOST_DENSE:
        # A singular matrix can solve the system in hand, but not a random one.
        probe = _random(like, 1)[:, 0]
        solution, is_solved = _conjugate_gradients(product, probe)
        return lambda b: _conjugate_gradients(product, b), is_solved & (matmul(probe, solution) > 0)
    matrix = formed(product, like)
    scale = lax.rsqrt(nonzero(jnp.diagonal(matrix)))
    values, vectors = lapack.eigh(matrix * scale[:, None] * scale[None, :])
    is_regular = values[0] > 10 * len(like) * jnp.finfo(like.dtype).eps

    def inverse(b: Array) -> tuple[Array, Array]:
        return scale * matmul(vectors, matmul(scale * b, vectors) / values), is_regular

    return inverse, is_regular


def pseudo_inverse(product: Product, like: Array) -> Product:
    """Of a positive semi-definite matrix, for right-hand sides in its range."""
    if len(like) == 0:
        return product
    if len(like) > MOST_DENSE:
        return lambda b: _conjugate_gradients(product, b)[0]
    values, vectors = lapack.eigh(formed(product, like))
    cutoff = 30 * jnp.finfo(like.dtype).eps * values[-1]
    factors = _reciprocal(jnp.where(values > cutoff, values, 0))
    return lambda b: matmul(vectors, factors * matmul(b, vectors))


def _conjugate_gradients(product: Product, right: Array) -> tuple[Array, Array]:
    tolerance, size = float(jnp.finfo(right.dtype).eps) ** 0.75, nonzero(abs(right).max())
    solution, _ = jax.scipy.sparse.linalg.cg(product, right / size, tol=tolerance)
    residual = jnp.linalg.norm(product(solution) - right / size)
    return size * solution, residual <= 300 * tolerance * jnp.linalg.norm(right / size)


def _random(like: Array, count: int) -> Array:
    return varying_like(streams.normal(jax.random.key(0), (len(like), count), like.dtype), like)


def _reciprocal(values: Array) -> Array:
    return jnp.where(values > 0, 1 / nonzero(values), 0)
