"""Independent normals, with optional bounds."""

import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree
from jaxcem._core.ravel import column, flat, ravel, size_of, unravel
from jaxcem._core.tracing import traced_once
from jaxcem._families.base import Chart, Family, mix
from jaxcem._families.parameters import broadcast, template, to_jax
from jaxcem._numerics import streams, truncated
from jaxcem._numerics.linalg import clip_rounding, nonzero, std_of
from jaxcem._numerics.moments import weighted_moments
from jaxcem._numerics.truncated_fit import truncated_fit


class MayHaveBounds(Family):
    """A family with the fields `mean`, `lower` and `upper`, whose chart is its samples' numbers."""

    @traced_once
    def mode(self: Any) -> PyTree:
        return self.mean if self.lower is None else self.from_chart(flat(self.mean), None)

    @traced_once
    def chart(self: Any) -> Chart:
        mean, (lower, upper) = flat(self.mode()), self._bounds()
        return Chart(mean, self._effective_scale(), lower, upper, jnp.zeros_like(mean))

    def to_chart(self: Any, samples: PyTree) -> Array:
        return ravel(samples, self.mean)

    def from_chart(self: Any, points: Array, samples: PyTree) -> PyTree:
        if self.lower is not None:
            points = clip_rounding(points, *(column(side, points) for side in self._bounds()))
        return unravel(points, self.mean)

    @property
    def dimension(self: Any) -> int:
        return size_of(self.mean)

    @property
    def _has_bounds(self: Any) -> bool:
        return self.lower is not None

    def _effective_scale(self) -> Array:
        """The chart's scale, with each variable's spread after truncation."""
        return self.spread()

    def _bounds(self: Any) -> tuple[Array, Array]:
        if self.lower is None:
            infinity = jnp.full_like(flat(self.mean), jnp.inf)
            return -infinity, infinity
        return flat(self.lower), flat(self.upper)

    def _without_bounds(self) -> Self:
        return self.replace(lower=None, upper=None)

    def _with_bounds_of(self, bounded: Any) -> Self:
        return self.replace(lower=bounded.lower, upper=bounded.upper)

    def _clipped(self, samples: PyTree) -> PyTree:
        return self.from_chart(self.to_chart(samples), samples) if self._has_bounds else samples


class Normal(MayHaveBounds):
    """Independent normal variables in the shape of any pytree.

    Args:
        mean: An array or a pytree of arrays. Samples have its structure and dtypes.
        std: Standard deviations: a number, or a pytree that broadcasts to `mean`. A deviation of 0
            holds its coordinate fixed.
        lower: Bounds, given like `std`. They truncate the density. Only the planners clip.
        upper: The same from above. `None` or an infinity leaves a side open.

    Examples:
        >>> search = jaxcem.Normal({"gain": jnp.ones(3), "bias": 0.0}, std=0.5, lower=0.0)
        >>> search.sample(jax.random.key(0), 4)["gain"].shape
        (4, 3)
    """

    mean: PyTree
    std: PyTree = 1.0
    lower: PyTree = None
    upper: PyTree = None

    def __post_init__(self) -> None:
        like = template(mean=self.mean, std=self.std, lower=self.lower, upper=self.upper)
        self._set(mean=broadcast("mean", self.mean, like), std=broadcast("std", self.std, like))
        self._set(**checked_bounds(self.lower, self.upper, like))
        super().__post_init__()
        self._set(**to_jax(vars(self)))

    def rules(self) -> Iterator[checks.Rule]:
        yield from (checks.finite("mean", leaf) for leaf in jax.tree.leaves(self.mean))
        yield from (checks.at_least("std", leaf, 0) for leaf in jax.tree.leaves(self.std))
        yield from bound_rules(self.lower, self.upper)

    def sample(self, key: Array, n: int) -> PyTree:
        return self._sample(key, n, may_be_remote=True)

    def _members(self, key: Array, n: int, chosen: Array | None = None) -> PyTree:
        if chosen is None or type(self).sample is not Normal.sample:
            return super()._members(key, n, chosen)
        return self._sample(key, len(chosen), may_be_remote=True, chosen=chosen)

    def _sample(
        self, key: Array, n: int, may_be_remote: bool, chosen: Array | None = None
    ) -> PyTree:
        """The key's first n samples, or the n `chosen` ones."""
        shape = (size_of(self.mean), n)
        if self.lower is None:
            return self._from_unit(streams.normal(key, shape, self.dtype, chosen))
        a, b = self._standard_bounds()
        u = streams.uniform(key, shape, self.dtype, chosen)
        return self._from_unit(truncated.quantile(u, a, b, may_be_remote))

    def log_prob(self, samples: PyTree) -> Array:
        points = ravel(samples, self.mean)
        mean, std = flat(self.mean), nonzero(flat(self.std))
        lower, upper = self._bounds()
        log_norm = jnp.log(std)
        if self.lower is not None:
            width = truncated.standardize(upper - lower, 0 * mean, std)
            log_norm += truncated.log_mass(*self._standard_bounds(), width[:, None])[:, 0]
        z = (points - column(mean, points)) / column(std, points)
        terms = truncated.log_density(z) - column(log_norm, points)
        if self.lower is None:
            return terms.sum(axis=0)
        # A coordinate with no room to move adds nothing, at the one value that it can take.
        held = column(flat(self.std) == 0, points) & (points == column(flat(self.mode()), points))
        terms = jnp.where(column(lower == upper, points) | held, 0, terms)
        inside = (points >= column(lower, points)) & (points <= column(upper, points))
        return jnp.where(inside, terms, -jnp.inf).sum(axis=0)

    def fit(self, samples: PyTree, weights: Array) -> Self:
        points, guess = ravel(samples, self.mean), flat(self.mode())
        return self._fit_moments(*weighted_moments(points, weights, guess, self.spread()))

    def _fit_moments(self, mean: Array, std: Array) -> Self:
        """The fit to a sample whose raveled mean and standard deviation are these."""
        if self.lower is not None:
            mean, std = truncated_fit(mean, std, *self._bounds())
        return self._with(mean, std)

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        # The spreads after truncation blend, or one flat fit would outweigh many narrow ones.
        spread = mix(self.spread(), fit.spread(), location if scale is None else scale)
        return self.with_chart(mix(flat(self.mean), flat(fit.mean), location), spread)

    def widened(self, previous: Self, share: Number) -> Self:
        mean = flat(self.mean)
        return self._with(mean, jnp.hypot(flat(self.std), share * (mean - flat(previous.mode()))))

    @traced_once
    def spread(self) -> Array:
        if self.lower is None:
            return flat(self.std)
        lower, upper = self._bounds()
        return jnp.where(lower < upper, truncated.effective_std(flat(self.std), upper - lower), 0)

    def with_chart(self, mean: Array, scale: Array) -> Self:
        std = std_of(scale)
        if self.lower is not None:
            lower, upper = self._bounds()
            std = truncated.std_from_effective(std, upper - lower)
        return self._with(mean, std)

    def from_standard(self, z: Array) -> PyTree:
        if self.lower is not None:
            z = truncated.from_normal_score(z, *self._standard_bounds())
        return self._from_unit(z)

    def to_standard(self, samples: PyTree) -> Array:
        points = ravel(samples, self.mean).reshape(self.dimension, -1)
        z = truncated.standardize(points, flat(self.mean)[:, None], flat(self.std)[:, None])
        if self.lower is None:
            return z
        return truncated.normal_score(z, *self._standard_bounds())

    def _deviations(self) -> Array:
        return flat(self.std)

    def _with_deviations(self, deviations: Array) -> Self:
        return self._with(flat(self.mean), deviations)

    def _at_scores(self, z: Array) -> PyTree:
        """As `from_standard`, much faster, for scores that were drawn and so are not extreme."""
        if self.lower is not None:
            a, b = self._standard_bounds()
            z = truncated.quantile((1 + lax.erf(jnp.clip(z, -5, 5) / math.sqrt(2))) / 2, a, b)
        return self._from_unit(z)

    def _from_unit(self, z: Array) -> PyTree:
        return self.from_chart(flat(self.mean)[:, None] + flat(self.std)[:, None] * z, None)

    def _with(self, mean: Array, std: Array) -> Self:
        return self.replace(mean=unravel(mean, self.mean), std=unravel(std, self.std))

    def _standard_bounds(self) -> tuple[Array, Array]:
        """The bounds in deviations from the mean, as columns."""
        mean, std = flat(self.mean), flat(self.std)
        a, b = (truncated.standardize(side, mean, std) for side in self._bounds())
        return a[:, None], b[:, None]


def checked_bounds(lower: PyTree, upper: PyTree, like: PyTree) -> dict[str, PyTree]:
    """The two fields: both `None`, or both in the shape of a sample."""
    if lower is None and upper is None:
        return {"lower": None, "upper": None}
    lower = broadcast("lower", lower, like, missing=-np.inf)
    return {"lower": lower, "upper": broadcast("upper", upper, like, missing=np.inf)}


def bound_rules(lower: PyTree, upper: PyTree) -> Iterator[checks.Rule]:
    for pair in zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True):
        yield checks.Rule("lower and upper", "in order, lower <= upper", _enclose_a_number, pair)


def _enclose_a_number(lower: Array, upper: Array) -> Array:
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
