"""The problem round one candidate, as smooth functions of its continuous variables."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.derivatives import Derivatives, Function, both_ways, derivatives_of
from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.lanes import varying_like, when
from jaxcem._core.ravel import flat
from jaxcem._core.tracing import detached_unless
from jaxcem._families.base import Family
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._numerics.linalg import matmul
from jaxcem._objective.objective import Objective

# Under noise, the value is the mean over this many keys, taken some at a time.
_KEYS, _KEYS_AT_ONCE = 256, 32
_PARTS = ("value", "constraints", "equalities")


class Linearised(NamedTuple):
    residuals: Array
    # A row for each coordinate, of zeros if it cannot move.
    slopes: Array
    # The coordinates with a slope that is infinite or unknown. Their rows serve only to descend.
    lacks_slope: Array


class LocalProblem(Frozen):
    """Points are vectors in the chart of the start. Discrete variables stay as they are in `x`."""

    objective: Objective
    start: Family
    x: PyTree
    # Under noise, the source of the keys.
    key: Array | None = None
    # Of the value, the constraints and the equalities.
    derivatives: tuple[Derivatives, ...] = static(default=(Derivatives.BOTH,) * 3)

    def with_derivatives(self) -> Self:
        """Ready for derivatives of any kind, whichever the user's functions have."""

        def of(part: str) -> Derivatives:
            if (caller := getattr(self.objective, part)) is None:
                return Derivatives.BOTH
            if caller.program is None:
                return Derivatives.NONE
            return derivatives_of(_function(part), self, self.origin, caller.program[0].jaxpr)

        return self.replace(derivatives=tuple(map(of, _PARTS)))

    @property
    def origin(self) -> Array:
        return self.start.to_chart(self._alone)[:, 0]

    @property
    def bounds(self) -> tuple[Array, Array]:
        chart = self.start.chart()
        return chart.lower, chart.upper

    @property
    def unit(self) -> Array:
        """The start's width in each coordinate, and 0 where there is no moving smoothly."""
        chart = lax.stop_gradient(self.start).chart()
        return jnp.where(chart.floor > 0, 0, chart.std)

    def candidate(self, point: Array) -> PyTree:
        return jax.tree.map(lambda x: x[0], self.start.from_chart(point[:, None], self._alone))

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

    def linearised(self, point: Array) -> Linearised:
        """A fit's residuals and their slopes. One that JAX cannot give comes from differences."""

        def residuals(local: LocalProblem, point: Array) -> Array:
            return local.objective.residuals(local.candidate(point))

        def along(axis: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda point: smooth(self, point), (point,), (axis,))

        def mended(_: tuple[Array, Array]) -> tuple[Array, Array]:
            secants = _secants(self, functools.partial(residuals, self), point, values)
            is_kept, has_secant = jnp.isfinite(slopes), jnp.isfinite(secants)
            is_vertical = jnp.isinf(slopes) & (secants != 0)
            lacks_slope = (is_vertical | ~(is_kept | has_secant)).any(axis=1)
            return jnp.where(is_kept, slopes, jnp.where(has_secant, secants, 0)), lacks_slope

        smooth = both_ways(residuals, self.derivatives[0], _difference_steps)
        axes = varying_like(jnp.eye(len(point), dtype=point.dtype), point)
        values, slopes = jax.vmap(along, out_axes=(None, 0))(axes)
        slopes = jnp.where((self.unit > 0)[:, None], slopes.astype(point.dtype), 0)
        # A product finds a NaN sooner than a test of each entry does.
        total, totals = (matmul(a, jnp.ones(len(values), a.dtype)) for a in (values, slopes))
        # A point that has no value is of no use, whatever its slopes.
        is_spoilt = jnp.isfinite(total) & ~jnp.isfinite(totals.sum())
        return Linearised(values, *when(is_spoilt, mended, (slopes, jnp.zeros(len(point), bool))))

    def constraint_parts(self, point: Array) -> tuple[Array, Array, Array]:
        """The inequalities, the user's equalities, and the chart's own."""
        inequalities, equalities = (self._smooth(part, point) for part in _PARTS[1:])
        return inequalities, equalities, self.start._chart_equalities(point)

    def constraints(self, point: Array) -> Array:
        return jnp.concatenate(self.constraint_parts(point))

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

    def held(self, point: Array, active: Array) -> Array:
        """The active constraints. Idle ones are 0, and need have no derivative."""
        if not len(active):
            return point[:0]
        local, point = detached_unless(active.any(), (self, point))
        return jnp.where(active, local.constraints(point), 0)

    def lagrangian(self, point: Array, multipliers: Array, active: Array) -> Array:
        value = self(point)
        return value + matmul(multipliers, self.held(point, active)).astype(value.dtype)

    def slope(self, point: Array, multipliers: Array, active: Array) -> Array:
        """The gradient of the Lagrangian."""
        return jax.grad(self.lagrangian)(point, multipliers, active)

    def pressing(self, point: Array, gradient: Array) -> Array:
        """Which coordinates are being pushed at a bound."""
        lower, upper = self.bounds
        return ((gradient > 0) & (point <= lower)) | ((gradient < 0) & (point >= upper))

    @property
    def _alone(self) -> PyTree:
        return jax.tree.map(lambda x: x[None], self.x)

    def _smooth(self, part: str, point: Array) -> Array:
        if getattr(self.objective, part) is None:
            return point[:0]
        derivatives = self.derivatives[_PARTS.index(part)]
        return both_ways(_function(part), derivatives, _difference_steps)(self, point)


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


def _secants(
    local: LocalProblem, function: Callable[[Array], Array], point: Array, centre: Array
) -> Array:
    """A row for each coordinate: central differences, or one-sided ones at the domain's edge."""
    steps = jnp.diag(lax.stop_gradient(_difference_steps(local, point)))
    lower, upper = (side[None] for side in local.bounds)
    places = jnp.clip(point[None] + jnp.vstack([steps, -steps]), lower, upper)
    changes = (jax.vmap(function)(places) - centre[None]).astype(point.dtype)
    moves = (places - point[None]).sum(axis=1, keepdims=True)
    rise, run = (
        jnp.subtract(*jnp.split(jnp.where(jnp.isfinite(changes), part, 0), 2))
        for part in (changes, moves)
    )
    return rise / run


def _difference_steps(local: LocalProblem, point: Array | None = None) -> Array:
    """Scaled to the point, or to a tenth of the start's width if the point is small."""
    unit, point = local.unit, abs(local.origin if point is None else point)
    size = jnp.maximum(jnp.minimum(unit, point), jnp.minimum(unit, point.max() + unit / 10) / 10)
    eps = float(jnp.finfo(point.dtype).eps)
    return jnp.where(unit > 0, jnp.maximum(eps ** (1 / 3) * size, 64 * eps * point), 1)
