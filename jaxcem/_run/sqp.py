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
from jaxcem._numerics.operators import ScaledJacobian
from jaxcem._numerics.quadratic import Limits, solve_quadratic
from jaxcem._run.objective.landscape import Landscape
from jaxcem._run.polish import with_trial

_UPDATES, _BACKTRACK = 48, 0.3
# The first step is about this long, in widths of the start.
_FIRST_STEP = 0.03
# Trials aim inside by some floats, and by this many times more after each that rounds outside.
_RETREAT, _MOST_RETREAT = 3, 1000
# A constraint within this many times its rounding is at its limit.
_MOST_SLACK = 16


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
    # NaN away from a KKT point. Once trials retreat from the constraints, these stay as they are.
    multipliers: Array


class _SQP:
    """The steps, on one landscape."""

    def __init__(self, landscape: Landscape) -> None:
        self._landscape, self._unit, self._bounds = landscape, landscape.unit, landscape.bounds
        unit, counts = self._unit, landscape.counts
        self._eps = float(jnp.finfo(unit.dtype).eps)
        self._per_unit = jnp.where(unit > 0, 1 / nonzero(unit), 0)
        kinds = jnp.repeat(jnp.arange(3), jnp.array(counts), total_repeat_length=sum(counts))
        self._is_inequality, self._is_the_users = kinds == 0, kinds < 2
        # Each constraint lies between -band and band, or below 0 if it is an inequality.
        self._band = landscape.bands

    def start(self, state: State) -> _Search:
        unit, no = self._unit, jnp.asarray(False)
        zero, zeros = jnp.zeros((), unit.dtype), jnp.zeros_like(unit)
        none = jnp.zeros_like(self._band)
        pairs = jnp.zeros((_UPDATES, len(unit)), unit.dtype)
        first = _Iterate(
            point=self._landscape.origin,
            value=zero,
            violations=none,
            gradient=zeros,
            curvature=_Curvature(zero + 1, pairs, pairs, jnp.int32(0)),
            multipliers=none,
            penalties=none,
            step=zeros,
            gain=zero,
            rounding=zero,
            retreat=zero + 1,
            is_optimal=no,
        )
        return _Search(
            state, first, zero + 1, 0 * state.steps, is_done=no, multipliers=none + jnp.nan
        )

    def attempt(self, search: _Search) -> _Search:
        """One evaluation of the line search, and a new model if the point is accepted."""
        landscape, dtype = self._landscape, self._unit.dtype
        old, is_first = search.iterate, search.spent == 0
        point = jnp.clip(old.point + search.length * old.step, *self._bounds)
        value, slope = jax.value_and_grad(landscape.__call__)(point)
        state, _ = with_trial(landscape, search.state, point, value)
        value, violations = value.astype(dtype), self._violations(landscape.constraints(point))
        gained = old.value - value + matmul(old.penalties, old.violations - violations)
        is_accepted = is_first | (gained >= 0.01 * search.length * old.gain - old.rounding)

        # The last step is lost in rounding, so all that is left is to be feasible.
        is_last = ~is_first & (old.gain <= old.rounding) & (old.curvature.updates > 0)
        is_inside = ~(self._is_the_users & (violations > 0)).any()
        old = old._replace(retreat=old.retreat * jnp.where(is_last, _RETREAT, 1).astype(dtype))
        new = when(is_accepted, lambda old: self._model(old, point, value, slope, is_first), old)
        length = jnp.where(is_accepted, 1, _BACKTRACK * search.length)
        is_stuck = (new.point + length * new.step == new.point).all()
        gives_up = (old.retreat > _MOST_RETREAT) | (length < self._eps)
        is_done = ((is_last | is_stuck) & is_inside) | gives_up
        multipliers = jnp.where(new.is_optimal, new.multipliers, jnp.nan)
        is_kept = (new.retreat > 1) & ~jnp.isnan(search.multipliers).any()
        multipliers = jnp.where(is_kept, search.multipliers, multipliers)
        return _Search(state, new, length, search.spent + 1, is_done, multipliers)

    def _model(
        self, old: _Iterate, point: Array, value: Array, slope: Array, is_first: Array
    ) -> _Iterate:
        unit, per_unit, eps = self._unit, self._per_unit, self._eps
        limits, change = jax.linearize(self._landscape.constraints, point)
        rows = ScaledJacobian.of(lambda v: change(unit * v), unit, len(limits))
        gradient = jnp.nan_to_num(unit * slope, posinf=0, neginf=0)

        def lagrangian_slope(multipliers: Array) -> Array:
            return gradient + rows.transposed(rows.lengths * multipliers)

        moved = (point - old.point) * per_unit
        learnt = old.curvature.updated(moved, lagrangian_slope(old.multipliers) - old.gradient)
        size = jnp.where(gradient.any(), nonzero(row_norms(gradient) / _FIRST_STEP), 1)
        curvature = select(is_first, old.curvature._replace(size=size), learnt)

        blur = eps * (rows.lengths * row_norms(point * per_unit) + abs(jnp.nan_to_num(limits)))
        inside = old.retreat * blur
        inside = jnp.where(self._is_inequality, inside, jnp.minimum(inside, self._band))
        room = self._room_in_constraints(limits, inside), self._room_in_bounds(point)
        found = solve_quadratic(curvature.times, gradient / curvature.size, rows, *room)
        step = self._landing_on_bounds(point, unit * found.step, found.bound_multipliers)

        multipliers, violations = curvature.size * found.multipliers, self._violations(limits)
        penalties = jnp.maximum(1.5 * abs(multipliers), (old.penalties + abs(multipliers)) / 2)
        gain = matmul(penalties, violations) - matmul(gradient, step * per_unit)
        rounding = eps * (abs(value) + matmul(abs(gradient), abs(point) * per_unit))
        rounding += matmul(penalties, jnp.where(penalties > 0, blur + inside, 0))
        # A constraint that is far from its limit can have no multiplier.
        near = eps**0.5 * rows.lengths
        is_slack = self._is_inequality & (multipliers != 0) & (limits < -_MOST_SLACK * blur - near)
        is_optimal = (found.shortfall <= eps**0.5) & (gain <= rounding / eps**0.25)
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
            is_optimal=is_optimal & ~is_slack.any(),
        )

    def _violations(self, limits: Array) -> Array:
        return jnp.maximum(jnp.where(self._is_inequality, limits, abs(limits) - self._band), 0)

    def _room_in_constraints(self, limits: Array, inside: Array) -> Limits:
        lower = jnp.where(self._is_inequality, -jnp.inf, inside - self._band - limits)
        return Limits(lower, self._band - inside - limits)

    def _room_in_bounds(self, point: Array) -> Limits:
        distances = ((side - point) * self._per_unit for side in self._bounds)
        return Limits(*(jnp.where(self._unit > 0, distance, 0) for distance in distances))

    def _landing_on_bounds(self, point: Array, step: Array, bound_multipliers: Array) -> Array:
        """The step, such that a coordinate at its bound lands on it exactly."""
        lower, upper = self._bounds
        step = jnp.where(bound_multipliers < 0, lower - point, step)
        step = jnp.where(bound_multipliers > 0, upper - point, step)
        return jnp.where(self._unit > 0, step, 0)


def polish_along_constraints(
    landscape: Landscape, state: State, evaluations: Number
) -> tuple[State, Array, Array]:
    """As `polish`, with a slope of 0 at a KKT point; and the user's constraints' multipliers."""
    sqp = _SQP(landscape)
    end = lax.while_loop(
        lambda search: (search.spent < evaluations) & ~search.is_done,
        sqp.attempt,
        varying_like(sqp.start(state), landscape),
    )
    is_known = ~jnp.isnan(end.multipliers).any() & end.state.feasible
    multipliers = end.multipliers[: sum(landscape.counts[:2])]
    slope = jnp.where(is_known, 0, jnp.inf).astype(multipliers.dtype)
    return end.state, slope, jnp.where(is_known, multipliers, jnp.nan)
