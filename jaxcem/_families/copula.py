"""Variables with distributions of their own, which depend on each other as normals do."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcem._core import checks
from jaxcem._core.frozen import PyTree
from jaxcem._core.ravel import flat, unravel
from jaxcem._families.base import Family
from jaxcem._families.choice import Choice
from jaxcem._families.discrete import Bernoulli, Categorical
from jaxcem._families.intervals import Integer
from jaxcem._families.multivariate_normal import MultivariateNormal, scale_from_covariance
from jaxcem._families.normal import Normal
from jaxcem._families.parameters import as_array
from jaxcem._families.product import Product, as_distribution, parts_of
from jaxcem._families.warped import Warped
from jaxcem._numerics import truncated

_DISCRETE = Bernoulli, Categorical, Choice, Integer


class GaussianCopula(Warped):
    """Dependent variables: each is its own marginal's quantile of a correlated normal score.

    With a discrete marginal there is no density, so the copula can be sampled and its events
    estimated, but it has no fit, no `Multilevel` and no gradients.

    Args:
        marginals: A family or a pytree of families. Samples have its structure.
        correlation: The scores' d × d correlation matrix, in `jax.tree.leaves` order, in which a
            dict's keys are sorted. One number serves for every pair.

    Examples:
        >>> loads = jaxcem.GaussianCopula((jaxcem.Gumbel(9, 2), jaxcem.Weibull(2, 5)), 0.8)
        >>> snow, wind = loads.sample(jax.random.key(0), 10_000)
        >>> round(float(jnp.corrcoef(snow, wind)[0, 1]), 1)
        0.8
    """

    marginals: Family
    scores: MultivariateNormal

    def __init__(self, marginals: PyTree, correlation: Any) -> None:
        family = as_distribution("marginals", marginals)
        for part in parts_of(family):
            if not (part._is_standardizable or isinstance(part, _DISCRETE)):
                raise TypeError(f"{type(part).__name__} has no quantiles, so it is no marginal")
        zeros = jnp.zeros(family.dimension, family.dtype)
        self._set(marginals=family, normal=Normal(zeros, 1.0))
        self._set(scores=MultivariateNormal(zeros, scale=_factor(correlation, zeros)))
        self.__post_init__()

    def rules(self) -> Iterator[checks.Rule]:
        for family in (self.marginals, self.scores, self.normal):
            yield from family.rules()

    def log_prob(self, samples: PyTree) -> Array:
        own, scores = self.marginals.log_prob(samples), self._scores_of(samples)
        points = self.scores.to_standard(scores.T)
        coupling = self.normal.log_prob(points.T) - truncated.log_density(scores).sum(axis=0)
        coupling -= jnp.log(jnp.diagonal(self.scores.scale)).sum()
        return jnp.where(own > -jnp.inf, own + coupling.reshape(own.shape), -jnp.inf)

    def to_chart(self, samples: PyTree) -> Array:
        return self.scores.to_standard(self._scores_of(samples).T)

    def from_chart(self, points: Array, samples: PyTree) -> PyTree:
        return _quantiles(self.marginals, self.scores.from_standard(points).T)

    def _scores_of(self, samples: PyTree) -> Array:
        if discrete := self._lacks("to_standard"):
            raise ValueError(f"a GaussianCopula over a {discrete[0]} has no density")
        return self.marginals.to_standard(samples)

    def _continuous(self) -> PyTree:
        return self.marginals._continuous()

    def _lacks(self, method: str) -> list[str]:
        if method != "to_standard":
            return []
        discrete = [type(p).__name__ for p in parts_of(self.marginals) if isinstance(p, _DISCRETE)]
        return discrete + self.marginals._lacks(method)


def _factor(correlation: Any, zeros: Array) -> Array:
    matrix, size = as_array("correlation", correlation).astype(zeros.dtype), len(zeros)
    if matrix.shape == ():
        xp = jnp if isinstance(matrix, Array) else np
        matrix = xp.where(np.eye(size, dtype=bool), 1, matrix).astype(zeros.dtype)
    if matrix.shape != (size, size):
        raise ValueError(
            f"correlation must be a number or have the shape {(size, size)}, to suit the "
            f"marginals, got the shape {matrix.shape}"
        )
    rule = checks.Rule(
        "the diagonal of correlation", "1", lambda v: abs(v - 1) < 1e-5, (matrix.diagonal(),)
    )
    rule.enforce()
    factor = scale_from_covariance("correlation", matrix, size, zeros.dtype)
    return jnp.where(rule.holds(), factor, jnp.nan)


def _quantiles(family: Family, scores: Array) -> PyTree:
    """Samples that increase with their scores. Choices are in the order that they were given."""
    if isinstance(family, Product):
        rows = family._split(scores, lambda part: part.dimension)
        return family._map(_quantiles, rows)
    if isinstance(family, Choice):
        return family.values[_quantiles(family.indices, scores)]
    if isinstance(family, Bernoulli):
        return unravel(scores > -ndtri(flat(family.probs))[:, None], family.probs, jnp.int32)
    if isinstance(family, Categorical):
        probs = family.probs.reshape(len(scores), -1)
        tails = jnp.minimum(jax.lax.cumsum(probs, axis=1, reverse=True)[:, 1:], 1)
        indices = (scores[:, None] > -ndtri(tails)[:, :, None]).sum(axis=1)
        return unravel(indices, family.probs[..., 0], jnp.int32)
    return family.from_standard(scores)
