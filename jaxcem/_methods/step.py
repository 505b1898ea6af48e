"""One step of any method: ask, evaluate, rank, keep the best, update.

The caller evaluates, between `ask` and `tell`. Ranking may move the scale of the scores, and moves
those that the state keeps with it. Until `shown`, the state's threshold is such a score.
"""

import chex
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import PyTree
from jaxcem._methods.hooks import Hooks
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.lagrangian import SearchFacts
from jaxcem._methods.parts.scores import mean_score
from jaxcem._methods.state import State, is_separating
from jaxcem._numerics import streams
from jaxcem._numerics.fusion import computed_once, stored
from jaxcem._numerics.selection import lowest

# Scores within this many floats of each other are too coarse to guide a search.
_ALIKE = 32


def ask(method: Hooks, state: State) -> tuple[PyTree, State]:
    candidates, state = method._astype(state.best_score.dtype).propose(state, state._key)
    candidates = computed_once(candidates, state._key)
    return candidates, with_next_key(state)


def with_next_key(state: State) -> State:
    # Keys form a chain, so a step reads its own from memory and does not derive it per sample.
    return state.replace(key_words=streams.to_words(streams.subkey(state._key, ~state.steps)))


def tell(method: Hooks, state: State, evaluation: Evaluation) -> State:
    """Rank the evaluation, keep its best, and let the method learn from it."""
    needs = method.needs(state.family)
    iterations = state.iterations
    if needs.values or needs.gradients or needs.residuals:
        state = state.replace(evaluation=evaluation)
    screening = method._screening(state.family)
    state = screening.learn(state, evaluation) if screening else learn(method, state, evaluation)
    state = state.replace(evaluation=None, foreign=None)
    if is_separating(state):
        # A restart counts its iterations afresh.
        method = method._astype(state.best_score.dtype)
        has_converged = (state.iterations < iterations) | method.has_converged(state)
        evaluation = evaluation.replace(is_optimum=has_converged)
    return keep_leaders(state, evaluation)


def learn(method: Hooks, state: State, evaluation: Evaluation) -> State:
    chex.assert_shape(evaluation.values, (method.block_size(state.family),))
    has_merits = state.ranking.lagrangian is not None and evaluation.constraints is not None
    state, standings, scores = rank(state, evaluation, has_merits)
    values, scores = stored((evaluation.values, scores))
    evaluation = evaluation.replace(values=values)
    state = keep_best(state, evaluation, scores, standings if has_merits else None)
    state = method._astype(scores.dtype).update(state, evaluation.candidates, scores)
    return _shown_beside_merits(state, values, standings, scores) if has_merits else shown(state)


def compare(state: State, evaluation: Evaluation) -> State:
    """Count candidates that the method does not learn from, and keep the best."""
    return compare_one(state, evaluation)[0]


def compare_one(state: State, evaluation: Evaluation) -> tuple[State, Array]:
    """Also whether the first candidate beats the best so far."""
    before, standings, _ = rank(state, evaluation)
    best = before.best.or_better(
        evaluation.candidates, evaluation.values, *lowest(standings, 1)[:2]
    )
    state = before.replace(best=best)._spending(len(standings))
    return shown(keep_leaders(state, evaluation)), standings[0] < before.best_score


def rank(state: State, told: Evaluation, has_merits: bool = False) -> tuple[State, Array, Array]:
    """The state on the new scale, and the standings and the scores, as in `Ranked`."""
    old, was_feasible = state.ranking, state.feasible
    search = SearchFacts(state.family.dimension, state.iterations) if has_merits else None
    state = state if old.threshold is None else state.replace(threshold=old.threshold)
    standings, scores, ranking, state = old.rank(told, state, search)
    if old.origin is not None and ranking.origin is not None:
        # The best is known to its last digit, so it need not be converted with rounding.
        exact = ranking.origin.score(old.origin.best)
        has_moved = (ranking.origin.point.words != old.origin.point.words).any()
        is_known = has_moved & was_feasible & jnp.isfinite(exact)
        state = state.replace(best_score=jnp.where(is_known, exact, state.best_score))
    return state.replace(ranking=ranking), standings, scores


def keep_best(
    state: State, evaluation: Evaluation, scores: Array, standings: Array | None
) -> State:
    """Count the step. The best is chosen by `standings`, if they differ from the scores."""
    score, index, ties, alike = lowest(scores, 1, _ALIKE)
    best, old, is_usable = state.best, state.convergence, score < jnp.inf
    rounding = _ALIKE * jnp.finfo(scores.dtype).eps * abs(score)
    has_moved = (best.score < jnp.inf) & (abs(score - best.score) > rounding)
    progress = state.progress.replace(
        steps=state.steps + 1,
        evaluations=state.evaluations + len(scores),
        varied=state.progress.varied | (is_usable & (has_moved | (alike < len(scores)))),
    )
    convergence = old.replace(
        mean_feasible_score=mean_score(scores, state.ranking.is_feasible(scores)),
        tied_steps=jnp.where(is_usable & (2 * ties > len(scores)), old.tied_steps + 1, 0),
    )
    if evaluation.replaces_best and not evaluation.is_predicted:
        has_feasible = state.ranking.is_feasible(scores if standings is None else standings).any()
        best = best.replace(score=jnp.where(has_feasible, jnp.inf, best.score))
    if not evaluation.is_predicted:
        winner = (score, index) if standings is None else lowest(standings, 1)[:2]
        best = best.or_better(evaluation.candidates, evaluation.values, *winner)
    return state.replace(best=best, progress=progress, convergence=convergence)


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
