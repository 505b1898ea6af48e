"""Matrix factorisations that run one matrix at a time on CPU, however they are batched.

jaxlib splits a large batch over XLA's thread pool and waits for it from inside that pool. With as
many CPU devices as cores, every thread ends up waiting, for ever.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.backend import by_path
from jaxcem._numerics import small_matrices


def _one_at_a_time(operation: Callable[[Array], Any]) -> Callable[[Array], Any]:
    @jax.custom_batching.custom_vmap
    def apply(matrices: Array) -> Any:
        if matrices.ndim == 2:
            return operation(matrices)
        stack = matrices.reshape(-1, *matrices.shape[-2:])
        results = lax.platform_dependent(
            stack, cpu=lambda stack: lax.map(operation, stack), default=jax.vmap(operation)
        )
        return jax.tree.map(lambda x: x.reshape(matrices.shape[:-2] + x.shape[1:]), results)

    @apply.def_vmap
    def with_one_more_axis(size: int, batched: Any, matrices: Array) -> tuple[Any, Any]:
        results = apply(matrices)
        return results, jax.tree.map(lambda _: True, results)

    return apply


def _invert(lower: Array) -> Array:
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    return lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)


_cholesky = _one_at_a_time(lambda matrix: lax.linalg.cholesky(matrix, symmetrize_input=False))
_inverse = _one_at_a_time(_invert)
_eigh = _one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)))


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and their vectors, as constants."""
    return _eigh(lax.stop_gradient(matrix))


def _differentiable(factorise: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """With the derivative of a Cholesky factor, whatever way it is computed."""
    wrapped = jax.custom_jvp(factorise)

    @wrapped.defjvp
    def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        factor = wrapped(*primals)
        inverse = invert_lower(factor)
        whitened = _product(inverse, (tangents[0] + tangents[0].T) / 2, inverse.T)
        return factor, _product(factor, (jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2)

    return wrapped


@_differentiable
def cholesky(matrix: Array) -> Array:
    """The lower factor; NaN if the matrix is not positive definite."""
    if len(matrix) > small_matrices.MOST_ON_ACCELERATOR:
        return _cholesky(matrix)
    if len(matrix) <= small_matrices.MOST_ON_CPU:
        return small_matrices.cholesky(matrix)
    return by_path(matrix, cpu=_cholesky, accelerator=small_matrices.cholesky)


# The same by LAPACK or cuSOLVER at every size.
library_cholesky = _differentiable(lambda matrix: _cholesky(matrix))


@jax.custom_jvp
def invert_lower(lower: Array) -> Array:
    return _inverse(lower)


def _product(*matrices: Array) -> Array:
    return jnp.linalg.multi_dot(matrices, precision=lax.Precision.HIGHEST)


@invert_lower.defjvp
def _invert_lower_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    inverse = invert_lower(*primals)
    return inverse, -_product(inverse, jnp.tril(tangents[0]), inverse)
