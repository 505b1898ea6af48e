"""How well the data of a fit determine its parameters."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.ravel import flat, unravel
from jaxcem._families.joining import Joining
from jaxcem._numerics.linalg import matmul, nonzero, row_norms, safe_sqrt
from jaxcem._run.gauss_newton import factored
from jaxcem._run.objective.landscape import Landscape
from jaxcem._run.objective.losses import Loss
from jaxcem._run.result import Result


class Jacobian(NamedTuple):
    """What the check and the errors need of the residuals' Jacobian J, which is large."""

    # Rows that J maps to orthonormal ones; or, where they are not independent, to 0.
    basis: Array
    is_independent: Array
    # 1 over the length of each column of J.
    per_length: Array
    # The length of the change that rounding x makes in the residuals.
    blur: Array
    noise: Array

    @classmethod
    def at(cls, landscape: Landscape) -> Self:
        point, loss = landscape.origin, landscape.objective.loss
        assert loss is not None
        residuals, columns = landscape.linearised(point)
        lengths = row_norms(columns)
        per_length = 1 / jnp.where(lengths > 0, lengths, 1)
        _, inverse, is_independent = factored(columns * per_length[:, None], len(point))
        blur = jnp.finfo(point.dtype).eps * row_norms(lengths * point)
        noise = _noise(loss, residuals.astype(point.dtype), is_independent.sum(dtype=point.dtype))
        return cls(inverse * per_length[None], is_independent, per_length, blur, noise)


def with_errors(
    landscape: Landscape, jacobian: Jacobian, result: Result, joining: Joining | None
) -> Result:
    """The covariance is s² (JᵀJ)⁻¹. It is infinite for parameters that the data leave open."""
    point, is_independent = landscape.origin, jacobian.is_independent
    # How x moves along each row of the basis, which for a dependent row changes no residual.
    chart = jax.jacfwd(lambda point: flat(landscape.candidate(point)))(point)
    chart = jnp.where(landscape.unit[None] > 0, chart, 0)
    motions = matmul(chart, jacobian.basis.T)
    blur = jnp.finfo(point.dtype).eps ** 0.5 * matmul(abs(chart), jacobian.per_length)
    is_open = (~is_independent[None] & (abs(motions) > blur[:, None])).any(axis=1)

    root = jnp.where(is_independent[None], motions * jacobian.noise, 0)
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
