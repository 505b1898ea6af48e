"""Which conditions of an optimum hold at a result, which may be only near one."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.lanes import select, varying_like
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.operators import ScaledJacobian, lowest_eigenvalue, tabulated
from jaxcem._numerics.quadratic import Limits, solve_quadratic
from jaxcem._run.gradients.conditions import Conditions
from jaxcem._run.gradients.kinks import jump_along
from jaxcem._run.gradients.solving import kkt_inverse
from jaxcem._run.objective.landscape import Landscape

# In widths of the start: how far outside a result may lie.
_REACH = 0.25
# The first model lacks the constraints' curvature, and the second its effect on where they lie.
_MODELS = 3
_MOST_CORRECTIONS = 6


class _Model(NamedTuple):
    step: Array
    bound_multipliers: Array
    multipliers: Array
    # The constraints at x, corrected for their curvature along the step.
    limits: Array
    is_sound: Array


class _Correction(NamedTuple):
    conditions: Conditions
    step: Array
    taken: Array
    is_done: Array


def conditions_near(landscape: Landscape, feasible: Array) -> Conditions:
    """Those of the optimum of a quadratic model round x. The landscape must be constant."""
    point = landscape.origin
    limits, none, zero = landscape.constraints(point), point != point, jnp.zeros((), point.dtype)
    idle = jnp.zeros_like(limits), limits != limits
    conditions = Conditions(*idle, none, none, none, feasible, zero, zero)
    if not len(point):
        return conditions

    model = _Model(0 * point, 0 * point, jnp.zeros_like(limits), limits, jnp.asarray(True))
    refine = functools.partial(_refined, landscape)
    if len(limits):
        model = lax.fori_loop(0, _MODELS, refine, varying_like(model, landscape))
        # A search may have ended a little outside, as it must beside an equality.
        is_close = (abs(model.step) <= _REACH * landscape.unit).all()
        is_close &= jnp.isfinite(landscape(point)) & ~jnp.isnan(limits).any()
        conditions = conditions.replace(is_sound=(feasible | is_close) & model.is_sound)
    else:
        model = refine(0, model)
    conditions = conditions.holding(landscape, model.multipliers, model.bound_multipliers)
    conditions, step = _corrected(landscape, conditions, model.step)
    if landscape.objective.may_have_kinks:
        conditions = conditions.replace(jump=jump_along(landscape, conditions, step))
    return conditions.replace(gap=landscape.distance_to(point + step))


def _corrected(landscape: Landscape, guess: Conditions, step: Array) -> tuple[Conditions, Array]:
    """The conditions that Newton's own step confirms, and that step; else the guess and its step.

    The convex model is damped by the steepest variable, so a flat one may stop short of its bound.
    """

    def correct(old: _Correction) -> _Correction:
        before = old.conditions
        after, step = _after_newton_step(landscape, before)
        is_same = (after.free == before.free).all() & (after.active == before.active).all()
        return _Correction(after, step, old.taken + 1, is_same | ~jnp.isfinite(step).all())

    def goes_on(now: _Correction) -> Array:
        return ~now.is_done & (now.taken < _MOST_CORRECTIONS)

    first = _Correction(guess, step, jnp.int32(0), jnp.asarray(False))
    end = lax.while_loop(goes_on, correct, varying_like(first, landscape))
    is_near = end.is_done & (abs(end.step) <= landscape.unit).all()
    return select(is_near, (end.conditions, end.step), (guess, step))


def _after_newton_step(landscape: Landscape, old: Conditions) -> tuple[Conditions, Array]:
    """What the step crosses holds next, and what it pulls away from does not. NaN if singular."""
    point, (lower, upper) = landscape.origin, landscape.bounds

    def residuals(point: Array, multipliers: Array) -> tuple[Array, Array]:
        return landscape.slope(point, multipliers, old.active), landscape.constraints(point)

    at_x, change = jax.linearize(residuals, point, old.multipliers)

    def after(step: Array, more: Array) -> tuple[Array, Array]:
        return jax.tree.map(jnp.add, at_x, change(step, more))

    onto_bounds = jnp.where(old.at_lower, lower, jnp.where(old.at_upper, upper, point)) - point
    slope, limits = after(onto_bounds, 0 * old.multipliers)
    inverse = kkt_inverse(landscape, old)[0]
    (step, more), is_solved = inverse((-slope, jnp.where(old.active, -limits, 0)))
    step = jnp.where(is_solved, step + onto_bounds, jnp.nan)
    slope, limits = after(step, more)
    # A constraint that has only now come to hold has no multiplier yet, so the least will do.
    entering = jnp.where(limits > 0, jnp.finfo(point.dtype).tiny, 0)
    multipliers = jnp.where(old.active, old.multipliers + more, entering)
    pressing = jnp.where(old.at_lower, jnp.minimum(-slope, 0), jnp.maximum(-slope, 0))
    crossing = point + step - jnp.clip(point + step, lower, upper)
    return old.holding(landscape, multipliers, jnp.where(old.free, crossing, pressing)), step


def _refined(landscape: Landscape, index: Array | int, old: _Model) -> _Model:
    """The optimum of the quadratic model with the last one's multipliers."""
    point, unit, (lower, upper) = landscape.origin, landscape.unit, landscape.bounds
    eps, is_equality = float(jnp.finfo(point.dtype).eps), landscape.are_equalities
    gradient = jnp.nan_to_num(unit * jax.grad(landscape.__call__)(point))
    _, bend = jax.linearize(
        lambda p: landscape.slope(p, old.multipliers, old.multipliers != 0), point
    )
    hessian, sizes = tabulated(lambda v: jnp.where(unit > 0, unit * bend(unit * v), 0), point)

    # Damping keeps the step within about the start's width, and a shift keeps the model convex.
    damping = nonzero(jnp.maximum(abs(gradient).max(), 30 * eps * sizes.max()))
    size = nonzero(jnp.maximum(sizes.max(), damping))
    scale = lax.rsqrt(sizes / size + damping / size)

    def damped(v: Array) -> Array:
        return scale * (hessian(scale * v) / size + damping / size * scale * v)

    shift = 2 * jnp.maximum(-lowest_eigenvalue(damped, point), 0)
    reach = unit * scale
    limits, change = jax.linearize(landscape.constraints, point)
    rows = ScaledJacobian.of(lambda v: change(reach * v), point, len(limits))
    room = (jnp.where(unit > 0, (side - point) / nonzero(reach), 0) for side in (lower, upper))
    found = solve_quadratic(
        lambda v: damped(v) + shift * v,
        scale * gradient / size,
        rows,
        Limits(jnp.where(is_equality, -old.limits, -jnp.inf), -old.limits),
        Limits(*room),
    )
    step = jnp.clip(point + reach * found.step, lower, upper) - point
    there = landscape.constraints(point + step)
    corrected = there - rows.lengths * rows.times(found.step)
    # A constraint with no slope, such as a hinge, is in the way unseen.
    is_unseen = (rows.lengths == 0) & jnp.where(is_equality, there != limits, there > 0)
    return _Model(
        step=step,
        bound_multipliers=found.bound_multipliers,
        multipliers=size * found.multipliers,
        limits=jnp.where((index > 0) & jnp.isfinite(corrected), corrected, limits),
        is_sound=~is_unseen.any() & (found.shortfall <= 0.01 * abs(found.step).max() + eps**0.5),
    )
