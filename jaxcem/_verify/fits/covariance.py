"""A fit's covariance and standard errors, from a QR factorisation of its Jacobian."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.ravel import flat, unravel
from jaxcem._families.joining import Joining
from jaxcem._local.jacobian import ScaledColumns, linearised
from jaxcem._numerics.linalg import matmul, row_norms
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._results.result import Result
from jaxcem._results.status import Status, has_settled
from jaxcem._verify.fits.residual_noise import ResidualNoise
from jaxcem._verify.fits.rounding import FitRounding


class Jacobian(NamedTuple):
    """What the check and the errors need of the residuals' Jacobian J, which is large."""

    # Directions, as rows, that J maps to orthonormal vectors; or to 0 if they are not independent.
    basis: Array
    is_independent: Array
    # 1 over the length of each column of J.
    per_length: Array
    # The variables in which the residuals have no finite derivative.
    lacks_derivative: Array
    # The length of the change that rounding x makes in the residuals.
    x_rounding: Array
    # The estimated standard deviation of a residual.
    noise: Array
    rounding: FitRounding

    @classmethod
    def at(cls, local: LocalProblem) -> Self:
        point, loss = local.origin, local.objective.loss
        assert loss is not None
        residuals, rows, lacks_derivative = linearised(local, point)
        residuals = residuals.astype(point.dtype)
        noise = ResidualNoise.of(loss, residuals, rows)
        roots, weights = loss.roots_and_derivatives(residuals)
        # Under a robust loss, the descent and the errors weight the residuals differently.
        descended = columns = ScaledColumns.of(rows * weights[None])
        descended_factors = factored = columns.factored(lax.stop_gradient(roots))
        if loss.is_robust:
            columns = ScaledColumns.of(rows * noise.weights[None])
            factored = columns.factored()
        parts = lax.stop_gradient((local, roots, weights, descended, descended_factors, noise.data))
        return cls(
            basis=factored.inverse[: len(point)] * columns.per_length[None],
            is_independent=factored.is_independent,
            per_length=columns.per_length,
            lacks_derivative=lacks_derivative,
            x_rounding=descended.x_rounding(point),
            noise=noise.size(factored.is_independent.sum(dtype=point.dtype)),
            rounding=FitRounding.of(*parts),
        )


def with_errors(
    local: LocalProblem, jacobian: Jacobian, result: Result, joining: Joining | None
) -> Result:
    """The result with the covariance s² (JᵀJ)⁻¹, which is infinite for unidentifiable parameters.

    A fit that rounding has kept from its minimum is no success.
    """
    point, is_independent = local.origin, jacobian.is_independent
    # How x moves along each row of the basis, which for a dependent row changes no residual.
    chart = jax.jacfwd(lambda point: flat(local.candidate(point)))(point)
    chart = jnp.where(local.unit[None] > 0, chart, 0)
    motions = matmul(chart, jacobian.basis.T)
    least = jnp.finfo(point.dtype).eps ** 0.5 * matmul(abs(chart), jacobian.per_length)
    is_unidentified = (~is_independent[None] & (abs(motions) > least[:, None])).any(axis=1)

    def in_x(marked: Array) -> Array:
        return (marked[None] & (chart != 0)).any(axis=1)

    # Very exact data can give errors below the floats' spacing, so the missed step counts too.
    scatter = jnp.where(is_independent[:, None], jacobian.basis * jacobian.noise, 0)
    root = matmul(chart, jnp.vstack([scatter, jacobian.rounding.missed_step]).T)
    errors = jnp.where(is_unidentified, jnp.inf, row_norms(root))
    is_either = is_unidentified[:, None] | is_unidentified[None]
    covariance = jnp.where(is_either, jnp.inf, matmul(root, root.T))
    is_known = result.feasible & ~in_x(jacobian.lacks_derivative)
    errors = jnp.where(is_known, errors, jnp.nan)
    covariance = jnp.where(is_known[:, None] & is_known[None], covariance, jnp.nan)
    if joining is not None:
        covariance = joining.in_given_order(joining.in_given_order(covariance).T)
    errors = unravel(errors, result.x, point.dtype)
    result = result.replace(parameter_errors=errors, covariance=covariance)

    unsettled = in_x(jacobian.rounding.unsettled(row_norms(scatter.T)))
    is_rounded, named = has_settled(result.status) & unsettled.any(), result._variables
    return result.replace(
        status=jnp.where(is_rounded, jnp.int32(Status.ROUNDED), result.status),
        success=result.success & ~is_rounded,
        _variables=None if named is None else jnp.where(is_rounded, unsettled, named),
    )
