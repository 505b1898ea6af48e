"""The Jacobian of a fit's residuals, and its QR factors in a form that no unit affects.

It is held transposed, with a row for each variable.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.derivatives import both_ways
from jaxcem._core.lanes import varying_like, when
from jaxcem._numerics.linalg import Factored, gram_schmidt, matmul, row_norms
from jaxcem._objective.local_problem import LocalProblem

# A column that lies within this many ulps of the others' span depends on them.
_DEPENDENT = 32


class Linearised(NamedTuple):
    residuals: Array
    # The row of a variable that cannot move is 0.
    jacobian: Array
    # The variables whose derivative is infinite or unknown. Their rows serve only to descend.
    lacks_derivative: Array


def linearised(local: LocalProblem, point: Array) -> Linearised:
    """Finite differences stand in for any of JAX's derivatives that is not finite."""

    def along(axis: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda point: smooth(local, point), (point,), (axis,))

    def mended(_: tuple[Array, Array]) -> tuple[Array, Array]:
        secants = _secants(local, point, values)
        is_kept, has_secant = jnp.isfinite(rows), jnp.isfinite(secants)
        is_vertical = jnp.isinf(rows) & (secants != 0)
        lacks_derivative = (is_vertical | ~(is_kept | has_secant)).any(axis=1)
        return jnp.where(is_kept, rows, jnp.where(has_secant, secants, 0)), lacks_derivative

    smooth = both_ways(_residuals, local.derivatives[0], LocalProblem.difference_steps)
    axes = varying_like(jnp.eye(len(point), dtype=point.dtype), point)
    values, rows = jax.vmap(along, out_axes=(None, 0))(axes)
    rows = jnp.where((local.unit > 0)[:, None], rows.astype(point.dtype), 0)
    # A product finds a NaN faster than a test of each entry does.
    total, totals = (matmul(a, jnp.ones(len(values), a.dtype)) for a in (values, rows))
    # A point with no finite value will be rejected anyway.
    is_spoilt = jnp.isfinite(total) & ~jnp.isfinite(totals.sum())
    return Linearised(values, *when(is_spoilt, mended, (rows, jnp.zeros(len(point), bool))))


def _residuals(local: LocalProblem, point: Array) -> Array:
    return local.objective.value.one(local.candidate(point))[0].astype(local.objective.dtype)


def _secants(local: LocalProblem, point: Array, centre: Array) -> Array:
    """Central differences, or one-sided ones at the edge of the function's domain."""
    steps = jnp.diag(lax.stop_gradient(local.difference_steps(point)))
    places = jax.vmap(local.clipped)(point[None] + jnp.vstack([steps, -steps]))
    changes = (jax.vmap(_residuals, (None, 0))(local, places) - centre[None]).astype(point.dtype)
    moves = (places - point[None]).sum(axis=1, keepdims=True)
    rise, run = (
        jnp.subtract(*jnp.split(jnp.where(jnp.isfinite(changes), part, 0), 2))
        for part in (changes, moves)
    )
    return rise / run


class ScaledColumns(NamedTuple):
    """Each column of a Jacobian as a row of length 1 or 0, and the length that it had."""

    rows: Array
    lengths: Array

    @classmethod
    def of(cls, jacobian: Array) -> Self:
        lengths = row_norms(jacobian)
        return cls(jacobian / jnp.where(lengths > 0, lengths, 1)[:, None], lengths)

    @property
    def per_length(self) -> Array:
        return 1 / jnp.where(self.lengths > 0, self.lengths, 1)

    def factored(self, *more: Array) -> Factored:
        """The QR factors. Further rows, such as a right-hand side, are projected on the columns."""
        least = _DEPENDENT * float(jnp.finfo(self.rows.dtype).eps)
        return gram_schmidt(jnp.vstack([self.rows, *more]), len(self.rows), least)

    def x_rounding(self, point: Array) -> Array:
        """The length of the change that rounding the point makes in the residuals."""
        return jnp.finfo(point.dtype).eps * row_norms(self.lengths * point)


def rounding_of(value: Array, x_rounding: Array) -> Array:
    """The rounding error of a sum of squares."""
    eps, x_rounding = float(jnp.finfo(x_rounding.dtype).eps), x_rounding.astype(value.dtype)
    return eps * value + x_rounding * (jnp.sqrt(value) + x_rounding)
