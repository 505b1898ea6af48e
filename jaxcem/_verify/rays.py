"""Probes for an answer that may have diverged: along rays from 0, further out and back.

Variables that run away often do so together, with only their ratio or their product held.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._numerics.linalg import nonzero
from jaxcem._objective.local_problem import LocalProblem

# As multiples of its size at the start: a variable that has shrunk, one that has moved, a far one.
_SHRUNK, _MOVED, FAR = 1e-2, 3, 30
_OUTWARD = 1.1
# Among this many of the furthest variables, rays scale each pair, and all but each one.
_FURTHEST = 4


def ray_count(variables: int) -> int:
    """Each has a line out and a line back."""
    return 3 + len(_subsets(variables))


def along_rays(local: LocalProblem, remoteness: Array, lines: Array) -> Array:
    """A point for each line. The first three rays scale all variables, the moved, and the far."""
    point, (lower, upper) = local.origin, local.bounds
    # A variable that a bound would stop is not running away.
    is_free = (remoteness > 0) & (_OUTWARD * point > lower) & (_OUTWARD * point < upper)
    is_back, ray = jnp.divmod(lines, ray_count(len(point)))
    is_scaled = remoteness[:, None] > np.array([[0, _MOVED, FAR]], point.dtype)
    if len(subsets := _subsets(len(point))):
        places = jnp.minimum(jnp.argsort(jnp.argsort(-remoteness)), _FURTHEST)
        is_scaled = jnp.hstack([is_scaled, jnp.asarray(subsets.T)[places] & is_scaled[:, 2:]])
    is_scaled = is_scaled[:, ray]
    furthest = jnp.where(is_scaled, remoteness[:, None], 0).max(axis=0)
    factors = jnp.where(is_back > 0, 1 / nonzero(furthest), _OUTWARD)[None]
    is_shrunk = (ray == 2)[None] & (remoteness < _SHRUNK)[:, None]
    factors = jnp.where(is_shrunk, 1 / factors, jnp.where(is_scaled, factors, 1))
    return point[:, None] * jnp.where(is_free[:, None] & (furthest > 0)[None], factors, 1)


def _subsets(variables: int) -> np.ndarray:
    """A mask for each, over the furthest variables in order and then all the others as one."""
    count, places = min(variables, _FURTHEST), np.arange(_FURTHEST + 1)
    pairs = [np.isin(places, pair) for pair in itertools.combinations(range(count), 2)]
    others = [places != place for place in range(count)] if variables > 3 else []
    return np.array(pairs + others if variables > 2 else [], bool)
