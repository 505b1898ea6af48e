"""Many searches for design points, from wide random starts, until few new ones turn up.

Discrete variables are repaired: put back to their likeliest values, so long as the sample still
fails. Continuous ones then take the steps of Hasofer and Lind, to the nearest point of the
linearised failure region. Those cycle on a convex region or at a corner, so after a step that fell
short the next also keeps beyond the last point, as in Haugazeau's method.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import choose
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import nonzero, row_norms
from jaxcem._rare.modes.design_points import Modes
from jaxcem._rare.task import Task

# Starts are from 1 to this many times as wide as the nominal.
_WIDEST = 3.5
# Discrete starts are made unusual enough for this share of them to fail.
_FAILING_STARTS = 0.12
# Lengths in the latent space: the longest step, the last one, and how near the boundary to end.
_LONGEST_STEP, _LAST_STEP, _ON_BOUNDARY = 3.0, 0.03, 0.01
# A search that has taken the most steps still counts if it is this near the boundary.
_MOST_STEPS, _NEAR_BOUNDARY = 20, 0.2
# Each point is evaluated this far toward its start, which breaks the ties of a min or a max.
_NUDGE = 0.02
# The search ends if the unseen share is below the first. Above the second, modes are too many.
_FEW_UNSEEN, _COUNTLESS = 0.001, 0.15
_FEW_NEW_INPUTS = 0.04


class _Searches(NamedTuple):
    """A row for each search."""

    points: Array
    nudges: Array
    # With discrete variables, a search begins once its start has failed.
    has_failed: Array
    untested: Array
    # The chance that the next repair includes each untested variable.
    repair_rate: Array
    steps: Array
    was_cornered: Array


class _SearchState(NamedTuple):
    blocks: Array
    searches: _Searches
    modes: Modes
    has_ended_once: Array
    # The chance that a start has an unusual value in each discrete variable.
    unusual_rate: Array
    is_flat: Array


def find_modes(
    task: Task, modes: Modes, key: Array, size: int, most_blocks: int, has_gradients: bool
) -> tuple[Modes, Array]:
    """The modes, and the evaluations spent. A value with its gradient counts as one."""
    is_discrete = task.space.is_discrete

    def wants_more(state: _SearchState) -> Array:
        blocks, modes, unseen = state.blocks, state.modes, state.modes.unseen.sum()
        is_thorough = state.has_ended_once.all() & (modes.hits.sum() >= 2 * size)
        is_hopeless = (3 * blocks >= most_blocks) & ((unseen > _COUNTLESS) | modes.is_empty)
        if is_discrete.any():
            # They can still be combined, once it is known which inputs they are made of.
            is_hopeless &= modes.novelty < _FEW_NEW_INPUTS
        is_done = (is_thorough & (unseen < _FEW_UNSEEN)) | is_hopeless | state.is_flat
        return task.is_active & (blocks < most_blocks) & ~is_done

    def step(state: _SearchState) -> _SearchState:
        blocks, searches, modes, has_ended_once, unusual_rate, _ = state
        repair_key, start_key = jax.random.split(streams.subkey(key, blocks + 1))
        is_repairing = searches.untested.any(axis=1)
        is_descending = searches.has_failed & ~is_repairing
        repairs = _chosen_repairs(searches, repair_key) if is_discrete.any() else searches.untested
        trials = jnp.where(repairs, 0, searches.points + searches.nudges)
        margins, gradients = task.margins_and_gradients(trials, has_gradients, wants_more(state))

        moved, is_found, is_lost = _descended(searches, trials, margins, gradients, is_discrete)
        is_found, is_lost = is_found & is_descending, is_lost & is_descending
        if is_discrete.any():
            is_start, fails = ~searches.has_failed, margins <= 0
            moved = choose(is_descending, moved, _repaired(searches, repairs, fails))
            is_lost |= is_start & ~fails
            if is_discrete.all():
                is_found = moved.has_failed & ~moved.untested.any(axis=1)
            excess = fails.astype(unusual_rate.dtype) - _FAILING_STARTS
            surplus = jnp.where(is_start, excess, 0).sum()
            unusual_rate = jnp.minimum(unusual_rate * jnp.exp(-2 * surplus / size), 0.9)

        modes, is_counted = modes.adding(moved.points, is_found, is_descending & ~is_lost)
        has_ended = is_counted | is_lost
        searches = choose(has_ended, _started(task, start_key, size, unusual_rate), moved)
        has_ended_once |= has_ended & moved.has_failed
        is_flat = (blocks == 0) & ~(abs(gradients) > 0).any() & task.space.is_continuous
        return _SearchState(blocks + 1, searches, modes, has_ended_once, unusual_rate, is_flat)

    rate, no = jnp.asarray(0.2, modes.hits.dtype), jnp.asarray(False)
    searches = _started(task, streams.subkey(key, 0), size, rate)
    start = _SearchState(jnp.zeros((), int), searches, modes, jnp.zeros(size, bool), rate, no)
    end = lax.while_loop(wants_more, step, varying_like(start, task, key))
    return end.modes, end.blocks * size


def _started(task: Task, key: Array, size: int, unusual_rate: Array) -> _Searches:
    space, is_discrete = task.space, task.space.is_discrete[None]
    shape, dtype = (size, space.dimension), space.dtype
    z = jnp.where(is_discrete, 0, streams.normal(key, shape, dtype))
    points = z * jnp.linspace(1, _WIDEST, size, dtype=dtype)[:, None]
    untested = jnp.zeros(shape, bool)
    if is_discrete.any():
        coins, u = (streams.uniform(streams.subkey(key, index), shape, dtype) for index in (0, 1))
        untested = is_discrete & (coins < unusual_rate)
        points = jnp.where(untested, space.unusual(u), points)
    return _Searches(
        points,
        nudges=_NUDGE * z / nonzero(row_norms(z))[:, None],
        has_failed=jnp.full(size, space.is_continuous),
        untested=untested,
        repair_rate=jnp.full(size, 0.3, dtype),
        steps=jnp.zeros(size, jnp.int32),
        was_cornered=jnp.zeros(size, bool),
    )


def _chosen_repairs(searches: _Searches, key: Array) -> Array:
    """Some of the untested variables: at least one, if there is any."""
    untested = searches.untested & searches.has_failed[:, None]
    u = jnp.where(untested, streams.uniform(key, untested.shape, searches.repair_rate.dtype), 2)
    return untested & (u <= jnp.maximum(searches.repair_rate, u.min(axis=1))[:, None])


def _repaired(searches: _Searches, repairs: Array, fails: Array) -> _Searches:
    # If the sample no longer fails after one repair alone, that variable is needed.
    is_settled, rate = fails | (repairs.sum(axis=1) == 1), searches.repair_rate
    return searches._replace(
        points=jnp.where(repairs & fails[:, None], 0, searches.points),
        has_failed=searches.has_failed | fails,
        untested=searches.untested & ~(repairs & is_settled[:, None]),
        repair_rate=jnp.where(fails, jnp.minimum(1.4 * rate, 0.5), rate / 2),
    )


def linearised(margins: Array, gradients: Array) -> tuple[Array, Array, Array]:
    """Each point's direction to failure, the distance along it, and whether it has a gradient."""
    steepness = row_norms(gradients)
    has_gradient = (steepness > 0) & (steepness < jnp.inf)
    normals = jnp.where(has_gradient[:, None], -gradients / nonzero(steepness)[:, None], 0)
    distances = (margins / nonzero(steepness).astype(margins.dtype)).astype(gradients.dtype)
    return normals, jnp.where(has_gradient, distances, 0), has_gradient


def _descended(
    searches: _Searches, trials: Array, margins: Array, gradients: Array, is_discrete: np.ndarray
) -> tuple[_Searches, Array, Array]:
    """The searches after one continuous step, which have arrived, and which never will."""

    def dot(first: Array, second: Array) -> Array:
        return (first * second).sum(axis=1, keepdims=True)

    here = jnp.where(is_discrete[None], 0, searches.points)
    # Linearised, the failure region is normal · z >= offset. With no gradient, try the origin.
    normal, distance, has_gradient = linearised(margins, gradients)
    distance = jnp.minimum(distance, _LONGEST_STEP)
    offset = dot(normal, trials) + distance[:, None]
    shortfall, nearest = offset - dot(normal, here), jnp.maximum(offset, 0) * normal

    square, has_stepped = dot(here, here), searches.steps > 0
    is_cornered = has_stepped[:, None] & (shortfall > 0) & (dot(nearest, here) < square)
    sideways = normal - here * dot(normal, here) / nonzero(square)
    room = jnp.sqrt(nonzero(dot(sideways, sideways)))
    corner = here + sideways / room * jnp.minimum(shortfall / room, _LONGEST_STEP)
    there = jnp.where(is_cornered, corner, nearest)

    gap, is_last = abs(shortfall[:, 0]), searches.steps >= _MOST_STEPS
    is_found = has_stepped & (row_norms(there - here) < _LAST_STEP)
    is_found |= (searches.was_cornered & (gap < _ON_BOUNDARY)) | (is_last & (gap < _NEAR_BOUNDARY))
    is_sound = jnp.where(has_gradient, distance < jnp.inf, margins <= 0)
    is_sound &= jnp.isfinite(there).all(axis=1)
    is_found &= is_sound & (has_gradient | (square[:, 0] == 0))
    # Scaled onto the boundary, so that a search that stopped short does not seem the best.
    landed = here * jnp.maximum(1 + shortfall * jnp.where(square > 0, lax.rsqrt(square), 0), 0)
    points = choose(is_found, landed, jnp.where(is_sound[:, None], there, 0))
    moved = searches._replace(
        points=jnp.where(is_discrete[None], searches.points, points),
        steps=searches.steps + 1,
        was_cornered=is_cornered[:, 0],
    )
    return moved, is_found, ~is_found & (is_last | ~is_sound)
