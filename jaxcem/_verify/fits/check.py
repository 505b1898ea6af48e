"""A cheap second-order test of a least-squares fit. What does not pass goes on to the full check.

In the basis that whitens the Jacobian, the Hessian of a well-determined fit is near the identity.
A probe on each side of each axis shows whether the values and gradients agree with that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.lanes import seldom
from jaxcem._local.jacobian import linearised, rounding_of
from jaxcem._numerics.linalg import matmul
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._verify.fits.covariance import Jacobian

# A probe is placed to raise the value by this share of it, or by this many times its rounding.
_RISE, _ROUNDINGS = 2e-3, 1000
# It may go this share of a variable's scale, and miss the predicted rise by this share.
_FARTHEST, _MISFIT = 0.1, 0.2
# The Hessian may differ from Gauss–Newton's by this share. Below 1, the point is no saddle.
_BENDING = 0.6
# The share of the value that Newton's step may still gain.
_GAIN = 1e-4


class FitVerdict(NamedTuple):
    has_passed: Array
    # Where Newton's step puts the minimum, in the chart.
    optimum: Array


def applies_to(local: LocalProblem) -> bool:
    """Whether every variable is real and in the chart, with no constraint and no `improve`."""
    start = local.start
    is_plain = not any(local.counts) and local.objective.improve is None
    return is_plain and local.is_all_real and len(local.unit) == start.dimension


def cost_of(variables: int) -> int:
    """A value with its gradient counts as one evaluation."""
    return 2 * variables + 1


def check_fit(local: LocalProblem, jacobian: Jacobian, value: Array) -> FitVerdict:
    point, unit, (lower, upper) = local.origin, local.unit, local.bounds
    value, is_free = value.astype(point.dtype), unit > 0
    rise = jnp.maximum(_RISE * value, _ROUNDINGS * rounding_of(value, jacobian.x_rounding))
    steps = jnp.where(is_free[None] & is_free[:, None], jnp.sqrt(rise) * jacobian.basis, 0)
    room = jnp.minimum(_FARTHEST * jnp.maximum(abs(point), unit), point - lower)
    room = jnp.minimum(room, upper - point)
    is_determined = (jacobian.is_independent == is_free).all() & (abs(steps) <= room[None]).all()

    # From here on values are in units of the rise, and distances in those of the steps.
    probes = point[None] + jnp.vstack([0 * point, steps, -steps])
    values, gradients = _values_and_gradients(local, probes, is_determined)
    slopes = matmul(gradients, steps.T) / rise
    centre, (up, down) = slopes[0], jnp.split(slopes[1:], 2)
    # Half the Hessian, less the identity that it would be were the residuals linear.
    bending = (up - down) / 4 - jnp.diag(is_free.astype(point.dtype))
    is_round = (abs(bending).sum(axis=1) <= _BENDING).all()
    bowl = is_free.astype(point.dtype) + jnp.diagonal(bending)
    rises = (values[1:] - values[0]).astype(point.dtype) / rise
    is_described = (abs(rises - jnp.concatenate([bowl + centre, bowl - centre])) <= _MISFIT).all()

    move = -centre / 2 + matmul(bending, centre) / 2
    gain = rise * matmul(centre, centre) / (4 * (1 - _BENDING))
    is_least = (gain <= _GAIN * value) | (value <= jnp.square(2 * jacobian.x_rounding))
    has_passed = is_determined & is_round & is_described & is_least
    return FitVerdict(has_passed, point + matmul(move, steps))


def _values_and_gradients(
    local: LocalProblem, points: Array, is_needed: Array
) -> tuple[Array, Array]:
    """One residual with no derivative spoils JAX's whole gradient, so then Jacobians give it."""

    def by_jacobian(point: Array) -> Array:
        assert local.objective.loss is not None
        residuals, rows, lacks_derivative = linearised(local, point)
        influences = local.objective.loss.influences(residuals.astype(point.dtype))
        return jnp.where(lacks_derivative, jnp.nan, 2 * matmul(rows, influences))

    values, gradients = jax.vmap(jax.value_and_grad(local.__call__))(points)
    gradients = jnp.where(local.unit[None] > 0, gradients, 0)
    is_spoilt = is_needed & jnp.isfinite(values).all() & ~jnp.isfinite(gradients).all()
    return values, seldom(is_spoilt, lambda _: lax.map(by_jacobian, points), gradients)
