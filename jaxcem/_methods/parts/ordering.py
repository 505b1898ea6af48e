"""The order under constraints, as in Deb (2000).

Feasible candidates come first, by value. The others follow, by their total violation. A candidate
whose violation is NaN, or that is feasible with a value of NaN or +inf, must not be used.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._numerics.selection import to_scores


def total_violation(constraints: Array) -> Array:
    """One number for each row of constraint values; 0 where all are met."""
    return jnp.maximum(constraints, 0).sum(axis=1)


def by_feasibility(violations: Array, feasible: Any, infeasible: Any) -> Array:
    """One of two keys for each candidate, or +inf where its violation is unknown."""
    return jnp.where(violations <= 0, feasible, jnp.where(violations > 0, infeasible, jnp.inf))


def sort_keys(values: Array, violations: Array | None) -> list[Array]:
    """The violations and then the values. The first key is +inf just for the unusable."""
    scores, violations = lax.stop_gradient((to_scores(values), violations))
    feasible = jnp.where(scores < jnp.inf, jnp.zeros_like(scores), jnp.inf)
    if violations is None:
        return [feasible, scores]
    infeasible = jnp.minimum(violations, jnp.finfo(scores.dtype).max)
    return [by_feasibility(violations, feasible, infeasible), scores]


def first_among(keys: list[Array], among: Any = True) -> tuple[Array, Array]:
    """The index of the lexicographically least candidate, and whether there is any."""
    for key in keys:
        among &= key <= jnp.where(among, key, jnp.inf).min()
    return jnp.argmax(among), among.any()
