"""The answer of a noisy search: a contest among a few candidates, and an unbiased estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Number, PyTree
from jaxcem._core.lanes import select, varying_like
from jaxcem._core.ravel import copies, same_rows, take
from jaxcem._methods import step
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.ranking import Ranking
from jaxcem._methods.parts.top_candidates import blank_aux
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import row_norms
from jaxcem._numerics.streams import Stream
from jaxcem._objective.objective import Objective

_BLOCK = 32


class _Moments(NamedTuple):
    size: Array
    mean: Array
    # The root of the sum of squared deviations.
    deviation: Array
    # Of the first observation.
    aux: PyTree


def hold_contest(
    objective: Objective, state: State, contenders: list[PyTree], most: Number
) -> tuple[PyTree, Array]:
    """The contender with the best mean on common random numbers, and the evaluations spent."""
    is_active = most > 0
    stacked = objective.improved(jax.tree.map(lambda *x: jnp.stack(x), *contenders), is_active)
    constraints = objective.constraint_values(stacked, is_active)
    is_same = jax.vmap(lambda x: same_rows(stacked, copies(x, 1)))(stacked)
    is_new = ~jnp.tril(is_same, -1).any(axis=1)
    each, key = most // is_new.sum(dtype=int), streams.subkey(state._key, Stream.CONTEST)

    def trial(entry: tuple[PyTree, Array]) -> _Moments:
        return _observed(objective, state.ranking, entry[0], key, jnp.where(entry[1], each, 0))

    trials = lax.map(trial, (stacked, is_new))
    scores = Ranking().rank(Evaluation(stacked, trials.mean, None, constraints), None).standings
    return take(stacked, jnp.argmin(jnp.where(is_new, scores, jnp.inf))), trials.size.sum()


def estimate_afresh(
    objective: Objective, state: State, x: PyTree, most: Number
) -> tuple[State, Array, PyTree]:
    """The state with x as its best, the standard error of its value, and its aux.

    They come from new observations alone, since those that chose x are biased in its favour.
    """
    key, alone = streams.subkey(state._key, Stream.FRESH_ESTIMATE), copies(x, 1)
    fresh = _observed(objective, state.ranking, x, key, most)
    value, size = state.ranking.value(fresh.mean), fresh.size.astype(fresh.mean.dtype)
    evaluation = Evaluation(alone, value[None], None, objective.constraint_values(alone, most > 0))
    state, scores, _ = step.rank(state, evaluation)
    spent = state.evaluations + fresh.size.astype(state.evaluations.dtype)
    state = state.replace(best_x=x, best_value=value, best_score=scores[0], evaluations=spent)
    return step.shown(state), fresh.deviation / jnp.sqrt(size * (size - 1)), fresh.aux


def _observed(
    objective: Objective, ranking: Ranking, x: PyTree, key: Array, most: Number
) -> _Moments:
    """The moments of at most so many scores of x: in blocks, and then the rest one by one."""

    def observing(size: int, moments: _Moments) -> _Moments:
        def has_room(moments: _Moments) -> Array:
            return moments.size + size <= most

        def add(old: _Moments) -> _Moments:
            # Under `vmap`, a lane that has had enough still passes through here.
            indices, is_active = old.size + jnp.arange(size), has_room(old)
            observe = jax.vmap(objective.observe, (None, None, 0, None))
            scores, precise, aux = observe(x, key, indices, is_active)
            if ranking.origin is not None and precise is not None:
                scores = jax.vmap(ranking.origin.score)(precise)
            # Welford's update, a block at a time. Norms stay in range where squares would not.
            count, mean = old.size + size, scores.mean()
            share = size / count.astype(mean.dtype)
            between = jnp.sqrt(share * old.size.astype(mean.dtype)) * (mean - old.mean)
            parts = jnp.concatenate([scores - mean, jnp.stack([between, old.deviation])])
            aux = select(old.size == 0, jax.tree.map(lambda leaf: leaf[0], aux), old.aux)
            return _Moments(count, old.mean + share * (mean - old.mean), row_norms(parts), aux)

        return lax.while_loop(has_room, add, moments)

    zero = jnp.zeros((), objective.dtype)
    empty = _Moments(jnp.zeros((), int), zero, zero, blank_aux(objective.aux_like(x)))
    empty = varying_like(empty, x, objective, ranking)
    return observing(1, observing(_BLOCK, empty))
