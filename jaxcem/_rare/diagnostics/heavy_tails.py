"""Whether a sample can show that a mean is finite.

If sizes grow as their chance to the power -ξ, the mean is finite only for ξ < 1, and the variance
only for ξ < 1/2. The power is read from two ranks among the largest samples.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxcem._numerics.linalg import nonzero

# The greatest outer and inner ranks, counted from the largest sample.
_OUTER, _INNER = 16, 256
_FEWEST_OUTER = 4
# A cap whose -log p is above this is taken for overflow.
_OVERFLOW_SURPRISAL = 18


class TailPower(NamedTuple):
    """ξ, and its relative standard error."""

    value: Array
    error: Array

    @classmethod
    def of(cls, sizes: Array, log_weights: Array) -> "TailPower":
        """From samples whose weights are those of the nominal, up to a factor."""
        is_used = log_weights > -jnp.inf
        log_weights = jnp.where(is_used, log_weights, -jnp.inf)
        # An offset would hide the growth. NaN has a status of its own.
        sizes = jnp.where(is_used, sizes - jnp.where(is_used, sizes, jnp.inf).min(), 0)
        is_top = sizes == jnp.where(sizes > 0, sizes, 0).max()
        is_ranked = (sizes > 0) & ~is_top
        largest, rows = lax.top_k(jnp.where(is_ranked, sizes, 0), min(_INNER, len(sizes)))
        count = is_ranked.sum()
        outer = jnp.clip(count // 128, _FEWEST_OUTER, _OUTER)
        ranks = jnp.stack([outer, jnp.minimum(_INNER // _OUTER * outer, count // 4)])
        is_ahead = jnp.arange(len(rows))[None] < ranks[:, None]
        log_top = logsumexp(jnp.where(is_top, log_weights, -jnp.inf))
        log_chances = logsumexp(jnp.where(is_ahead, log_weights[rows][None], -jnp.inf), axis=1)
        log_chances = jnp.logaddexp(log_chances, log_top)
        at_ranks, log_span = largest[ranks - 1], nonzero(log_chances[1] - log_chances[0])
        power = jnp.log(at_ranks[0] / at_ranks[1]) / log_span
        # A cap, or a jump between the two ranks, leaves the largest few much alike.
        is_open = (is_top.sum() == 1) & (sizes.max() > 2 * at_ranks[0])
        is_open |= log_top < logsumexp(log_weights) - _OVERFLOW_SURPRISAL
        power = jnp.where(is_open & (ranks[1] >= 2 * outer), power, 0)
        power = jnp.where(sizes.max() == jnp.inf, jnp.inf, power)
        error = lax.rsqrt(outer.astype(log_span.dtype)) / jnp.maximum(log_span, 1)
        # What lies past the end of the range is lost, and near ξ = 1 that is much of the mean.
        return cls(power, error + jnp.where(is_top.sum() > 1, 0.05, 0))

    @property
    def may_lack_mean(self) -> Array:
        return self.value * (1 + 3 * self.error) >= 1

    @property
    def lacks_variance(self) -> Array:
        return self.value >= 0.5
