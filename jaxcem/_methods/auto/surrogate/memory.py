"""What the surrogate keeps: the latest evaluations, their model, and how well it has ranked."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.lanes import select, when
from jaxcem._core.ravel import copies, join, take
from jaxcem._families.base import Family, chart_size
from jaxcem._methods.auto.surrogate.frame import Frame
from jaxcem._methods.auto.surrogate.model import ConstraintModel, Model
from jaxcem._methods.auto.surrogate.trials import Trials
from jaxcem._methods.parts.evaluation import Evaluation, in_columns
from jaxcem._methods.parts.ordering import by_feasibility, total_violation
from jaxcem._numerics import streams
from jaxcem._numerics.kriging import Points
from jaxcem._numerics.matching import fingerprints
from jaxcem._numerics.selection import ranks, to_scores
from jaxcem._numerics.streams import Stream

T = TypeVar("T")

# A local model has twice as many points as a quadratic has coefficients, within these limits.
_FEWEST_KEPT, _MOST_KEPT = 48, 256
# The global stage has this many rounds, or half as many large ones, and at most so many points.
_ROUNDS, _LARGEST = 16, 512
# The latest candidates that were asked for are awaited: so many, or so many steps' worth.
_AWAITED, _AWAITED_STEPS = 64, 2
# Failures form a region if they neighbour each other this many deviations more than by chance.
_SIGNIFICANCE = 2.0
_NEIGHBOURS = 3


def local_size(family: Family, population: int) -> int:
    """The most points in a model of the neighbourhood that CMA searches."""
    wanted = (family.dimension + 1) * (family.dimension + 2)
    return max(min(max(wanted, _FEWEST_KEPT), _MOST_KEPT), population)


def global_length(at_once: int) -> int:
    """The evaluations of the global stage. Single steps do as well without one."""
    whole = _ROUNDS * at_once if at_once > 1 else 0
    return min(whole, max(_MOST_KEPT, whole // 2), _LARGEST)


class GlobalStage(Frozen):
    """For the first rounds, candidates come from the whole search space, and CMA waits."""

    is_on: Array
    # The key of the design, and how many of its points have been asked for.
    key_words: Array
    designed: Array
    # In evaluations.
    length: int = static(default=0)
    # What `is_on` is throughout a program, if that is known. Only that stage is then compiled.
    throughout: bool | None = static(default=False)

    @classmethod
    def start(cls, at_once: int, key_words: Array) -> Self:
        length = global_length(at_once)
        stage = cls(jnp.asarray(length > 0), key_words, jnp.zeros((), jnp.int32), length)
        return stage.known_to_be(None)

    def known_to_be(self, is_on: bool | None) -> Self:
        return self.replace(throughout=is_on if self.length else False)

    def either(self, if_on: Callable[[T], T], if_off: Callable[[T], T], value: T) -> T:
        if self.throughout is not None:
            return if_on(value) if self.throughout else if_off(value)
        return when(self.is_on, if_on, when(~self.is_on, if_off, value))


class Awaited(Frozen):
    """For ask and tell: the latest candidates asked for, and which have not been told."""

    candidates: PyTree
    is_open: Array

    @classmethod
    def none(cls, x: PyTree, step: int) -> Self:
        size = max(_AWAITED, min(_AWAITED_STEPS * step, _LARGEST))
        return cls(copies(x, size), jnp.zeros(size, bool))

    def adding(self, asked: PyTree) -> Self:
        new = type(self)(asked, jnp.ones(len(jax.tree.leaves(asked)[0]), bool))
        return jax.tree.map(lambda leaf: leaf[: len(self.is_open)], join(new, self))

    def without(self, told: PyTree) -> Self:
        is_told = (fingerprints(self.candidates)[:, None] == fingerprints(told)[None]).any(axis=1)
        return self.replace(is_open=self.is_open & ~is_told)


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
    stage: GlobalStage
    # The first evaluations, as many as the archive holds.
    trials: Trials
    awaited: Awaited | None = None

    @classmethod
    def start(cls, family: Family, at_once: int, population: int, key: Array, dtype: Any) -> Self:
        stage = GlobalStage.start(at_once, streams.to_words(streams.subkey(key, Stream.DESIGN)))
        size = max(stage.length, local_size(family, population))
        candidates, zero = copies(family.mode(), size), jnp.zeros((), jnp.int32)
        centre, values = jnp.zeros(chart_size(family), dtype), jnp.zeros(size, dtype)
        frame = Frame(centre, jnp.diag(centre), jnp.diag(centre))
        shapes = jax.eval_shape(frame.points, family, candidates)
        model = Model.blank(jax.tree.map(lambda x: jnp.ones(x.shape, x.dtype), shapes))
        later = zero > 0, stage, Trials(candidates, values, zero)
        archive = candidates, values, jnp.zeros((size, 0), dtype), zero
        return cls(*archive, frame, model, zero, jnp.ones((), dtype), *later)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Up to 0.3.0 there was only the local stage."""
        if "stage" not in fields:
            zero: Any = np.zeros_like(fields["count"])
            words: Any = np.zeros((*zero.shape, 2), np.uint32)
            stage = GlobalStage(zero > 0, words, zero)
            trials = Trials(fields["candidates"], fields["values"], fields["count"])
            fields = fields | {"stage": stage, "trials": trials}
        super().__setstate__(fields)

    @property
    def is_known(self) -> Array:
        return jnp.arange(len(self.values), dtype=jnp.int32) < self.count

    @property
    def standings(self) -> Array:
        """A sort key for the archive, by fitted values, which luck biases less than true ones."""
        fitted = jnp.where(jnp.isfinite(self.values), self.model.process.fitted, jnp.inf)
        return jnp.where(self.is_known, order_of(fitted, self.constraints), jnp.inf)

    def asked(self, candidates: PyTree) -> Self:
        """Another ask before the next tell would find the same minimiser."""
        designed = self.stage.designed + len(jax.tree.leaves(candidates)[0])
        return self.replace(
            wants_minimiser=jnp.zeros_like(self.wants_minimiser),
            stage=self.stage.replace(designed=designed),
            awaited=self.awaited and self.awaited.adding(candidates),
        )

    def with_columns(self, columns: int) -> Self:
        """With room for so many constraints."""
        free = ConstraintModel.unconstrained(columns, self.model.known)
        constraints = in_columns(self.constraints, columns)
        return self.replace(constraints=constraints, model=self.model.replace(constraints=free))

    def adding(self, told: Evaluation, added: Number, most_local: int) -> Self:
        """With the oldest rows replaced by the first `added` of these."""
        rows, trials = jnp.arange(len(self.values), dtype=jnp.int32), self.trials
        places = jnp.where(rows < added, rows, rows - added + len(told.values))
        old = self.candidates, self.values, self.constraints
        new = told.candidates, told.values, self.constraints_of(told)
        candidates, values, constraints = take(join(new, old), places)
        longer = take(join(new[:2], (trials.candidates, trials.values)), places)
        fits, count = trials.count + added <= len(rows), self.count + added
        is_global = self.stage.is_on & (count <= self.stage.length)
        return self.replace(
            candidates=candidates,
            values=values,
            constraints=constraints,
            count=jnp.where(is_global, count, jnp.minimum(count, most_local)),
            pending=self.pending + added,
            stage=self.stage.replace(is_on=is_global),
            trials=select(fits, Trials(longer[0], longer[1], trials.count + added), trials),
            awaited=self.awaited and self.awaited.without(told.candidates),
        )

    def refitted(self, family: Family, frame: Frame, is_constrained: bool, steps: int) -> Self:
        points = frame.points(family, self.candidates)
        has_failed = self.is_known & (order_of(self.values, self.constraints) == jnp.inf)
        is_modelled = self.is_known & ~scattered_failures(points, self.is_known, has_failed)
        limits = self.constraints if is_constrained else None
        model = self.model.refitted(points, is_modelled, self.values, limits, steps)
        return self.replace(frame=frame, model=model)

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
    distances = points.distances(points)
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
