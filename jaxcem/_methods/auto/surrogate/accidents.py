"""Telling evaluations that failed by accident from a region in which they fail.

The model must steer away from a region. But it would take an accident, such as a machine that fell
over, for a spike in the function.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._numerics.kriging import Points

_NEIGHBOURS = 3
# Failures form a region if they neighbour each other this many deviations more than by chance.
_SIGNIFICANCE = 2.0


def accidents(points: Points, is_known: Array, has_failed: Array) -> Array:
    """All the failures if they are scattered among the other points, or else none."""
    distances = points.compared(points)[1]
    is_other = is_known[None] & ~jnp.eye(len(is_known), dtype=bool)
    distances = jnp.where(is_other, distances, jnp.inf)
    reach = -lax.top_k(-distances, _NEIGHBOURS)[0][:, -1:]
    is_near = has_failed[:, None] & is_other & (distances <= reach)
    pairs, failed_pairs, failures, known = (
        mask.sum(dtype=distances.dtype)
        for mask in (is_near, is_near & has_failed[None], has_failed, is_known)
    )
    chance = (failures - 1) / jnp.maximum(known - 1, 1)
    # Most neighbours are mutual, which doubles the variance.
    deviation = jnp.sqrt(2 * pairs * chance * (1 - chance))
    is_scattered = failed_pairs <= pairs * chance + _SIGNIFICANCE * deviation
    return has_failed & is_scattered & (2 * failures < known)
