"""Variables on an interval that start flat: real, logarithmic and whole."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree, static
from jaxcem._core.ravel import column, flat, ravel, unravel, working_dtype
from jaxcem._families.base import Chart
from jaxcem._families.discrete import checked_floor
from jaxcem._families.normal import Normal
from jaxcem._families.parameters import broadcast, template, to_jax
from jaxcem._families.warped import Warped
from jaxcem._numerics import truncated
from jaxcem._numerics.linalg import clip_rounding, matmul, nonzero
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
        # The fields that follow from the bounds are still unset, and `jit` needs them all.
        self._set(**dict.fromkeys(self._fields.keys() - vars(self).keys()))
        self._set(normal=Normal(*self._flat_start()))

    @jax.jit
    def _flat_start(self) -> tuple[Array, ...]:
        """The parameters of the first normal, from one compiled program and not a dozen."""
        low, high = self._box(flat(self.lower), flat(self.upper))
        return low / 2 + high / 2, truncated.flat_std(high - low), low, high

    def rules(self) -> Iterator[checks.Rule]:
        yield from self._bound_rules()
        yield from self.normal.rules()

    def _bound_rules(self) -> Iterator[checks.Rule]:
        for pair in zip(jax.tree.leaves(self.lower), jax.tree.leaves(self.upper), strict=True):
            yield from map(self._bound_rule, ("lower", "upper"), pair)
            yield checks.Rule(
                "lower and upper", "in order, lower <= upper", lambda a, b: a <= b, pair
            )

    def _bound_rule(self, name: str, bound: Any) -> checks.Rule:
        return checks.finite(name, bound)

    def _box(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return self._encode(lower), self._encode(upper)

    def _encode(self, values: Array) -> Array:
        """From the user's variable to the normal's."""
        return values

    def _decode(self, points: Array) -> Array:
        """From the normal's variable to the user's."""
        return points

    def _log_prob_inside(self, points: Array) -> Array:
        """The log probability of raveled samples (d, n), given in the normal's variable."""
        return self.normal.log_prob(points.T)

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


class Uniform(_Interval):
    """Real variables that start uniform on [lower, upper], and adapt as truncated normals.

    The bounds are numbers, arrays or pytrees; samples take their shape.

    Examples:
        >>> samples = jaxcem.Uniform(2.0, 6.0).sample(jax.random.key(0), 10_000)
        >>> round(float(samples.mean()))
        4
    """

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        super().__init__(lower, upper)

    def _bound_rules(self) -> Iterator[checks.Rule]:
        yield from super()._bound_rules()
        for name in ("lower", "upper"):
            for bound in jax.tree.leaves(getattr(self, name)):
                # Beyond this no float is a standard deviation wide enough to start flat.
                most = float(jnp.finfo(working_dtype(bound)).max) / 256
                yield checks.Rule(
                    name, f"within ±{most:.1e}", lambda v, m=most: abs(v) <= m, (bound,)
                )


class LogUniform(_Interval):
    """Positive variables whose logarithms start uniform, for rates and scales.

    Examples:
        >>> rates = jaxcem.LogUniform(1e-5, 1.0).sample(jax.random.key(0), 1000)
        >>> bool(1e-3 < jnp.median(rates) < 1e-2)
        True
    """

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        super().__init__(lower, upper)

    def _bound_rule(self, name: str, bound: Any) -> checks.Rule:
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
        log: Search the logarithm, for sizes that span decades. Each doubling then starts about
            equally likely, and `lower` must be at least 1.

    Examples:
        >>> widths = jaxcem.Integer(1, 4096, log=True).sample(jax.random.key(0), 1000)
        >>> bool(30 < jnp.median(widths) < 70)
        True
    """

    floor: Number
    log: bool = static(default=False)
    _is_standardizable = False

    def __init__(
        self, lower: PyTree, upper: PyTree, floor: Number | None = None, log: bool = False
    ) -> None:
        checks.one_of("log", log, (False, True))
        self._set(log=log)
        super().__init__(lower, upper)
        self._set(floor=checked_floor(floor, self.normal.mean.size, self.normal.dtype))

    def rules(self) -> Iterator[checks.Rule]:
        yield from super().rules()
        yield checks.fraction("floor", self.floor, "[0, 1)")

    def _bound_rule(self, name: str, bound: Any) -> checks.Rule:
        # Beyond this the float type cannot hold the half-way points between whole numbers.
        most = 2 ** (30 if bound.dtype == jnp.float64 else 20 if self.log else 22)
        least = 1 if self.log else -most
        allowed = f"a whole number from {least} to {most} (to 2**30 with jax_enable_x64)"
        return checks.Rule(
            name, allowed, lambda v: (v % 1 == 0) & (v >= least) & (v <= most), (bound,)
        )

    def _box(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return self._encode(lower - 0.5), self._encode(upper + 0.5)

    def _encode(self, values: Array) -> Array:
        if not self.log:
            return values
        # In these units no cell is narrower than 1, and the narrowest lie where floats are dense.
        top = column(flat(self.upper), values)
        near_top = jnp.log1p(jnp.maximum((values - top) / top, -0.5))
        return top * jnp.where(2 * values > top, near_top, jnp.log(jnp.maximum(values, 0.25) / top))

    def _decode(self, points: Array) -> Array:
        if not self.log:
            return jnp.round(points)
        top = column(flat(self.upper), points)
        return jnp.round(top * jnp.exp(points / top))

    def _cell_widths(self, values: Array) -> Any:
        if not self.log:
            return 1.0
        return column(flat(self.upper), values) * jnp.log1p(1 / (jnp.maximum(values, 1) - 0.5))

    def log_prob(self, samples: PyTree) -> Array:
        is_whole = (ravel(samples, self.lower) % 1 == 0).all(axis=0)
        return jnp.where(is_whole, super().log_prob(samples), -jnp.inf)

    def _log_prob_inside(self, points: Array) -> Array:
        normal, values = self.normal, self._decode(points)
        mean, std = normal.mean[:, None], nonzero(normal.std)[:, None]

        def log_mass(low: Array, high: Array, width: Any) -> Array:
            ends = (truncated.standardize(end, mean, std) for end in (low, high))
            return truncated.log_mass(next(ends), next(ends), width / std)

        low, high = normal.lower[:, None], normal.upper[:, None]
        cells = log_mass(*self._box(values, values), self._cell_widths(values))
        return (cells - log_mass(low, high, high - low)).sum(axis=0)

    def fit(self, samples: PyTree, weights: Array) -> Self:
        chart, values = self.normal.chart(), ravel(samples, self.lower)
        low, high = self._box(values, values)
        mean, std = weighted_moments(low / 2 + high / 2, weights, chart.mean, chart.scale)
        # Values that are used evenly should fit as flat, so they gain their cells' own variance.
        square = matmul(self._cell_widths(values) ** 2, weights) if self.log else 1.0
        evenness = 12 * std**2 / jnp.maximum((chart.upper - chart.lower) ** 2 - square, 1)
        std = jnp.sqrt(std**2 + jnp.minimum(evenness, 1) * square / 12)
        return self.replace(normal=self.normal._fit_moments(mean, std))

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        blended = super().blend(fit, location, scale)
        std = jnp.maximum(blended.normal.std, blended._least_std())
        return self.replace(normal=blended.normal.replace(std=std))

    def spread(self) -> Array:
        excess = jnp.maximum(self.normal.spread() - 1.001 * self._least_std(), 0)
        return jnp.where(flat(self.lower) < flat(self.upper), excess, 0)

    def chart(self) -> Chart:
        chart = self.normal.chart()
        if self.log:
            # A lone cell is a little wider than 1, and would seem to have room to move.
            can_move = flat(self.lower) < flat(self.upper)
            chart = chart.replace(scale=jnp.where(can_move, chart.scale, 0))
        return chart.replace(floor=jnp.broadcast_to(self._least_std(), chart.mean.shape))

    def from_chart(self, points: Array, samples: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x.astype(jnp.int32), super().from_chart(points, samples))

    @property
    def _has_even_cells(self) -> bool:
        return not self.log

    @jax.jit
    def _least_std(self) -> Array:
        """The deviation at which a draw from the middle of a cell leaves it with chance `floor`."""
        width = self._cell_widths(ravel(self.mode(), self.lower))
        return -0.5 * width / jax.scipy.special.ndtri(jnp.maximum(self.floor, 1e-30) / 2)
