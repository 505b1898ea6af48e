"""The optimum near a search's result, by sequential quadratic programming with exact Hessians.

Near the optimum, the Hessian predicts how the gradient changes over a step. The steps have
converged when they are as short as x's rounding, or when that prediction fails though the Hessian
is steady. The failure is then the gradient's rounding, unless `kinks` finds a kink.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import select, varying_like, when
from jaxcem._core.ravel import take
from jaxcem._implicit.active_set import ProposedStep, next_step
from jaxcem._implicit.conditions import Conditions, inner_bounds, moved_to, ulp, violations
from jaxcem._implicit.kinks import jump_along
from jaxcem._implicit.line_search import first_minimum
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import matmul, nonzero, row_norms
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._results.result import Result

_MOST_STEPS = 60
# The steps end after this many that achieve nothing. A blocked or converged step counts as three.
_PATIENCE = 9
# Over a step, the share by which the gradient may miss its model, and the curvature may change.
_MISFIT, _STEADY = 0.25, 0.02
# In widths of the start: the longest step that rounding may explain.
_SHORT = 0.01
# Rounding may put the optimum just outside a constraint, so these shares of the way to x are tried.
_RETREATS = (0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)


class _Trial(NamedTuple):
    """What the two ends of a step show."""

    # The first-order gain of the whole step, and how much of that may be rounding.
    gain: Array
    rounding: Array
    # Whether the model predicts the gradient and the constraints at the far end.
    fits: Array
    is_steady: Array
    # How much the curvature adds to the value over a width of the start.
    rise: Array


class _Refinement(NamedTuple):
    x: PyTree
    # The last step, and where it began.
    before: PyTree
    proposal: ProposedStep
    rise: Array
    # In widths of the start.
    radius: Array
    steps: Array
    failures: Array


def optimum_near(local: LocalProblem, feasible: Array) -> tuple[PyTree, Conditions]:
    """Where the steps end, and the conditions there. `local` must be `detached`."""
    origin, conditions = local.origin, Conditions.none(local)
    if not len(origin):
        return local.x, conditions.replace(is_optimal=feasible, is_isolated=feasible)

    def goes_on(search: _Refinement) -> Array:
        return (search.failures < _PATIENCE) & (search.steps < _MOST_STEPS)

    x, no, zero = moved_to(local, origin).x, jnp.asarray(False), jnp.zeros((), origin.dtype)
    proposal = ProposedStep(conditions, jnp.zeros_like(origin), no, no, conditions.multipliers)
    first = _Refinement(x, x, proposal, zero, zero + 1, jnp.int32(0), jnp.int32(0))

    def advance(old: _Refinement) -> _Refinement:
        return varying_like(_advanced(local, old), local)

    end = lax.while_loop(goes_on, advance, varying_like(first, local))
    conditions, there = end.proposal.conditions, local.replace(x=end.x)
    if local.objective.may_have_kinks:
        jump = jump_along(local.replace(x=end.before), conditions, end.proposal.step)
        is_no_worse = _is_no_worse(local, there.origin, conditions, end.rise)
        conditions = conditions.replace(is_optimal=conditions.is_optimal & is_no_worse, jump=jump)
    return end.x, conditions


def _advanced(start: LocalProblem, old: _Refinement) -> _Refinement:
    local = start.replace(x=old.x)
    point, unit, bounds = local.origin, local.unit, inner_bounds(local)
    proposal = next_step(local, old.proposal, old.radius)
    conditions, is_newtons = proposal.conditions, proposal.is_newtons
    step = jnp.clip(proposal.step, *(side - point for side in bounds))
    is_moved = (unit > 0) & (conditions.free | (abs(step) > 4 * ulp(local, point)))
    proposal = proposal._replace(step=(step := jnp.where(is_moved, step, 0)))
    trial = _tried(local, proposal)

    # A coordinate near 0 inherits the rounding of the others, and of the distance it has moved.
    sizes = abs(point) + abs(point - start.origin)
    sizes += unit * jnp.nan_to_num(jnp.mean(abs(point) / nonzero(unit), where=unit > 0))
    is_tiny = (abs(step) <= 32 * ulp(local, sizes)).all()
    has_arrived = is_newtons & is_tiny & trial.is_steady

    def merit(place: Array) -> Array:
        penalty = _penalty(local, conditions, local.active_values(place, conditions.active))
        return local(place).astype(place.dtype) + penalty

    def searched(_: tuple[Array, Array]) -> tuple[Array, Array]:
        return first_minimum(merit, point, step, bounds)

    whole = jnp.ones_like(trial.gain), jnp.zeros_like(trial.gain)
    share, jump = when(~trial.fits & ~has_arrived, searched, whole)
    is_rough = ~trial.fits & trial.is_steady
    is_short = (abs(step) <= _SHORT * unit + 100 * ulp(local, point)).all()
    is_isolated = has_arrived | (is_newtons & is_rough & is_short)
    is_blocked = (share < 0.01) & (jump > 0.1 * trial.gain) & ~is_tiny
    # If the optimum is not unique, the steps drift among the optima and gain nothing.
    is_idle = is_tiny | (trial.gain <= trial.rounding) | (is_rough & ~is_newtons)
    failures = (is_rough | (is_idle & ~is_newtons)).astype(jnp.int32)
    failures = jnp.where(is_isolated | is_blocked, 3, failures)
    is_finite = jnp.isfinite(trial.gain)
    failures = jnp.where(has_arrived | ~is_finite, _PATIENCE, failures)

    length = share * (abs(step) / nonzero(unit)).max()
    shrunk = jnp.clip(2 * length, old.radius / 8, old.radius)
    grown = jnp.where(is_newtons, old.radius, 4 * old.radius)
    # A step that gains nothing shows no optimum if the trust region has shrunk at a wall.
    is_idle &= is_newtons | (old.radius >= 1)
    is_optimal = is_finite & proposal.is_feasible & (is_isolated | is_idle)
    conditions = conditions.replace(is_optimal=is_optimal, is_isolated=is_isolated)
    return _Refinement(
        x=select(is_finite, moved_to(local, point + share * step).x, old.x),
        before=old.x,
        proposal=proposal._replace(conditions=conditions),
        rise=trial.rise,
        radius=jnp.where((share > 0.5) | (is_rough & ~is_blocked), grown, shrunk),
        steps=old.steps + 1,
        failures=old.failures + failures,
    )


def _tried(local: LocalProblem, proposal: ProposedStep) -> _Trial:
    point, unit, (conditions, step, *_) = local.origin, local.unit, proposal
    free, active, multipliers = conditions.free, conditions.active, conditions.multipliers
    probes = streams.normal(jax.random.key(0), (3, len(point)), point.dtype)
    probes *= jnp.where(free, unit, 0)[None]

    def at(point: Array) -> tuple[Array, ...]:
        both = jax.value_and_grad(lambda p: local.lagrangian(p, multipliers, active))
        along_each = jax.vmap(lambda v: jax.jvp(both, (point,), (v,)), out_axes=(None, 0))
        (value, gradient), (rates, bends) = along_each(jnp.vstack([step, probes]))
        along = (jnp.where(step != 0, vector * step, 0) for vector in (gradient, bends[0]))
        values = jax.jvp(local.constraints, (point,), (step,))
        rate = jnp.where(jnp.isfinite(value), rates[0], jnp.nan).astype(point.dtype)
        return rate, gradient, *along, jnp.where(free[None], bends[1:], 0), *values

    ends = jnp.stack([point, jnp.clip(point + step, *inner_bounds(local))])
    rates, gradients, falls, bends, rows, values, changes = jax.vmap(at)(ends)
    # An active bound balances its coordinate's derivative, but the change in that still counts.
    curvatures, turn = bends.sum(axis=1), (falls[1] - falls[0]).sum()
    size = jnp.maximum(abs(jnp.where(free, falls[0], 0).sum()), abs(curvatures[0]))
    fits = abs(turn - curvatures[0]) <= _MISFIT * size
    is_steady = abs(curvatures[1] - curvatures[0]) <= _STEADY * size
    # Each row of the Hessian is judged on its own scale.
    is_steady &= (row_norms((rows[1] - rows[0]).T) <= _STEADY * row_norms(rows[0].T)).all()

    is_idle, reach = ~active & (values[1] <= 0), proposal.lengths * row_norms(step / nonzero(unit))
    fits &= (is_idle | (abs(values[1] - values[0] - changes[0]) <= _MISFIT * reach)).all()
    is_steady &= (is_idle | (abs(changes[1] - changes[0]) <= _STEADY * reach)).all()

    gain = _penalty(local, conditions, jnp.where(active, values[0], 0)) - rates[0]
    gain += matmul(multipliers, jnp.where(active, changes[0], 0))
    forces = matmul(abs(multipliers), proposal.lengths) / nonzero(unit)
    forces = jnp.where(free, abs(gradients[0]) + forces, 0)
    rounding = 10 * matmul(forces, jnp.where(free, ulp(local, point), 0))
    is_finite, rise = jnp.isfinite(rates[1]), abs(rows[0] * probes).sum(axis=1).mean()
    return _Trial(gain, rounding, fits & is_finite, is_steady & is_finite, rise)


def _penalty(local: LocalProblem, conditions: Conditions, values: Array) -> Array:
    """Powell's ℓ1 penalty, which outweighs what the value gains by breaking a constraint."""
    return 1.5 * matmul(abs(conditions.multipliers), violations(local, values))


def _is_no_worse(local: LocalProblem, point: Array, conditions: Conditions, rise: Array) -> Array:
    """Gradients do not show a discontinuity in the value, so the steps may have climbed one."""
    ends = jnp.stack([local.origin, point])
    (before, after), gradients = jax.vmap(jax.value_and_grad(local.__call__))(ends)
    before, after = before.astype(point.dtype), after.astype(point.dtype)
    before += _penalty(local, conditions, local.active_values(ends[0], conditions.active))
    # The value may be what is left of much larger terms, whose rounding it then has.
    forces = jnp.where(local.unit > 0, abs(gradients[1]), 0)
    rounding = 100 * matmul(forces, ulp(local, abs(point) + local.unit))
    return ~(after > before + 1e-3 * abs(before) + _SHORT**2 * rise + rounding)


def can_adopt(local: LocalProblem, result: Result) -> bool:
    """Whether one more evaluation, in JAX, gives all that the result says of its answer."""
    objective = local.objective
    is_plain = objective.noise is None and objective.improve is None and not objective.is_precise
    is_traced = all(caller.program for caller in objective.callers)
    return is_plain and is_traced and result.top is None and len(local.origin) > 0


def adopted(local: LocalProblem, result: Result, point: Array, is_optimal: Array) -> Result:
    """With `point` as its x, if that is an optimum, both are feasible, and it is the better.

    If a loss saw the search's rough x, it would train the layer to make up for the search's error.
    """
    objective = local.objective
    shares = np.array(_RETREATS if objective.is_constrained else [0], point.dtype)
    points = point[None] + shares[:, None] * (local.origin - point)[None]
    found = objective.evaluate(jax.vmap(local.candidate)(points))
    is_better = found.values < objective.sign * result.value
    if found.constraints is not None:
        is_better &= (found.constraints <= 0).all(axis=1)
    new = take((found.candidates, objective.sign * found.values, found.aux), jnp.argmax(is_better))
    old = result.x, result.value, result.aux
    x, value, aux = select(is_optimal & result.feasible & is_better.any(), new, old)
    return result.replace(x=x, value=value, aux=aux)
