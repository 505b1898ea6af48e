"""Whether the gradient jumps between a point and the optimum of the smooth piece that it lies on.

If it does not, that optimum is a true one. The jump is cornered by dividing the way again and
again, so no length has to be guessed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.lanes import select, varying_like
from jaxcem._implicit.conditions import Conditions, hair, inner_bounds
from jaxcem._numerics.interpolation import between
from jaxcem._numerics.linalg import matmul, nonzero, row_norms
from jaxcem._objective.local_problem import LocalProblem

# The part of the step's line that is searched.
_ENDS = (-0.25, 1.5)
# Each division is into so many parts. A bend that is still sudden after the fewest is a kink.
_PARTS, _DIVISIONS, _FEWEST_DIVISIONS = 8, 6, 4
# A jump is no rounding if curvature would need this share of the start's width to make as much.
_PLAIN = 0.01
# A smaller one is none if, beside it, curvature predicts the gradient to this share.
_RESOLVED = 0.02
# Under noise, the least length that is searched, in widths of the start.
_NEAR = 0.05


class _Strides(NamedTuple):
    """From each point of a path to the next, per width of the start."""

    # The change in the gradient that curvature predicts, at either end.
    predicted: Array
    # What the mean of those leaves unexplained.
    surplus: Array


class _Jump(NamedTuple):
    before: Array
    after: Array
    change: Array


def jump_along(local: LocalProblem, conditions: Conditions, step: Array) -> Array:
    """The size of a jump in the Lagrangian's gradient, per width of the start; 0 for none."""
    point, unit, (lower, upper) = local.origin, local.unit, inner_bounds(local)
    eps = float(jnp.finfo(point.dtype).eps)

    def slope(point: Array) -> Array:
        found = local.slope(point, conditions.multipliers, conditions.active)
        return jnp.where(unit > 0, unit * found, 0)

    # Exactly on a kink, JAX's choice of gradient may be 0, and then the step goes nowhere.
    least = 32 * hair(local, point)
    if local.key is not None:
        # Each observation has its own kinks, which bend the mean as no one's curvature shows.
        least = jnp.maximum(least, _NEAR * unit)
    # Equal lengths would keep to the kink of a difference.
    least *= (1 + np.arange(len(point)) * 0.618 % 1).astype(point.dtype) / 2
    step = jnp.where(conditions.free & (abs(step) < least), jnp.copysign(least, step), step)
    ends = (jnp.clip(point + share * step, lower, upper) for share in _ENDS)
    jump = _cornered(slope, unit, *ends)
    gradient = unit * jax.grad(local.__call__)(point)
    size, gradient = row_norms(jump.change), jnp.where(conditions.free, gradient, 0)
    # What the constraints hold back is known only to its rounding.
    is_real = size > 100 * eps * matmul(abs(gradient), abs(jump.change) / nonzero(size))
    is_real &= _exceeds_rounding(slope, jump, unit, (lower, upper))
    return jnp.where(jnp.isnan(gradient).any(), jnp.inf, jnp.where(is_real, size, 0))


def _cornered(slope: Callable[[Array], Array], unit: Array, first: Array, last: Array) -> _Jump:
    """The part that curvature explains worst, divided in turn. No change if it comes to explain.

    Only the slope along the way counts, so a steep variable that has settled hides no weak kink.
    """
    direction = (last - first) / nonzero(unit)
    direction /= nonzero(abs(direction).max())
    shares = jnp.linspace(0, 1, _PARTS + 1, dtype=first.dtype)[:, None]

    def divide(index: Array, both: tuple[_Jump, _Jump]) -> tuple[_Jump, _Jump]:
        part, found = both
        path = between(part.before[None], part.after[None], shares)
        strides = _strides(slope, path)
        sizes = abs(matmul(strides.surplus, direction))
        worst = jnp.argmax(sizes)
        part = _Jump(path[worst], path[worst + 1], strides.surplus[worst])
        is_sudden = sizes[worst] > 4 * abs(matmul(strides.predicted[:, worst], direction)).max()
        return part, select(is_sudden & (index + 1 >= _FEWEST_DIVISIONS), part, found)

    whole = _Jump(first, last, jnp.zeros_like(first))
    return lax.fori_loop(0, _DIVISIONS, divide, varying_like((whole, whole), slope(first)))[1]


def _exceeds_rounding(
    slope: Callable[[Array], Array], jump: _Jump, unit: Array, bounds: tuple[Array, Array]
) -> Array:
    """Rounding makes a gradient a staircase, where a kink is one step in an even slope."""
    size, eps = row_norms(jump.change), float(jnp.finfo(unit.dtype).eps)
    normal = jump.change / nonzero(size)
    curvature = row_norms(jnp.nan_to_num(jax.jvp(slope, (jump.after,), (unit * normal,))[1]))
    reach = unit * normal * (size / nonzero(jnp.maximum(curvature, size)))
    is_plain = (size > _PLAIN * curvature) & (abs(reach) > 100 * eps * abs(jump.after)).any()

    def is_even(share: Array) -> Array:
        places = share * jnp.arange(1, 5, dtype=unit.dtype)
        path = jump.after[None] + places[:, None] * reach[None]
        strides = _strides(slope, jnp.clip(path, bounds[0][None], bounds[1][None]))
        predicted = jnp.minimum(abs(matmul(strides.predicted[0], normal)), size)
        return (abs(matmul(strides.surplus, normal)) < _RESOLVED * predicted).all()

    # Strides as long as a stair would find a staircase even.
    shares = 0.6 * 0.25 ** jnp.arange(6, dtype=unit.dtype)
    return is_plain | jax.vmap(is_even)(jnp.concatenate([shares, -shares])).any()


def _strides(slope: Callable[[Array], Array], path: Array) -> _Strides:
    ends, moves = jnp.stack([path[:-1], path[1:]]), path[1:] - path[:-1]
    at_end = jax.vmap(lambda point, move: jax.jvp(slope, (point,), (move,)))
    slopes, predicted = jax.vmap(at_end, (0, None))(ends, moves)
    predicted = jnp.where(jnp.isfinite(predicted), predicted, 0)
    surplus = slopes[1] - slopes[0] - predicted.mean(axis=0)
    return _Strides(predicted, jnp.where(jnp.isfinite(surplus), surplus, 0))
