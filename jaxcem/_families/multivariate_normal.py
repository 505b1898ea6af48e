"""A normal with a full covariance."""

from collections.abc import Iterator
from dataclasses import field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree
from jaxcem._core.ravel import flat, ravel, size_of, unravel, working_dtype
from jaxcem._families.base import mix
from jaxcem._families.normal import MayHaveBounds, Normal, bound_rules, checked_bounds
from jaxcem._families.parameters import as_array, as_floats, to_jax
from jaxcem._numerics import lapack, linalg, streams, truncated
from jaxcem._numerics.moments import deviations


class MultivariateNormal(MayHaveBounds):
    """Correlated normal variables in the shape of any pytree.

    Args:
        mean: An array or a pytree of arrays. Samples have its structure and dtypes.
        cov: The d × d covariance of the raveled leaves, in `jax.tree.leaves` order. A number or a
            vector stands for a diagonal.
        scale: Instead of `cov`, its lower Cholesky factor, which is what is stored.
        lower: Bounds, as for `Normal`. Each variable alone is then that truncated `Normal`, and a
            Gaussian copula with the correlations of `cov` ties them together.
        upper: The same from above.

    Examples:
        >>> search = jaxcem.MultivariateNormal(jnp.zeros(2), [[2.0, 1.0], [1.0, 2.0]])
        >>> search.sample(jax.random.key(0), 4).shape
        (4, 2)
    """

    mean: PyTree
    scale: Array
    lower: PyTree = field(default=None, kw_only=True)
    upper: PyTree = field(default=None, kw_only=True)

    def __init__(
        self,
        mean: PyTree,
        cov: Any = None,
        *,
        scale: Any = None,
        lower: PyTree = None,
        upper: PyTree = None,
    ) -> None:
        if (cov is None) == (scale is None):
            raise TypeError("MultivariateNormal takes exactly one of cov and scale")
        mean = as_floats("mean", mean)
        size, dtype = size_of(mean), working_dtype(mean)
        if scale is None:
            scale = scale_from_covariance("cov", cov, size, dtype)
        else:
            scale = jnp.tril(_square("scale", scale, size, dtype))
        self._set(mean=mean, scale=scale, **checked_bounds(lower, upper, mean))
        self.__post_init__()
        self._set(**to_jax(vars(self)))

    def rules(self) -> Iterator[checks.Rule]:
        yield from (checks.finite("mean", leaf) for leaf in jax.tree.leaves(self.mean))
        yield checks.finite("scale", self.scale)
        yield from bound_rules(self.lower, self.upper)

    @property
    def cov(self) -> Array:
        """The covariance matrix, before any bounds have cut it."""
        return linalg.matmul(self.scale, self.scale.mT)

    def sample(self, key: Array, n: int) -> PyTree:
        z = streams.normal(key, (len(self.scale), n), self.dtype)
        if self.lower is None:
            return self.from_standard(z)
        return self._marginals()._at_scores(linalg.matmul(_correlation(self.scale), z))

    def from_standard(self, z: Array) -> PyTree:
        if self.lower is not None:
            return self._marginals().from_standard(linalg.matmul(_correlation(self.scale), z))
        return unravel(flat(self.mean)[:, None] + linalg.matmul(self.scale, z), self.mean)

    def to_standard(self, samples: PyTree) -> Array:
        if self.lower is not None:
            return linalg.whiten(_correlation(self.scale), self._marginals().to_standard(samples))
        points = ravel(samples, self.mean).reshape(len(self.scale), -1)
        return linalg.whiten(self.scale, points, flat(self.mean))

    def log_prob(self, samples: PyTree) -> Array:
        if self.lower is not None:
            marginals = self._marginals()
            own = marginals.log_prob(samples)
            coupling = copula_terms(_correlation(self.scale), marginals.to_standard(samples))
            return own + coupling.sum(axis=0).reshape(own.shape)
        terms = truncated.log_density(self.to_standard(samples))
        terms = linalg.matmul(jnp.ones(len(terms), terms.dtype), terms)
        log_determinant = jnp.log(linalg.nonzero(abs(jnp.diagonal(self.scale)))).sum()
        return (terms - log_determinant).reshape(ravel(samples, self.mean).shape[1:])

    def fit(self, samples: PyTree, weights: Array) -> Self:
        mean, offsets = deviations(ravel(samples, self.mean), weights, flat(self.mode()))
        factor = linalg.cholesky_of_sum(offsets, weights)
        if self.lower is None:
            return self._with(mean, factor)
        # The samples' own correlations stand for those of their scores, which cost much more.
        marginals = self._marginals()._fit_moments(mean, linalg.row_norms(factor))
        return self._with_marginals(marginals, factor)

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        # Covariances blend, as in the papers.
        weight = jnp.full(len(self.scale), location if scale is None else scale, self.dtype)
        factor = linalg.cholesky_of_sum(
            jnp.hstack([self._effective_scale(), fit._effective_scale()]),
            jnp.concatenate([1 - weight, weight]),
        )
        return self._with_effective_scale(mix(flat(self.mean), flat(fit.mean), location), factor)

    def widened(self, previous: Self, share: Number) -> Self:
        mean = flat(self.mean)
        columns = jnp.column_stack([self.scale, share * (mean - flat(previous.mode()))])
        return self._with(mean, linalg.cholesky_of_sum(columns, jnp.ones_like(columns[0])))

    def spread(self) -> Array:
        return self._marginals().spread() if self._has_bounds else linalg.row_norms(self.scale)

    def with_chart(self, mean: Array, scale: Array) -> Self:
        scale = linalg.factor_of(scale)
        if scale.shape != self.scale.shape:
            # These are our rows of the factor of a larger space.
            scale = linalg.cholesky_of_sum(scale, jnp.ones_like(scale[0]))
        return self._with_effective_scale(mean, scale)

    def _deviations(self) -> Array:
        return linalg.row_norms(self.scale)

    def _with_deviations(self, deviations: Array) -> Self:
        return self.replace(scale=deviations[:, None] * _correlation(self.scale))

    def _no_narrower_than(self, least: Array) -> Self:
        # Each variable alone could be wide enough, and the cloud still as flat as a line.
        scaled = self.scale / jnp.where(least > 0, least, jnp.inf)[:, None]
        variances, axes = lapack.eigh(linalg.matmul(scaled, scaled.T))
        columns = jnp.hstack([self.scale, least[:, None] * axes])
        weights = jnp.concatenate([jnp.ones_like(least), jnp.clip(1 - variances, 0, 1)])
        return self.replace(scale=linalg.cholesky_of_sum(columns, weights))

    def _moved_to(self, mean: Array) -> Self:
        return self._with(mean, self.scale)

    def _marginals(self) -> Normal:
        std = unravel(self._deviations(), self.mean)
        return Normal(0.0).replace(mean=self.mean, std=std, lower=self.lower, upper=self.upper)

    def _effective_scale(self) -> Array:
        return self.spread()[:, None] * _correlation(self.scale) if self._has_bounds else self.scale

    def _with_effective_scale(self, mean: Array, scale: Array) -> Self:
        if self.lower is None:
            return self._with(mean, scale)
        return self._with_marginals(self._marginals().with_chart(mean, scale), scale)

    def _with_marginals(self, marginals: Normal, factor: Array) -> Self:
        """These marginals, with the correlations of a factor."""
        return self.replace(mean=marginals.mean, scale=factor)._with_deviations(flat(marginals.std))

    def _with(self, mean: Array, scale: Array) -> Self:
        return self.replace(mean=unravel(mean, self.mean), scale=scale)


def _correlation(factor: Array) -> Array:
    """The factor of the correlations. A variable with no spread is independent."""
    std = linalg.row_norms(factor)[:, None]
    return jnp.where(std > 0, factor / linalg.nonzero(std), jnp.eye(len(factor), dtype=std.dtype))


def copula_terms(correlation: Array, scores: Array) -> Array:
    """What a Gaussian copula with this factor adds to the log density, a row for each variable."""
    white, diagonal = linalg.whiten(correlation, scores), abs(jnp.diagonal(correlation))
    return (scores**2 - white**2) / 2 - jnp.log(linalg.nonzero(diagonal))[:, None]


def _square(name: str, value: Any, size: int, dtype: Any) -> Any:
    matrix = as_array(name, value).astype(dtype)
    if matrix.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} must have the shape {(size, size)}, {(size,)} or (), to suit a mean of "
            f"{size} numbers, got the shape {matrix.shape}"
        )
    return matrix if matrix.ndim == 2 else matrix.reshape(1, -1) * np.eye(size, dtype=dtype)


def scale_from_covariance(name: str, value: Any, size: int, dtype: Any) -> Array:
    """The Cholesky factor. An unsound matrix raises if concrete, and gives NaN if traced."""
    matrix = _square(name, value, size, dtype)
    diagonal = checks.at_least(f"the diagonal of {name}", matrix.diagonal(), 0)
    rules = [checks.finite(name, matrix), diagonal]
    for rule in rules:
        rule.enforce()
    xp = np if checks.is_concrete(matrix) else jnp
    settled = np.asarray(matrix) if xp is np else jax.lax.stop_gradient(matrix)
    deviation = xp.sqrt(xp.where(settled.diagonal() > 0, settled.diagonal(), 1))
    correlation = settled / deviation[:, None] / deviation[None, :]
    slack = 1e-6 * (size + 10)
    asymmetry = abs(correlation - correlation.T).max()
    lowest = (np.linalg if xp is np else lapack).eigh(correlation)[0].min()
    definite = "positive semi-definite (no eigenvalue below 0)"
    rules += [
        checks.Rule(name, "symmetric (asymmetry 0)", lambda v: v <= slack, (asymmetry,)),
        checks.Rule(name, definite, lambda v: v >= -slack, (lowest,)),
    ]
    for rule in rules[2:]:
        rule.enforce()
    sound = jnp.stack([rule.holds() for rule in rules]).all()
    # Checkpoints before format 4 identify a start by the exact bits of this factor.
    return jnp.where(sound, linalg.cholesky(jnp.asarray(matrix), lapack.library_cholesky), jnp.nan)
