"""Descent along constraints: sequential quadratic programming.

After Powell (1978): a damped BFGS model of the Lagrangian, and a line search on the ℓ1 penalty.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen
from jaxcem._core.lanes import select, when
from jaxcem._local.descent import Descent, Iterate
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._numerics.linalg import matmul, nonzero, row_norms
from jaxcem._numerics.quadratic import Limits, solve_quadratic
from jaxcem._objective.local_problem import LocalProblem

# The BFGS updates kept before the model is reset, and the factor of a backtracking step.
_UPDATES, _BACKTRACK = 48, 0.3
# The first step is about this long, in widths of the start.
_FIRST_STEP = 0.03
# Steps aim a rounding error inside the constraints. This margin, the *retreat*, grows by a factor
# whenever the last step still lands outside, up to a limit.
_RETREAT, _MOST_RETREAT = 3, 1000
# A constraint within this many times its rounding of 0 may be active.
_MOST_SLACK = 16


class Curvature(Frozen):
    """The BFGS matrix size × (I + Σ a aᵀ - Σ b bᵀ), which is reset when it is full."""

    size: Array
    added: Array
    removed: Array
    updates: Array

    def times(self, v: Array) -> Array:
        """The product, without the factor `size`."""
        more, less = (matmul(matmul(rows, v), rows) for rows in (self.added, self.removed))
        return v + more - less

    def updated(self, step: Array, change: Array) -> Self:
        length = nonzero(row_norms(step))
        step, change = step / length, change / length
        slot, rise = self.updates % _UPDATES, matmul(step, change)
        size = jnp.where(rise > 0, jnp.maximum(rise, row_norms(change) / 10), self.size)
        fresh = self.replace(size=size, added=0 * self.added, removed=0 * self.removed)
        old = select(slot == 0, fresh, self)

        change, bent = change / old.size, old.times(step)
        rise, expected = matmul(step, change), matmul(step, bent)
        share = jnp.where(rise < 0.2 * expected, 0.8 * expected / (expected - rise), 1)
        change = share * change + (1 - share) * bent
        added, removed = change * lax.rsqrt(matmul(step, change)), bent * lax.rsqrt(expected)
        new = old.replace(
            added=old.added.at[slot].set(added),
            removed=old.removed.at[slot].set(removed),
            updates=old.updates + 1,
        )
        return select(jnp.isfinite(added + removed).all(), new, self)


class SQPModel(Frozen):
    """The quadratic programme at an accepted point, and its solution."""

    violations: Array
    # Of the Lagrangian, in widths of the start.
    gradient: Array
    curvature: Curvature
    multipliers: Array
    penalties: Array
    step: Array
    retreat: Array
    is_optimal: Array


class SQPIterate(Iterate):
    """Its gain is the predicted decrease of the ℓ1 penalty function."""

    model: SQPModel
    length: Array
    # NaN away from a KKT point. Once trials retreat from the constraints, these stay as they are.
    multipliers: Array


class SQP(Descent[SQPIterate]):
    def __init__(self, local: LocalProblem) -> None:
        super().__init__(local)
        counts = local.counts
        kinds = jnp.repeat(jnp.arange(3), jnp.array(counts), total_repeat_length=sum(counts))
        self._is_inequality, self._is_the_users = kinds == 0, kinds < 2
        # Each constraint lies between -band and band, or below 0 if it is an inequality.
        self._band = local.bands

    def start(self, point: Array) -> SQPIterate:
        zeros, none = jnp.zeros_like(point), jnp.zeros_like(self._band)
        one, pairs = jnp.ones((), point.dtype), jnp.zeros((_UPDATES, len(point)), point.dtype)
        model = SQPModel(
            violations=none,
            gradient=zeros,
            curvature=Curvature(one, pairs, pairs, jnp.int32(0)),
            multipliers=none,
            penalties=none,
            step=zeros,
            retreat=one,
            is_optimal=jnp.asarray(False),
        )
        fields = self._unevaluated(point)
        return SQPIterate(**fields, model=model, length=one, multipliers=none + jnp.nan)

    def attempt(
        self, local: LocalProblem, old: SQPIterate, is_active: Array | bool = True
    ) -> tuple[SQPIterate, Evaluation]:
        model, dtype = old.model, self._unit.dtype
        point = jnp.clip(old.point + old.length * model.step, *self._bounds)
        value, given = jax.value_and_grad(local.__call__)(point)
        trial = local.evaluation(point, value, is_active)
        violations = self._violations(local.constraints(point))
        gain, rounding = old.gain.astype(dtype), old.rounding.astype(dtype)
        gained = (old.value - value).astype(dtype)
        gained += matmul(model.penalties, model.violations - violations)
        is_first = old.attempts == 0
        is_accepted = is_first | (gained >= 0.01 * old.length * gain - rounding)

        # Once the gain is lost in rounding, all that is left to do is to be feasible.
        is_last = ~is_first & (gain <= rounding) & (model.curvature.updates > 0)
        is_inside = ~(self._is_the_users & ~(violations <= 0)).any()
        retreat = model.retreat * jnp.where(is_last, _RETREAT, 1).astype(dtype)

        def accepted(old: SQPIterate) -> SQPIterate:
            new = self._modelled(local, old, point, value, given)
            return new.replace(is_feasible=is_inside & (value < jnp.inf))

        new = when(is_accepted, accepted, old.replace(model=model.replace(retreat=retreat)))
        length = jnp.where(is_accepted, 1, _BACKTRACK * old.length)
        is_stuck = (new.point + length * new.model.step == new.point).all()
        gives_up = (retreat > _MOST_RETREAT) | (length < self._eps) | ~(new.value < jnp.inf)
        multipliers = jnp.where(new.model.is_optimal, new.model.multipliers, jnp.nan)
        is_kept = (retreat > 1) & ~jnp.isnan(old.multipliers).any()
        return new.replace(
            attempts=old.attempts + 1,
            is_done=((is_last | is_stuck) & is_inside) | gives_up,
            length=length,
            multipliers=jnp.where(is_kept, old.multipliers, multipliers),
        ), trial

    def _modelled(
        self, local: LocalProblem, iterate: SQPIterate, point: Array, value: Array, given: Array
    ) -> SQPIterate:
        """The iterate at an accepted point, where JAX has `given` this gradient."""
        old, is_first = iterate.model, iterate.attempts == 0
        unit, per_unit, eps = self._unit, self._per_unit, self._eps
        values, rows = local.linearised_constraints(point, unit)
        gradient = self._made_finite(self._scaled(given), value)

        def lagrangian_gradient(multipliers: Array) -> Array:
            return gradient + rows.transposed(rows.lengths * multipliers)

        moved = (point - iterate.point) * per_unit
        learnt = old.curvature.updated(moved, lagrangian_gradient(old.multipliers) - old.gradient)
        size = jnp.where(gradient.any(), nonzero(row_norms(gradient) / _FIRST_STEP), 1)
        curvature = select(is_first, old.curvature.replace(size=size), learnt)

        of_x = eps * (rows.lengths * row_norms(point * per_unit) + abs(jnp.nan_to_num(values)))
        inside = old.retreat * of_x
        inside = jnp.where(self._is_inequality, inside, jnp.minimum(inside, self._band))
        lower = jnp.where(self._is_inequality, -jnp.inf, inside - self._band - values)
        distances = (jnp.where(unit > 0, (side - point) * per_unit, 0) for side in self._bounds)
        room = Limits(lower, self._band - inside - values), Limits(*distances)
        found = solve_quadratic(curvature.times, gradient / curvature.size, rows, *room)
        step = self._landing_on_bounds(point, unit * found.step, found.bound_multipliers)

        multipliers, violations = curvature.size * found.multipliers, self._violations(values)
        penalties = jnp.maximum(1.5 * abs(multipliers), (old.penalties + abs(multipliers)) / 2)
        gain = matmul(penalties, violations) - matmul(gradient, step * per_unit)
        of_value = abs(value).astype(unit.dtype)
        rounding = eps * (of_value + matmul(abs(gradient), abs(point) * per_unit))
        rounding += matmul(penalties, jnp.where(penalties > 0, of_x + inside, 0))
        # Complementary slackness: an inactive constraint can have no multiplier.
        near = eps**0.5 * rows.lengths
        is_slack = self._is_inequality & (multipliers != 0) & (values < -_MOST_SLACK * of_x - near)
        is_optimal = (found.shortfall <= eps**0.5) & (gain <= rounding / eps**0.25)
        # A gradient that had to be made finite proves nothing.
        is_free = ~self._is_blocked(point, -given)
        is_optimal &= ~(is_free & ~jnp.isfinite(given)).any()
        model = SQPModel(
            violations=violations,
            gradient=lagrangian_gradient(multipliers),
            curvature=curvature,
            multipliers=multipliers,
            penalties=penalties,
            step=step,
            retreat=old.retreat,
            is_optimal=is_optimal & ~is_slack.any(),
        )
        gain, rounding = gain.astype(value.dtype), rounding.astype(value.dtype)
        return iterate.replace(point=point, value=value, gain=gain, rounding=rounding, model=model)

    def _violations(self, values: Array) -> Array:
        return jnp.maximum(jnp.where(self._is_inequality, values, abs(values) - self._band), 0)

    def _landing_on_bounds(self, point: Array, step: Array, bound_multipliers: Array) -> Array:
        """The step, such that a coordinate at its bound lands on it exactly."""
        lower, upper = self._bounds
        step = jnp.where(bound_multipliers < 0, lower - point, step)
        step = jnp.where(bound_multipliers > 0, upper - point, step)
        return jnp.where(self._unit > 0, step, 0)
