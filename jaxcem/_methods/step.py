"""One step of any method: ask, evaluate, rank, keep the best, update.

The caller evaluates, between `ask` and `tell`. Ranking may move the scale of the scores, and moves
those that the state keeps with it. Until `shown`, the state's threshold is such a score.
"""

from typing import TYPE_CHECKING, NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import PyTree
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.inbox import Asked
from jaxcem._methods.parts.lagrangian import SearchFacts
from jaxcem._methods.state import State, is_separating
from jaxcem._numerics import streams
from jaxcem._numerics.fusion import computed_once, stored

if TYPE_CHECKING:
    from jaxcem._methods.base import Method


class RankedStep(NamedTuple):
    state: State
    # They decide which candidate is the best.
    standings: Array
    # What the method learns from: merits under a Lagrangian, and else the standings.
    scores: Array


def ask(method: "Method", state: State) -> tuple[PyTree, State]:
    candidates, state = method.astype(state.best_score.dtype).propose(state, state.key)
    candidates = computed_once(candidates, state.key)
    asked = None if state.asked is None else Asked(candidates, state.steps)
    return candidates, with_next_key(state).replace(asked=asked)


def with_next_key(state: State) -> State:
    # Keys form a chain, so a step reads its own from memory and does not derive it per sample.
    return state.replace(key_words=streams.to_words(streams.subkey(state.key, ~state.steps)))


def tell(method: "Method", state: State, evaluation: Evaluation) -> State:
    """`learn`, unless the method has a way of its own."""
    needs = method.needs(state.family)
    iterations = state.iterations
    if needs.values or needs.gradients or needs.residuals:
        state = state.replace(evaluation=evaluation)
    if method._overrides("learn"):
        state = method.learn(state, evaluation.candidates, evaluation.values, evaluation.violations)
    else:
        state = method._learn(state, evaluation)
    state = state.replace(evaluation=None, foreign=None)
    if is_separating(state):
        # A restart counts its iterations afresh.
        method = method.astype(state.best_score.dtype)
        has_converged = (state.iterations < iterations) | method.has_converged(state)
        evaluation = evaluation.replace(is_optimum=has_converged)
    return keep_leaders(state, evaluation)


def learn(method: "Method", state: State, evaluation: Evaluation) -> State:
    chex.assert_shape(evaluation.values, (method.block_size(state.family),))
    has_merits = state.ranking.lagrangian is not None and evaluation.constraints is not None
    state, standings, scores = rank(state, evaluation, has_merits)
    values, scores = stored((evaluation.values, scores))
    evaluation = evaluation.replace(values=values)
    state = keep_best(state, evaluation, scores, standings if has_merits else None)
    state = update(method, state, evaluation.candidates, scores)
    return _shown_beside_merits(state, values, standings, scores) if has_merits else shown(state)


def compare(state: State, evaluation: Evaluation) -> State:
    """Count candidates that the method does not learn from, and keep the best."""
    return compare_one(state, evaluation)[0]


def compare_one(state: State, evaluation: Evaluation) -> tuple[State, Array]:
    """Also whether the first candidate beats the best so far."""
    before, standings, _ = rank(state, evaluation)
    state = before.with_best_of(evaluation.candidates, evaluation.values, standings)
    return shown(keep_leaders(state, evaluation)), standings[0] < before.best_score


def rank(state: State, evaluation: Evaluation, has_merits: bool = False) -> RankedStep:
    old, was_feasible = state.ranking, state.feasible
    search = SearchFacts(state.family.dimension, state.iterations) if has_merits else None
    state = state if old.threshold is None else state.replace(threshold=old.threshold)
    standings, scores, ranking, state = old.rank(evaluation, state, search)
    if old.origin is not None and ranking.origin is not None:
        # The best is known to its last digit, so it need not be converted with rounding.
        exact = ranking.origin.score(old.origin.best)
        has_moved = (ranking.origin.point.words != old.origin.point.words).any()
        is_known = has_moved & was_feasible & jnp.isfinite(exact)
        state = state.replace(best_score=jnp.where(is_known, exact, state.best_score))
    return RankedStep(state.replace(ranking=ranking), standings, scores)


def keep_best(
    state: State, evaluation: Evaluation, scores: Array, standings: Array | None
) -> State:
    """Count the step. The best is chosen by `standings`, if they differ from the scores."""
    candidates, values = evaluation.candidates, evaluation.values
    counted = state.after_step(candidates, values, scores)
    if evaluation.is_predicted:
        best = state
    elif evaluation.replaces_best:
        standings = scores if standings is None else standings
        to_beat = jnp.where(state.ranking.is_feasible(standings).any(), jnp.inf, state.best_score)
        best = state.replace(best_score=to_beat).with_best_of(candidates, values, standings)
    elif standings is not None:
        best = state.with_best_of(candidates, values, standings)
    else:
        return counted
    return counted.replace(
        best_x=best.best_x, best_value=best.best_value, best_score=best.best_score
    )


def update(method: "Method", state: State, candidates: PyTree, scores: Array) -> State:
    """The method's own rule. If a wrapper has lent it the state, the wrapper's rule runs it."""
    if (lender := state.lender) is None:
        return method.astype(scores.dtype).update(state, candidates, scores)
    return update(lender.method, state._returned(), candidates, scores)._lent_by(lender.method)


def keep_leaders(state: State, evaluation: Evaluation) -> State:
    """For `top` and `has_aux`, once `best_x` has taken account of the evaluation."""
    if state.leaders is None:
        return state
    return state.replace(leaders=state.leaders.add(evaluation, state.best_x))


def shown(state: State) -> State:
    """With the threshold a value again, and its score kept for the next step."""
    if state.ranking.origin is None and state.ranking.penalty is None:
        return state
    ranking = state.ranking.replace(threshold=state.threshold)
    return state.replace(ranking=ranking, threshold=ranking.shown(state.threshold))


def _shown_beside_merits(state: State, values: Array, standings: Array, merits: Array) -> State:
    """A merit is no value of the objective, so the threshold shows the worst feasible elite's."""
    elite = state.ranking.is_feasible(standings) & (merits <= state.threshold)
    worst = jnp.where(elite.any(), jnp.where(elite, values, -jnp.inf).max(), jnp.nan)
    state = shown(state)
    assert state.ranking.lagrangian is not None
    is_ranking = state.ranking.lagrangian.is_ranking
    return state.replace(threshold=jnp.where(is_ranking, worst, state.threshold))
