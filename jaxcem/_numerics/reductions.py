"""Several integer reductions in one pass.

On CPU, XLA splits a lone reduction into stages that it does not vectorise. A joint one over
integers stays a single loop, which it does: three cost a third of one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.backend import by_path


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
    axes = (values[0].ndim - 1,)

    def apart(*values: Array) -> tuple[Array, ...]:
        # A GPU's compiler gathers lone reductions itself, and with more of their neighbours.
        parts = zip(values, identities, operations, strict=True)
        return tuple(lax.reduce(*part, axes) for part in parts)

    def jointly(*values: Array) -> tuple[Array, ...]:
        return tuple(lax.reduce(values, identities, combine, axes))

    return by_path(*values, cpu=jointly, accelerator=apart)


def smallest(floats: Array) -> Array:
    """The minimum over the last axis, as a constant."""
    return _extreme(floats, jnp.minimum, jnp.min)


def largest(floats: Array) -> Array:
    """The maximum over the last axis, as a constant."""
    return _extreme(floats, jnp.maximum, jnp.max)


def _extreme(floats: Array, pick: Callable[..., Array], reduce: Callable[..., Array]) -> Array:
    def by_keys(floats: Array) -> Array:
        keys = to_keys(floats)
        # Both ends are used, or XLA would drop one and be left with a lone reduction.
        key = pick(*together(least(keys), greatest(keys)))
        bits = jnp.where(key >= _sign_bit(key), key ^ _sign_bit(key), ~key)
        return lax.bitcast_convert_type(bits, floats.dtype)

    return by_path(lax.stop_gradient(floats), cpu=by_keys, accelerator=lambda x: reduce(x, axis=-1))


def to_keys(floats: Array) -> Array:
    """Unsigned integers in the order of the floats."""
    unsigned = np.dtype(f"uint{jnp.finfo(floats.dtype).bits}")
    bits = lax.bitcast_convert_type(lax.stop_gradient(floats), unsigned)
    return jnp.where(bits >= _sign_bit(bits), ~bits, bits ^ _sign_bit(bits))


def _sign_bit(bits: Array) -> Any:
    return bits.dtype.type(1 << (8 * bits.dtype.itemsize - 1))
