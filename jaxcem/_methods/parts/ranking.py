"""From an evaluation to scores: the only place that knows of NaN, precision and constraints."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.lagrangian import Lagrangian, SearchFacts, converted
from jaxcem._methods.parts.origin import Origin
from jaxcem._methods.parts.penalty import Penalty
from jaxcem._methods.parts.scores import kept_scores, map_scores
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.precise import times_power_of_two
from jaxcem._numerics.selection import to_scores


class Ranked(NamedTuple):
    # Feasible candidates first by value, then the others by violation, then NaN.
    standings: Array
    # What a method learns from: merits where there are any, and else the standings.
    scores: Array
    ranking: "Ranking"
    # The tree that was passed in, with its `Score` fields moved to the new scale.
    kept: PyTree


class Ranking(Frozen):
    """How values become scores. A part is `None` where the problem is known not to need it."""

    origin: Origin | None = None
    penalty: Penalty | None = None
    # The last threshold as a score, while `State.threshold` shows it as a value.
    threshold: Array | None = None
    lagrangian: Lagrangian | None = None

    @classmethod
    def start(cls, dtype: Any, *, precise: bool, constrained: bool) -> Self:
        return cls(
            origin=Origin.start(dtype) if precise else None,
            penalty=Penalty.start(dtype) if constrained else None,
            threshold=jnp.full((), jnp.inf, dtype) if precise or constrained else None,
        )

    def is_feasible(self, scores: Array) -> Array:
        """Which scores belong to candidates that are usable and meet the constraints."""
        return scores < jnp.inf if self.penalty is None else self.penalty.is_feasible(scores)

    def value(self, scores: Array) -> Array:
        """The objective's values behind feasible scores."""
        return scores if self.origin is None else self.origin.value(scores)

    def unit(self, dtype: Any) -> Array:
        """The difference in scores that a difference of 1 in values makes."""
        one = jnp.ones((), dtype)
        if self.origin is None:
            return one
        return nonzero(times_power_of_two(one, -self.origin.exponent))

    def shown(self, scores: Array) -> Array:
        """As for `value`, with NaN for infeasible scores."""
        has_value = self.is_feasible(scores) | (scores == jnp.inf)
        return jnp.where(has_value, self.value(scores), jnp.nan)

    def rank(
        self, evaluation: Evaluation, kept: PyTree, search: SearchFacts | None = None
    ) -> Ranked:
        """Score a step, and rescale the older scores in `kept` to match.

        `search` is given for a step that the method will learn from.
        """
        scores, origin, violations = evaluation.values, self.origin, evaluation.violations
        if origin is not None and not evaluation.is_predicted:
            values = evaluation.exact
            origin = origin.updated(
                values, True if violations is None else violations <= 0, evaluation.is_modelled
            )
            scores = origin.score(values)
        scores, ranking = to_scores(scores), self.replace(origin=origin)

        rescaled_feasible = functools.partial(ranking._feasible_from, self)
        if violations is None or evaluation.constraints is None:
            # This step has no constraints, so older infeasible scores become +inf.
            ranking = ranking.replace(penalty=self.penalty and Penalty.start(scores.dtype))
            return Ranked(scores, scores, ranking, map_scores(rescaled_feasible, kept))

        old, lagrangian = self.penalty or Penalty.start(scores.dtype), self.lagrangian
        if lagrangian is not None and origin is not None:
            lagrangian = lagrangian.scaled(ranking.unit(scores.dtype) / self.unit(scores.dtype))
        known, merits = rescaled_feasible(kept_scores(kept, scores.dtype)), None
        if lagrangian is not None and search is not None:
            lagrangian, merits, as_new_merits = _stepped(lagrangian, scores, evaluation, search)
            moving = rescaled_feasible(kept_scores(kept, scores.dtype, records=False))
            known = jnp.concatenate([known, as_new_merits(moving), merits])
        new = old.fitted(scores, violations, known)

        def rescaled(scores: Array) -> Array:
            infeasible = new.converted(scores, old)
            return jnp.where(old.is_feasible(scores), rescaled_feasible(scores), infeasible)

        standings, kept = new.score(scores, violations), map_scores(rescaled, kept)
        noted = new if evaluation.is_predicted else new.with_margins(evaluation.constraints)
        ranking = ranking.replace(penalty=noted, lagrangian=lagrangian)
        if merits is None:
            return Ranked(standings, standings, ranking, kept)
        kept = map_scores(lambda s: jnp.where(new.is_feasible(s), as_new_merits(s), s), kept, False)
        return Ranked(standings, jnp.where(merits < jnp.inf, merits, standings), ranking, kept)

    def _feasible_from(self, old: Self, scores: Array) -> Array:
        """An older ranking's feasible scores on this one's scale, and +inf for the others."""
        moved = scores
        if self.origin is not None and old.origin is not None:
            moved = self.origin.converted(scores, old.origin)
        return moved if old.penalty is None else jnp.where(old.is_feasible(scores), moved, jnp.inf)


def _stepped(
    old: Lagrangian, scores: Array, evaluation: Evaluation, search: SearchFacts
) -> tuple[Lagrangian, Array, Callable[[Array], Array]]:
    """The next Lagrangian, its merits, and a function that brings older merits up to date."""
    assert evaluation.constraints is not None
    new = old.updated(scores, evaluation.constraints, search)
    before, merits = (side.merits(scores, evaluation.constraints) for side in (old, new))
    # A merit may lie below every feasible value, so Deb's rule could never match it.
    is_void = old.is_ranking & ~new.is_ranking & (old.weights > 0).any()
    return new, merits, lambda kept: jnp.where(is_void, jnp.inf, converted(kept, before, merits))
