"""Whether 0 lies well inside the convex hull of some gradients, as it does at kinks that hold."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.lanes import varying_like
from jaxcem._numerics.linalg import matmul, nonzero, row_norms
from jaxcem._numerics.operators import Product, definite_inverse, solve_roughly

_STEPS = 20


def surrounds_zero(points: Array, errors: Array) -> Array:
    """Whether positive weights give the rows a mean of 0, also if any one error is added to them.

    Newton's method finds the weights of greatest entropy. Columns of zeros are left out.
    """
    scale = row_norms(points.T)
    points, errors = (rows / nonzero(scale)[None] for rows in (points, errors))

    def moments(logits: Array) -> tuple[Array, Array, Product]:
        weights = jax.nn.softmax(logits)
        mean = matmul(weights, points)
        deviations = points - mean[None]
        covariance = matmul(deviations.T * weights[None], deviations)
        return mean, deviations, lambda v: jnp.where(scale > 0, matmul(covariance, v), v)

    def advance(_: Array, logits: Array) -> Array:
        mean, deviations, covariance = moments(logits)
        change = -matmul(deviations, solve_roughly(covariance, jnp.ones_like(mean), mean))
        return logits + change / jnp.maximum(change.max() / 2, 1)

    even = varying_like(jnp.zeros(len(points), points.dtype), points)
    mean, deviations, covariance = moments(lax.fori_loop(0, _STEPS, advance, even))
    inverse, is_regular = definite_inverse(covariance, mean)
    # The share by which each weight must change to move the mean so far.
    moves = jnp.vstack([mean, errors])
    shares = jax.vmap(lambda move: abs(matmul(deviations, inverse(move)[0])))(moves)
    return is_regular & (shares[:1] + shares[1:] < 0.9).all()
