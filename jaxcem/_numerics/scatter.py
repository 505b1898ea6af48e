"""Sums by index that come out the same on every run.

An accelerator adds scattered floats in whatever order its threads arrive, so the rounding varies.
Integers add up to the same in any order.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.backend import by_path

Index = tuple[Array, ...]


def scatter_sum(
    shape: tuple[int, ...], index: Index, values: Array, most_terms: int | None = None
) -> Array:
    """`jnp.zeros(shape).at[index].add(values)`, to rounding.

    `most_terms` bounds how often an index repeats, which saves an accelerator some passes.
    A sum with a term that is not finite is not finite.
    """
    values = jnp.broadcast_to(values, jnp.broadcast_shapes(*(part.shape for part in index)))
    terms = max(most_terms or values.size, 1)
    return by_path(
        index,
        values,
        cpu=functools.partial(_in_floats, shape),
        accelerator=functools.partial(_in_fixed_point, shape, terms),
    )


def _in_floats(shape: tuple[int, ...], index: Index, values: Array) -> Array:
    return jnp.zeros(shape, values.dtype).at[index].add(values)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _in_fixed_point(shape: tuple[int, ...], terms: int, index: Index, values: Array) -> Array:
    """Each term is cut into a few digits of many bits, and each digit is summed as an int32."""
    wide = values if values.dtype.itemsize >= 4 else values.astype(jnp.float32)
    # Each sum has a unit of its own, so a sum of tiny terms keeps all its digits.
    units = _leading_powers(shape, index, wide)
    rest, carry_bits = wide / units[index] / 2, (terms - 1).bit_length()
    digit_bits = 31 - carry_bits
    # What is cut off all the terms together is less than the last bit of the largest.
    needed_bits = jnp.finfo(wide.dtype).nmant + 1 + carry_bits
    sums = []
    for _ in range(math.ceil(needed_bits / digit_bits)):
        rest *= 2.0**digit_bits
        digits = jnp.trunc(rest)
        rest -= digits
        sums.append(jnp.zeros(shape, jnp.int32).at[index].add(digits.astype(jnp.int32)))
    total = jnp.zeros(shape, wide.dtype)
    for digit_sums in reversed(sums):
        total = (total + digit_sums.astype(wide.dtype)) * 2.0**-digit_bits
    return (2 * total * units).astype(values.dtype)


@_in_fixed_point.defjvp
def _derivative(
    shape: tuple[int, ...], terms: int, primals: tuple[Index, Array], tangents: tuple[Any, Array]
) -> tuple[Array, Array]:
    # In reverse mode this becomes a gather, which has no order.
    return _in_fixed_point(shape, terms, *primals), _in_floats(shape, primals[0], tangents[1])


def _leading_powers(shape: tuple[int, ...], index: Index, values: Array) -> Array:
    """The greatest power of two within each sum's largest term, which divides without rounding."""
    info, integer = jnp.finfo(values.dtype), jnp.dtype(f"int{8 * values.dtype.itemsize}")
    least_exponent, exponent_mask = 1 << info.nmant, ((1 << info.nexp) - 1) << info.nmant
    exponents = lax.bitcast_convert_type(values, integer) & exponent_mask
    largest = jnp.full(shape, least_exponent, integer).at[index].max(exponents)
    return lax.bitcast_convert_type(largest, values.dtype)
