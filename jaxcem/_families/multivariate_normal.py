"""A normal with a full covariance."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.checks import Rule
from jaxcem._core.frozen import Number, PyTree
from jaxcem._core.ravel import flat, ravel, size_of, unravel, working_dtype
from jaxcem._families.base import Chart, Family, mix, scale_weight
from jaxcem._families.parameters import as_array, as_floats, to_jax
from jaxcem._numerics import lapack, linalg, streams, truncated
from jaxcem._numerics.moments import deviations


class MultivariateNormal(Family):
    """Correlated normal variables in the shape of any pytree.

    Args:
        mean: An array or a pytree of arrays. Samples have its structure and dtypes.
        cov: The d × d covariance of the raveled leaves, in `jax.tree.leaves` order. A number or a
            vector stands for a diagonal.
        scale: Instead of `cov`, its lower Cholesky factor, which is what is stored.

    Examples:
        >>> search = jaxcem.MultivariateNormal(jnp.zeros(2), [[2.0, 1.0], [1.0, 2.0]])
        >>> search.sample(jax.random.key(0), 4).shape
        (4, 2)
    """

    mean: PyTree
    scale: Array

    def __init__(self, mean: PyTree, cov: Any = None, *, scale: Any = None) -> None:
        if (cov is None) == (scale is None):
            raise TypeError("MultivariateNormal takes exactly one of cov and scale")
        mean = as_floats("mean", mean)
        size, dtype = size_of(mean), working_dtype(mean)
        if scale is None:
            scale = scale_from_covariance("cov", cov, size, dtype)
        else:
            scale = jnp.tril(_square("scale", scale, size, dtype))
        self._set(mean=mean, scale=scale)
        self.__post_init__()
        self._set(mean=to_jax(mean))

    def rules(self) -> Iterator[Rule]:
        yield from (checks.finite("mean", leaf) for leaf in jax.tree.leaves(self.mean))
        yield checks.finite("scale", self.scale)

    @property
    def cov(self) -> Array:
        """The covariance matrix."""
        return linalg.matmul(self.scale, self.scale.mT)

    def sample(self, key: Array, n: int) -> PyTree:
        return self.from_standard(streams.normal(key, (len(self.scale), n), self.dtype))

    def from_standard(self, z: Array) -> PyTree:
        return unravel(flat(self.mean)[:, None] + linalg.matmul(self.scale, z), self.mean)

    def to_standard(self, samples: PyTree) -> Array:
        points = ravel(samples, self.mean).reshape(len(self.scale), -1)
        return linalg.whiten(self.scale, points, flat(self.mean))

    def log_prob(self, samples: PyTree) -> Array:
        terms = truncated.log_density(self.to_standard(samples))
        terms = linalg.matmul(jnp.ones(len(terms), terms.dtype), terms)
        log_determinant = jnp.log(linalg.nonzero(abs(jnp.diagonal(self.scale)))).sum()
        return (terms - log_determinant).reshape(ravel(samples, self.mean).shape[1:])

    def fit(self, samples: PyTree, weights: Array) -> Self:
        mean, offsets = deviations(ravel(samples, self.mean), weights, flat(self.mean))
        return self._with(mean, linalg.cholesky_of_sum(offsets, weights))

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        # Covariances blend, as in the papers.
        weight = jnp.full(len(self.scale), scale_weight(location, scale), self.dtype)
        factor = linalg.cholesky_of_sum(
            jnp.hstack([self.scale, fit.scale]), jnp.concatenate([1 - weight, weight])
        )
        return self._with(mix(flat(self.mean), flat(fit.mean), location), factor)

    def widened(self, previous: Self, share: Number) -> Self:
        mean = flat(self.mean)
        columns = jnp.column_stack([self.scale, share * (mean - flat(previous.mean))])
        return self._with(mean, linalg.cholesky_of_sum(columns, jnp.ones_like(columns[0])))

    def spread(self) -> Array:
        return linalg.row_norms(self.scale)

    def mode(self) -> PyTree:
        return self.mean

    def chart(self) -> Chart:
        return Chart.unbounded(flat(self.mean), self.scale)

    def to_chart(self, samples: PyTree) -> Array:
        return ravel(samples, self.mean)

    def from_chart(self, points: Array, samples: PyTree) -> PyTree:
        return unravel(points, self.mean)

    def with_chart(self, mean: Array, scale: Array) -> Self:
        scale = linalg.factor_of(scale)
        if scale.shape != self.scale.shape:
            # These are our rows of the factor of a larger space.
            scale = linalg.cholesky_of_sum(scale, jnp.ones_like(scale[0]))
        return self._with(mean, scale)

    def _with(self, mean: Array, scale: Array) -> Self:
        return self.replace(mean=unravel(mean, self.mean), scale=scale)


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
    rules = [
        checks.finite(name, matrix),
        Rule(f"the diagonal of {name}", "at least 0", lambda v: v >= 0, (matrix.diagonal(),)),
    ]
    for rule in rules:
        rule.enforce()
    xp = np if checks.is_concrete(matrix) else jnp
    settled = np.asarray(matrix) if xp is np else jax.lax.stop_gradient(matrix)
    deviation = xp.sqrt(xp.where(settled.diagonal() > 0, settled.diagonal(), 1))
    correlation = settled / deviation[:, None] / deviation[None, :]
    slack = 1e-6 * (size + 10)
    asymmetry = abs(correlation - correlation.T).max()
    lowest = (np.linalg if xp is np else lapack).eigh(correlation)[0].min()
    rules += [
        Rule(name, "symmetric (asymmetry 0)", lambda v: v <= slack, (asymmetry,)),
        Rule(
            name, "positive semi-definite (no eigenvalue below 0)", lambda v: v >= -slack, (lowest,)
        ),
    ]
    for rule in rules[2:]:
        rule.enforce()
    sound = jnp.stack([rule.holds() for rule in rules]).all()
    return jnp.where(sound, linalg.cholesky(jnp.asarray(matrix)), jnp.nan)
