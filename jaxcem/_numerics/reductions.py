"""Several integer reductions in one pass.

On CPU, XLA splits a lone reduction into stages that it does not vectorise. A joint one over
integers stays a single loop, which it does: three cost a third of one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Reduction(NamedTuple):
    values: Array
    combine: Callable[[Array, Array], Array]
    identity: int


def true_count(mask: Array) -> Reduction:
    return Reduction(mask.astype(jnp.int32), lax.add, 0)


def least(integers: Array) -> Reduction:
    return Reduction(integers, lax.min, jnp.iinfo(integers.dtype).max)


def greatest(integers: Array) -> Reduction:
    return Reduction(integers, lax.max, jnp.iinfo(integers.dtype).min)


def first_true(mask: Array) -> Reduction:
    """The index of the first true entry of a vector, or of its last entry if none is."""
    return least(jnp.where(mask, jnp.arange(len(mask), dtype=jnp.int32), len(mask) - 1))


def together(*reductions: Reduction) -> tuple[Array, ...]:
    """Each reduction over the last axis. The arrays share one shape."""
    # The jaxpr keeps `combine`, so it must not close over the traced values.
    operations = [reduction.combine for reduction in reductions]

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(f(a, b) for f, a, b in zip(operations, left, right, strict=True))

    values = tuple(reduction.values for reduction in reductions)
    identities = tuple(np.array(r.identity, r.values.dtype) for r in reductions)
    return lax.reduce(values, identities, combine, (values[0].ndim - 1,))


def smallest(floats: Array) -> Array:
    """The minimum over the last axis, as a constant."""
    return _extreme(floats, jnp.minimum)


def largest(floats: Array) -> Array:
    """The maximum over the last axis, as a constant."""
    return _extreme(floats, jnp.maximum)


def _extreme(floats: Array, pick: Callable[[Array, Array], Array]) -> Array:
    keys = to_keys(floats)
    # Both ends are used, or XLA would drop one and be left with a lone reduction.
    key = pick(*together(least(keys), greatest(keys)))
    bits = lax.bitcast_convert_type(key, integer_type(floats.dtype))
    bits = jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).min, ~bits)
    return lax.bitcast_convert_type(bits, floats.dtype)


def to_keys(floats: Array) -> Array:
    """Unsigned integers in the order of the floats."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(floats), integer_type(floats.dtype))
    keys = jnp.where(bits < 0, ~bits, bits ^ jnp.iinfo(bits.dtype).min)
    return lax.bitcast_convert_type(keys, np.dtype(f"u{bits.dtype.name}"))


def integer_type(dtype: Any) -> Any:
    return np.dtype(f"int{jnp.finfo(dtype).bits}")
