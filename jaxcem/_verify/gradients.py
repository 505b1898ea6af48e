"""Gradients at many points near an answer, from JAX where that is cheap, or finite differences."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import jaxprs
from jaxcem._core.backend import CPU
from jaxcem._core.chunking import map_in_chunks
from jaxcem._core.derivatives import can_trace
from jaxcem._core.frozen import PyTree
from jaxcem._core.ravel import copies
from jaxcem._families.base import chart_size, has_real_variables
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._objective.objective import Objective
from jaxcem._verify import newton

# Differentiating a large function could cost more than the search did. So the check does so only
# within these limits on its equations, its operations with loops unrolled, and a Hessian's memory.
_MOST_EQUATIONS, _MOST_OPERATIONS, _MOST_BYTES = 1000, 100_000, 2**31
# The most numbers that the points of finite differences hold at a time.
_MOST_NUMBERS = 2**18


class Gradients(NamedTuple):
    """Points and gradients are columns. Gradients are multiplied by each variable's `scale`."""

    local: LocalProblem
    scale: Array
    # The step of a finite difference in each variable, or `None` for JAX's gradient.
    spacing: Any = None
    is_active: Any = True
    # Subtracted from values that have more digits than a float, before they are differenced.
    origin: Any = None

    def of_values(self, points: Array) -> Array:
        def changes(candidates: PyTree) -> Array:
            found = self.local.objective.evaluate(candidates, is_active=self.is_active)
            if (precise := found.precise) is None:
                return found.values
            return precise.minus(self.origin, self.origin.exponent)

        return self._of(changes, points)[1]

    def of_violations(self, points: Array) -> tuple[Array, Array]:
        """The total violations, and their gradients."""

        def violations(candidates: PyTree) -> Array:
            found = self.local.objective.constraint_values(candidates, self.is_active)
            assert found is not None
            return jnp.where(found > 0, found, 0).sum(axis=1)

        return self._of(violations, points)

    def _of(self, function: Callable[[PyTree], Array], points: Array) -> tuple[Array, Array]:
        local, upper, count = self.local, self.local.bounds[1], len(points)

        def at(points: Array) -> Array:
            candidates = local.start.from_chart(points, copies(local.x, points.shape[1]))
            return function(candidates).astype(points.dtype)

        def by_differences(_: None, rows: Array) -> tuple[Array, Array]:
            """Forward differences, in one batch so that an executor can run them in parallel."""
            sizes = jnp.maximum(self.spacing[None], 2 * jnp.finfo(rows.dtype).eps * abs(rows))
            sizes = jnp.where(self.scale[None] > 0, sizes, 0)
            moved = jnp.where(rows + sizes <= upper[None], rows + sizes, rows - sizes)
            is_moved = jnp.eye(count + 1, count, -1, dtype=bool)[None]
            grid = jnp.where(is_moved, moved[:, None], rows[:, None])
            values = at(grid.reshape(-1, count).T).reshape(len(rows), count + 1)
            steps = jnp.where(sizes > 0, moved - rows, 1)
            return values[:, 0], (values[:, 1:] - values[:, :1]) / steps

        points = local.clipped(points)
        if self.spacing is None:
            values, pull_back = jax.vjp(at, points)
            (gradients,) = pull_back(jnp.ones_like(values))
        else:
            values, rows = map_in_chunks(by_differences, None, points.T, _MOST_NUMBERS // count**2)
            gradients = rows.T
        # It is safe to put 0 for a NaN, since only a lower value can refute an answer.
        is_known = jnp.isfinite(gradients) & (self.scale > 0)[:, None]
        return values, jnp.where(is_known, self.scale[:, None] * gradients, 0)


def has_movable_variables(local: LocalProblem) -> bool:
    """Whether the chart has a real variable, and no `improve` moves it again."""
    start = local.start
    return chart_size(start) > 0 and has_real_variables(start) and local.objective.improve is None


def is_cheap_to_differentiate(objective: Objective, variables: int) -> bool:
    """Whether derivatives would take little more time and memory than a step."""
    if objective.traits is not None:
        return objective.traits.is_cheap_to_differentiate
    if (operations := objective.operations) > _MOST_OPERATIONS:
        return False
    programs = [caller.program[0].jaxpr for caller in objective.callers if caller.program]
    kept = operations * max(jaxprs.largest_array(jaxpr, CPU) for jaxpr in programs)
    is_short = sum(map(jaxprs.equations, programs)) <= _MOST_EQUATIONS
    return is_short and kept * newton.directions(variables) <= _MOST_BYTES


def can_differentiate(local: LocalProblem) -> bool:
    """False if JAX has no gradient, or if one might take much more time or memory than a step."""
    objective = local.objective
    if objective.is_precise or not has_movable_variables(local):
        return False
    if not is_cheap_to_differentiate(objective, chart_size(local.start)):
        return False

    def gradients(local: LocalProblem) -> Any:
        by, points = Gradients(local, local.unit), local.origin[:, None]
        return by.of_values(points), objective.is_constrained and by.of_violations(points)

    return can_trace(gradients, local)
