"""How well the data of a fit determine its parameters."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.derivatives import Derivatives
from jaxcem._core.ravel import flat, unravel
from jaxcem._families.joining import Joining
from jaxcem._numerics.linalg import matmul, nonzero, row_norms, safe_sqrt
from jaxcem._run.gauss_newton import factored
from jaxcem._run.objective.landscape import Landscape
from jaxcem._run.objective.losses import Loss
from jaxcem._run.result import Result


def with_errors(landscape: Landscape, result: Result, joining: Joining | None) -> Result:
    """The covariance is s² (JᵀJ)⁻¹. It is infinite for parameters that the data leave open."""
    landscape, loss = landscape.with_derivatives(), landscape.objective.loss
    assert loss is not None
    if landscape.derivatives[0] is Derivatives.NONE:
        return result
    point = landscape.origin
    residuals, columns = landscape.linearised(point)
    lengths = row_norms(columns)
    per_length = 1 / jnp.where(lengths > 0, lengths, 1)
    found = factored(columns * per_length[:, None], len(point))

    # How x moves along each row of the inverse, which for a dependent row changes no residual.
    chart = jax.jacfwd(lambda point: flat(landscape.candidate(point)))(point)
    chart = jnp.where(landscape.unit[None] > 0, chart, 0) * per_length[None]
    motions = matmul(chart, found.inverse.T)
    blur = jnp.finfo(point.dtype).eps ** 0.5 * abs(chart).sum(axis=1, keepdims=True)
    is_open = (~found.is_independent[None] & (abs(motions) > blur)).any(axis=1)

    rank = found.is_independent.sum(dtype=point.dtype)
    noise = _noise(loss, residuals.astype(point.dtype), rank)
    root = jnp.where(found.is_independent[None], motions * noise, 0)
    errors = jnp.where(is_open, jnp.inf, row_norms(root))
    covariance = jnp.where(is_open[:, None] | is_open[None], jnp.inf, matmul(root, root.T))
    errors, covariance = (jnp.where(result.feasible, a, jnp.nan) for a in (errors, covariance))
    if joining is not None:
        covariance = joining.in_given_order(joining.in_given_order(covariance).T)
    errors = unravel(errors, result.x, point.dtype)
    return result.replace(parameter_errors=errors, covariance=covariance)


def _noise(loss: Loss, residuals: Array, rank: Array) -> Array:
    """s, by Huber's formula (1973), which for squares is the usual one. NaN with no spare data."""
    count = len(residuals)
    if loss.is_standardized:
        return jnp.ones_like(rank)

    def pulls(residuals: Array) -> Array:
        return jnp.multiply(*loss.roots_and_slopes(residuals))

    pull, stiffness = jax.jvp(pulls, (residuals,), (jnp.ones_like(residuals),))
    mean = stiffness.mean()
    correction = 1 + rank / count * stiffness.var() / mean**2
    spread = row_norms(pull) / nonzero(safe_sqrt(count - rank))
    return jnp.where((count > rank) & (mean > 0), correction * spread / mean, jnp.nan)
