"""Detecting a kink: a jump in the gradient between a point and the optimum of its smooth piece.

With no jump, that optimum is a true one. The segment is subdivided repeatedly round the part that
curvature explains worst, so no length scale has to be guessed.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.lanes import select, varying_like
from jaxcem._implicit.conditions import Conditions, inner_bounds, ulp
from jaxcem._numerics.interpolation import between
from jaxcem._numerics.linalg import matmul, nonzero, row_norms
from jaxcem._objective.local_problem import LocalProblem

# The part of the step's line that is searched.
_ENDS = (-0.25, 1.5)
# Each division makes this many parts. A change that is still sudden after the fewest is a kink.
_PARTS, _DIVISIONS, _FEWEST_DIVISIONS = 8, 6, 4
# A jump is not rounding if curvature would need this share of the start's width to make as much.
_PLAIN = 0.01
# Nor is a smaller one if, on one side of it, curvature predicts the gradient to this share.
_RESOLVED = 0.02
# Under noise, the least length that is searched, in widths of the start.
_NEAR = 0.05


class _Jump(NamedTuple):
    before: Array
    after: Array
    change: Array


def jump_along(local: LocalProblem, conditions: Conditions, step: Array) -> Array:
    """The size of a jump in the Lagrangian's scaled gradient; 0 for none."""
    point, unit, (lower, upper) = local.origin, local.unit, inner_bounds(local)
    gradient_at = functools.partial(conditions.scaled_gradient, local)
    # Exactly on a kink, JAX's choice of gradient may be 0, and then the step goes nowhere.
    least = 32 * ulp(local, point)
    if local.key is not None:
        # Each observation has its own kinks, which curve the mean though no Hessian shows it.
        least = jnp.maximum(least, _NEAR * unit)
    # The lengths differ, since a diagonal step would never cross the kink of abs(x[0] - x[1]).
    least *= (1 + np.arange(len(point)) * 0.618 % 1).astype(point.dtype) / 2
    step = jnp.where(conditions.free & (abs(step) < least), jnp.copysign(least, step), step)
    ends = (jnp.clip(point + share * step, lower, upper) for share in _ENDS)
    jump = _located(gradient_at, unit, *ends)
    gradient = unit * jax.grad(local.__call__)(point)
    size, gradient = row_norms(jump.change), jnp.where(conditions.free, gradient, 0)
    # The part of the gradient that constraints balance still adds its rounding.
    is_genuine = size > 100 * local.eps * matmul(abs(gradient), abs(jump.change) / nonzero(size))
    is_genuine &= _exceeds_rounding(gradient_at, jump, unit, (lower, upper))
    return jnp.where(jnp.isnan(gradient).any(), jnp.inf, jnp.where(is_genuine, size, 0))


def _located(
    gradient_at: Callable[[Array], Array], unit: Array, first: Array, last: Array
) -> _Jump:
    """The jump between two points, whose change is 0 if curvature explains it after all.

    Only the slope along the way counts, so a steep variable that has converged hides no weak kink.
    """
    direction = (last - first) / nonzero(unit)
    direction /= nonzero(abs(direction).max())
    shares = jnp.linspace(0, 1, _PARTS + 1, dtype=first.dtype)[:, None]

    def divide(index: Array, both: tuple[_Jump, _Jump]) -> tuple[_Jump, _Jump]:
        part, found = both
        path = between(part.before[None], part.after[None], shares)
        predicted, surplus = _strides(gradient_at, path)
        sizes = abs(matmul(surplus, direction))
        worst = jnp.argmax(sizes)
        part = _Jump(path[worst], path[worst + 1], surplus[worst])
        is_sudden = sizes[worst] > 4 * abs(matmul(predicted[:, worst], direction)).max()
        return part, select(is_sudden & (index + 1 >= _FEWEST_DIVISIONS), part, found)

    whole = _Jump(first, last, jnp.zeros_like(first))
    return lax.fori_loop(0, _DIVISIONS, divide, varying_like((whole, whole), gradient_at(first)))[1]


def _exceeds_rounding(
    gradient_at: Callable[[Array], Array], jump: _Jump, unit: Array, bounds: tuple[Array, Array]
) -> Array:
    """Rounding makes the gradient a staircase. A kink is one step in a smooth gradient."""
    size, eps = row_norms(jump.change), float(jnp.finfo(unit.dtype).eps)
    normal = jump.change / nonzero(size)
    curvature = jax.jvp(gradient_at, (jump.after,), (unit * normal,))[1]
    curvature = row_norms(jnp.nan_to_num(curvature))
    reach = unit * normal * (size / nonzero(jnp.maximum(curvature, size)))
    is_plain = (size > _PLAIN * curvature) & (abs(reach) > 100 * eps * abs(jump.after)).any()

    def is_even(share: Array) -> Array:
        places = share * jnp.arange(1, 5, dtype=unit.dtype)
        path = jump.after[None] + places[:, None] * reach[None]
        predicted, surplus = _strides(gradient_at, jnp.clip(path, bounds[0][None], bounds[1][None]))
        predicted = jnp.minimum(abs(matmul(predicted[0], normal)), size)
        return (abs(matmul(surplus, normal)) < _RESOLVED * predicted).all()

    # Several lengths are tried, since strides as long as a stair would miss the staircase.
    shares = 0.6 * 0.25 ** jnp.arange(6, dtype=unit.dtype)
    return is_plain | jax.vmap(is_even)(jnp.concatenate([shares, -shares])).any()


def _strides(gradient_at: Callable[[Array], Array], path: Array) -> tuple[Array, Array]:
    """The change in the gradient that curvature predicts at each end of a stride, and the rest."""
    ends, moves = jnp.stack([path[:-1], path[1:]]), path[1:] - path[:-1]
    at_end = jax.vmap(lambda point, move: jax.jvp(gradient_at, (point,), (move,)))
    gradients, predicted = jax.vmap(at_end, (0, None))(ends, moves)
    predicted = jnp.where(jnp.isfinite(predicted), predicted, 0)
    surplus = gradients[1] - gradients[0] - predicted.mean(axis=0)
    return predicted, jnp.where(jnp.isfinite(surplus), surplus, 0)
