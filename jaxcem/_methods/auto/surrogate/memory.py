"""What the surrogate keeps: the latest evaluations, their model, and how well it has ranked."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.ravel import copies, join, take
from jaxcem._families.base import Family, chart_size
from jaxcem._methods.auto.surrogate.model import ConstraintModel, Model
from jaxcem._methods.parts.evaluation import Evaluation, in_columns
from jaxcem._methods.parts.ordering import by_feasibility, total_violation
from jaxcem._numerics import linalg
from jaxcem._numerics.kriging import Points
from jaxcem._numerics.selection import ranks, to_scores

# The archive holds twice as many points as a quadratic has coefficients, within these limits.
_FEWEST_KEPT, _MOST_KEPT = 48, 256
# Coordinates are cut off here, so that a kernel's fourth powers stay in range.
_FARTHEST = 1e4
# Failures form a region if they neighbour each other this many deviations more than by chance.
_SIGNIFICANCE = 2.0
_NEIGHBOURS = 3


class Frame(Frozen):
    """The model's coordinates: the chart, whitened so that a sample's length is about 1."""

    centre: Array
    factor: Array
    inverse: Array

    @classmethod
    def of(cls, centre: Array, scale: Array) -> Self:
        factor = linalg.factor_of(scale) * math.sqrt(len(centre))
        identity = jnp.eye(len(centre), dtype=centre.dtype)
        return cls(centre, factor, linalg.whiten(factor, identity) if len(centre) else identity)

    def points(self, family: Family, candidates: PyTree) -> Points:
        charted = family._nearest_equivalent(family.to_chart(candidates), self.centre[:, None])
        coordinates = linalg.matmul(self.inverse, charted - self.centre[:, None])
        coordinates = jnp.clip(jnp.nan_to_num(coordinates), -_FARTHEST, _FARTHEST)
        return Points(coordinates, family._labels(candidates).astype(coordinates.dtype))

    def in_chart(self, coordinates: Array) -> Array:
        return self.centre[:, None] + linalg.matmul(self.factor, coordinates)


class Surrogate(Frozen):
    # The archive, newest first. Values are scores that take no account of the constraints.
    candidates: PyTree
    values: Array
    constraints: Array
    count: Array
    frame: Frame
    model: Model
    # How many of the newest belong to the population that CMA will learn from next.
    pending: Array
    # A running mean of how far the model has misplaced a candidate in a population, from 0 to 1.
    error: Array
    # Whether the next ask should include the model's minimiser.
    wants_minimiser: Array

    @classmethod
    def start(cls, family: Family, population: int, dtype: Any) -> Self:
        wanted = min(max((family.dimension + 1) * (family.dimension + 2), _FEWEST_KEPT), _MOST_KEPT)
        size, zero = max(wanted, population), jnp.zeros((), jnp.int32)
        candidates = copies(family.mode(), size)
        centre, values = jnp.zeros(chart_size(family), dtype), jnp.zeros(size, dtype)
        frame = Frame(centre, jnp.diag(centre), jnp.diag(centre))
        free = ConstraintModel.unconstrained(0, size, dtype)
        shapes = jax.eval_shape(
            Model.of, frame.points(family, candidates), values > 0, values, free
        )
        # With no weights, any kernel and warp predict the same value everywhere.
        model = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), shapes)
        blank = model.values.regression.replace(weights=values[None])
        model = model.replace(values=model.values.replace(regression=blank, amplitude=values[0]))
        constraints, error = jnp.zeros((size, 0), dtype), jnp.ones((), dtype)
        return cls(candidates, values, constraints, zero, frame, model, zero, error, zero > 0)

    @property
    def is_known(self) -> Array:
        return jnp.arange(len(self.values), dtype=jnp.int32) < self.count

    def asked(self) -> Self:
        """Another ask before the next tell would find the same minimiser."""
        return self.replace(wants_minimiser=jnp.zeros_like(self.wants_minimiser))

    def with_columns(self, columns: int) -> Self:
        """With room for so many constraints."""
        free = ConstraintModel.unconstrained(columns, len(self.values), self.values.dtype)
        constraints = in_columns(self.constraints, columns)
        return self.replace(constraints=constraints, model=self.model.replace(constraints=free))

    def adding(self, told: Evaluation, family: Family, frame: Frame) -> Self:
        """With the oldest rows replaced by these, and a new model."""
        size, added = len(self.values), len(told.values)
        old = self.candidates, self.values, self.constraints
        new = told.candidates, told.values, self.constraints_of(told)
        candidates, values, constraints = take(join(new, old), jnp.arange(size))
        grown = self.replace(
            candidates=candidates,
            values=values,
            constraints=constraints,
            count=jnp.minimum(self.count + added, size),
            pending=self.pending + added,
            frame=frame,
        )
        limits = self.model.constraints if told.constraints is None else constraints
        points = frame.points(family, candidates)
        has_failed = grown.is_known & (order_of(values, constraints) == jnp.inf)
        is_modelled = grown.is_known & ~scattered_failures(points, grown.is_known, has_failed)
        return grown.replace(model=Model.of(points, is_modelled, values, limits))

    def constraints_of(self, told: Evaluation) -> Array:
        """The told constraint values, in as many columns as the archive has."""
        none = jnp.zeros((len(told.values), 0), self.values.dtype)
        given = none if told.constraints is None else told.constraints
        return in_columns(given, self.constraints.shape[1])


def order_of(values: Array, constraints: Array) -> Array:
    """One sort key a row: feasible rows by value, then the others by violation, then +inf."""
    values, violations = to_scores(values), to_scores(total_violation(constraints))
    if not constraints.shape[1]:
        return values
    by_value, by_violation = (
        jnp.where(key < jnp.inf, ranks(key)[0].astype(values.dtype), jnp.inf)
        for key in (values, violations)
    )
    return by_feasibility(violations, by_value, len(values) + by_violation)


def scattered_failures(points: Points, is_known: Array, has_failed: Array) -> Array:
    """All the failures if they are scattered among the other points, or else none.

    The model must steer away from a region in which the objective always fails. But it would take
    a random failure, such as a machine that crashed, for a spike in the function.
    """
    distances = points.compared(points)[1]
    is_other = is_known[None] & ~jnp.eye(len(is_known), dtype=bool)
    is_near = has_failed[:, None] & is_other & _nearest(jnp.where(is_other, distances, jnp.inf))
    pairs, failed_pairs, failures, known = (
        mask.sum(dtype=distances.dtype)
        for mask in (is_near, is_near & has_failed[None], has_failed, is_known)
    )
    chance = (failures - 1) / jnp.maximum(known - 1, 1)
    # Most neighbours are mutual, which doubles the variance.
    deviation = jnp.sqrt(2 * pairs * chance * (1 - chance))
    is_scattered = failed_pairs <= pairs * chance + _SIGNIFICANCE * deviation
    return has_failed & is_scattered & (2 * failures < known)


def _nearest(distances: Array) -> Array:
    """Each row's least few, and their ties. `top_k` and `kth_smallest` are slower for so few."""
    reach = distances.min(axis=1, keepdims=True)
    for _ in range(_NEIGHBOURS - 1):
        is_within = distances <= reach
        further = jnp.where(is_within, jnp.inf, distances).min(axis=1, keepdims=True)
        reach = jnp.where(is_within.sum(axis=1, keepdims=True) < _NEIGHBOURS, further, reach)
    return distances <= reach
