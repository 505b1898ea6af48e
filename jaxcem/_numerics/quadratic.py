"""Convex quadratic programmes, by the method of multipliers with semismooth Newton steps.

It needs only products, and allows redundant and conflicting constraints.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.lanes import varying_like
from jaxcem._numerics.bisection import bisect
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._numerics.operators import MOST_DENSE, Product, ScaledJacobian, solve_roughly

_MOST_STEPS, _BISECTIONS = 80, 30


class Limits(NamedTuple):
    lower: Array
    upper: Array


class Solution(NamedTuple):
    """Multipliers are above 0 at an upper limit, and below 0 at a lower one."""

    step: Array
    multipliers: Array
    bound_multipliers: Array
    # The most by which the step misses a limit, which is large only if they conflict.
    shortfall: Array


class _Iterate(NamedTuple):
    step: Array
    multipliers: Array
    penalty: Array
    taken: Array
    is_done: Array


def solve_quadratic(
    curvature: Product, gradient: Array, rows: ScaledJacobian, limits: Limits, bounds: Limits
) -> Solution:
    """The step d of least gradient·d + d·curvature(d) / 2, with rows·d and d within their limits.

    The curvature should be of size 1 or less. Limits and multipliers belong to the rows as they
    were before scaling, and a row of zeros is left out.
    """
    count, eps = len(rows.lengths), float(jnp.finfo(gradient.dtype).eps)
    most_penalty = eps**-0.5 if len(gradient) <= MOST_DENSE else 1e3

    def stacked(of_rows: Array, of_bounds: Array, none: float) -> Array:
        is_known = (rows.lengths > 0) & ~jnp.isnan(of_rows)
        return jnp.concatenate([jnp.where(is_known, rows.per_length(of_rows), none), of_bounds])

    lower = stacked(limits.lower, bounds.lower, -jnp.inf)
    upper = stacked(limits.upper, bounds.upper, jnp.inf)

    def times(v: Array) -> Array:
        return jnp.concatenate([rows.times(v), v])

    def transposed(v: Array) -> Array:
        return rows.transposed(v[:count]) + v[count:]

    def excess(places: Array) -> Array:
        return places - jnp.clip(places, lower, upper)

    def advance(old: _Iterate) -> _Iterate:
        penalty, places = old.penalty, times(old.step) + old.multipliers / old.penalty
        local_gradient = curvature(old.step) + gradient
        weights = jnp.where((excess(places) != 0) | (lower == upper), penalty, 0)
        direction = -solve_roughly(
            lambda v: curvature(v) + transposed(weights * times(v)),
            1 + weights[count:],
            local_gradient + penalty * transposed(excess(places)),
        )
        direction = jnp.where(jnp.isfinite(direction).all(), direction, 0)
        unit = direction / nonzero(abs(direction).max())
        change, aim = times(direction), times(unit)
        first, bend = matmul(unit, local_gradient), matmul(unit, curvature(direction))

        def rises(length: Array) -> Array:
            reached = excess(places + length * change)
            return first + length * bend + penalty * matmul(aim, reached) > 0

        # An exact line search. It takes the bracket's far end, so that a constraint which
        # stopped the step is active in the next.
        length = bisect(rises, _BISECTIONS, 0 * first, 0 * first + 1)[1]
        after = excess(places + length * change)
        is_least = (jnp.sign(after) == jnp.sign(excess(places))).all() | (length > 0.99)
        is_least |= old.taken % 8 == 7
        step, multipliers = old.step + length * direction, penalty * after
        size = abs(multipliers).max() + abs(gradient).max() + penalty * abs(step).max()
        moved = abs(multipliers - old.multipliers).max() + abs(length * direction).max()
        return _Iterate(
            step=step,
            multipliers=jnp.where(is_least, multipliers, old.multipliers),
            penalty=jnp.where(is_least, jnp.minimum(10 * penalty, most_penalty), penalty),
            taken=old.taken + 1,
            is_done=is_least & (moved <= 10 * eps * size),
        )

    zeros, one = jnp.zeros_like(gradient), jnp.ones((), gradient.dtype)
    start = _Iterate(zeros, jnp.zeros_like(lower), 10 * one, jnp.int32(0), jnp.asarray(False))
    end = lax.while_loop(
        lambda now: ~now.is_done & (now.taken < _MOST_STEPS),
        advance,
        varying_like(start, gradient, lower, upper, curvature(zeros), times(zeros)),
    )
    multipliers = rows.per_length(end.multipliers[:count])
    shortfall = abs(excess(times(end.step))).max()
    return Solution(end.step, multipliers, end.multipliers[count:], shortfall)
