"""A last stage that follows the constraints: sequential quadratic programming.

After Powell (1978): a damped BFGS model of the Lagrangian, and a line search on the ℓ1 penalty.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Number
from jaxcem._core.lanes import select, varying_like, when
from jaxcem._methods.state import State
from jaxcem._numerics.linalg import matmul, nonzero, row_norms
from jaxcem._numerics.operators import Rows
from jaxcem._numerics.quadratic import Limits, solve_quadratic
from jaxcem._run.objective.landscape import Landscape
from jaxcem._run.polish import with_trial

_UPDATES, _BACKTRACK = 48, 0.3
# The first step is about this long, in widths of the start.
_FIRST_STEP = 0.03
# Trials aim inside by some floats, and by this many times more after each that rounds outside.
_RETREAT, _MOST_RETREAT = 3, 1000


class _Curvature(NamedTuple):
    """size × (I + Σ a aᵀ - Σ b bᵀ), which begins afresh when it is full."""

    size: Array
    added: Array
    removed: Array
    updates: Array

    def times(self, v: Array) -> Array:
        """The product, less the factor `size`."""
        more, less = (matmul(matmul(rows, v), rows) for rows in (self.added, self.removed))
        return v + more - less

    def updated(self, step: Array, change: Array) -> Self:
        length = nonzero(row_norms(step))
        step, change = step / length, change / length
        slot, rise = self.updates % _UPDATES, matmul(step, change)
        size = jnp.where(rise > 0, jnp.maximum(rise, row_norms(change) / 10), self.size)
        fresh = self._replace(size=size, added=0 * self.added, removed=0 * self.removed)
        old = select(slot == 0, fresh, self)

        change, bent = change / old.size, old.times(step)
        rise, expected = matmul(step, change), matmul(step, bent)
        share = jnp.where(rise < 0.2 * expected, 0.8 * expected / (expected - rise), 1)
        change = share * change + (1 - share) * bent
        added, removed = change * lax.rsqrt(matmul(step, change)), bent * lax.rsqrt(expected)
        new = old._replace(
            added=old.added.at[slot].set(added),
            removed=old.removed.at[slot].set(removed),
            updates=old.updates + 1,
        )
        return select(jnp.isfinite(added + removed).all(), new, self)


class _Iterate(NamedTuple):
    """An accepted point, and the step that its model proposes."""

    point: Array
    value: Array
    violations: Array
    # Of the Lagrangian, in widths of the start.
    gradient: Array
    curvature: _Curvature
    multipliers: Array
    penalties: Array
    step: Array
    # What the step should take off the penalty function, and what rounding hides of that.
    gain: Array
    rounding: Array
    retreat: Array
    is_optimal: Array


class _Search(NamedTuple):
    state: State
    iterate: _Iterate
    length: Array
    spent: Array
    is_done: Array


def polish_along_constraints(
    landscape: Landscape, state: State, evaluations: Number
) -> tuple[State, Array]:
    """The state after the descent, and the multipliers of the user's constraints."""
    unit, (lower, upper), counts = landscape.unit, landscape.bounds, landscape.counts
    dtype, tolerance = unit.dtype, landscape.objective.tolerance
    eps, per_unit = float(jnp.finfo(dtype).eps), jnp.where(unit > 0, 1 / nonzero(unit), 0)
    # Each constraint lies between -band and band, or below 0 if it is an inequality.
    kinds = jnp.repeat(jnp.arange(3), jnp.array(counts), total_repeat_length=sum(counts))
    band = jnp.where(kinds == 1, 0 if tolerance is None else tolerance, 0).astype(dtype)

    def violations_of(limits: Array) -> Array:
        return jnp.maximum(jnp.where(kinds == 0, limits, abs(limits) - band), 0)

    def modelled(
        old: _Iterate, point: Array, value: Array, slope: Array, is_first: Array
    ) -> _Iterate:
        limits, change = jax.linearize(landscape.constraints, point)
        rows = Rows.of(lambda v: change(unit * v), unit, len(limits))
        gradient = jnp.nan_to_num(unit * slope, posinf=0, neginf=0)

        def lagrangian_slope(multipliers: Array) -> Array:
            return gradient + rows.transposed(rows.lengths * multipliers)

        moved, turned = (
            (point - old.point) * per_unit,
            lagrangian_slope(old.multipliers) - old.gradient,
        )
        size = jnp.where(gradient.any(), nonzero(row_norms(gradient) / _FIRST_STEP), 1)
        curvature = select(
            is_first, old.curvature._replace(size=size), old.curvature.updated(moved, turned)
        )
        blur = eps * (rows.lengths * row_norms(point * per_unit) + abs(jnp.nan_to_num(limits)))
        inside = jnp.where(kinds == 0, old.retreat * blur, jnp.minimum(old.retreat * blur, band))
        found = solve_quadratic(
            curvature.times,
            gradient / curvature.size,
            rows,
            Limits(jnp.where(kinds == 0, -jnp.inf, inside - band - limits), band - inside - limits),
            Limits(*(jnp.where(unit > 0, (side - point) * per_unit, 0) for side in (lower, upper))),
        )
        multipliers, violations = curvature.size * found.multipliers, violations_of(limits)
        penalties = jnp.maximum(1.5 * abs(multipliers), (old.penalties + abs(multipliers)) / 2)
        # A coordinate at its bound lands on it exactly.
        step = jnp.where(found.bound_multipliers < 0, lower - point, unit * found.step)
        step = jnp.where(found.bound_multipliers > 0, upper - point, step)
        step = jnp.where(unit > 0, step, 0)
        gain = matmul(penalties, violations) - matmul(gradient, step * per_unit)
        rounding = eps * (abs(value) + matmul(abs(gradient), abs(point) * per_unit))
        rounding += matmul(penalties, jnp.where(penalties > 0, blur + inside, 0))
        return _Iterate(
            point=point,
            value=value,
            violations=violations,
            gradient=lagrangian_slope(multipliers),
            curvature=curvature,
            multipliers=multipliers,
            penalties=penalties,
            step=step,
            gain=gain,
            rounding=rounding,
            retreat=old.retreat,
            is_optimal=(found.shortfall <= eps**0.5) & (gain <= rounding / eps**0.25),
        )

    def attempt(search: _Search) -> _Search:
        old, is_first = search.iterate, search.spent == 0
        point = jnp.clip(old.point + search.length * old.step, lower, upper)
        value, slope = jax.value_and_grad(landscape.__call__)(point)
        state, _ = with_trial(landscape, search.state, point, value)
        value, violations = value.astype(dtype), violations_of(landscape.constraints(point))
        gained = old.value - value + matmul(old.penalties, old.violations - violations)
        is_accepted = is_first | (gained >= 0.01 * search.length * old.gain - old.rounding)

        # The last step is lost in rounding, so all that is left is to be feasible.
        is_last = ~is_first & (old.gain <= old.rounding) & (old.curvature.updates > 0)
        is_outside = jnp.where(kinds < 2, violations > 0, False).any()
        old = old._replace(retreat=old.retreat * jnp.where(is_last, _RETREAT, 1).astype(dtype))
        new = when(is_accepted, lambda old: modelled(old, point, value, slope, is_first), old)
        length = jnp.where(is_accepted, 1, _BACKTRACK * search.length)
        is_stuck = (new.point + length * new.step == new.point).all() & ~is_outside
        is_done = (
            (is_last & ~is_outside) | is_stuck | (old.retreat > _MOST_RETREAT) | (length < eps)
        )
        return _Search(state, new, length, search.spent + 1, is_done)

    zero, zeros, none = jnp.zeros((), dtype), jnp.zeros_like(unit), jnp.zeros_like(band)
    pairs, no = jnp.zeros((_UPDATES, len(unit)), dtype), jnp.asarray(False)
    first = _Iterate(
        *(landscape.origin, zero, none, zeros, _Curvature(zero + 1, pairs, pairs, jnp.int32(0))),
        *(none, none, zeros, zero, zero, zero + 1, no),
    )
    end = lax.while_loop(
        lambda search: (search.spent < evaluations) & ~search.is_done,
        attempt,
        varying_like(_Search(state, first, zero + 1, 0 * state.steps, no), landscape),
    )
    is_known = end.iterate.is_optimal & end.state.feasible
    return end.state, jnp.where(is_known, end.iterate.multipliers[: sum(counts[:2])], jnp.nan)
