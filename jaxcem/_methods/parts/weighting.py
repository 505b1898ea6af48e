"""Ways for the elites to share the weight."""

from collections.abc import Callable, Iterator
from typing import Literal, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number
from jaxcem._methods.parts.ranking import Ranking
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.selection import ranks
from jaxcem._numerics.weights import as_shares

Weighting: TypeAlias = Literal["equal", "rank", "score"] | Callable[[Array], Array]
WEIGHTINGS = ("equal", "rank", "score")


class Softmax(Frozen):
    """The weights exp(-value / temperature), for `CE(weighting=...)`.

    The temperature is in the objective's own units.

    Examples:
        >>> method = jaxcem.CE(elite_fraction=0.5, weighting=jaxcem.Softmax(temperature=0.1))
        >>> method.weighting.temperature
        0.1
    """

    temperature: Number = 1.0

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.positive("temperature", self.temperature)

    def __call__(self, values: Array) -> Array:
        return jnp.exp((values.min() - values) / self.temperature)


def _by_score(values: Array) -> Array:
    """In proportion to a reward, or inversely to a cost; with both signs, to worst - value."""
    best, worst = values.min(), values.max()
    return jnp.select([worst < 0, best > 0], [values / best, best / values], worst - values)


def reweighted(weighting: Weighting, equal: Array, scores: Array, ranking: Ranking) -> Array:
    """The elites' weights, from equal ones. They stay equal if the rule gives none any weight."""
    if isinstance(weighting, str) and weighting == "equal":
        return equal
    elite, values = equal > 0, scores
    if not (isinstance(weighting, str) and weighting == "rank"):
        # A rule in the objective's units says nothing of violations, so it sees only values.
        feasible = elite & ranking.is_feasible(scores)
        elite = jnp.where(feasible.any(), feasible, elite)
        if type(weighting) is Softmax:
            # It needs only differences from the best, and scores keep more of their digits.
            factors = weighting(scores / ranking.unit(scores.dtype)).astype(scores.dtype)
            return as_shares(jnp.where(elite, equal * jnp.nan_to_num(factors, nan=1), 0))
        values = ranking.value(scores)
    # The rule sees no infinity: the others look like the worst elite.
    values = jnp.where(elite, values, jnp.where(elite, values, -jnp.inf).max())
    if callable(weighting):
        factors = jnp.asarray(weighting(values)).astype(scores.dtype)
    elif weighting == "rank":
        elites = elite.sum().astype(scores.dtype)
        factors = jnp.log((elites + 0.5) / (ranks(values)[0] + 1).astype(values.dtype))
    else:
        factors = _by_score(values)
    if factors.shape != scores.shape:
        raise ValueError(f"weighting must return the shape {scores.shape}, got {factors.shape}")
    factors = jnp.where(elite & (factors > 0), jnp.nan_to_num(factors), 0)
    weights = equal * (factors / nonzero(factors.max()))
    return jnp.where(weights.sum() > 0, weights / nonzero(weights.sum()), equal)
