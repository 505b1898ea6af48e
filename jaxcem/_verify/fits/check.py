"""A short check of a fit, which passes a plain minimum and leaves all else to the full check.

In the basis that the Jacobian whitens, a well-determined fit lies in a round bowl. One probe up
each side of each axis shows whether the values and their gradients are those of that bowl.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.lanes import seldom
from jaxcem._local.jacobian import rounding_of
from jaxcem._numerics.linalg import matmul
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._verify.fits.covariance import Jacobian

# A probe should raise the value by this share of it, and by so many times its rounding.
_RISE, _ROUNDINGS = 2e-3, 1000
# It may go this share of a variable's scale, and miss the value that was expected by this share.
_FARTHEST, _MISFIT = 0.1, 0.2
# The curvatures may differ by this share from those of a linear model. Below 1, it is no saddle.
_BENDING = 0.6
# The share of the value that may be left to gain.
_GAIN = 1e-4


class FitVerdict(NamedTuple):
    has_passed: Array
    # Where Newton's step puts the minimum, in the chart.
    optimum: Array


def applies_to(local: LocalProblem) -> bool:
    """Whether all variables are real and free of each other, and the function is all there is."""
    start = local.start
    is_real = all(jax.tree.leaves(start._continuous())) and len(local.unit) == start.dimension
    return is_real and not any(local.counts) and local.objective.improve is None


def cost_of(variables: int) -> int:
    """A value with its gradient counts as one evaluation."""
    return 2 * variables + 1


def check_fit(local: LocalProblem, jacobian: Jacobian, value: Array) -> FitVerdict:
    point, unit, (lower, upper) = local.origin, local.unit, local.bounds
    value, blur, is_free = value.astype(point.dtype), jacobian.blur, unit > 0
    rise = jnp.maximum(_RISE * value, _ROUNDINGS * rounding_of(value, blur))
    steps = jnp.where(is_free[None] & is_free[:, None], jnp.sqrt(rise) * jacobian.basis, 0)
    room = jnp.minimum(_FARTHEST * jnp.maximum(abs(point), unit), point - lower)
    room = jnp.minimum(room, upper - point)
    is_determined = (jacobian.is_independent == is_free).all() & (abs(steps) <= room[None]).all()

    # From here on values are in units of the rise, and distances in those of the steps.
    probes = point[None] + jnp.vstack([0 * point, steps, -steps])
    values, gradients = _values_and_gradients(local, probes, is_determined)
    slopes = matmul(gradients, steps.T) / rise
    slope, (up, down) = slopes[0], jnp.split(slopes[1:], 2)
    # Half the Hessian, less the identity that it would be were the residuals linear.
    bending = (up - down) / 4 - jnp.diag(is_free.astype(point.dtype))
    is_round = (abs(bending).sum(axis=1) <= _BENDING).all()
    bowl = is_free.astype(point.dtype) + jnp.diagonal(bending)
    rises = (values[1:] - values[0]).astype(point.dtype) / rise
    is_described = (abs(rises - jnp.concatenate([bowl + slope, bowl - slope])) <= _MISFIT).all()

    move = -slope / 2 + matmul(bending, slope) / 2
    gain = rise * matmul(slope, slope) / (4 * (1 - _BENDING))
    is_least = (gain <= _GAIN * value) | (value <= jnp.square(2 * blur))
    has_passed = is_determined & is_round & is_described & is_least
    return FitVerdict(has_passed, point + matmul(move, steps))


def _values_and_gradients(
    local: LocalProblem, points: Array, is_needed: Array
) -> tuple[Array, Array]:
    """One residual with no slope spoils JAX's whole gradient, which then comes from Jacobians."""

    def by_jacobian(point: Array) -> Array:
        assert local.objective.loss is not None
        residuals, slopes, lacks_slope = local.linearised(point)
        pulls = local.objective.loss.pulls(residuals.astype(point.dtype))
        return jnp.where(lacks_slope, jnp.nan, 2 * matmul(slopes, pulls))

    values, gradients = jax.vmap(jax.value_and_grad(local.__call__))(points)
    gradients = jnp.where(local.unit[None] > 0, gradients, 0)
    is_spoilt = is_needed & jnp.isfinite(values).all() & ~jnp.isfinite(gradients).all()
    return values, seldom(is_spoilt, lambda _: lax.map(by_jacobian, points), gradients)
