"""Whether an answer is an optimum, and if it is not, why the search stopped there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.derivatives import Derivatives, can_trace
from jaxcem._core.frozen import Number
from jaxcem._core.lanes import select
from jaxcem._families.base import Family, chart_size
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import nonzero
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._results.status import Status
from jaxcem._verify import newton, ridges
from jaxcem._verify.gradients import Slopes, can_differentiate
from jaxcem._verify.neighbourhood import Neighbourhood
from jaxcem._verify.newton import Descent
from jaxcem._verify.probing import MOST_AXES, Findings, Probes, line_count
from jaxcem._verify.rays import FAR

# The probes that are evaluated at once, unless the function takes only whole populations.
BATCH = 8
# The most that a check may take: turns for each line, more for plateaus and rays, and Newton steps.
_TURNS, _FURTHER_TURNS, _MOST_STEPS, _FEWEST_STEPS = 8, 46, 40, 5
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
    # Where its last model puts the optimum.
    optimum: Array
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
    probes = _TURNS * max(line_count(start), batch) + _FURTHER_TURNS * BATCH
    return probes + newton.cost_of(_MOST_STEPS, chart_size(start))


def check(
    local: LocalProblem,
    state: State,
    evaluations: Number,
    tolerance: Number,
    batch: int,
    polished: Polished | None = None,
    takes_differences: bool = False,
) -> tuple[State, Verdict]:
    """The state with the check's evaluations counted and the best of them kept, and the verdict.

    If it `takes_differences`, it looks for ridges even where JAX gives no gradient.
    """
    around, limit = (
        Neighbourhood.round(local, state, tolerance),
        state.evaluations + evaluations,
    )
    is_tested = polished is not None and polished.follows_constraints
    has_gradient, size, unchecked = can_differentiate(local), len(around.scale), state
    smooth = _with_second_derivatives(local) if has_gradient and not is_tested else None
    slopes = None
    if has_gradient and size > MOST_AXES:
        aside = jnp.sign(streams.normal(around.key, (size, 1), around.scale.dtype)) / 10
        slopes = Slopes(local, around.scale).of_values(
            local.origin[:, None] + around.scale[:, None] * aside
        )[:, 0]
        state = state._spending(jnp.minimum(evaluations, 1))
    effort = ridges.effort_for(around, has_gradient) if has_gradient or takes_differences else None
    # Where there is no kink, Newton's steps follow a valley or a constraint better.
    if (smooth is not None or is_tested) and not local.objective.may_have_kinks:
        effort = None
    for_ridges = 0 if effort is None else effort.round_cost
    held_back = for_ridges + (0 if smooth is None else newton.cost_of(_FEWEST_STEPS, size))
    for_probes = limit - state.evaluations - jnp.minimum(held_back, evaluations // 2)
    state, found = Probes.of(around, slopes, batch).run(state, for_probes)
    descent, rise, is_complete = Descent.none(around.scale), found.levels.rise, found.is_complete
    if smooth is not None:
        left = limit - state.evaluations - for_ridges
        smooth = smooth.replace(x=state.best_x)
        state, descent = newton.descend(smooth, state, around.scale, found.levels, left)
    if effort is not None:
        # Newton's steps stop at a kink, and where they have converged there is none.
        left = jnp.where(descent.has_converged, 0, limit - state.evaluations)
        state, rounds, _ = ridges.follow_ridges(around, state, effort, left)
        is_complete &= rounds > 0

    is_stationary = descent.has_converged
    if polished is not None:
        is_stationary |= polished.slope.astype(rise.dtype) < 0.1 * rise
    is_stationary &= (rise > 0) & ~found.is_flat.all()
    causes = _causes(around, found._replace(is_complete=is_complete), descent, state)
    if polished is not None:
        # Its gain shows that the search had not converged, so only derivatives can vouch for x.
        is_unsure = (polished.gain > 2 * found.levels.tolerance) & ~is_stationary
        causes.append((Status.NOT_OPTIMAL, is_unsure, found.is_flat & False))
        # A polish lands on bounds exactly, which is not worth undoing for a gain of no account.
        is_kept = around.gain(state) <= found.levels.tolerance
        state = select(is_kept, unchecked.replace(evaluations=state.evaluations), state)
    status, variables = jnp.int32(Status.CONVERGED), found.is_flat | descent.is_loose
    for code, applies, named in reversed(causes):
        status = jnp.where(applies, jnp.int32(code), status)
        variables = jnp.where(applies, named, variables)
    named = local.in_candidate(variables)
    return state, Verdict(status, named, is_stationary, descent.optimum)


def _causes(
    around: Neighbourhood, found: Findings, descent: Descent, state: State
) -> list[tuple[Status, Array, Array]]:
    """Each way to fail, whether it applies, and its variables. The first that applies counts."""
    local, levels, size = around.local, found.levels, around.size
    promised, distances = descent.promised.astype(size.dtype), descent.distances
    # Along a ray that changes nothing, a model's promise is only its own error.
    promised = jnp.where(found.is_scale_free & descent.has_converged, 0, promised)
    moved = abs(local.replace(x=state.best_x).origin - local.origin)
    moved = jnp.maximum(moved / nonzero(around.scale + around.cell), distances)
    moving = (moved > 0) & (moved >= moved.max(initial=0) / 2)

    # Newton's steps may have finished what the search left, and then x is an optimum after all.
    is_mended = descent.has_converged & (promised <= levels.tolerance)
    has_gained = (around.gain(state) > 2 * levels.tolerance) & ~is_mended
    has_stalled = has_gained | (promised > 10 * levels.tolerance)

    # What the derivatives promise, but the values are too coarse to confirm.
    is_adrift = ((distances > _HIDDEN_DISTANCE) & ~found.is_flat).any()
    is_adrift &= promised > jnp.maximum(levels.worthwhile, _SETTLED * size)
    is_hidden = (is_adrift | (promised > _HIDDEN_GAIN * size)) & (levels.rounding < _ZERO * size)
    is_hidden &= not local.objective.is_constrained
    has_stalled &= ~(is_hidden & (levels.rounding > _COARSE * size))

    has_moved = found.remoteness > FAR / 3
    drifts = (found.remoteness > FAR) & (distances > 0.1) & (promised > levels.rounding)
    runs_away = found.runs_away | drifts.any() | (descent.overflows & has_moved.any())
    floats = jnp.finfo(size.dtype)
    underflows = found.has_faded & (size < floats.tiny / floats.eps)
    return [
        (Status.NOISY, found.is_noisy, moving & False),
        (Status.ROUNDED, underflows.any(), underflows),
        (Status.PLATEAU, found.has_faded.any(), found.has_faded),
        (Status.RAN_AWAY, runs_away, has_moved),
        (Status.NOT_OPTIMAL, has_stalled, moving),
        (Status.ROUNDED, found.is_rounded.any(), found.is_rounded),
        (Status.ROUNDED, is_hidden, moving),
        (Status.MAX_EVALUATIONS, ~(found.is_complete | descent.has_converged), moving & False),
    ]


def _with_second_derivatives(local: LocalProblem) -> LocalProblem | None:
    local = local.with_derivatives()
    if not {*local.derivatives} <= {Derivatives.BOTH, Derivatives.REVERSE}:
        return None

    def curvature(local: LocalProblem, point: Array) -> Array:
        def total(point: Array) -> Array:
            return local(point).astype(point.dtype) + local.constraints(point).sum()

        return jax.jvp(jax.grad(total), (point,), (point,))[1]

    # Some operations have no rule at all, or none for a second derivative.
    return local if can_trace(curvature, local, local.origin) else None
