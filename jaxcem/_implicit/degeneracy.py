"""A test for degeneracy: whether redundant constraints and kinks move together with the parameters.

If they part, the optimum follows one or another by the direction of the change, and so it has no
derivative. Equalities are not tested: a change that parted them would leave no feasible point.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.tracing import of_moving
from jaxcem._implicit.conditions import Conditions, TangentSpace, following_bounds
from jaxcem._implicit.pieces import Pieces
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import nonzero, row_norms
from jaxcem._objective.local_problem import LocalProblem

# Constraints part if they drift from each other by this share of the optimum's own motion.
_APART = 0.003


def stay_together(
    given: LocalProblem,
    at_optimum: Callable[[LocalProblem], LocalProblem],
    conditions: Conditions,
    tangents: Any,
) -> Array:
    """Tried for one random change of the leaves whose `tangents` are not symbolic zeros."""
    given = lax.stop_gradient(given)
    local, count = at_optimum(given), given.counts[0]
    if not conditions.free.size or not (count or isinstance(local, Pieces)):
        return jnp.asarray(True)
    origin, unit = local.origin, local.unit
    with_leaves, leaves, _ = of_moving(at_optimum, (given,), (tangents,))
    changes = {place: _random_change(place, leaf) for place, leaf in leaves.items()}

    def ties(leaves: dict[int, Array], shift: Array) -> tuple[Array, Array]:
        moved = with_leaves(leaves)
        point = following_bounds(moved, conditions, origin) + unit * shift
        pieces = point[:0]
        if isinstance(moved, Pieces):
            pieces = moved.lagrangians(point, jnp.arange(len(moved.kinks.points)))
        return moved.active_values(point, conditions.active), pieces

    _, rates = jax.linearize(ties, leaves, jnp.zeros_like(origin))
    space = TangentSpace.of(local, conditions)
    motion = -space.across(space.rows.per_length(rates(changes, jnp.zeros_like(origin))[0]))
    drifts, pieces = rates(changes, motion)
    size = row_norms(jnp.where(unit > 0, origin / nonzero(unit), 0)) + 1
    slack = _APART * row_norms(motion) + 100 * local.eps * size
    is_apart = (abs(drifts) > slack * space.rows.lengths)[:count].any()
    if isinstance(local, Pieces):
        kinks = local.kinks
        allowed = 4 * kinks.least * row_norms(motion)
        allowed += 16 * local.eps * (abs(pieces).max() + size * kinks.jump)
        is_apart |= kinks.mixing.any() & (jnp.ptp(pieces) > allowed)
    return ~is_apart


def _random_change(place: int, leaf: Array) -> Array:
    """Of about the leaf's own size."""
    noise = streams.normal(jax.random.key(place), (leaf.size, 1), jnp.float32).reshape(leaf.shape)
    sizes = jnp.where(jnp.isfinite(leaf), abs(leaf), 0)
    sizes = jnp.where(sizes > 0, sizes, jnp.where(sizes.any(), sizes.mean(), 1))
    return sizes * noise.astype(leaf.dtype)
