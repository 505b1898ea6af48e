"""The refit that ends an iteration, and the weight that it is blended in with."""

from collections.abc import Iterator
from typing import Any, Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, PyTree
from jaxcem._core.lanes import select
from jaxcem._core.ravel import column
from jaxcem._families.base import Family
from jaxcem._methods.parts.seeded import SeededSample
from jaxcem._numerics.selection import count

Centering: TypeAlias = Literal["fitted", "smoothed", "previous"]
CENTERINGS = get_args(Centering)


def weighted_fit(
    family: Family,
    samples: PyTree,
    weights: Array,
    centering: Centering,
    location: Number,
    components: Array | None = None,
) -> Family:
    """The weighted fit, its spread measured about the chosen centre."""
    is_seeded, weights = isinstance(samples, SeededSample), weights.astype(family.dtype)
    fit = samples.fit(weights) if is_seeded else _fit(family, samples, weights, components)
    if centering == "fitted":
        return fit
    return fit.widened(family, 1 - location if centering == "smoothed" else 1.0)


def _fit(family: Family, samples: PyTree, weights: Array, components: Array | None) -> Family:
    def without_nan(leaf: Array, stand_in: Array) -> Array:
        # A weight of 0 does not cancel a NaN, which a repair step or a user may hand back.
        return jnp.where(column(weights > 0, leaf), leaf, jnp.asarray(stand_in)[None])

    data = jax.tree.map(without_nan, samples, family.mode()), weights
    return family.fit(*data) if components is None else family.fit_components(*data, components)


def refit(
    family: Family,
    samples: PyTree,
    weights: Array,
    centering: Centering,
    location: Number,
    scale: Number = None,
    components: Array | None = None,
) -> Family:
    """Blend with the weighted fit. With no weight at all, the family stays as it is.

    Args:
        family: The current distribution.
        samples: Candidates, stacked along a leading axis. Those of no weight may hold NaN.
        weights: One a sample, summing to 1 or to 0.
        centering: As for `CE`.
        location: The weight of the fit's location.
        scale: That of its spread; by default the same.
        components: How many of a mixture's components to use; by default all.

    Examples:
        >>> samples, weights = jnp.array([4.0, jnp.nan]), jnp.array([1.0, 0.0])
        >>> float(jaxcem.extend.refit(jaxcem.Normal(0.0), samples, weights, "fitted", 0.5).mean)
        2.0
    """
    fit = weighted_fit(family, samples, weights, centering, location, components)
    return select(count(weights > 0) > 0, family.blend(fit, location, scale), family)


class DynamicSmoothing(Frozen):
    """The schedule β - β(1 - 1/t)^q of Kroese, Porotsky and Rubinstein, for iterations t = 1, 2, …

    As `scale_smoothing` it makes the spread shrink polynomially, not exponentially. Unlike an
    optax schedule it is a pytree, so `beta` and `power` can be swept.

    Examples:
        >>> method = jaxcem.CE(smoothing=0.8, scale_smoothing=jaxcem.DynamicSmoothing())
    """

    beta: Number = 0.7
    power: Number = 5.0

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.fraction("beta", self.beta)
        yield checks.positive("power", self.power)

    def __call__(self, count: Number) -> Array:
        beta = jnp.asarray(self.beta) * 1.0
        t = jnp.asarray(count).astype(beta.dtype) + 1
        return beta - beta * (1 - 1 / t) ** self.power


def rate_at(rate: Any, iteration: Array, dtype: Any) -> Array:
    """A smoothing weight, whether given as a number or as a schedule."""
    return jnp.clip(jnp.asarray(rate(iteration) if callable(rate) else rate).astype(dtype), 0, 1)


def rate_rules(**rates: Any) -> Iterator[checks.Rule]:
    for name, rate in rates.items():
        if callable(rate):
            yield checks.fraction(f"the first value of {name}", rate(0), "[0, 1]")
        elif rate is not None:
            yield checks.fraction(name, rate, "(0, 1]" if name == "smoothing" else "[0, 1]")
