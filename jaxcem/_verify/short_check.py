"""The short check: probes near the answer at a ladder of step sizes, and then gradient sampling.

A distribution that narrows at every step, as in `CE`, may collapse on a slope. This check finds
that out for a small share of what the search took to run and to compile.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.frozen import Number
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import choose, copies
from jaxcem._families.base import Family, chart_size
from jaxcem._methods import step
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.streams import Stream
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._results.status import Status, first_that_applies
from jaxcem._verify import ridges
from jaxcem._verify.gradients import can_differentiate
from jaxcem._verify.neighbourhood import JITTERS, RUNGS, Neighbourhood, neighbours, unordered_count

# More variables than this share their axes.
_MOST_AXES = 64
# Random directions at each rung, at the least.
_RANDOM = 4
# Random neighbours: this many for each variable outside the chart, within limits. Neighbours that
# change a single variable are added, up to a limit of their own.
_NEIGHBOURS, _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS, _MOST_CHANGES = 4, 24, 256, 4096
# The rung whose steps are about a tenth of a variable's scale.
_TENTH = RUNGS - 2
# A pass that improves the answer is followed by another, if it moved by less than these shares of
# the scale in turn. A search that stopped further off has failed, even if the check could mend it.
_MENDABLE = np.array([0.4, 0.15, 0.05, 0.02, 0])


class _ProbeOrder(NamedTuple):
    """The probes come in this order: jitters, axes by rung and side, neighbours, random ones."""

    axes: int
    neighbours: int

    @classmethod
    def of(cls, start: Family) -> "_ProbeOrder":
        wanted = _NEIGHBOURS * unordered_count(start)
        count = wanted and int(np.clip(wanted, _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS))
        changes = min(start._change_count, _MOST_CHANGES)
        return cls(min(chart_size(start), _MOST_AXES), count + changes)

    @property
    def after_axes(self) -> int:
        return JITTERS + 2 * RUNGS * self.axes

    @property
    def total(self) -> int:
        return self.after_axes + self.neighbours + (RUNGS * _RANDOM if self.axes > 1 else 0)


class _Pass(NamedTuple):
    state: State
    status: Array
    # How far it moved the answer, in the variables' scales; +inf if no further pass is needed.
    moved: Array
    number: Number = np.int32(0)


def batch_for(start: Family, most: int) -> int:
    """Equal batches of no more than `most` probes."""
    count = _ProbeOrder.of(start).total
    return math.ceil(count / math.ceil(count / most))


def most_evaluations(start: Family, batch: int) -> int:
    probes = batch * math.ceil(_ProbeOrder.of(start).total / batch)
    return len(_MENDABLE) * (probes + ridges.most_evaluations(chart_size(start)))


def check_briefly(
    local: LocalProblem, state: State, evaluations: Number, tolerance: Number, batch: int
) -> tuple[State, Array]:
    """The state with the check's evaluations counted and the best of them kept, and its status."""
    local, limit = local.detached(), state.evaluations + evaluations

    def goes_on(last: _Pass) -> Array:
        limits = jnp.asarray(np.append(np.inf, _MENDABLE), last.moved.dtype)
        return last.moved < limits[last.number]

    def again(last: _Pass) -> _Pass:
        around = Neighbourhood.of(local.replace(x=last.state.best_x), last.state, tolerance)
        # Under `vmap`, a lane that has ended still passes through here.
        left = jnp.where(goes_on(last), limit - last.state.evaluations, 0)
        return _one_pass(around, last.state, left, batch)._replace(number=last.number + 1)

    first = _Pass(state, jnp.int32(Status.CONVERGED), jnp.zeros((), local.unit.dtype))
    end = lax.while_loop(goes_on, again, varying_like(first, local))
    return end.state, end.status


def _one_pass(around: Neighbourhood, state: State, evaluations: Array, batch: int) -> _Pass:
    local, order = around.local, _ProbeOrder.of(around.local.start)
    limit, turns = state.evaluations + evaluations, math.ceil(order.total / batch)
    is_complete = evaluations >= turns * batch
    state, changes = _probe_ladder(around, order, state, jnp.where(is_complete, turns, 0), batch)
    on_axes = changes[JITTERS : order.after_axes].reshape(RUNGS, 2, order.axes)
    scales = around.value_scales(changes[:JITTERS], on_axes[_TENTH])

    axis, (lower, upper) = np.arange(len(around.scale)) % _MOST_AXES, local.bounds
    room = jnp.minimum(upper - local.origin, local.origin - lower)
    is_same = abs(on_axes[_TENTH:]) <= around.value_rounding
    is_flat = is_same[0].any(axis=0)[axis] & (room > around.scale / 8) & (around.scale > 0)
    is_hidden = has_faded = jnp.zeros_like(is_flat)
    if (effort := ridges.effort_for(around, can_differentiate(local))) is not None:
        left = jnp.where(is_complete, limit - state.evaluations, 0)
        state, rounds, gradient = ridges.follow_ridges(around, state, effort, left)
        is_complete &= rounds > 0
        # The variable has a derivative, but the values are too coarse to show its effect.
        roundings = gradient / around.value_rounding.astype(gradient.dtype)
        is_hidden = is_flat & (gradient > 0) & (roundings < 100)
        is_lopsided = (is_same[1, 0] != is_same[1, 1])[axis]
        has_faded = is_hidden & (is_lopsided | (roundings < 1e-3)) & jnp.isinf(upper - lower)

    is_noisy = around.is_noisy(changes[0], scales)
    has_gained = around.gain(state) > scales.tolerance
    causes = {
        Status.NOISY: is_noisy,
        Status.NOT_OPTIMAL: has_gained,
        Status.MAX_EVALUATIONS: ~is_complete,
        Status.PLATEAU: has_faded.any(),
        Status.ROUNDED: is_hidden.any(),
    }
    furthest = jnp.where(has_gained & ~is_noisy, around.moved(state).max(initial=0), jnp.inf)
    return _Pass(state, first_that_applies(causes, Status.CONVERGED), furthest)


def _probe_ladder(
    around: Neighbourhood, order: _ProbeOrder, state: State, turns: Array, batch: int
) -> tuple[State, Array]:
    """The state after all the probes, and the change of value at each."""
    local, point = around.local, around.local.origin

    def probed(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        turn, state, changes = carry
        index, key = turn * batch + jnp.arange(batch), streams.subkey(around.key, state.evaluations)
        candidates, points = copies(local.x, batch), jnp.zeros((0, batch), point.dtype)
        ways = index - order.after_axes
        is_neighbour = (ways >= 0) & (ways < order.neighbours)
        if order.neighbours:
            drawn = neighbours(local, streams.subkey(key, Stream.CHOICES), ways)
            candidates = choose(is_neighbour, drawn, candidates)
        if order.axes:
            steps = _steps(around, order, index, key)
            points = point[:, None] + jnp.where(is_neighbour[None], 0, steps)
        evaluation = around.evaluated(points, candidates, index == 0, turn < turns)
        changes = lax.dynamic_update_slice(changes, around.changes(evaluation), (turn * batch,))
        return turn + 1, step.compare(state, evaluation), changes

    changes = jnp.zeros(batch * math.ceil(order.total / batch), state.best_value.dtype)
    first = varying_like((0 * turns, state, changes), around)
    return lax.while_loop(lambda carry: carry[0] < turns, probed, first)[1:]


def _steps(around: Neighbourhood, order: _ProbeOrder, index: Array, key: Array) -> Array:
    """A column for each of these probes."""
    size, dtype = len(around.scale), around.scale.dtype
    rung, line = jnp.divmod(index - JITTERS, 2 * order.axes)
    is_random = index >= order.after_axes
    sizes = around.step_sizes(jnp.where(is_random, index % RUNGS, rung).astype(dtype) / (RUNGS - 1))
    signs = jnp.where(line < order.axes, 1, -1).astype(dtype)[None]
    if size > order.axes:
        signs = signs * around.signs
    is_moved = np.arange(size)[:, None] % order.axes == line[None] % order.axes
    along_axes = jnp.where(is_moved, signs * (sizes + around.cell[:, None]), 0)
    radii = jnp.where(is_random[None], sizes / 2, around.resolution[:, None])
    scattered = around.scattered(key, radii, len(index))
    return jnp.where((is_random | (index < JITTERS))[None], scattered, along_axes)
