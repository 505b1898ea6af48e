"""Whether an answer is an optimum, and if it is not, why the search stopped there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import jaxprs
from jaxcem._core.backend import CPU
from jaxcem._core.derivatives import Derivatives, can_trace
from jaxcem._core.frozen import Number
from jaxcem._core.lanes import select
from jaxcem._families.base import Family, chart_size, has_real_variables
from jaxcem._methods.state import State
from jaxcem._numerics.linalg import nonzero
from jaxcem._run.gradients import newton
from jaxcem._run.gradients.newton import Descent
from jaxcem._run.objective.landscape import Landscape
from jaxcem._run.probing import FAR, Findings, Probes, line_count
from jaxcem._run.status import Status

# The probes that are evaluated at once, unless the function takes only whole populations.
BATCH = 8
# The most that a check may take: turns for each line, more for a plateau, and Newton's steps.
_TURNS, _PLATEAU_TURNS, _MOST_STEPS, _FEWEST_STEPS = 8, 40, 40, 5
# A larger function is not differentiated unasked, since that could cost more than the search did:
# its equations, its operations with each loop unrolled, and the bytes that its Hessian may keep.
_MOST_EQUATIONS, _MOST_OPERATIONS, _MOST_BYTES = 1000, 100_000, 2**31
# Rounding may hide this share of the value, and this share of a variable's scale. Where the value
# is right to `_SETTLED`, the variables are left to the probes.
_HIDDEN_GAIN, _HIDDEN_DISTANCE, _SETTLED = 8e-4, 0.01, 1e-5
# A value is coarse if it rounds by this share of itself, and no different from 0 at this one.
_COARSE, _ZERO = 1e-4, 0.1


class Polished(NamedTuple):
    """What a polish did before the check."""

    gain: Array
    # What it left of the gradient, in widths of the start; +inf if it did not end.
    slope: Array
    # If so, it has tested the conditions of an optimum as Newton's steps would.
    follows_constraints: bool


class Verdict(NamedTuple):
    # `CONVERGED` for a pass, `MAX_EVALUATIONS` if the check could not end, and else the cause.
    status: Array
    # Over x's flattened leaves: those that the status speaks of, or in a pass those left loose.
    variables: Array
    # Whether derivatives show an optimum, which is more than finding no fault.
    is_stationary: Array
    # Where they put it, in the chart; NaN if they cannot tell.
    optimum: Array


def most_evaluations(start: Family, batch: int) -> int:
    """What a check can use. A pass takes about a fifth of it."""
    probes = _TURNS * max(line_count(start), batch) + _PLATEAU_TURNS * BATCH
    return probes + newton.cost_of(_MOST_STEPS, chart_size(start))


def check(
    landscape: Landscape,
    state: State,
    evaluations: Number,
    tolerance: Number,
    batch: int,
    polished: Polished | None = None,
) -> tuple[State, Verdict]:
    """The state with the check's evaluations counted and the best of them kept, and the verdict."""
    probes = Probes.round(landscape, state, tolerance, batch)
    is_tested = polished is not None and polished.follows_constraints
    smooth, size = None if is_tested else _with_second_derivatives(landscape), len(probes.scale)
    limit, unchecked = state.evaluations + evaluations, state
    held_back = 0 if smooth is None else newton.cost_of(_FEWEST_STEPS, size)
    state, found = probes.run(state, evaluations - jnp.minimum(held_back, evaluations // 2))
    descent, rise = Descent.none(probes.scale), found.levels.rise
    if smooth is not None:
        smooth, left = smooth.replace(x=state.best_x), limit - state.evaluations
        state, descent = newton.descend(smooth, state, probes.scale, found.levels, left)

    is_stationary = descent.has_converged
    if polished is not None:
        is_stationary |= polished.slope.astype(rise.dtype) < 0.1 * rise
    is_stationary &= (rise > 0) & ~found.is_flat.all()
    causes = _causes(probes, found, descent, state)
    if polished is not None:
        # Its gain shows that the search had not converged, so only derivatives can vouch for x.
        is_unsure = (polished.gain > 2 * found.levels.tolerance) & ~is_stationary
        causes.append((Status.NOT_OPTIMAL, is_unsure, found.is_flat & False))
        # A polish lands on bounds exactly, which is not worth undoing for a gain of no account.
        is_kept = probes.gain(state) <= found.levels.tolerance
        state = select(is_kept, unchecked.replace(evaluations=state.evaluations), state)
    status, variables = jnp.int32(Status.CONVERGED), found.is_flat | descent.is_loose
    for code, applies, named in reversed(causes):
        status = jnp.where(applies, jnp.int32(code), status)
        variables = jnp.where(applies, named, variables)
    named = landscape.in_candidate(variables)
    return state, Verdict(status, named, is_stationary, descent.optimum)


def _causes(
    probes: Probes, found: Findings, descent: Descent, state: State
) -> list[tuple[Status, Array, Array]]:
    """Each way to fail, whether it applies, and its variables. The first that applies counts."""
    landscape, levels, size = probes.landscape, found.levels, probes.size
    promised, distances = descent.promised.astype(size.dtype), descent.distances
    moved = abs(landscape.replace(x=state.best_x).origin - landscape.origin)
    moved = jnp.maximum(moved / nonzero(probes.scale + probes.cell), distances)
    moving = (moved > 0) & (moved >= moved.max(initial=0) / 2)

    # Newton's steps may have finished what the search left, and then x is an optimum after all.
    is_mended = descent.has_converged & (promised <= levels.tolerance)
    has_gained = (probes.gain(state) > 2 * levels.tolerance) & ~is_mended
    has_stalled = has_gained | (promised > 10 * levels.tolerance)

    # What the derivatives promise, but the values are too coarse to confirm.
    is_adrift = ((distances > _HIDDEN_DISTANCE) & ~found.is_flat).any()
    is_adrift &= promised > jnp.maximum(levels.worthwhile, _SETTLED * size)
    is_hidden = (is_adrift | (promised > _HIDDEN_GAIN * size)) & (levels.rounding < _ZERO * size)
    is_hidden &= not landscape.objective.is_constrained
    has_stalled &= ~(is_hidden & (levels.rounding > _COARSE * size))

    has_moved = found.remoteness > FAR / 3
    drifts = (found.remoteness > FAR) & (distances > 0.1) & (promised > levels.rounding)
    runs_away = found.runs_away | drifts.any() | (descent.overflows & has_moved.any())
    floats = jnp.finfo(size.dtype)
    underflows = found.has_faded & (size < floats.tiny / floats.eps)
    return [
        (Status.ROUNDED, underflows.any(), underflows),
        (Status.PLATEAU, found.has_faded.any(), found.has_faded),
        (Status.RAN_AWAY, runs_away, has_moved),
        (Status.NOT_OPTIMAL, has_stalled, moving),
        (Status.ROUNDED, found.is_rounded.any(), found.is_rounded),
        (Status.ROUNDED, is_hidden, moving),
        (Status.MAX_EVALUATIONS, ~(found.is_complete | descent.has_converged), moving & False),
    ]


def _with_second_derivatives(landscape: Landscape) -> Landscape | None:
    """`None` if JAX has none, or if they might take much more time or memory than the search."""
    objective, start = landscape.objective, landscape.start
    if objective.is_precise or objective.improve is not None:
        return None
    if not (chart_size(start) and has_real_variables(start)):
        return None
    if (operations := objective.operations) > _MOST_OPERATIONS:
        return None
    programs = [caller.program[0].jaxpr for caller in objective.callers if caller.program]
    kept = operations * max(jaxprs.largest_array(jaxpr, CPU) for jaxpr in programs)
    if kept > _MOST_BYTES / newton.directions(chart_size(start)):
        return None
    if sum(map(jaxprs.equations, programs)) > _MOST_EQUATIONS:
        return None
    landscape = landscape.with_derivatives()
    if not {*landscape.derivatives} <= {Derivatives.BOTH, Derivatives.REVERSE}:
        return None

    def curvature(landscape: Landscape, point: Array) -> Array:
        def total(point: Array) -> Array:
            return landscape(point).astype(point.dtype) + landscape.constraints(point).sum()

        return jax.jvp(jax.grad(total), (point,), (point,))[1]

    # Some operations have no rule at all, or none for a second derivative.
    return landscape if can_trace(curvature, landscape, landscape.origin) else None
