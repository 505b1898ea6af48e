"""Weights kept as logarithms until the last moment.

Totals and maxima are `stored` before they are used. A GPU's compiler otherwise takes the pattern
for a softmax, and folds all the work behind it into one kernel, slow to run and slower to compile.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.backend import by_path, fused
from jaxcem._core.frozen import Number
from jaxcem._core.lanes import when
from jaxcem._numerics.bisection import bisect
from jaxcem._numerics.fusion import stored
from jaxcem._numerics.linalg import matmul, nonzero

# An accelerator makes several bisections at a time, by trying every point that they could reach.
_GRIDS = (5, 5, 4)


def _below_the_largest(log_weights: Array) -> tuple[Array, Array]:
    """Finite log weights whose maximum is 0, and which of them are in use."""
    used = log_weights > -jnp.inf
    big = jnp.finfo(log_weights.dtype).max / 4
    bounded = jnp.where(used, jnp.clip(log_weights, -big, big), -big)
    return jnp.where(used, bounded - stored(bounded.max()), 0), used


def normalize(log_weights: Array) -> Array:
    """Weights that sum to 1, or to 0 if every log weight is -inf or NaN."""
    shifted, used = _below_the_largest(log_weights)
    return as_shares(jnp.where(used, jnp.exp(shifted), 0))


def as_shares(weights: Array) -> Array:
    """Scaled to a sum of 1, unless all are 0."""
    total = stored(weights.sum())
    return weights / jnp.where(total > 0, total, 1)


def softmax(log_joint: Array) -> Array:
    """Over the first axis."""
    terms = jnp.exp(log_joint - stored(lax.stop_gradient(log_joint).max(axis=0, keepdims=True)))
    return terms / stored(terms.sum(axis=0, keepdims=True))


def effective_size(weights: Array) -> Array:
    """Kish's effective sample size, (Σw)² / Σw²."""
    return matmul(weights, jnp.ones_like(weights)) ** 2 / nonzero(matmul(weights, weights))


def temper(log_weights: Array, least_size: Number) -> Array:
    """Normalised weights raised to the largest power ≤ 1 that keeps this effective size."""
    shifted, used = _below_the_largest(log_weights)
    shifted = stored(shifted)
    # Powers count in units of the spread, as the right one can lie below the smallest float.
    spread = jnp.maximum(-shifted.min(), 1)

    def powered(log_power: Array) -> Array:
        return jnp.where(used, jnp.exp(shifted / spread * jnp.exp(log_power)), 0)

    def by_halves(low: Array, high: Array) -> tuple[Array, Array]:
        return bisect(lambda x: effective_size(powered(x)) < least_size, sum(_GRIDS), low, high)

    def by_grids(low: Array, high: Array) -> tuple[Array, Array]:
        for cells in (2**bits for bits in _GRIDS):
            width = (high - low) / cells
            points = low + width * jnp.arange(1, cells, dtype=low.dtype)
            # Plain sums fuse with the powers, which a matrix product would have written out.
            with fused():
                powers = jax.vmap(powered)(points)
                sizes = powers.sum(axis=1) ** 2 / nonzero(jnp.sum(powers**2, axis=1))
            enough = jnp.sum(sizes >= least_size).astype(low.dtype)
            low += width * enough
            high = jnp.where(enough == cells - 1, high, low + width)
        return low, high

    def lowered(whole: Array) -> Array:
        low, high = by_path(whole * 0 - 7, whole, cpu=by_halves, accelerator=by_grids)
        return jnp.where(high == whole, whole, low)

    return as_shares(powered(when(jnp.asarray(least_size) > 1, lowered, jnp.log(spread))))


def as_typical(log_densities: Array, foreign: Array, among: Array) -> Array:
    """With each foreign point at the density that gives it the mean weight of the others `among`.

    A point that was not drawn from a density may lie anywhere in its tail, where 1 / density would
    outweigh every real sample.
    """
    drawn = among & ~foreign & jnp.isfinite(log_densities)
    total = jax.nn.logsumexp(jnp.where(drawn, -log_densities, -jnp.inf))
    typical = jnp.where(drawn.any(), jnp.log(drawn.sum().astype(total.dtype)) - total, 0)
    return jnp.where(foreign, typical, log_densities)


def choose_by_inversion(probs: Array, u: Array, axis: int) -> Array:
    """The choice that a uniform u picks along an axis. It never has probability 0."""
    totals = jnp.cumsum(probs, axis=axis)
    indices = lax.broadcasted_iota(jnp.int32, probs.shape, axis)
    # The first possible choice whose total reaches u; rounding may leave none, hence the last.
    last = jnp.where(probs > 0, indices, 0).max(axis=axis, keepdims=True)
    reached = (probs > 0) & (totals >= u * totals.max(axis=axis, keepdims=True))
    return jnp.where(reached, indices, last).min(axis=axis)
