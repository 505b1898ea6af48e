"""The normal quantile in float32, by a rational fit that vectorises well."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A minimax fit of sqrt(2) erfinv(u) / u in w = -log(1 - u^2) on [0, 22.2], lowest power first.
# One rational covers the whole range, where `lax.erf_inv` computes two branches and a root.
_NUMERATOR = (1.25331431, 0.455647002, 0.0908562089, 0.0120535836, 0.00101987345, 2.88296954e-05)
_DENOMINATOR = (1.0, 0.101757635, 0.0328078559, 0.00235526038, 0.000169707478, 9.80273487e-07)
# A minimax fit of log(1 + m) / m for 1 + m in [sqrt(1/2), sqrt(2)].
_LOG = (
    *(0.999999968, -0.500003751, 0.33334606, -0.24968907),
    *(0.199133479, -0.172782061, 0.161262479, -0.0989535067),
)
_SQRT_HALF_BITS = 0x3F3504F3


def normal_from_bits(bits: Array) -> Array:
    """The float32 normal quantile: the top bit is the sign and the rest the tail probability."""
    tail = ((bits & np.uint32(0x7FFFFFFF)).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    depth = -_log(tail * (2 - tail))
    signed = lax.bitcast_convert_type(1 - tail, jnp.uint32) ^ (bits & np.uint32(0x80000000))
    numerator = lax.bitcast_convert_type(signed, jnp.float32) * polynomial(_NUMERATOR, depth)
    return numerator / polynomial(_DENOMINATOR, depth)


@jax.custom_jvp
def normal_from_level(level: Array) -> Array:
    """√2 · erfinv(level), for a level strictly between -1 and 1."""
    if level.dtype != jnp.float32:
        return math.sqrt(2) * lax.erf_inv(level)
    depth = -_log((1 - level) * (1 + level))
    return level * polynomial(_NUMERATOR, depth) / polynomial(_DENOMINATOR, depth)


@normal_from_level.defjvp
def _normal_from_level_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    z = normal_from_level(*primals)
    return z, tangents[0] * math.sqrt(math.pi / 2) * jnp.exp(z**2 / 2)


def _log(x: Array) -> Array:
    """The logarithm of a positive normal float32, without the cost of the special cases."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    exponent = (bits - _SQRT_HALF_BITS) >> 23
    mantissa = lax.bitcast_convert_type(bits - (exponent << 23), jnp.float32) - 1
    return exponent.astype(jnp.float32) * math.log(2) + mantissa * polynomial(_LOG, mantissa)


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Estrin's scheme, whose short dependency chains keep the vector units busy."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [
        low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)
    ]
    unpaired = list(coefficients[2 * len(pairs) :])
    return polynomial(pairs + unpaired, x * x)
