"""A step toward an optimum, and the bounds and constraints that hold where it ends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.lanes import select, varying_like
from jaxcem._implicit.conditions import Conditions, constraint_lengths, on_bounds, violations
from jaxcem._implicit.solving import kkt_inverse
from jaxcem._numerics.linalg import nonzero, row_norms
from jaxcem._numerics.operators import ScaledJacobian, lowest_eigenvalue, tabulated
from jaxcem._numerics.quadratic import Limits, solve_quadratic
from jaxcem._objective.local_problem import LocalProblem

_MOST_CORRECTIONS = 6


class Proposal(NamedTuple):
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


def next_step(local: LocalProblem, last: Proposal, radius: Array) -> Proposal:
    """Newton's step if it is within `radius` widths of the start, and otherwise a damped one."""
    point, unit = local.origin, local.unit
    eps, per_unit = float(jnp.finfo(point.dtype).eps), jnp.where(unit > 0, 1 / nonzero(unit), 0)
    limits, change = jax.linearize(local.constraints, point)
    lengths = constraint_lengths(local)

    def proposal(conditions: Conditions, step: Array, is_newtons: Array) -> Proposal:
        after = limits + jnp.nan_to_num(change(step))
        misses = jnp.where(conditions.active, abs(after), violations(local, after))
        slack = 0.01 * row_norms(step * per_unit) + 30 * eps * (row_norms(point * per_unit) + 1)
        is_feasible = (misses <= slack * lengths + local.bands).all()
        return Proposal(conditions, step, is_newtons & is_feasible, is_feasible, lengths)

    damped = proposal(*_damped_step(local, last.conditions, radius), jnp.asarray(False))
    guess = select(last.is_newtons, last.conditions, damped.conditions)
    exact = proposal(*_corrected(local, guess))
    return select(exact.is_newtons & (abs(exact.step) <= radius * unit).all(), exact, damped)


def _corrected(local: LocalProblem, guess: Conditions) -> tuple[Conditions, Array, Array]:
    """The conditions that Newton's own step confirms, that step, and whether there are any."""
    point = local.origin
    eps = float(jnp.finfo(point.dtype).eps)

    def correct(old: _Correction) -> _Correction:
        before, taken = old.conditions, old.taken + 1
        after, step = _after_newton_step(local, before)
        is_same = (after.free == before.free).all() & (after.active == before.active).all()
        # A constraint that only just touches the optimum may come and go for ever.
        blur = 100 * eps * (abs(point) + abs(step) + local.unit)
        is_same |= (taken == _MOST_CORRECTIONS) & (abs(step - old.step) <= blur).all()
        return _Correction(after, step, taken, is_same | ~jnp.isfinite(step).all())

    def goes_on(now: _Correction) -> Array:
        return ~now.is_done & (now.taken < _MOST_CORRECTIONS)

    first = _Correction(guess, jnp.zeros_like(point), jnp.int32(0), jnp.asarray(False))
    end = lax.while_loop(goes_on, correct, varying_like(first, local))
    return end.conditions, end.step, end.is_done & jnp.isfinite(end.step).all()


def _after_newton_step(local: LocalProblem, old: Conditions) -> tuple[Conditions, Array]:
    """What the step crosses holds next, and what it pulls away from does not. NaN if singular."""
    point, (lower, upper) = local.origin, local.bounds

    def residuals(point: Array, multipliers: Array) -> tuple[Array, Array]:
        return local.slope(point, multipliers, old.active), local.constraints(point)

    at_x, change = jax.linearize(residuals, point, old.multipliers)

    def after(step: Array, more: Array) -> tuple[Array, Array]:
        return jax.tree.map(jnp.add, at_x, change(step, more))

    onto_bounds = on_bounds(local, old, point) - point
    slope, limits = after(onto_bounds, 0 * old.multipliers)
    inverse = kkt_inverse(local, old)[0]
    (step, more), is_solved = inverse((-slope, jnp.where(old.active, -limits, 0)))
    step = jnp.where(is_solved, step + onto_bounds, jnp.nan)
    slope, limits = after(step, more)
    # A constraint that has only now come to hold has no multiplier yet, so the least will do.
    entering = jnp.where(limits > 0, jnp.finfo(point.dtype).tiny, 0)
    multipliers = jnp.where(old.active, old.multipliers + more, entering)
    pressing = jnp.where(old.at_lower, jnp.minimum(-slope, 0), jnp.maximum(-slope, 0))
    crossing = point + step - jnp.clip(point + step, lower, upper)
    return old.holding(local, multipliers, jnp.where(old.free, crossing, pressing)), step


def _damped_step(local: LocalProblem, old: Conditions, radius: Array) -> tuple[Conditions, Array]:
    """To the optimum of a convex quadratic model, which has the last step's multipliers."""
    point, unit, (lower, upper) = local.origin, local.unit, local.bounds
    eps = float(jnp.finfo(point.dtype).eps)
    gradient = jnp.nan_to_num(unit * jax.grad(local.__call__)(point))
    _, bend = jax.linearize(lambda p: local.slope(p, old.multipliers, old.active), point)
    hessian, sizes = tabulated(lambda v: jnp.where(unit > 0, unit * bend(unit * v), 0), point)

    # Damping keeps the step within about the radius, and a shift keeps the model convex.
    damping = jnp.maximum(abs(gradient).max() / radius, 30 * eps * sizes.max())
    damping = jnp.where(damping > 0, nonzero(damping), 1)
    size = jnp.maximum(sizes.max(), damping)
    scale = lax.rsqrt(sizes / size + damping / size)

    def damped(v: Array) -> Array:
        return scale * (hessian(scale * v) / size + damping / size * scale * v)

    shift = 2 * jnp.maximum(-lowest_eigenvalue(damped, point), 0)
    reach = unit * scale
    limits, change = jax.linearize(local.constraints, point)
    rows = ScaledJacobian.of(lambda v: change(reach * v), point, len(limits))
    room = (jnp.where(unit > 0, (side - point) / nonzero(reach), 0) for side in (lower, upper))
    found = solve_quadratic(
        lambda v: damped(v) + shift * v,
        scale * gradient / size,
        rows,
        Limits(jnp.where(local.are_equalities, -limits, -jnp.inf), -limits),
        Limits(*room),
    )
    conditions = old.holding(local, size * found.multipliers, found.bound_multipliers)
    return conditions, jnp.clip(point + reach * found.step, lower, upper) - point
