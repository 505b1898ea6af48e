"""Variables on an interval that start flat: real, logarithmic and whole."""

import abc
import functools
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.checks import Rule
from jaxcem._core.frozen import Number, PyTree
from jaxcem._core.ravel import column, flat, ravel, unravel, working_dtype
from jaxcem._families.base import Chart
from jaxcem._families.discrete import least_chance_to_differ
from jaxcem._families.normal import Normal
from jaxcem._families.parameters import broadcast, template, to_jax
from jaxcem._families.warped import Warped
from jaxcem._numerics import truncated
from jaxcem._numerics.linalg import clip_rounding, nonzero
from jaxcem._numerics.moments import weighted_moments


class _Interval(Warped):
    """A truncated normal, at first so wide as to be flat, under a change of variable."""

    lower: PyTree
    upper: PyTree

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        like = template(lower=lower, upper=upper)
        self._set(lower=broadcast("lower", lower, like), upper=broadcast("upper", upper, like))
        for rule in self._bound_rules():
            rule.enforce()
        self._set(lower=to_jax(self.lower), upper=to_jax(self.upper))
        self._set(normal=Normal(*_flat_start(type(self), self.lower, self.upper)))

    def rules(self) -> Iterator[Rule]:
        yield from self._bound_rules()
        yield from self.normal.rules()

    def _bound_rules(self) -> Iterator[Rule]:
        for pair in zip(jax.tree.leaves(self.lower), jax.tree.leaves(self.upper), strict=True):
            yield from map(self._bound_rule, ("lower", "upper"), pair)
            yield Rule("lower and upper", "in order, lower <= upper", lambda a, b: a <= b, pair)

    def _bound_rule(self, name: str, bound: Any) -> Rule:
        return checks.finite(name, bound)

    def _box(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return self._encode(lower), self._encode(upper)

    @abc.abstractmethod
    def _encode(self, values: Array) -> Array:
        """From the user's variable to the normal's."""

    @abc.abstractmethod
    def _decode(self, points: Array) -> Array:
        """From the normal's variable to the user's."""

    @abc.abstractmethod
    def _log_prob_inside(self, points: Array) -> Array:
        """The log probability of raveled samples (d, n), given in the normal's variable."""

    def sample(self, key: Array, n: int) -> PyTree:
        # The mean starts within the bounds, and fits keep it there.
        return self.from_chart(self.normal._sample(key, n, may_be_remote=False).T, None)

    def with_chart(self, mean: Array, scale: Array) -> Self:
        return super().with_chart(clip_rounding(mean, self.normal.lower, self.normal.upper), scale)

    def log_prob(self, samples: PyTree) -> Array:
        values = ravel(samples, self.lower)
        batch, values = values.shape[1:], values.reshape(len(values), -1)
        inside = (values >= flat(self.lower)[:, None]) & (values <= flat(self.upper)[:, None])
        box = self.normal.lower[:, None], self.normal.upper[:, None]
        log_prob = self._log_prob_inside(jnp.clip(self._encode(values), *box))
        return jnp.where(inside.all(axis=0), log_prob, -jnp.inf).reshape(batch)

    def to_chart(self, samples: PyTree) -> Array:
        return self._encode(ravel(samples, self.lower))

    def from_chart(self, points: Array, samples: PyTree) -> PyTree:
        lower, upper = (column(flat(side), points) for side in (self.lower, self.upper))
        return unravel(clip_rounding(self._decode(points), lower, upper), self.lower)


@functools.partial(jax.jit, static_argnums=0)
def _flat_start(kind: type[_Interval], lower: PyTree, upper: PyTree) -> tuple[Array, ...]:
    """The parameters of the first normal, from one compiled program and not a dozen."""
    low, high = object.__new__(kind)._box(flat(lower), flat(upper))
    return low / 2 + high / 2, truncated.flat_std(high - low), low, high


class Uniform(_Interval):
    """Real variables that start uniform on [lower, upper], and adapt as truncated normals.

    The bounds are numbers, arrays or pytrees; samples take their shape.
    """

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        super().__init__(lower, upper)

    def _bound_rules(self) -> Iterator[Rule]:
        yield from super()._bound_rules()
        for name in ("lower", "upper"):
            for bound in jax.tree.leaves(getattr(self, name)):
                # Beyond this no float is a standard deviation wide enough to start flat.
                most = float(jnp.finfo(working_dtype(bound)).max) / 256
                yield Rule(name, f"within ±{most:.1e}", lambda v, m=most: abs(v) <= m, (bound,))

    def _encode(self, values: Array) -> Array:
        return values

    def _decode(self, points: Array) -> Array:
        return points

    def _log_prob_inside(self, points: Array) -> Array:
        return self.normal.log_prob(points.T)


class LogUniform(_Interval):
    """Positive variables whose logarithms start uniform, for rates and scales.

    Example:
        >>> rates = jaxcem.LogUniform(1e-5, 1.0).sample(jax.random.key(0), 1000)
        >>> bool(1e-3 < jnp.median(rates) < 1e-2)
        True
    """

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        super().__init__(lower, upper)

    def _bound_rule(self, name: str, bound: Any) -> Rule:
        return checks.positive(name, bound)

    def _encode(self, values: Array) -> Array:
        return jnp.log(nonzero(values))

    def _decode(self, points: Array) -> Array:
        return jnp.exp(points)

    def _log_prob_inside(self, points: Array) -> Array:
        moving = (self.normal.lower < self.normal.upper)[:, None]
        return self.normal.log_prob(points.T) - jnp.where(moving, points, 0).sum(axis=0)


class Integer(_Interval):
    """Whole numbers from lower to upper, both included, that start equally likely.

    They are rounded truncated normals, so neighbours stay alike; use `Categorical` for choices
    with no order.

    Args:
        lower: The least values: a number, an array or a pytree.
        upper: The greatest values.
        floor: The chance that a settled variable still tries a neighbour. The default is
            0.5 / (number of variables), and at most 0.02.
    """

    floor: Number

    def __init__(self, lower: PyTree, upper: PyTree, floor: Number | None = None) -> None:
        super().__init__(lower, upper)
        self._set(floor=least_chance_to_differ(floor, self.normal.mean.size, self.normal.dtype))

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield checks.fraction("floor", self.floor, "[0, 1)")

    def _bound_rule(self, name: str, bound: Any) -> Rule:
        # Beyond this the float type cannot hold the half-way points between whole numbers.
        limit = 2.0 ** (30 if bound.dtype == jnp.float64 else 22)
        allowed = f"a whole number within ±{limit:.0f} (±2**30 with jax_enable_x64)"
        return Rule(name, allowed, lambda v: (v % 1 == 0) & (abs(v) <= limit), (bound,))

    def _box(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return lower - 0.5, upper + 0.5

    def _encode(self, values: Array) -> Array:
        return values

    def _decode(self, points: Array) -> Array:
        return jnp.round(points)

    def _log_prob_inside(self, points: Array) -> Array:
        normal = self.normal
        mean, std = normal.mean[:, None], nonzero(normal.std)[:, None]

        def log_mass(low: Array, high: Array) -> Array:
            ends = (truncated.standardize(end, mean, std) for end in (low, high))
            return truncated.log_mass(next(ends), next(ends), (high - low) / std)

        whole = log_mass(normal.lower[:, None], normal.upper[:, None])
        cells = log_mass(points - 0.5, points + 0.5) - whole
        return jnp.where(points == jnp.round(points), cells, -jnp.inf).sum(axis=0)

    def fit(self, samples: PyTree, weights: Array) -> Self:
        chart = self.normal.chart()
        mean, std = weighted_moments(self.to_chart(samples), weights, chart.mean, chart.scale)
        # Spread over their cells, evenly used values gain a variance of 1/12, and so fit as flat.
        evenness = 12 * std**2 / jnp.maximum((chart.upper - chart.lower) ** 2 - 1, 1)
        std = jnp.sqrt(std**2 + jnp.minimum(evenness, 1) / 12)
        return self.replace(normal=self.normal.fit_moments(mean, std))

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        normal = self.normal.blend(fit.normal, location, scale)
        return self.replace(normal=normal.replace(std=jnp.maximum(normal.std, self._least_std())))

    def spread(self) -> Array:
        excess = jnp.maximum(self.normal.spread() - 1.001 * self._least_std(), 0)
        return jnp.where(flat(self.lower) < flat(self.upper), excess, 0)

    def chart(self) -> Chart:
        chart = self.normal.chart()
        return chart.replace(floor=jnp.full_like(chart.mean, self._least_std()))

    def from_chart(self, points: Array, samples: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x.astype(jnp.int32), super().from_chart(points, samples))

    @property
    def is_standardizable(self) -> bool:
        return False

    @jax.jit
    def _least_std(self) -> Array:
        """The deviation that leaves a cell, from its middle, with the chance `floor`."""
        return -0.5 / jax.scipy.special.ndtri(jnp.maximum(self.floor, 1e-30) / 2)
