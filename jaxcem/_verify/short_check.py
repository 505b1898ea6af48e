"""The short check: one more population round the answer, at a ladder of widths, and a line search.

A distribution that narrows at every step may collapse anywhere. This finds the slope that it
stopped on, for a small share of what the search took to run and to compile.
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
# Random neighbours: so many for each variable outside the chart, within limits. Those that change a
# single variable come on top, up to a limit of their own.
_NEIGHBOURS, _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS, _MOST_CHANGES = 4, 24, 256, 4096
# The rung whose steps are about a tenth of a variable's scale.
_TENTH = RUNGS - 2
# An answer that a pass improves gets another, so long as its moves stay below these shares of its
# scale. A search that stopped further off has failed, whatever the check could make of it.
_MENDABLE = np.array([0.4, 0.15, 0.05, 0.02, 0])


class _Layout(NamedTuple):
    """The probes come in this order: jitters, axes by rung and side, neighbours, random ones."""

    axes: int
    neighbours: int

    @classmethod
    def of(cls, start: Family) -> "_Layout":
        wanted = _NEIGHBOURS * unordered_count(start)
        count = wanted and int(np.clip(wanted, _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS))
        return cls(
            min(chart_size(start), _MOST_AXES), count + min(start._change_count, _MOST_CHANGES)
        )

    @property
    def after_axes(self) -> int:
        return JITTERS + 2 * RUNGS * self.axes

    @property
    def total(self) -> int:
        return self.after_axes + self.neighbours + (RUNGS * _RANDOM if self.axes > 1 else 0)


class _Pass(NamedTuple):
    state: State
    status: Array
    # How far it moved the answer to a better point, in scales; +inf if that calls for no more.
    moved: Array
    number: Number = np.int32(0)


def batch_for(start: Family, most: int) -> int:
    """Equal batches of no more than `most` probes."""
    count = _Layout.of(start).total
    return math.ceil(count / math.ceil(count / most))


def most_evaluations(start: Family, batch: int) -> int:
    probes = batch * math.ceil(_Layout.of(start).total / batch)
    return len(_MENDABLE) * (probes + ridges.most_evaluations(chart_size(start)))


def check_briefly(
    local: LocalProblem, state: State, evaluations: Number, tolerance: Number, batch: int
) -> tuple[State, Array]:
    """The state with the check's evaluations counted and the best of them kept, and its status."""
    limit = state.evaluations + evaluations

    def goes_on(last: _Pass) -> Array:
        limits = jnp.asarray(np.append(np.inf, _MENDABLE), last.moved.dtype)
        return last.moved < limits[last.number]

    def again(last: _Pass) -> _Pass:
        around = Neighbourhood.round(local.replace(x=last.state.best_x), last.state, tolerance)
        # Under `vmap`, a lane that has ended still passes through here.
        left = jnp.where(goes_on(last), limit - last.state.evaluations, 0)
        return _passed(around, last.state, left, batch)._replace(number=last.number + 1)

    first = _Pass(state, jnp.int32(Status.CONVERGED), jnp.zeros((), local.unit.dtype))
    end = lax.while_loop(goes_on, again, varying_like(first, local))
    return end.state, end.status


def _passed(around: Neighbourhood, state: State, evaluations: Array, batch: int) -> _Pass:
    local, layout = around.local, _Layout.of(around.local.start)
    limit, turns = state.evaluations + evaluations, math.ceil(layout.total / batch)
    is_complete = evaluations >= turns * batch
    state, changes = _climbed(around, layout, state, jnp.where(is_complete, turns, 0), batch)
    on_axes = changes[JITTERS : layout.after_axes].reshape(RUNGS, 2, layout.axes)
    levels = around.levels(changes[:JITTERS], on_axes[_TENTH])

    axis, (lower, upper) = np.arange(len(around.scale)) % _MOST_AXES, local.bounds
    room = jnp.minimum(upper - local.origin, local.origin - lower)
    is_same = abs(on_axes[_TENTH:]) <= around.grain
    is_flat = is_same[0].any(axis=0)[axis] & (room > around.scale / 8) & (around.scale > 0)
    is_hidden = has_faded = jnp.zeros_like(is_flat)
    if (effort := ridges.effort_for(around, can_differentiate(local))) is not None:
        left = jnp.where(is_complete, limit - state.evaluations, 0)
        state, rounds, slopes = ridges.follow_ridges(around, state, effort, left)
        is_complete &= rounds > 0
        # The variable has a slope, which the values are too coarse to show.
        grains = slopes / around.grain.astype(slopes.dtype)
        is_hidden = is_flat & (slopes > 0) & (grains < 100)
        is_lopsided = (is_same[1, 0] != is_same[1, 1])[axis]
        has_faded = is_hidden & (is_lopsided | (grains < 1e-3)) & jnp.isinf(upper - lower)

    moved = abs(local.replace(x=state.best_x).origin - local.origin)
    moved /= jnp.where(moved > 0, around.scale + around.cell, 1)
    is_noisy = around.is_noisy(changes[0], levels)
    has_gained = around.gain(state) > levels.tolerance
    causes = {
        Status.NOISY: is_noisy,
        Status.NOT_OPTIMAL: has_gained,
        Status.MAX_EVALUATIONS: ~is_complete,
        Status.PLATEAU: has_faded.any(),
        Status.ROUNDED: is_hidden.any(),
    }
    furthest = jnp.where(has_gained & ~is_noisy, moved.max(initial=0), jnp.inf)
    return _Pass(state, first_that_applies(causes, Status.CONVERGED), furthest)


def _climbed(
    around: Neighbourhood, layout: _Layout, state: State, turns: Array, batch: int
) -> tuple[State, Array]:
    """Also the change of value at each probe."""
    local, point = around.local, around.local.origin

    def probed(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        turn, state, changes = carry
        index, key = turn * batch + jnp.arange(batch), streams.subkey(around.key, state.evaluations)
        candidates, points = copies(local.x, batch), jnp.zeros((0, batch), point.dtype)
        ways = index - layout.after_axes
        is_neighbour = (ways >= 0) & (ways < layout.neighbours)
        if layout.neighbours:
            drawn = neighbours(local, streams.subkey(key, Stream.CHOICES), ways)
            candidates = choose(is_neighbour, drawn, candidates)
        if layout.axes:
            steps = _steps(around, layout, index, key)
            points = point[:, None] + jnp.where(is_neighbour[None], 0, steps)
        evaluation = around.evaluated(points, candidates, index == 0, turn < turns)
        changes = lax.dynamic_update_slice(changes, around.changes(evaluation), (turn * batch,))
        return turn + 1, step.compare(state, evaluation), changes

    changes = jnp.zeros(batch * math.ceil(layout.total / batch), state.best_value.dtype)
    first = varying_like((0 * turns, state, changes), around)
    return lax.while_loop(lambda carry: carry[0] < turns, probed, first)[1:]


def _steps(around: Neighbourhood, layout: _Layout, index: Array, key: Array) -> Array:
    """A column for each of these probes."""
    size, dtype = len(around.scale), around.scale.dtype
    rung, line = jnp.divmod(index - JITTERS, 2 * layout.axes)
    is_random = index >= layout.after_axes
    sizes = around.step_sizes(jnp.where(is_random, index % RUNGS, rung).astype(dtype) / (RUNGS - 1))
    signs = jnp.where(line < layout.axes, 1, -1).astype(dtype)[None]
    if size > layout.axes:
        signs = signs * jnp.sign(streams.normal(around.key, (size, 1), dtype))
    is_moved = np.arange(size)[:, None] % layout.axes == line[None] % layout.axes
    along_axes = jnp.where(is_moved, signs * (sizes + around.cell[:, None]), 0)
    draws = 4 * streams.uniform(key, (size, len(index)), dtype) - 2
    scattered = draws * jnp.where(is_random[None], sizes / 2, around.blur[:, None])
    return jnp.where((is_random | (index < JITTERS))[None], scattered, along_axes)
