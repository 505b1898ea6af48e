"""Which candidates are worth evaluating: the model's favourites in a sample, and its minimiser."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import varying_like, when
from jaxcem._core.ravel import choose, join, same_rows, take
from jaxcem._families.base import Family
from jaxcem._methods.auto.surrogate.batches import DESIGN_SIZE, batch, designed
from jaxcem._methods.auto.surrogate.memory import Surrogate, order_of
from jaxcem._methods.parts.drawing import at_chart_points, with_choices_near
from jaxcem._numerics import lapack, streams
from jaxcem._numerics.kriging import Points
from jaxcem._numerics.linalg import matmul, nonzero, row_norms
from jaxcem._numerics.matching import fingerprints
from jaxcem._numerics.selection import argmin
from jaxcem._numerics.streams import Stream

# A candidate is judged by its predicted value less this many of the model's deviations.
_OPTIMISM = 1.0
# The unit of length is a typical sample's. The minimiser is sought this far from the best point.
_RADIUS = 3.0
# Each round of that search tries Newton steps, damped to at most these lengths, and random ones.
_ROUNDS = 4
_NEWTON_LENGTHS = (math.inf, 100.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03)
_RANDOM_LENGTHS = 8 * (1.0, 0.5, 0.25)


def proposed(surrogate: Surrogate, start: Family, drawn: PyTree, size: int, key: Array) -> PyTree:
    """So many candidates, given a population drawn from the search's distribution."""

    def favourites(_: PyTree) -> PyTree:
        order = _acquisition(surrogate, start, drawn)
        # The fewer places are left in the population, the less there is to choose from.
        is_taken = jnp.arange(len(order), dtype=jnp.int32) < surrogate.pending
        return take(drawn, jnp.lexsort((order, is_taken))[:size])

    def from_pool(_: PyTree) -> PyTree:
        return batch(surrogate, start, size, streams.subkey(key, Stream.POOL))

    def modelled(blank: PyTree) -> PyTree:
        chosen = surrogate.stage.either(from_pool, favourites, blank)
        return when(surrogate.wants_minimiser, with_minimiser, chosen)

    def with_minimiser(chosen: PyTree) -> PyTree:
        found, is_new = _minimiser(surrogate, start, key)
        is_new &= ~same_rows(found, chosen).any()
        return choose((jnp.arange(size) == size - 1) & is_new, found, chosen)

    is_early = surrogate.trials.count < DESIGN_SIZE
    chosen = when(~is_early, modelled, take(drawn, jnp.arange(size)))
    return when(is_early, lambda _: designed(surrogate, start, size), chosen)


def _acquisition(surrogate: Surrogate, family: Family, candidates: PyTree) -> Array:
    """A sort key by the lower confidence bound; +inf for a repeat of a known or earlier point."""
    points = surrogate.frame.points(family, candidates)
    is_known = (points.distances(surrogate.model.known) == 0) & surrogate.is_known[None]
    is_repeat = is_known.any(axis=1) | jnp.tril(points.distances(points) == 0, -1).any(axis=1)
    if (awaited := surrogate.awaited) is not None:
        is_asked = fingerprints(candidates)[:, None] == fingerprints(awaited.candidates)[None]
        is_repeat |= (is_asked & awaited.is_open[None]).any(axis=1)
    return jnp.where(is_repeat, jnp.inf, order_of(*surrogate.model(points, _OPTIMISM)))


def _minimiser(surrogate: Surrogate, start: Family, key: Array) -> tuple[PyTree, Array]:
    """The most promising candidate near the best one, and whether any new one was found."""
    frame = surrogate.frame
    standings = order_of(surrogate.values, surrogate.constraints)
    index = argmin(jnp.where(surrogate.is_known, standings, jnp.inf))
    best = take(surrogate.candidates, index[None])
    home = frame.points(start, best).coordinates

    def improved(index: Array, found: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        leader, own_key = found[0], streams.subkey(key, index)
        trials = _with_other_labels(start, leader, streams.subkey(own_key, Stream.CHOICES))
        if len(home):
            point = frame.points(start, leader)
            steps = [_newton_steps(surrogate, point), _random_steps(own_key, home)]
            offsets = point.coordinates + jnp.concatenate(steps, axis=1) - home
            offsets *= jnp.minimum(_RADIUS / nonzero(row_norms(offsets.T)), 1)[None]
            trials = at_chart_points(start, frame.in_chart(home + jnp.nan_to_num(offsets)), trials)
        trials = join(leader, trials)
        order = _acquisition(surrogate, start, trials)
        return take(trials, argmin(order)[None]), order.min() < jnp.inf

    first = varying_like((best, jnp.asarray(False)), key, surrogate, start)
    return lax.fori_loop(0, _ROUNDS, improved, first)


def _with_other_labels(start: Family, leader: PyTree, key: Array) -> PyTree:
    """A copy of the leader for each step. For the random steps a few choices are drawn again."""
    size = len(_NEWTON_LENGTHS) + len(_RANDOM_LENGTHS)
    copies, labels = take(leader, jnp.zeros(size, int)), len(start._labels(leader))
    if not labels:
        return copies
    near = with_choices_near(start, leader, key, size)
    return choose(jnp.arange(size) < len(_NEWTON_LENGTHS), copies, near)


def _newton_steps(surrogate: Surrogate, point: Points) -> Array:
    def predicted(coordinates: Array) -> Array:
        moved = point.replace(coordinates=coordinates[:, None])
        return surrogate.model.values.regression(surrogate.model.known, moved)[0, 0]

    gradient, hessian = (d(predicted)(point.coordinates[:, 0]) for d in (jax.grad, jax.hessian))
    curvatures, axes = lapack.eigh(hessian)
    norm = nonzero(row_norms(gradient))
    damping = norm / jnp.array(_NEWTON_LENGTHS, gradient.dtype)
    curvatures = jnp.maximum(curvatures, 1e-12 * norm)[:, None] + damping[None, :]
    return -matmul(axes, matmul(gradient, axes)[:, None] / nonzero(curvatures))


def _random_steps(key: Array, like: Array) -> Array:
    z = streams.normal(key, (len(like), len(_RANDOM_LENGTHS)), like.dtype)
    return z * jnp.array(_RANDOM_LENGTHS, like.dtype)[None] / math.sqrt(len(like))
