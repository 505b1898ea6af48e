"""How well the data of a fit determine its parameters."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.ravel import flat, unravel
from jaxcem._families.joining import Joining
from jaxcem._local.jacobian import ScaledColumns
from jaxcem._numerics.linalg import matmul, row_norms
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._results.result import Result
from jaxcem._results.status import Status, has_settled
from jaxcem._verify.fits.residual_noise import ResidualNoise
from jaxcem._verify.fits.rounding import FitRounding, nudged


class Jacobian(NamedTuple):
    """What the check and the errors need of the residuals' Jacobian J, which is large."""

    # Rows that J maps to orthonormal ones; or, where they are not independent, to 0.
    basis: Array
    is_independent: Array
    # 1 over the length of each column of J.
    per_length: Array
    # The variables in which the residuals have no finite slope.
    lacks_slope: Array
    # The length of the change that rounding x makes in the residuals.
    blur: Array
    noise: Array
    rounding: FitRounding

    @classmethod
    def at(cls, local: LocalProblem) -> Self:
        point, loss = local.origin, local.objective.loss
        assert loss is not None
        both = jax.vmap(local.linearised)(jnp.stack([point, nudged(local)]))
        residuals, slopes, lacks_slope = (part[0] for part in both)
        residuals = residuals.astype(point.dtype)
        noise = ResidualNoise.of(loss, residuals, slopes)
        roots, factors = loss.roots_and_slopes(residuals)
        # Under a robust loss, the descent and the errors weight the rows differently.
        descended = columns = ScaledColumns.of(slopes * factors[None])
        descended_factors = factored = columns.factored(lax.stop_gradient(roots))
        if loss.is_robust:
            columns = ScaledColumns.of(slopes * noise.weights[None])
            factored = columns.factored()
        beside = both.slopes[1] * factors[None]
        parts = lax.stop_gradient((local, roots, descended, descended_factors, beside, noise.data))
        return cls(
            basis=factored.inverse[: len(point)] * columns.per_length[None],
            is_independent=factored.is_independent,
            per_length=columns.per_length,
            lacks_slope=lacks_slope,
            blur=descended.blur(point),
            noise=noise.size(factored.is_independent.sum(dtype=point.dtype)),
            rounding=FitRounding.of(*parts),
        )


def with_errors(
    local: LocalProblem, jacobian: Jacobian, result: Result, joining: Joining | None
) -> Result:
    """The covariance is s² (JᵀJ)⁻¹. It is infinite for parameters that the data leave open.

    A fit that rounding has kept from its minimum is no success.
    """
    point, is_independent = local.origin, jacobian.is_independent
    # How x moves along each row of the basis, which for a dependent row changes no residual.
    chart = jax.jacfwd(lambda point: flat(local.candidate(point)))(point)
    chart = jnp.where(local.unit[None] > 0, chart, 0)
    motions = matmul(chart, jacobian.basis.T)
    blur = jnp.finfo(point.dtype).eps ** 0.5 * matmul(abs(chart), jacobian.per_length)
    is_open = (~is_independent[None] & (abs(motions) > blur[:, None])).any(axis=1)

    def in_x(marked: Array) -> Array:
        return (marked[None] & (chart != 0)).any(axis=1)

    # Very exact data can give errors below the spacing of the floats, which must count too.
    scatter = jnp.where(is_independent[:, None], jacobian.basis * jacobian.noise, 0)
    root = matmul(chart, jnp.vstack([scatter, jacobian.rounding.missed_step]).T)
    errors = jnp.where(is_open, jnp.inf, row_norms(root))
    covariance = jnp.where(is_open[:, None] | is_open[None], jnp.inf, matmul(root, root.T))
    is_known = result.feasible & ~in_x(jacobian.lacks_slope)
    errors = jnp.where(is_known, errors, jnp.nan)
    covariance = jnp.where(is_known[:, None] & is_known[None], covariance, jnp.nan)
    if joining is not None:
        covariance = joining.in_given_order(joining.in_given_order(covariance).T)
    errors = unravel(errors, result.x, point.dtype)
    result = result.replace(parameter_errors=errors, covariance=covariance)
    return _unless_rounded(result, in_x(jacobian.rounding.unsettled(row_norms(scatter.T))))


def _unless_rounded(result: Result, unsettled: Array) -> Result:
    is_rounded, named = has_settled(result.status) & unsettled.any(), result._variables
    return result.replace(
        status=jnp.where(is_rounded, jnp.int32(Status.ROUNDED), result.status),
        success=result.success & ~is_rounded,
        _variables=None if named is None else jnp.where(is_rounded, unsettled, named),
    )
