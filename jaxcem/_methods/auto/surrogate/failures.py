"""Telling random failures of the objective from a region in which it always fails.

The model must steer away from such a region. But it would take a random failure, such as a machine
that crashed, for a spike in the function.
"""

import jax.numpy as jnp
from jax import Array

from jaxcem._numerics.kriging import Points

_NEIGHBOURS = 3
# Failures form a region if they neighbour each other this many deviations more than by chance.
_SIGNIFICANCE = 2.0


def scattered_failures(points: Points, is_known: Array, has_failed: Array) -> Array:
    """All the failures if they are scattered among the other points, or else none."""
    distances = points.compared(points)[1]
    is_other = is_known[None] & ~jnp.eye(len(is_known), dtype=bool)
    is_near = has_failed[:, None] & is_other & _nearest(jnp.where(is_other, distances, jnp.inf))
    pairs, failed_pairs, failures, known = (
        mask.sum(dtype=distances.dtype)
        for mask in (is_near, is_near & has_failed[None], has_failed, is_known)
    )
    chance = (failures - 1) / jnp.maximum(known - 1, 1)
    # Most neighbours are mutual, which doubles the variance.
    deviation = jnp.sqrt(2 * pairs * chance * (1 - chance))
    is_scattered = failed_pairs <= pairs * chance + _SIGNIFICANCE * deviation
    return has_failed & is_scattered & (2 * failures < known)


def _nearest(distances: Array) -> Array:
    """Each row's least few, and their ties. `top_k` and `kth_smallest` are slower for so few."""
    reach = distances.min(axis=1, keepdims=True)
    for _ in range(_NEIGHBOURS - 1):
        is_within = distances <= reach
        further = jnp.where(is_within, jnp.inf, distances).min(axis=1, keepdims=True)
        reach = jnp.where(is_within.sum(axis=1, keepdims=True) < _NEIGHBOURS, further, reach)
    return distances <= reach
