"""A separable quadratic model, and its minimum within bounds and constraints."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.lanes import varying_like
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._numerics.operators import ScaledJacobian
from jaxcem._numerics.quadratic import Limits, solve_quadratic
from jaxcem._objective.local_problem import LocalProblem

# The longest step, as a multiple of the probes' distance.
_LONGEST_STEP = 8
# The step gets this many second-order corrections. It is then cut to the first feasible share.
_CORRECTIONS = 4
_SHARES = np.array([1, 0.9999, 0.99, 0.9, 0.7, 0.5, 0.25, 0.1, 0.03, 0])


class Parabolas(NamedTuple):
    """One for each axis, with the distance of its first probe as the unit of length."""

    slopes: Array
    curvatures: Array

    @classmethod
    def through(cls, rises: Array, reach: Array) -> Self:
        """The last axis of `rises` has the first probes', then those at `reach` times as far."""
        first, second = jnp.split(rises, 2, axis=-1)
        reach = jnp.broadcast_to(reach, first.shape)
        curvatures = 2 * (second / reach - first) / (reach - 1)
        return cls(first - curvatures / 2, curvatures)

    def rise(self, step: Array) -> Array:
        return jnp.where(step != 0, step * (self.slopes + self.curvatures * step / 2), 0).sum()


def least_step(
    local: LocalProblem,
    along: Array,
    reach: Array,
    model: Parabolas,
    constraints: Array | None,
    is_active: Any,
) -> Array:
    """A multiple of each row of `along`. `constraints` has a row for the centre and each probe."""
    point, (lower, upper), slopes = local.origin, local.bounds, model.slopes
    # An axis that several variables share is blocked only once all of them are.
    sides = jnp.stack([lower - point, upper - point])[:, None]
    rooms = jnp.where(along[None] != 0, sides / jnp.where(along != 0, along, 1)[None], 0)
    rooms = jnp.clip(rooms, -_LONGEST_STEP, _LONGEST_STEP)
    least, most = rooms.min(axis=(0, 2)), rooms.max(axis=(0, 2))
    # Where the curvature is unknown or negative, take the longest step downhill.
    curvatures = jnp.fmax(model.curvatures, nonzero(abs(slopes) / _LONGEST_STEP))
    if constraints is None:
        return jnp.clip(-slopes / curvatures, least, most)

    def constraints_at(steps: Array) -> Array:
        points = jnp.clip(point[None] + matmul(steps, along), lower[None], upper[None])
        objective = local.objective
        candidates = objective.improved(jax.vmap(local.candidate)(points), is_active)
        found = objective.constraint_values(candidates, is_active)
        assert found is not None
        return found.astype(point.dtype)

    constraints = constraints.astype(point.dtype)
    jacobian = Parabolas.through((constraints[1:] - constraints[:1]).T, reach).slopes
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    size = nonzero(curvatures.max())
    roots = jnp.sqrt(jnp.maximum(curvatures / size, 1e-4))
    rows = ScaledJacobian.of(lambda v: matmul(jacobian, v / roots), slopes, len(jacobian))
    gradient, bounds = slopes / size / roots, Limits(least * roots, most * roots)

    def corrected(_: int, last: tuple[Array, Array]) -> tuple[Array, Array]:
        limits = Limits(jnp.full_like(last[1], -jnp.inf), -last[1])
        step = solve_quadratic(lambda v: v, gradient, rows, limits, bounds).step / roots
        found = constraints_at(step[None])[0]
        return step, found + jnp.maximum(found, 0) / 10 - matmul(jacobian, step)

    first = varying_like((0 * slopes, constraints[0]), local)
    step, _ = lax.fori_loop(0, _CORRECTIONS, corrected, first)
    steps = _SHARES.astype(point.dtype)[:, None] * jnp.nan_to_num(step)[None]
    return steps[jnp.argmax((constraints_at(steps) <= 0).all(axis=1))]
