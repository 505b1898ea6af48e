"""The linear system of the KKT conditions, solved in the null space of the active constraints."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._implicit.conditions import Conditions, TangentSpace
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.operators import definite_inverse
from jaxcem._objective.local_problem import LocalProblem

# One vector for the free coordinates, and one for the active constraints.
Pair: TypeAlias = tuple[Array, Array]


def solve_kkt(
    local: LocalProblem, conditions: Conditions, multipliers: Array, right: Pair, missing: float
) -> Pair:
    """(u, v) with H u + Jᵀ v = right[0] and J u = right[1]; `missing` if they are not unique."""
    free, active = conditions.free, conditions.active
    if not free.size:
        return right

    def residuals(point: Array, multipliers: Array) -> Pair:
        gradient = conditions.replace(multipliers=multipliers).gradient(local, point)
        return gradient, local.active_values(point, active)

    _, change = jax.linearize(residuals, local.origin, multipliers)

    # As one vector, since JAX cannot transpose a solve whose right side is partly constant.
    size, used = len(free), jnp.concatenate([free, active])

    def product(both: Array) -> Array:
        both = jnp.where(used, both, 0)
        return jnp.where(used, jnp.concatenate(change(both[:size], both[size:])), 0)

    inverse, _ = kkt_inverse(local.detached(), conditions)

    def solve(_: Any, b: Array) -> Array:
        solution, is_solved = inverse((b[:size], b[size:]))
        exists = conditions.is_smooth & conditions.is_isolated & is_solved
        found = jnp.where(exists, jnp.concatenate(solution), missing)
        # A zero stays zero, so an unused output does no harm.
        return jnp.where((b == 0).all(), 0, found)

    b = jnp.where(used, jnp.concatenate(right), 0)
    both = jnp.where(used, lax.custom_linear_solve(product, b, solve, symmetric=True), 0)
    return both[:size], both[size:]


def kkt_inverse(
    local: LocalProblem, conditions: Conditions
) -> tuple[Callable[[Pair], tuple[Pair, Array]], Array]:
    """A solver, and whether the Hessian is positive definite along the constraints."""
    free, point = conditions.free, local.origin
    unit, tangents = jnp.where(free, local.unit, 0), TangentSpace.of(local, conditions)
    hessian, sizes = conditions.hessian(local, free)
    size = jnp.where(sizes.max() > 0, nonzero(sizes.max()), 1)

    def reduced(v: Array) -> Array:
        """The Hessian along the constraints, and the identity across them."""
        inside = tangents.along(jnp.where(free, v, 0))
        return tangents.along(hessian(inside)) / size + (v - inside)

    reduced_inverse, is_regular = definite_inverse(reduced, point)

    def inverse(b: Pair) -> tuple[Pair, Array]:
        force = jnp.where(free, unit * b[0], 0)
        across = tangents.across(tangents.rows.per_length(b[1]))
        along, is_solved = reduced_inverse(tangents.along(force - hessian(across)) / size)
        u = across + tangents.along(along)
        v = tangents.gram_inverse(tangents.rows.times(force - hessian(u)))
        return (unit * u, tangents.rows.per_length(v)), is_solved & is_regular

    return inverse, is_regular
