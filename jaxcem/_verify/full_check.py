"""The full check: whether an answer is a local optimum and, if not, why the search stopped there.

It probes along each variable (`probing`), takes Newton's steps if JAX has second derivatives
(`newton`), and samples gradients if there may be kinks (`ridges`).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.derivatives import Derivatives, can_trace
from jaxcem._core.frozen import Number
from jaxcem._core.lanes import select
from jaxcem._families.base import Family, chart_size
from jaxcem._local.polish import Polished
from jaxcem._methods.state import State
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._results.status import Status
from jaxcem._verify import newton, ridges
from jaxcem._verify.gradients import Gradients, can_differentiate
from jaxcem._verify.neighbourhood import Neighbourhood
from jaxcem._verify.newton import NewtonReport
from jaxcem._verify.probing import MOST_AXES, Findings, LineProbes, line_count
from jaxcem._verify.rays import FAR

# The probes that are evaluated at once, unless the function takes only whole populations.
BATCH = 8
# The budget: probes for each line, further batches for plateaus and rays, and Newton's steps.
_TURNS, _FURTHER_TURNS, _MOST_STEPS, _FEWEST_STEPS = 8, 46, 40, 5
# An answer fails if rounding hides a gain of this share of the value, or a move of this share of a
# variable's scale. The move is forgiven if it would gain less than `_SETTLED` of the value.
_HIDDEN_GAIN, _HIDDEN_DISTANCE, _SETTLED = 8e-4, 0.01, 1e-5
# A value is coarse if its rounding is this share of it, and counts as 0 at this share.
_COARSE, _ZERO = 1e-4, 0.1


class Verdict(NamedTuple):
    # `CONVERGED` for a pass, `MAX_EVALUATIONS` if the check could not end, and else the cause.
    status: Array
    # A mask over x's flattened leaves: the variables at fault, or in a pass the undetermined ones.
    variables: Array
    # Whether derivatives show an optimum, which is stronger than that no probe found a fault.
    is_stationary: Array
    # Where they put it, in the chart; NaN if they cannot tell.
    optimum: Array


def most_evaluations(start: Family, batch: int) -> int:
    """The most that a check can use. One that passes takes about a fifth of it."""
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
    local, limit = local.detached(), state.evaluations + evaluations
    around = Neighbourhood.of(local, state, tolerance)
    # A polish that followed constraints has tested the KKT conditions already.
    is_tested = polished is not None and polished.multipliers is not None
    has_gradient, size, unchecked = can_differentiate(local), len(around.scale), state
    smooth = _with_second_derivatives(local) if has_gradient and not is_tested else None
    gradient = None
    if has_gradient and size > MOST_AXES:
        beside = local.origin[:, None] + around.scale[:, None] * (around.signs / 10)
        gradient = Gradients(local, around.scale).of_values(beside)[:, 0]
        state = state._spending(jnp.minimum(evaluations, 1))
    effort = ridges.effort_for(around, has_gradient) if has_gradient or takes_differences else None
    # Where there is no kink, Newton's steps follow a valley or a constraint better.
    if (smooth is not None or is_tested) and not local.objective.may_have_kinks:
        effort = None
    for_ridges = 0 if effort is None else effort.round_cost
    held_back = for_ridges + (0 if smooth is None else newton.cost_of(_FEWEST_STEPS, size))
    for_probes = limit - state.evaluations - jnp.minimum(held_back, evaluations // 2)
    state, found = LineProbes.of(around, gradient, batch).run(state, for_probes)
    report, rise = NewtonReport.none(around.scale), found.scales.rise
    if smooth is not None:
        left = limit - state.evaluations - for_ridges
        smooth = smooth.replace(x=state.best_x)
        state, report = newton.take_steps(smooth, state, around.scale, found.scales, left)
    if effort is not None:
        # Newton's steps stop at a kink, so if they have converged there is none.
        left = jnp.where(report.has_converged, 0, limit - state.evaluations)
        state, rounds, _ = ridges.follow_ridges(around, state, effort, left)
        found = found._replace(is_complete=found.is_complete & (rounds > 0))

    is_stationary = report.has_converged
    if polished is not None:
        is_stationary |= polished.gradient_norm.astype(rise.dtype) < 0.1 * rise
    is_stationary &= (rise > 0) & ~found.is_flat.all()
    causes = _causes(around, found, report, state)
    if polished is not None:
        # Its gain shows that the search had not converged, so only derivatives can vouch for x.
        is_unsure = (polished.gain > 2 * found.scales.tolerance) & ~is_stationary
        causes.append((Status.NOT_OPTIMAL, is_unsure, found.is_flat & False))
        # A polish lands exactly on bounds. A negligible gain is not worth undoing that.
        is_kept = around.gain(state) <= found.scales.tolerance
        state = select(is_kept, unchecked.replace(evaluations=state.evaluations), state)
    codes, applies, named = zip(*causes, strict=True)
    status = jnp.select(applies, [jnp.int32(code) for code in codes], jnp.int32(Status.CONVERGED))
    variables = jnp.select(applies, named, found.is_flat | report.is_undetermined)
    return state, Verdict(status, local.in_candidate(variables), is_stationary, report.optimum)


def _causes(
    around: Neighbourhood, found: Findings, report: NewtonReport, state: State
) -> list[tuple[Status, Array, Array]]:
    """Each way to fail, whether it applies, and its variables. The first that applies counts."""
    scales, size, distances = found.scales, around.size, report.distances
    # If scaling x leaves the value unchanged, a gain predicted along that ray is only model error.
    predicted = report.predicted_gain.astype(size.dtype)
    predicted = jnp.where(found.is_scale_free & report.has_converged, 0, predicted)
    moved = jnp.maximum(around.moved(state), distances)
    moving = (moved > 0) & (moved >= moved.max(initial=0) / 2)

    # Newton's steps may have finished what the search left, and then x is an optimum after all.
    is_mended = report.has_converged & (predicted <= scales.tolerance)
    has_gained = (around.gain(state) > 2 * scales.tolerance) & ~is_mended
    has_stalled = has_gained | (predicted > 10 * scales.tolerance)

    # Derivatives predict a gain, but the values are too coarse to confirm it.
    is_adrift = ((distances > _HIDDEN_DISTANCE) & ~found.is_flat).any()
    is_adrift &= predicted > jnp.maximum(scales.worthwhile, _SETTLED * size)
    is_hidden = (is_adrift | (predicted > _HIDDEN_GAIN * size)) & (scales.rounding < _ZERO * size)
    is_hidden &= not around.local.objective.is_constrained
    has_stalled &= ~(is_hidden & (scales.rounding > _COARSE * size))

    has_moved = found.remoteness > FAR / 3
    drifts = (found.remoteness > FAR) & (distances > 0.1) & (predicted > scales.rounding)
    runs_away = found.runs_away | drifts.any() | (report.overflows & has_moved.any())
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
        (Status.MAX_EVALUATIONS, ~(found.is_complete | report.has_converged), moving & False),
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
