"""Linear systems in the Hessian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._numerics import lapack, streams
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._run.objective.landscape import Landscape

# Up to this many variables the Hessian is formed; above it only its products are.
_MOST_DENSE = 64


def solve_hessian(landscape: Landscape, free: Array, sound: Array, tilt: Array) -> Array:
    """H⁻¹ tilt over the free coordinates, and 0 in the others."""
    if not free.size:
        return tilt
    unit = jnp.where(free, landscape.unit, 0)
    _, curvature = jax.linearize(landscape.gradient, landscape.origin)

    def scaled(curvature: Callable[[Array], Array], v: Array) -> Array:
        return jnp.where(free, unit * curvature(unit * v), v)

    fixed = lax.stop_gradient(landscape)
    _, fixed_curvature = jax.linearize(fixed.gradient, fixed.origin)
    invert = _dense_inverse if free.size <= _MOST_DENSE else _iterative_inverse
    inverse = invert(lambda v: scaled(fixed_curvature, v), unit)

    def solve(_: Any, b: Array) -> Array:
        solution, solved = inverse(b)
        return jnp.where((b == 0).all(), 0, jnp.where(sound & solved, solution, jnp.nan))

    right = jnp.where(free, unit * tilt, 0)
    solution = lax.custom_linear_solve(lambda v: scaled(curvature, v), right, solve, symmetric=True)
    return jnp.where(free, unit * solution, 0)


_Inverse = Callable[[Array], tuple[Array, Array]]


def _dense_inverse(multiply: Callable[[Array], Array], like: Array) -> _Inverse:
    hessian = jax.vmap(multiply)(jnp.eye(len(like), dtype=like.dtype))
    scale = lax.rsqrt(nonzero(jnp.diagonal(hessian)))
    values, vectors = lapack.eigh(hessian * scale[:, None] * scale[None, :])
    regular = values[0] > 10 * len(like) * jnp.finfo(like.dtype).eps
    return lambda b: (scale * matmul(vectors, matmul(scale * b, vectors) / values), regular)


def _iterative_inverse(multiply: Callable[[Array], Array], like: Array) -> _Inverse:
    tolerance = float(jnp.finfo(like.dtype).eps) ** 0.75

    def solve(b: Array) -> tuple[Array, Array]:
        size = nonzero(abs(b).max())
        solution, _ = jax.scipy.sparse.linalg.cg(multiply, b / size, tol=tolerance)
        residual = jnp.linalg.norm(multiply(solution) - b / size)
        return size * solution, residual <= 300 * tolerance * jnp.linalg.norm(b / size)

    # A singular matrix can solve the system in hand, but not a random one.
    _, regular = solve(streams.normal(jax.random.key(0), (1, len(like)), like.dtype)[0])

    def inverse(b: Array) -> tuple[Array, Array]:
        solution, solved = solve(b)
        return solution, solved & regular

    return inverse
