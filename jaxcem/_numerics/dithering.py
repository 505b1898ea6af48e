"""Rounding to half precision that keeps, on average, a change too small for it."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.ravel import rounded_to

# The last bits of a float32's mantissa that serve as a uniform number.
_RANDOM_BITS = 14


def stochastically_rounded(values: Array, noise: Array, dtype: Any) -> Array:
    """Up or down, with chances that leave the mean as it is. Other dtypes round to the nearest.

    The last digits of `noise` decide, so nothing is drawn, and its negative decides the other way.
    """
    if jnp.dtype(dtype).itemsize >= min(4, values.dtype.itemsize):
        return rounded_to(values, dtype)
    bits, coin = (
        lax.bitcast_convert_type(a.astype(jnp.float32), jnp.uint32) for a in (values, noise)
    )
    dropped = jnp.finfo(jnp.float32).nmant - jnp.finfo(dtype).nmant
    coin = (jnp.where(noise < 0, ~coin, coin) << (32 - _RANDOM_BITS)) >> (32 - dropped)
    kept = (bits + coin) >> dropped << dropped
    return rounded_to(lax.bitcast_convert_type(kept, jnp.float32), dtype)
