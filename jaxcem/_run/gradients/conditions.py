"""Which conditions of an optimum hold at a result, which may be only near one."""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen
from jaxcem._core.lanes import varying_like
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._numerics.operators import (
    Product,
    ScaledJacobian,
    lowest_eigenvalue,
    pseudo_inverse,
    tabulated,
)
from jaxcem._numerics.quadratic import Limits, solve_quadratic
from jaxcem._run.objective.landscape import Landscape

# In widths of the start: how far to probe for a kink, and how far outside a result may lie.
_PROBE, _REACH = 0.01, 0.25
# The first model lacks the constraints' curvature, and the second its effect on where they lie.
_MODELS = 3


class Conditions(Frozen):
    """The constraints and bounds that hold the optimum."""

    multipliers: Array
    active: Array
    at_lower: Array
    at_upper: Array
    free: Array
    # Whether it is a smooth optimum, so that at least the value has a derivative.
    is_smooth: Array

    @classmethod
    def near(cls, landscape: Landscape, feasible: Array) -> Self:
        """Those of the optimum of a quadratic model round x. The landscape must be constant."""
        (lower, upper), (inequalities, *others) = landscape.bounds, landscape.counts
        count, point = inequalities + sum(others), landscape.origin
        is_equality, limits = jnp.arange(count) >= inequalities, landscape.constraints(point)
        if not len(point):
            none = point > 0
            return cls(jnp.zeros_like(limits), limits != limits, none, none, none, feasible)

        model = _Model(0 * point, 0 * point, jnp.zeros_like(limits), limits, jnp.asarray(True))
        refine = functools.partial(_refined, landscape, is_equality)
        if count:
            model = lax.fori_loop(0, _MODELS, refine, varying_like(model, landscape))
        else:
            model = refine(0, model)
        movable = landscape.unit > 0
        at_lower = (movable & (model.bound_multipliers < 0)) | (lower == upper)
        at_upper = movable & (model.bound_multipliers > 0)
        conditions = cls(
            multipliers=model.multipliers,
            active=is_equality | (model.multipliers > 0),
            at_lower=at_lower,
            at_upper=at_upper,
            free=movable & ~at_lower & ~at_upper,
            is_smooth=feasible,
        )
        if count:
            # A search may have ended a little outside, as it must beside an equality.
            is_close = (abs(model.step) <= _REACH * landscape.unit).all()
            is_close &= jnp.isfinite(landscape(point)) & ~jnp.isnan(limits).any()
            feasible = (feasible | is_close) & model.is_sound
        return conditions.replace(is_smooth=feasible & _has_no_kink(landscape, conditions))


class Tangents(NamedTuple):
    """The directions, in widths of the start, in which no active constraint changes."""

    rows: ScaledJacobian
    gram_inverse: Product

    @classmethod
    def of(cls, landscape: Landscape, conditions: Conditions) -> Self:
        unit = jnp.where(conditions.free, landscape.unit, 0)
        _, change = jax.linearize(lambda p: landscape.held(p, conditions.active), landscape.origin)
        rows = ScaledJacobian.of(lambda v: change(unit * v), unit, len(conditions.active))
        return cls(rows, pseudo_inverse(lambda v: rows.times(rows.transposed(v)), rows.lengths))

    def across(self, changes: Array) -> Array:
        """The shortest step that changes the scaled rows by so much."""
        step = self.rows.transposed(self.gram_inverse(changes))
        # The Gram matrix has lost half the digits, which a second pass wins back.
        return step + self.rows.transposed(self.gram_inverse(changes - self.rows.times(step)))

    def along(self, vector: Array) -> Array:
        return vector - self.across(self.rows.times(vector))


class _Model(NamedTuple):
    step: Array
    bound_multipliers: Array
    multipliers: Array
    # The constraints at x, corrected for their curvature along the step.
    limits: Array
    is_sound: Array


def _refined(landscape: Landscape, is_equality: Array, index: Array | int, old: _Model) -> _Model:
    """The optimum of the quadratic model with the last one's multipliers."""
    point, unit, (lower, upper) = landscape.origin, landscape.unit, landscape.bounds
    eps = float(jnp.finfo(point.dtype).eps)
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


def _has_no_kink(landscape: Landscape, conditions: Conditions) -> Array:
    """Whether the slope along a short step downhill changes as its curvature says it should."""
    point, free = landscape.origin, conditions.free
    unit = jnp.where(free, landscape.unit, 0)

    def slope_at(point: Array) -> Array:
        return jnp.where(free, landscape.slope(point, conditions.multipliers, conditions.active), 0)

    gradient = slope_at(point)
    scaled = Tangents.of(landscape, conditions).along(gradient * unit)
    step = -_PROBE * unit * scaled / nonzero(abs(scaled).max())
    step = jnp.clip(point + step, *landscape.bounds) - point

    slope = abs(matmul(gradient, step))
    change = abs(matmul(slope_at(point + step) - gradient, step))
    expected = abs(matmul(jax.jvp(slope_at, (point,), (step,))[1], step))
    # What the constraints hold back is known only to its rounding.
    rounding = matmul(abs(jnp.where(free, jax.grad(landscape.__call__)(point), 0)), abs(step))
    rounding *= 30 * jnp.finfo(point.dtype).eps
    return (slope <= 0.05 * change) | (change <= 3 * expected + 1e-3 * slope + rounding)
