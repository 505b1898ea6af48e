"""Proxies: numbers whose derivatives are an estimate's, made from its weighted failures.

The nominal's parameters change each sample's density. The level and the function's arguments move
the event's boundary, and the bounds of an input move the boundary of its support.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.frozen import PyTree
from jaxcem._core.ravel import is_float
from jaxcem._core.tracing import moving_jvp, moving_with, refusing_derivatives
from jaxcem._families.base import Family, chart_size
from jaxcem._families.copula import GaussianCopula
from jaxcem._families.normal import Normal
from jaxcem._families.product import parts_of
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._rare.gradients.boundary import boundary_weights

R = TypeVar("R")

# The jackknife leaves out each of this many groups of the samples.
GROUPS = 16


def differentiable_once(function: Callable[..., R]) -> Callable[..., R]:
    """`function(False, *args)`, with the first derivatives of `function(True, *args)`."""
    message = (
        "an estimate has first derivatives only; for a second, take differences of its gradient "
        "with one key and one proposal"
    )

    def guarded(leaf: Array) -> Array:
        return refusing_derivatives(message, leaf) if is_float(leaf) else leaf

    def rule(primals: Any, tangents: Any) -> tuple[R, R]:
        return moving_jvp(partial(function, True), jax.tree.map(guarded, primals), tangents)

    wrapped = jax.custom_jvp(lambda *args: function(False, *args))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def through_nominal(nominal: Family, x: PyTree, weights: Array) -> Array:
    """A proxy for the log of a mean, by the score function. Weights are the samples' shares."""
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


def through_excess(
    nominal: Family, x: PyTree, weights: Array, depths: Array, log_probability: Array
) -> Array:
    """A proxy for the mean depth beyond a level, with the depths themselves held constant."""
    excess = matmul(weights, depths)
    gains = weights * depths / nonzero(excess)
    return excess * (through_nominal(nominal, x, gains) - log_probability)


def with_jackknife(
    values: Array, proxies: Callable[[Array], Array], weights: Array, relative_error: Array
) -> tuple[Array, Array]:
    """`values`, with the derivatives of `proxies(weights)`; and a jackknife's copies of them.

    The copies lie along a new last axis. The derivatives of each leave out one group of samples.
    """
    is_kept = np.arange(len(weights))[None] % GROUPS != np.arange(GROUPS)[:, None]
    kept = jnp.where(is_kept, weights[None], 0)
    whole = proxies(weights)[:, None]
    parts = jax.vmap(proxies, out_axes=1)(kept / nonzero(kept.sum(axis=1, keepdims=True)))
    parts = whole + jnp.sqrt(correlation(relative_error, weights)) * (parts - whole)
    return moving_with(values, whole[:, 0]), moving_with(constant_copies(values), parts)


def constant_copies(values: Array) -> Array:
    """The jackknife's copies, for a call that is not differentiated."""
    return jnp.tile(values[:, None], (1, GROUPS))


def correlation(relative_error: Array, weights: Array) -> Array:
    """How many of these samples are worth an independent one: more than 1 if they are chains'."""
    return jnp.clip(relative_error**2 / nonzero(matmul(weights, weights)), 1, 6)
