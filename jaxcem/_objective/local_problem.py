"""The problem near one candidate, as smooth functions of its continuous variables.

Local methods, checks and implicit derivatives all work on this. A *point* is a vector in the chart
of the start. A step or a gradient is *scaled* if its unit in each coordinate is the start's width,
so that the user's own units do not matter.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.derivatives import Derivatives, Function, both_ways, derivatives_of
from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import column, copies, flat
from jaxcem._core.tracing import detached_unless
from jaxcem._families.base import CELL_FLOORS, Family
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._numerics.operators import ScaledJacobian
from jaxcem._objective.objective import Objective

# Under noise, the value is the mean over this many keys, taken some at a time.
_KEYS, _KEYS_AT_ONCE = 256, 32
_PARTS = ("value", "constraints", "equalities")


class LocalProblem(Frozen):
    """Discrete variables stay as they are in `x`."""

    objective: Objective
    start: Family
    x: PyTree
    # Under noise, the source of the keys.
    key: Array | None = None
    # Of the value, the constraints and the equalities.
    derivatives: tuple[Derivatives, ...] = static(default=(Derivatives.BOTH,) * 3)
    known_unit: Array | None = None

    def detached(self) -> Self:
        """With no derivatives in its arrays. Its `unit`, which may be costly, is computed once."""
        return lax.stop_gradient(self).replace(known_unit=self.unit)

    def with_derivatives(self) -> Self:
        """With a record of which derivatives JAX has, so that the rest can be made from them."""

        def of(part: str) -> Derivatives:
            if (caller := getattr(self.objective, part)) is None:
                return Derivatives.BOTH
            if caller.program is None:
                return Derivatives.NONE
            return derivatives_of(_function(part), self, self.origin, caller.program[0].jaxpr)

        return self.replace(derivatives=tuple(map(of, _PARTS)))

    @property
    def origin(self) -> Array:
        """The point of x."""
        return self.point_of(self.x)

    def point_of(self, x: PyTree) -> Array:
        return self.start.to_chart(copies(x, 1))[:, 0]

    def candidate(self, point: Array) -> PyTree:
        alone = self.start.from_chart(point[:, None], copies(self.x, 1))
        return jax.tree.map(lambda leaf: leaf[0], alone)

    @property
    def bounds(self) -> tuple[Array, Array]:
        chart = self.start.chart()
        return chart.lower, chart.upper

    def clipped(self, points: Array) -> Array:
        """A point, or columns of them, moved into the bounds."""
        return jnp.clip(points, *(column(side, points) for side in self.bounds))

    @property
    def unit(self) -> Array:
        """The start's width in each coordinate, and 0 for one that is rounded or fixed."""
        if self.known_unit is not None:
            return self.known_unit
        chart = lax.stop_gradient(self.start).chart()
        return jnp.where(chart.floor > 0, 0, chart.std)

    @property
    def per_unit(self) -> Array:
        return jnp.where((unit := self.unit) > 0, 1 / nonzero(unit), 0)

    @property
    def cells(self) -> Array:
        """For each coordinate, a step from x that reaches the next integer; 0 if it is real."""
        start = self.start
        if not start._has_even_cells:
            start = start.with_chart(self.origin, start.chart().scale)
        return CELL_FLOORS * start.chart().floor

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.start.dtype).eps)

    @property
    def is_all_real(self) -> bool:
        return all(jax.tree.leaves(self.start._continuous()))

    def distance_to(self, point: Array) -> Array:
        """The most that any variable differs from x, in its own units."""
        there, here = (flat(self.candidate(place)) for place in (point, self.origin))
        return abs(there - here).max(initial=0).astype(point.dtype)

    def in_candidate(self, marked: Array) -> Array:
        """A mask over the chart, as one over a candidate's flattened leaves."""
        point, (lower, upper) = self.origin, self.bounds
        other = jnp.where(upper - point > point - lower, upper, lower)
        other = jnp.where(jnp.isfinite(other), other, point + abs(point) + self.unit)
        return flat(self.candidate(point)) != flat(self.candidate(jnp.where(marked, other, point)))

    def __call__(self, point: Array) -> Array:
        return self._smooth("value", point)

    def evaluation(self, point: Array, value: Array, is_active: Any = True) -> Evaluation:
        """Of one point, whose value is known."""
        objective, x = self.objective, self.candidate(point)
        aux = objective.value_and_aux(x)[1] if objective.has_aux else None
        alone, aux = jax.tree.map(lambda leaf: leaf[None], (x, aux))
        constraints = objective.constraint_values(alone, is_active)
        return Evaluation(alone, value[None], None, constraints, aux)

    def constraint_parts(self, point: Array) -> tuple[Array, Array, Array]:
        """The inequalities, the user's equalities, and the chart's own."""
        inequalities, equalities = (self._smooth(part, point) for part in _PARTS[1:])
        return inequalities, equalities, self.start._chart_equalities(point)

    def constraints(self, point: Array) -> Array:
        return jnp.concatenate(self.constraint_parts(point))

    def linearised_constraints(self, point: Array, scale: Array) -> tuple[Array, ScaledJacobian]:
        """Their values, and their Jacobian for steps in units of `scale`."""
        values, change = jax.linearize(self.constraints, point)
        like = varying_like(scale, point)
        return values, ScaledJacobian.of(lambda v: change(scale * v), like, len(values))

    @property
    def counts(self) -> tuple[int, ...]:
        """Of the three kinds of constraint."""
        return tuple(map(len, jax.eval_shape(LocalProblem.constraint_parts, self, self.origin)))

    @property
    def are_equalities(self) -> Array:
        counts = self.counts
        return jnp.arange(sum(counts)) >= counts[0]

    @property
    def bands(self) -> Array:
        """How far from 0 each constraint may be, if it is an equality of the user's; else 0."""
        (before, count, after), dtype = self.counts, self.origin.dtype
        tolerance = 0 if self.objective.tolerance is None else self.objective.tolerance
        return jnp.pad(jnp.broadcast_to(tolerance, count).astype(dtype), (before, after))

    def active_values(self, point: Array, active: Array) -> Array:
        """Of the constraints. An inactive one is 0, and need have no derivative."""
        if not len(active):
            return point[:0]
        local, point = detached_unless(active.any(), (self, point))
        return jnp.where(active, local.constraints(point), 0)

    def lagrangian(self, point: Array, multipliers: Array, active: Array) -> Array:
        value = self(point)
        return value + matmul(multipliers, self.active_values(point, active)).astype(value.dtype)

    def difference_steps(self, point: Array | None = None) -> Array:
        """For central differences. They follow the point's size, or if it is small the start's."""
        unit, point = self.unit, abs(self.origin if point is None else point)
        least = jnp.minimum(unit, point.max() + unit / 10) / 10
        steps = self.eps ** (1 / 3) * jnp.maximum(jnp.minimum(unit, point), least)
        return jnp.where(unit > 0, jnp.maximum(steps, 64 * self.eps * point), 1)

    def _smooth(self, part: str, point: Array) -> Array:
        if getattr(self.objective, part) is None:
            return point[:0]
        derivatives = self.derivatives[_PARTS.index(part)]
        return both_ways(_function(part), derivatives, LocalProblem.difference_steps)(self, point)


def _function(part: str) -> Function:
    def function(local: LocalProblem, point: Array) -> Array:
        objective, x = local.objective, local.candidate(point)
        if part != "value":
            return getattr(objective, part).one(x).astype(point.dtype)
        if (key := local.key) is None:
            return objective(x)

        def observed(index: Array) -> Array:
            return objective.observe(x, key, index, True)[0]

        return lax.map(observed, jnp.arange(_KEYS), batch_size=_KEYS_AT_ONCE).mean()

    return function
