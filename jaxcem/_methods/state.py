"""What a search carries from one step to the next."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.lanes import select
from jaxcem._core.ravel import take
from jaxcem._families.base import Family
from jaxcem._families.product import as_search
from jaxcem._methods.auto.surrogate.memory import Surrogate
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.inbox import Asked, Inbox
from jaxcem._methods.parts.lagrangian import Progress
from jaxcem._methods.parts.leaders import Leaders
from jaxcem._methods.parts.ranking import Ranked, Ranking
from jaxcem._methods.parts.scores import Record, Score, mean_score
from jaxcem._numerics import streams
from jaxcem._numerics.fusion import stored
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.selection import lowest

# Steps in a row with most of the population tied for best that mean there is nothing left to rank.
_TIED_STEPS = 10
# A search that closes in on 0 never runs out of digits. It is done when it could tell 0 from this
# share of the start's spread, or of 1 if that is less.
_NEAR_ZERO = 1e-12
# Scores within this many floats of each other are too coarse to show a search the way.
_ALIKE = 32
_PLAIN_RANKING = Ranking()
_BEST = ("best_x", "best_value", "best_score")


class State(Frozen):
    """The state of a search, as `init`, `ask` and `tell` return it.

    A step is one `ask` and `tell`. An iteration is one refit, and may span several steps.

    Attributes:
        best_x: The best candidate told so far.
        best_value: Its value; NaN until a candidate has a usable one.
        steps: Steps taken.
        evaluations: Values told.
        iterations: Refits since the start or the last restart.
        threshold: The worst value that counted as elite in the last iteration; NaN if the
            elites were infeasible. With a surrogate, the best value evaluated in that iteration.
            Inside `Method.update` it is a score.
        memory: Whatever else the method keeps.

    Examples:
        >>> method = jaxcem.CE(population=3)
        >>> state = method.init(jaxcem.Normal(0.0), jax.random.key(0))
        >>> state = method.tell(state, jnp.array([1.0, 2.0, 3.0]), [9.0, 4.0, 5.0])
        >>> float(state.best_x), float(state.best_value), int(state.evaluations)
        (2.0, 4.0, 3)
    """

    family: Family
    # Raw words, which cross a `jit` boundary much faster than a typed key does.
    key_words: Array
    memory: Any
    best_x: PyTree
    best_value: Array
    best_score: Record
    steps: Array
    evaluations: Array
    # Whether any two candidates have scores that differ by more than rounding, or nothing can move.
    varied: Array
    # A spread below this is nothing, even round a mean of 0.
    resolution: Array
    iterations: Array
    threshold: Score
    best_threshold: Score
    stalled_iterations: Array
    tied_steps: Array
    # The mean feasible score of the last step: under noise, a measure that luck does not bias.
    level: Score
    ranking: Ranking = _PLAIN_RANKING
    # With `top` or `has_aux`.
    leaders: Leaders | None = None
    # During an update, the candidates that this distribution did not draw; `None` if none can be.
    foreign: Array | None = None
    # For ask and tell: the last candidates, and the rows that wait for a whole block.
    asked: Asked | None = None
    inbox: Inbox | None = None
    surrogate: Surrogate | None = None

    @classmethod
    def start(cls, family: Family, key: Array, memory: Any, dtype: Any) -> Self:
        zero, infinity = jnp.zeros((), int), jnp.full((), jnp.inf, dtype)
        resolution = _resolution(family.spread())
        return cls(
            family=family,
            key_words=streams.to_words(key),
            memory=memory,
            best_x=jax.tree.map(jnp.asarray, family.mode()),
            best_value=jnp.full((), jnp.nan, dtype),
            best_score=infinity,
            steps=zero,
            evaluations=zero,
            varied=~resolution.any(),
            resolution=resolution,
            iterations=zero,
            threshold=infinity,
            best_threshold=infinity,
            stalled_iterations=zero,
            tied_steps=zero,
            level=infinity,
            ranking=Ranking.start(dtype, precise=True, constrained=True),
        )

    @property
    def key(self) -> Array:
        return streams.from_words(self.key_words)

    @property
    def distribution(self) -> PyTree:
        """The current distribution, in the form that the search space was given in."""
        return as_search(self.family)

    @property
    def feasible(self) -> Array:
        """Whether `best_x` has a usable value and meets the constraints."""
        return self.ranking.is_feasible(self.best_score)

    @property
    def has_plateaued(self) -> Array:
        return self.tied_steps >= _TIED_STEPS

    def remembering(self, **changes: Any) -> Self:
        """With some fields of the memory changed."""
        return self.replace(memory=self.memory.replace(**changes))

    def with_best_of(self, candidates: PyTree, values: Array, scores: Array) -> Self:
        """Count these evaluations and keep the best of them, if it beats the best so far."""
        return self._with_best(candidates, values, *lowest(scores, 1)[:2])

    def _with_best(self, candidates: PyTree, values: Array, score: Array, index: Array) -> Self:
        best_x, best_value, best_score = select(
            score < self.best_score,
            (take(candidates, index), values[index], score),
            (self.best_x, self.best_value, self.best_score),
        )
        return self.replace(
            best_x=best_x,
            best_value=best_value,
            best_score=best_score,
            evaluations=self.evaluations + len(values),
        )

    def after_step(self, candidates: PyTree, values: Array, scores: Array) -> Self:
        score, index, ties, alike = lowest(scores, 1, _ALIKE)
        usable = score < jnp.inf
        rounding = _ALIKE * jnp.finfo(scores.dtype).eps * abs(score)
        moved = (self.best_score < jnp.inf) & (abs(score - self.best_score) > rounding)
        return self._with_best(candidates, values, score, index).replace(
            steps=self.steps + 1,
            level=mean_score(scores, self.ranking.is_feasible(scores)),
            varied=self.varied | (usable & (moved | (alike < len(scores)))),
            tied_steps=jnp.where(usable & (2 * ties > len(scores)), self.tied_steps + 1, 0),
        )

    def after_iteration(self, family: Family, threshold: Array) -> Self:
        improved = threshold < self.best_threshold
        return self.replace(
            family=family,
            iterations=self.iterations + 1,
            threshold=threshold,
            best_threshold=jnp.minimum(threshold, self.best_threshold),
            stalled_iterations=jnp.where(improved, 0, self.stalled_iterations + 1),
        )

    def restarted(self, family: Family, memory: Any) -> Self:
        """A fresh run that keeps the best candidate and the counts of work done."""
        fresh = self.start(family, self.key, memory, self.best_score.dtype)
        best = (*_BEST, "ranking", "leaders", "surrogate")
        kept = (*best, "steps", "evaluations", "varied", "resolution", "foreign", "asked", "inbox")
        return fresh.replace(**{name: getattr(self, name) for name in kept})

    def _ranked(self, evaluation: Evaluation) -> tuple[Array, Self]:
        """The candidates' standings, and this state with all its scores on their scale."""
        ranked = self._ranked_at(evaluation, None)
        return ranked.standings, ranked.kept

    def _ranked_at(self, evaluation: Evaluation, progress: Progress | None) -> Ranked:
        old = self.ranking
        state = self if old.threshold is None else self.replace(threshold=old.threshold)
        standings, scores, ranking, state = old.rank(evaluation, state, progress)
        if old.origin is not None and ranking.origin is not None:
            # The best is known to its last digit, so it need not be converted with rounding.
            exact = ranking.origin.score(old.origin.best)
            has_moved = (ranking.origin.point.words != old.origin.point.words).any()
            is_known = has_moved & self.feasible & jnp.isfinite(exact)
            state = state.replace(best_score=jnp.where(is_known, exact, state.best_score))
        return Ranked(standings, scores, ranking, state.replace(ranking=ranking))

    def _learning(self, evaluation: Evaluation, update: Callable[[Self, Array], Self]) -> Self:
        """After a step: rank, keep the best, and let a method update by the scores."""
        candidates, progress = evaluation.candidates, None
        if self.ranking.lagrangian is not None and evaluation.constraints is not None:
            progress = Progress(self.family.dimension, self.iterations)
        standings, scores, ranking, ranked = self._ranked_at(evaluation, progress)
        values, scores = stored((evaluation.values, scores))
        state = ranked.after_step(candidates, values, scores)
        if evaluation.is_predicted or progress is not None:
            best = ranked.with_best_of(candidates, values, standings)
            best = ranked if evaluation.is_predicted else best
            state = state.replace(**{name: getattr(best, name) for name in _BEST})
        state = update(state, scores)
        if progress is None:
            return state._shown()

        # A merit is no value of the objective, so the threshold shows the worst feasible elite's.
        elite = ranking.is_feasible(standings) & (scores <= state.threshold)
        worst = jnp.where(elite.any(), jnp.where(elite, values, -jnp.inf).max(), jnp.nan)
        state = state._shown()
        assert ranking.lagrangian is not None
        shown = jnp.where(ranking.lagrangian.is_ranking, worst, state.threshold)
        return state.replace(threshold=shown)

    def _shown(self) -> Self:
        """After `_ranked`, with the threshold a value again."""
        if self.ranking.origin is None and self.ranking.penalty is None:
            return self
        ranking = self.ranking.replace(threshold=self.threshold)
        return self.replace(ranking=ranking, threshold=ranking.shown(self.threshold))

    def _with_evaluated(self, evaluation: Evaluation) -> Self:
        """Count and compare candidates that the method does not learn from."""
        scores, state = self._ranked(evaluation)
        state = state.with_best_of(evaluation.candidates, evaluation.values, scores)
        return state._with_leaders(evaluation)._shown()

    def _with_columns(self, constraints: int) -> Self:
        """Before the first step, with room for so many constraints in the surrogate's archive."""
        return self.replace(surrogate=self.surrogate and self.surrogate.with_columns(constraints))

    def _with_leaders(self, evaluation: Evaluation) -> Self:
        """Once `best_x` has taken account of the evaluation."""
        if self.leaders is None:
            return self
        return self.replace(leaders=self.leaders.add(evaluation, self.best_x))

    @property
    def _has_collapsed(self) -> Array:
        """Whether the distribution is too narrow for floats to tell its samples apart."""
        return self._is_within(1 / 16)

    def _is_within(self, floats: float) -> Array:
        """Whether no coordinate's spread exceeds so many floats."""
        rounding = self.family._magnitudes() * (floats * jnp.finfo(self.family.dtype).eps)
        return (self.family.spread() <= jnp.maximum(self.resolution, rounding)).all()


def _resolution(spread: Array) -> Array:
    share = _NEAR_ZERO * jnp.finfo(spread.dtype).eps / 16
    return jnp.where(spread > 0, nonzero(jnp.minimum(spread, 1) * share), 0)
