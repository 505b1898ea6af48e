"""The protocol that every family follows."""

import abc
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, Number, PyTree, flatten, is_ours
from jaxcem._core.ravel import flat, is_float, ravel, size_of, take, working_dtype
from jaxcem._numerics.interpolation import TimeShift, between, shift_rows
from jaxcem._numerics.linalg import nonzero, std_of

# The width of an integer's cell in the chart is about this many floors, and rarely twice that.
CELL_FLOORS = 5


class Chart(Frozen):
    """A family's ordered variables, seen as a Gaussian cloud in a box.

    Attributes:
        mean: The centre, of shape (d,).
        scale: Standard deviations (d,), or a lower Cholesky factor (d, d).
        lower: The box's lower corner, which may be infinite.
        upper: The box's upper corner.
        floor: The least useful standard deviation: above 0 just where the variable is rounded.

    Examples:
        >>> chart = jaxcem.Normal([1.0, 2.0], 0.5, lower=0.0).chart()
        >>> chart.mean.tolist(), chart.std.tolist(), chart.lower.tolist()
        ([1.0, 2.0], [0.5, 0.5], [0.0, 0.0])
    """

    mean: Array
    scale: Array
    lower: Array
    upper: Array
    floor: Array

    @property
    def std(self) -> Array:
        return std_of(self.scale)


class Family(Frozen, abc.ABC):
    """A parametric distribution over candidates.

    A subclass declares its parameters as annotated fields and becomes a frozen pytree dataclass.
    It must define `sample`, `log_prob`, `fit`, `spread` and `mode`; the rest has defaults.

    Examples:
        >>> family = jaxcem.Normal(0.0, 1.0)
        >>> fit = family.fit(jnp.array([1.0, 3.0]), weights=jnp.array([0.5, 0.5]))
        >>> float(fit.mode()), float(family.blend(fit, 0.25).mode())
        (2.0, 0.5)
    """

    @abc.abstractmethod
    def sample(self, key: Array, n: int) -> PyTree:
        """Draw n candidates, stacked along a leading axis."""

    @abc.abstractmethod
    def log_prob(self, samples: PyTree) -> Array:
        """The log density or mass of each sample: shape (n,), and -inf outside the support."""

    @abc.abstractmethod
    def fit(self, samples: PyTree, weights: Array) -> Self:
        """The member of the family that maximises Σ weights · log_prob. Weights sum to 1."""

    @abc.abstractmethod
    def spread(self) -> Array:
        """A vector of non-negative widths, which all reach 0 as the distribution collapses."""

    @abc.abstractmethod
    def mode(self) -> PyTree:
        """The most likely candidate, or one close to it."""

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        """Move toward a fit. `location` and `scale` weigh the fit's parameters of either kind."""
        return jax.tree.map(lambda old, new: mix(old, new, location), self, fit)

    def widened(self, previous: Self, share: Number) -> Self:
        """This fit, its spread measured from `share` of the way back to the previous location."""
        return self

    def chart(self) -> Chart:
        """The variables that have an order, for methods that adapt a Gaussian or use gradients."""
        nothing = jnp.zeros(0, self.dtype)
        return Chart(nothing, nothing, nothing, nothing, nothing)

    def to_chart(self, samples: PyTree) -> Array:
        """The chart coordinates of n samples, shape (d, n)."""
        return jnp.zeros((0, len(jax.tree.leaves(samples)[0])), self.dtype)

    def from_chart(self, points: Array, samples: PyTree) -> PyTree:
        """The samples, with their chart coordinates replaced by `points`."""
        return samples

    def with_chart(self, mean: Array, scale: Array) -> Self:
        """The family's nearest member to a Gaussian in the chart."""
        return self

    def shifted(self, start: Self) -> Self:
        """`start`, moved to this distribution's location one step later along the leading axis."""
        return self._shifted_by(start, functools.partial(shift_rows, steps=1))

    def from_standard(self, z: Array) -> PyTree:
        """Samples as a function of standard normals (dimension, n), for rare events."""
        raise NotImplementedError

    def to_standard(self, samples: PyTree) -> Array:
        """The inverse of `from_standard`."""
        raise NotImplementedError

    @property
    def _is_standardizable(self) -> bool:
        return type(self).from_standard is not Family.from_standard

    def fit_components(self, samples: PyTree, weights: Array, count: Array) -> Self:
        """A fit that uses only `count` of a mixture's components."""
        return self.fit(samples, weights)

    @property
    def components(self) -> int:
        """How many components a mixture has, for `XVCE` to choose among."""
        return 1

    @property
    def dtype(self) -> Any:
        """The float type of weights and densities."""
        return working_dtype(self)

    @property
    def dimension(self) -> int:
        """The number of scalars in one candidate."""
        return size_of(jax.eval_shape(type(self).mode, self))

    def _shifted_by(self, start: Self, later: TimeShift) -> Self:
        chart = start.chart()
        if chart.mean.size != start.dimension:
            raise TypeError(f"{type(self).__name__} does not define how to shift it in time")

        def shifted(plan: Array, end: Array) -> Array:
            # Whole numbers have a place in the chart between one and the next.
            return later(plan if is_float(plan) else plan.astype(self.dtype), end)[None]

        plan = jax.tree.map(shifted, self.mode(), start.mode())
        return start._moved_to(start.to_chart(plan)[:, 0])

    def _members(self, key: Array, n: int, chosen: Array | None = None) -> PyTree:
        """`sample(key, n)`, or the `chosen` ones among those."""
        samples = self.sample(key, n)
        return samples if chosen is None else take(samples, chosen)

    def _balanced(self, key: Array, n: int) -> PyTree:
        """`sample`, with each choice made about as often as its chance says."""
        return self.sample(key, n)

    def _deviations(self) -> Array:
        """Of the chart's variables, before any bounds have cut them."""
        return self.chart().std

    def _with_deviations(self, deviations: Array) -> Self:
        chart = self.chart()
        ratios = deviations / nonzero(chart.std)
        scale = deviations if chart.scale.ndim == 1 else ratios[:, None] * chart.scale
        return self.with_chart(chart.mean, scale)

    def _no_narrower_than(self, least: Array) -> Self:
        return self._with_deviations(jnp.maximum(self._deviations(), least))

    def _moved_to(self, mean: Array) -> Self:
        """Centred on a point of the chart, with the very same deviations."""
        return self.with_chart(mean, self.chart().scale)._with_deviations(self._deviations())

    def _without_bounds(self) -> Self:
        """For a method that clips. Bounds stay where they are all that gives a start its width."""
        return self

    def _with_bounds_of(self, bounded: Self) -> Self:
        return self

    def _clipped(self, samples: PyTree) -> PyTree:
        """Samples of `_without_bounds`, brought within the bounds."""
        return samples

    def _chart_equalities(self, point: Array) -> Array:
        """Equality constraints that the chart coordinates of every sample meet."""
        return point[:0]

    def _nearest_equivalent(self, points: Array, near: Array) -> Array:
        """Among the points (d, n) that give the same samples as these, those closest to `near`."""
        return points

    def _labels(self, samples: PyTree) -> Array:
        """The variables outside the chart, of shape (count, n)."""
        rows = ravel(samples, jax.eval_shape(type(self).mode, self))
        return rows[:0] if chart_size(self) >= self.dimension else rows

    @property
    def _change_count(self) -> int:
        """The number of ways to change one unordered variable, or 0 if they cannot be listed."""
        return 0

    def _changed(self, samples: PyTree, ways: Array) -> PyTree:
        """Each sample with the change of this number, if there is one. It may leave the support."""
        return samples

    def _continuous(self) -> PyTree:
        """For each leaf of a sample, whether it is a continuous variable."""
        return jax.tree.map(is_float, jax.eval_shape(type(self).mode, self))

    @property
    def _has_bounds(self) -> bool:
        """Whether the chart was given bounds, which may still be infinite."""
        return False

    @property
    def _has_even_cells(self) -> bool:
        """Whether the chart's floor is the same wherever the distribution is."""
        return True

    def _magnitudes(self) -> Array:
        """For each entry of the spread, the size of the number that it is the spread of."""
        spread = self.spread()
        centre = self.chart().mean if chart_size(self) == spread.size else flat(self.mode())
        sizes = abs(centre).astype(spread.dtype)
        return sizes.reshape(spread.shape) if sizes.size == spread.size else 0 * spread

    def _lacks(self, method: str) -> list[str]:
        """The names of this family, or of its parts, if they leave a method at its default."""
        is_default = getattr(type(self), method) is getattr(Family, method)
        return [type(self).__name__] if is_default and not is_ours(self) else []


def as_candidates(
    name: str, tree: PyTree, model: PyTree, batch: tuple[int, ...], xp: Any = jnp
) -> PyTree:
    """`tree` with the structure and dtypes of the sample `model`, or an error."""
    models, structure = flatten(model)
    try:
        leaves = [xp.asarray(leaf) for leaf in structure.flatten_up_to(tree)]
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} must have the structure {structure}, got {jax.tree.structure(tree)}"
        ) from error
    for leaf, like in zip(leaves, models, strict=True):
        if leaf.shape != batch + like.shape:
            raise ValueError(f"{name} must have the shape {batch + like.shape}, got {leaf.shape}")
    return structure.unflatten(x.astype(like.dtype) for x, like in zip(leaves, models, strict=True))


def has_real_variables(family: Family) -> bool:
    return any(jax.tree.leaves(family._continuous()))


def chart_size(family: Family) -> int:
    return jax.eval_shape(type(family).chart, family).mean.size


@jax.jit
def mix(old: Array, new: Array, weight: Number) -> Array:
    """(1 - weight) · old + weight · new, exact at weights 0 and 1 and where the two agree."""
    weight = jnp.asarray(weight).astype(old.dtype)
    return jnp.where(jnp.isfinite(old), between(old, new, weight), new)
