"""The candidates of the global stage: a Latin hypercube, and then batches by expected improvement.

Each pick is believed to return its prediction, which removes the variance near it. So the next pick
lies elsewhere (Ginsbourger, Le Riche and Carraro, 2010).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import choose, join, take
from jaxcem._families.base import Family
from jaxcem._methods.auto.surrogate.memory import Surrogate
from jaxcem._methods.parts.drawing import (
    REACH,
    at_chart_points,
    latin_hypercube,
    with_choices_near,
)
from jaxcem._numerics import streams
from jaxcem._numerics.kriging import Points, matern
from jaxcem._numerics.linalg import matmul
from jaxcem._numerics.selection import argmin, to_scores
from jaxcem._numerics.streams import Stream

# The design lasts until so many values are known.
DESIGN_SIZE = 6
# The pool is drawn in rounds, each round the best few of the last. A share is drawn from the start.
_ROUNDS, _DRAWS, _PARENTS, _FRESH = 3, 256, 16, 0.2
# A step is between these shares of a length scale, or of the start's width if that is less.
_SHORTEST, _LONGEST = 0.02, 0.5
# The share of the draws that get new choices.
_NEW_CHOICES = 0.4
# The least variance that rounding leaves room for.
_LEAST_VARIANCE = 1e-6
# Off the logarithm of a point's merit, if it has been evaluated or picked before.
_REPEATED = 1e7


def designed(surrogate: Surrogate, start: Family, size: int) -> PyTree:
    """The next rows of a series of Latin hypercubes, each of whole steps."""
    length = size * math.ceil(DESIGN_SIZE / size)
    number, first = jnp.divmod(surrogate.stage.designed, length)
    key = streams.subkey(streams.from_words(surrogate.stage.key_words), number)
    return take(latin_hypercube(start, key, length), first + jnp.arange(size, dtype=jnp.int32))


class _Pool(NamedTuple):
    """Candidates, with what the model says of each. Arrays have the pool as their last axis."""

    points: Points
    # Inner products of these columns are the covariance that the known points explain.
    explained: Array
    mean: Array
    variance: Array
    # The logarithm of the chance of being feasible, less `_REPEATED` for a known point.
    log_weight: Array

    @classmethod
    def of(cls, surrogate: Surrogate, start: Family, candidates: PyTree) -> "_Pool":
        model, points = surrogate.model, surrogate.frame.points(start, candidates)
        distances = model.known.distances(points, model.process.length)
        correlations = matern(distances)[0]
        explained = matmul(model.process.whitening, correlations)
        variance = jnp.maximum(1 - jnp.sum(explained**2, axis=0), _LEAST_VARIANCE)
        is_repeat = ((distances == 0) & surrogate.is_known[:, None]).any(axis=0)
        log_weight = -_REPEATED * is_repeat.astype(variance.dtype)
        if len(limits := model.constraints.units):
            margins = (model.constraints(model.known, points) / limits[None]).max(axis=1)
            # A constraint's unit is its largest value, which is about three deviations.
            log_weight += jax.nn.log_sigmoid(-5 * margins * lax.rsqrt(variance))
        return cls(
            points, explained, matmul(model.process.weights, correlations), variance, log_weight
        )

    def costs(self, best: Array) -> Array:
        """Minus the logarithm of the expected improvement, times the weight."""
        u = (best - self.mean) * lax.rsqrt(self.variance)
        near, far = jnp.maximum(u, -4), jnp.minimum(u, -4)
        gain = near * lax.erfc(-near / 2**0.5) / 2 + jnp.exp(-(near**2) / 2) / (2 * math.pi) ** 0.5
        # In the tail the formula cancels, so its leading term takes over.
        log_gain = jnp.log(gain * 16 / far**2) - (far**2 - 16) / 2
        return to_scores(-log_gain - jnp.log(self.variance) / 2 - self.log_weight)


def batch(surrogate: Surrogate, start: Family, size: int, key: Array) -> PyTree:
    awaited = surrogate.awaited
    is_feasible = (surrogate.constraints <= 0).all(axis=1) & jnp.isfinite(surrogate.values)
    # Until some point is feasible, any value is a gain.
    best = jnp.where(surrogate.is_known & is_feasible, surrogate.model.process.fitted, 3).min()
    draws = max(_DRAWS, 4 * size, 0 if awaited is None else 2 * len(awaited.is_open))

    def explored(parents: PyTree, index: Array) -> Any:
        candidates = _around(surrogate, start, parents, streams.subkey(key, index), draws)
        if awaited is not None:
            is_held = (index == 0) & (jnp.arange(draws) < len(awaited.is_open))
            held = take(awaited.candidates, jnp.arange(draws) % len(awaited.is_open))
            candidates = choose(is_held, held, candidates)
        pool = _Pool.of(surrogate, start, candidates)
        return take(candidates, jnp.argsort(pool.costs(best))[:_PARENTS]), (candidates, pool)

    leaders = take(surrogate.candidates, jnp.argsort(surrogate.standings)[np.arange(_PARENTS) // 3])
    _, (candidates, pool) = lax.scan(explored, varying_like(leaders, key), jnp.arange(_ROUNDS))
    candidates = jax.tree.map(
        lambda leaf: leaf.reshape(_ROUNDS * draws, *leaf.shape[2:]), candidates
    )
    pool = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], _ROUNDS * draws), pool
    )
    return take(candidates, _picked(surrogate, pool, best, size))


def _picked(surrogate: Surrogate, pool: _Pool, best: Array, size: int) -> Array:
    """Places in the pool. It begins with the awaited candidates, which count as picked before."""
    is_open = jnp.zeros(0, bool) if surrogate.awaited is None else surrogate.awaited.is_open
    places, before = jnp.arange(len(pool.mean), dtype=jnp.int32), len(is_open)
    waiting = is_open.sum(dtype=jnp.int32) if before else 0

    def pick(index: Array, carry: Any) -> Any:
        now, best, is_due, removed, picks = carry
        now = pool._replace(variance=now[0], log_weight=now[1])
        at = argmin(jnp.where(is_due, -jnp.inf, now.costs(best))).astype(jnp.int32)
        point = jax.tree.map(lambda leaf: leaf[:, at][:, None], pool.points)
        distances = point.distances(pool.points, surrogate.model.process.length)[0]
        shared = matern(distances)[0] - matmul(pool.explained[:, at], pool.explained)
        shared -= matmul(removed[:, at], removed)
        most = jnp.sqrt(now.variance)
        row = jnp.clip(shared * lax.rsqrt(now.variance[at] + _LEAST_VARIANCE), -most, most)
        variance = jnp.maximum(now.variance - row**2, _LEAST_VARIANCE)
        log_weight = jnp.where(distances == 0, now.log_weight - _REPEATED, now.log_weight)
        best = jnp.where(pool.log_weight[at] > -1, jnp.minimum(best, pool.mean[at]), best)
        rest = is_due & (places != at), removed.at[index].set(row), picks.at[index].set(at)
        return (variance, log_weight), best, *rest

    removed = jnp.zeros((before + size, len(places)), best.dtype)
    is_due = jnp.pad(is_open, (0, len(places) - before))
    first = (pool.variance, pool.log_weight), best, is_due, removed, places[: before + size]
    picks = lax.fori_loop(0, waiting + size, pick, varying_like(first))[-1]
    return lax.dynamic_slice_in_dim(picks, waiting, size)


def _around(surrogate: Surrogate, start: Family, parents: PyTree, key: Array, size: int) -> PyTree:
    """Steps of many lengths, in some of the variables. The last rows are drawn from the start."""
    frame, length = surrogate.frame, surrogate.model.process.length
    dimension = len(frame.centre)
    u = streams.uniform(key, (4 + dimension, size), start.dtype)
    candidates = take(parents, (_PARENTS * u[0] ** 2).astype(jnp.int32))
    points = start.to_chart(candidates)
    if len(length) > dimension:
        others = with_choices_near(start, parents, streams.subkey(key, Stream.CHOICES), size)
        candidates = choose(u[1] < (_NEW_CHOICES if dimension else 1), others, candidates)
    if dimension:
        longest = _LONGEST * jnp.minimum(length[:dimension], 2 * REACH / math.sqrt(dimension))
        reach = longest[:, None] * (_SHORTEST / _LONGEST) ** u[2:3]
        z = streams.normal(streams.subkey(key, Stream.NOISE), (dimension, size), start.dtype)
        steps = jnp.where(u[4:] < 0.2 + 0.8 * u[3:4], reach * z, 0)
        candidates = at_chart_points(start, points + matmul(frame.factor, steps), candidates)
    fresh = round(_FRESH * size)
    drawn = start.sample(streams.subkey(key, Stream.INITIAL_SAMPLE), fresh)
    return join(take(candidates, jnp.arange(size - fresh)), drawn)
