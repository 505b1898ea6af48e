"""From an evaluation to scores: the only place that knows of NaN, precision and constraints."""

import functools
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.origin import Origin
from jaxcem._methods.parts.penalty import Penalty
from jaxcem._methods.parts.scores import kept_scores, map_scores
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.precise import Precise, times_power_of_two
from jaxcem._numerics.selection import to_scores


class Ranking(Frozen):
    """How values become scores. A part is `None` where the problem is known not to need it."""

    origin: Origin | None = None
    penalty: Penalty | None = None
    # The last threshold as a score, while `State.threshold` shows it as a value.
    threshold: Array | None = None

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

    def rank(self, evaluation: Evaluation, kept: PyTree) -> tuple[Array, Self, PyTree]:
        """The scores, the ranking that gave them, and `kept` with its scores on their scale.

        Feasible candidates come first by value, then the others by violation, then NaN.
        """
        scores, origin, violations = evaluation.values, self.origin, evaluation.violations
        if origin is not None:
            values = evaluation.precise or Precise.of(scores, scores.dtype)
            origin = origin.following(values, True if violations is None else violations <= 0)
            scores = origin.score(values)
        scores, ranking = to_scores(scores), self.replace(origin=origin)

        feasible_again = functools.partial(ranking._feasible_from, self)
        if violations is None or evaluation.constraints is None:
            # Nothing is infeasible now, and what was before is dropped.
            penalty = self.penalty and Penalty.start(scores.dtype)
            return scores, ranking.replace(penalty=penalty), map_scores(feasible_again, kept)

        old = self.penalty or Penalty.start(scores.dtype)
        new = old.fitted(scores, violations, feasible_again(kept_scores(kept, scores.dtype)))

        def again(scores: Array) -> Array:
            infeasible = new.converted(scores, old)
            return jnp.where(old.is_feasible(scores), feasible_again(scores), infeasible)

        ranking = ranking.replace(penalty=new.noting(evaluation.constraints))
        return new.score(scores, violations), ranking, map_scores(again, kept)

    def _feasible_from(self, old: Self, scores: Array) -> Array:
        """An older ranking's feasible scores on this one's scale, and +inf for the others."""
        moved = scores
        if self.origin is not None and old.origin is not None:
            moved = self.origin.converted(scores, old.origin)
        return moved if old.penalty is None else jnp.where(old.is_feasible(scores), moved, jnp.inf)
