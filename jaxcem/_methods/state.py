"""What a search carries from one step to the next."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.lanes import select
from jaxcem._families.base import Family
from jaxcem._families.product import as_search
from jaxcem._methods.auto.surrogate.memory import Surrogate
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.inbox import Asked, Inbox
from jaxcem._methods.parts.leaders import Leaders
from jaxcem._methods.parts.ranking import Ranking
from jaxcem._methods.parts.scores import Record, Score, mean_score
from jaxcem._methods.parts.seeded import rows_of
from jaxcem._numerics import streams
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
# What a restart leaves as it is.
_KEPT = (
    *("best_x", "best_value", "best_score", "steps", "evaluations", "varied", "resolution"),
    *("ranking", "leaders", "surrogate", "foreign", "asked", "inbox", "evaluation", "lender"),
)


class Lender(Frozen):
    """A wrapper that has handed the state to its method's own `learn`, and its memory."""

    method: Any
    memory: Any
    outer: "Lender | None"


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
        evaluation: Inside `Method.update`, for a method that `needs` it: the
            step's `values`, `constraints`, `gradients` and `residuals`, a row a candidate.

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
    # These two last only for a step, and so are never stored.
    evaluation: Evaluation | None = None
    lender: Lender | None = None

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
            (rows_of(candidates, index), values[index], score),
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
        return fresh.replace(**{name: getattr(self, name) for name in _KEPT})

    def _lent_by(self, wrapper: Any) -> Self:
        """As the method inside a wrapper sees it. Ranking still reaches the wrapper's scores."""
        lender = Lender(wrapper, self.memory.replace(inner=None), self.lender)
        return self.replace(memory=self.memory.inner, lender=lender)

    def _returned(self) -> Self:
        """The inverse of `_lent_by`."""
        assert self.lender is not None
        memory = self.lender.memory.replace(inner=self.memory)
        return self.replace(memory=memory, lender=self.lender.outer)

    def _with_columns(self, constraints: int) -> Self:
        """Before the first step, with room for so many constraints in the surrogate's archive."""
        return self.replace(surrogate=self.surrogate and self.surrogate.with_columns(constraints))

    @property
    def _has_collapsed(self) -> Array:
        """Whether the distribution is too narrow for floats to tell its samples apart."""
        return self._is_within(1 / 16)

    def _is_within(self, ulps: float) -> Array:
        """Whether every spread is within `ulps` units in the last place."""
        rounding = self.family._magnitudes() * (ulps * jnp.finfo(self.family.dtype).eps)
        return (self.family.spread() <= jnp.maximum(self.resolution, rounding)).all()


def is_separating(state: State) -> bool:
    """Whether the search is for several optima."""
    return state.leaders is not None and state.leaders.separation is not None


def _resolution(spread: Array) -> Array:
    share = _NEAR_ZERO * jnp.finfo(spread.dtype).eps / 16
    return jnp.where(spread > 0, nonzero(jnp.minimum(spread, 1) * share), 0)
