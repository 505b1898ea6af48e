"""Numbers whose derivatives are those of an estimate, from its weighted failure samples.

The nominal's parameters change each sample's density. The level and the function's arguments move
the event's boundary, and the bounds of an input move the boundary of its support.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import PyTree
from jaxcem._core.ravel import is_float
from jaxcem._core.tracing import moving_jvp, refusing_derivatives
from jaxcem._families.base import Family, chart_size, has_real_variables
from jaxcem._families.copula import GaussianCopula
from jaxcem._families.normal import Normal
from jaxcem._families.product import parts_of
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._numerics.weights import effective_size
from jaxcem._rare.limit_state import LimitState

R = TypeVar("R")

# A value with this share of the weight is an atom, at which nothing crosses the boundary.
_ATOM = 0.1


def differentiated_once_as(twin: Callable[..., R], function: Callable[..., R]) -> Callable[..., R]:
    """`function`, with the first derivatives of `twin`, whose weights are constant."""
    message = (
        "an estimate has first derivatives only; for a second, take differences of its gradient "
        "with one key and one proposal"
    )

    def guarded(leaf: Array) -> Array:
        return refusing_derivatives(message, leaf) if is_float(leaf) else leaf

    def rule(primals: Any, tangents: Any) -> tuple[R, R]:
        return moving_jvp(twin, jax.tree.map(guarded, primals), tangents)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def through_nominal(nominal: Family, x: PyTree, weights: Array) -> Array:
    """Moves as the logarithm of a mean does, if these are its samples' shares of it."""
    for part in parts_of(nominal):
        if isinstance(part, GaussianCopula):
            _refuse_moving_bounds(part.marginals)
    densities = matmul(weights, nominal.log_prob(x).astype(weights.dtype))
    if not chart_size(nominal):
        return densities
    chart, points = nominal.chart(), lax.stop_gradient(nominal.to_chart(x))

    def crossing(bound: Array, side: int) -> Array:
        can_move = jnp.isfinite(bound) & (chart.floor == 0)
        bound = jnp.where(can_move, bound, 0)
        gaps = lax.stop_gradient(side * (bound[:, None] - points)).astype(weights.dtype)
        rates = jax.vmap(lambda row: boundary_weights(row, weights).sum())(gaps)
        return side * matmul(jnp.where(can_move, rates, 0), bound.astype(weights.dtype))

    return densities + crossing(chart.upper, 1) + crossing(chart.lower, -1)


def _refuse_moving_bounds(marginals: Family) -> None:
    """At a marginal's bound a copula's density is 0 or infinite, so samples cannot measure it."""
    message = (
        "an estimate has no derivative with respect to the bounds of a GaussianCopula's marginal; "
        "keep them fixed, and move and stretch that input in fn, through args"
    )
    for normal in jax.tree.leaves(marginals, is_leaf=lambda node: isinstance(node, Normal)):
        if isinstance(normal, Normal):
            for bound in jax.tree.leaves((normal.lower, normal.upper)):
                refusing_derivatives(message, bound)


def through_boundary(limit_state: LimitState, nominal: Family, x: PyTree, rates: Array) -> Array:
    """Moves as the log probability does, given each failure's `boundary_weights`."""
    if not has_real_variables(nominal):
        return 0 * rates.sum()
    return -matmul(rates, limit_state.moving_margins(x))


def boundary_weights(depths: Array, weights: Array) -> Array:
    """Weights k with Σ k·y ≈ E[y | depth = 0] × the density of the depth at 0.

    Over the shallowest samples the density is fitted as an exponential, which a normal tail
    nearly is, and y as a line.
    """
    order = jnp.argsort(jnp.where(weights > 0, depths, jnp.inf))
    # More samples allow a narrower window, which has less bias.
    share = jnp.minimum(2.2 * jnp.maximum(effective_size(weights), 1) ** (-1 / 7), 0.8)
    width = nonzero(depths[order[jnp.argmax(jnp.cumsum(weights[order]) >= share)]])
    near, u = jnp.where(depths <= width, weights, 0), jnp.minimum(depths / width, 1)
    mass = nonzero(near.sum())
    mean = matmul(near, u) / mass
    variance = jnp.maximum(matmul(near, (u - mean) ** 2) / mass, 1e-4)
    # The rate of an exponential on (0, 1) with that mean, by Cohen's inverse Langevin function.
    y = jnp.clip(1 - 2 * mean, -0.99, 0.99)
    rate = 2 * y * (3 - y**2) / (1 - y**2)
    at_zero = jnp.where(abs(rate) < 1e-3, 1, -rate / jnp.expm1(-rate)) / width
    is_atom = jnp.where(depths == depths[order[0]], weights, 0).sum() > _ATOM
    return jnp.where(is_atom, 0, at_zero * near * (1 - mean * (u - mean) / variance))
