"""One step of sequential quadratic programming, with the active set where it ends.

The step is Newton's, on an active set that a primal–dual iteration corrects. If that fails or goes
too far, a damped convex quadratic programme gives the step instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.lanes import select, varying_like
from jaxcem._implicit.conditions import Conditions, on_bounds, step_limits, violations
from jaxcem._implicit.solving import kkt_inverse
from jaxcem._numerics.linalg import nonzero, row_norms
from jaxcem._numerics.operators import lowest_eigenvalue
from jaxcem._numerics.quadratic import solve_quadratic
from jaxcem._objective.local_problem import LocalProblem

_MOST_CORRECTIONS = 6


class ProposedStep(NamedTuple):
    conditions: Conditions
    step: Array
    # Whether it is Newton's own step, with no damping.
    is_newtons: Array
    # Whether it meets the constraints to first order.
    is_feasible: Array
    # How much each constraint changes over a width of the start.
    lengths: Array


class _Correction(NamedTuple):
    conditions: Conditions
    step: Array
    taken: Array
    is_done: Array


def next_step(local: LocalProblem, last: ProposedStep, radius: Array) -> ProposedStep:
    """Newton's step if it is within `radius` widths of the start, and otherwise a damped one."""
    point, unit, per_unit = local.origin, local.unit, local.per_unit
    values, change = jax.linearize(local.constraints, point)
    lengths = local.linearised_constraints(point, unit)[1].lengths

    def proposal(conditions: Conditions, step: Array, is_newtons: Array) -> ProposedStep:
        after = values + jnp.nan_to_num(change(step))
        misses = jnp.where(conditions.active, abs(after), violations(local, after))
        slack = 0.01 * row_norms(step * per_unit)
        slack += 30 * local.eps * (row_norms(point * per_unit) + 1)
        is_feasible = (misses <= slack * lengths + local.bands).all()
        return ProposedStep(conditions, step, is_newtons & is_feasible, is_feasible, lengths)

    damped = proposal(*_damped_step(local, last.conditions, radius), jnp.asarray(False))
    guess = select(last.is_newtons, last.conditions, damped.conditions)
    exact = proposal(*_corrected(local, guess))
    return select(exact.is_newtons & (abs(exact.step) <= radius * unit).all(), exact, damped)


def _corrected(local: LocalProblem, guess: Conditions) -> tuple[Conditions, Array, Array]:
    """The active set that Newton's step leaves unchanged, that step, and whether one was found."""
    point = local.origin

    def correct(old: _Correction) -> _Correction:
        before, taken = old.conditions, old.taken + 1
        after, step = _after_newton_step(local, before)
        # A weakly active constraint may enter and leave for ever, while the step stays the same.
        rounding = 100 * local.eps * (abs(point) + abs(step) + local.unit)
        is_same = (taken == _MOST_CORRECTIONS) & (abs(step - old.step) <= rounding).all()
        is_same |= after.has_active_set_of(before)
        return _Correction(after, step, taken, is_same | ~jnp.isfinite(step).all())

    def goes_on(now: _Correction) -> Array:
        return ~now.is_done & (now.taken < _MOST_CORRECTIONS)

    first = _Correction(guess, jnp.zeros_like(point), jnp.int32(0), jnp.asarray(False))
    end = lax.while_loop(goes_on, correct, varying_like(first, local))
    return end.conditions, end.step, end.is_done & jnp.isfinite(end.step).all()


def _after_newton_step(local: LocalProblem, old: Conditions) -> tuple[Conditions, Array]:
    """Limits that the step crosses become active, and any it pulls away from inactive.

    The step is NaN if the KKT matrix is singular.
    """
    point, (lower, upper) = local.origin, local.bounds

    def residuals(point: Array, multipliers: Array) -> tuple[Array, Array]:
        return old.replace(multipliers=multipliers).gradient(local, point), local.constraints(point)

    at_x, change = jax.linearize(residuals, point, old.multipliers)

    def after(step: Array, more: Array) -> tuple[Array, Array]:
        return jax.tree.map(jnp.add, at_x, change(step, more))

    onto_bounds = on_bounds(local, old, point) - point
    gradient, values = after(onto_bounds, 0 * old.multipliers)
    inverse = kkt_inverse(local, old)[0]
    (step, more), is_solved = inverse((-gradient, jnp.where(old.active, -values, 0)))
    step = jnp.where(is_solved, step + onto_bounds, jnp.nan)
    gradient, values = after(step, more)
    # A constraint that has just become active has no multiplier yet, so any positive one will do.
    entering = jnp.where(values > 0, jnp.finfo(point.dtype).tiny, 0)
    multipliers = jnp.where(old.active, old.multipliers + more, entering)
    pressing = jnp.where(old.at_lower, jnp.minimum(-gradient, 0), jnp.maximum(-gradient, 0))
    crossing = point + step - jnp.clip(point + step, lower, upper)
    return old.holding(local, multipliers, jnp.where(old.free, crossing, pressing)), step


def _damped_step(local: LocalProblem, old: Conditions, radius: Array) -> tuple[Conditions, Array]:
    """To the optimum of a convex quadratic model, which has the last step's multipliers."""
    point, unit = local.origin, local.unit
    gradient = jnp.nan_to_num(unit * jax.grad(local.__call__)(point))
    hessian, sizes = old.hessian(local, unit > 0)

    # Damping keeps the step within about the radius, and a shift keeps the model convex.
    damping = jnp.maximum(abs(gradient).max() / radius, 30 * local.eps * sizes.max())
    damping = jnp.where(damping > 0, nonzero(damping), 1)
    size = jnp.maximum(sizes.max(), damping)
    scale = lax.rsqrt(sizes / size + damping / size)

    def damped(v: Array) -> Array:
        return scale * (hessian(scale * v) / size + damping / size * scale * v)

    shift = 2 * jnp.maximum(-lowest_eigenvalue(damped, point), 0)
    reach = unit * scale
    values, rows = local.linearised_constraints(point, reach)
    limits = step_limits(local, point, values, reach)
    found = solve_quadratic(lambda v: damped(v) + shift * v, scale * gradient / size, rows, *limits)
    conditions = old.holding(local, size * found.multipliers, found.bound_multipliers)
    return conditions, local.clipped(point + reach * found.step) - point
