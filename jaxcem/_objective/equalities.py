"""The default tolerance of an equality constraint, which follows its scale."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxcem._families.base import Family
from jaxcem._numerics.linalg import nonzero
from jaxcem._objective.objective import Objective

_SMALL = 0.03


def with_scaled_tolerance(objective: Objective, start: Family, population: int) -> Objective:
    """With a tolerance for each equality, narrower for one whose terms are much smaller than 1.

    Otherwise an equality in small units would be met everywhere. Their size is judged by how much
    it varies over a sample of the start, which costs calls of the equality alone.
    """
    assert objective.equalities is not None and objective.tolerance is not None
    equalities, start = lax.stop_gradient((objective.equalities, start))
    # Every run has the same tolerance, whatever its key.
    misses = equalities.many(start.sample(jax.random.key(0), population), None, start.is_valid())
    misses = misses.reshape(population, -1).astype(objective.tolerance.dtype)
    is_known, chart = jnp.isfinite(misses), start.chart()
    sizes = jnp.where(is_known, abs(misses), 0).max(axis=0)
    # A narrow start shows only a small part of the terms, whose rounding the tolerance must cover.
    widths = jnp.where(chart.std > 0, abs(chart.mean) / nonzero(chart.std), 0)
    sizes *= jnp.maximum(widths.max(initial=0), 1).astype(sizes.dtype)
    shares = jnp.where((sizes > 0) & (sizes < _SMALL), sizes, 1)
    return objective.replace(tolerance=objective.tolerance * shares)
