"""Integers and wide floats, held to their last digit in a narrower float type."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._core.ravel import rounded_to

# Three words of this many bits hold any 64-bit integer, and each fits a float32.
_WORD_BITS = 22
# Within 2 to plus or minus this power, all three words of a float are normal float32 numbers.
_RANGE = 76


class Precise(Frozen):
    """The numbers (words[..., 0] + words[..., 1] + words[..., 2]) × 2^exponent."""

    words: Any
    exponent: Any

    @classmethod
    def of(cls, values: Any, dtype: Any) -> Self:
        """A NumPy array is split on the host, since JAX would round it on the way in."""
        xp: Any = jnp if isinstance(values, Array) else np
        if jnp.issubdtype(values.dtype, jnp.integer):
            return cls(xp.stack(_integer_words(values, dtype), -1), np.int32(0))
        if values.dtype.itemsize <= np.dtype(dtype).itemsize:
            zeros = xp.zeros(values.shape, dtype)
            return cls(xp.stack([values.astype(dtype), zeros, zeros], -1), np.int32(0))
        if xp is np and (sizes := abs(values)).min() > 2.0**-_RANGE and sizes.max() < 2.0**_RANGE:
            # The usual case, which needs none of the care below.
            words = np.empty((*values.shape, 3), dtype)
            for place in range(3):
                words[..., place] = values
                values = values - words[..., place]
            return cls(words, np.int32(0))
        with np.errstate(all="ignore"):
            exponent = _exponent_for(values.ravel(), xp)
            scaled = narrowed(xp.ldexp(values, -exponent), dtype, xp, values)
            rounded: Any = rounded_to if xp is jnp else np.astype
            first = rounded(scaled, dtype)
            rest = xp.where(xp.isfinite(scaled), scaled - first.astype(values.dtype), 0)
            second = rounded(rest, dtype)
            third = (rest - second.astype(values.dtype)).astype(dtype)
        return cls(xp.stack([first, second, third], -1), exponent)

    def __getitem__(self, index: Any) -> Self:
        return self.replace(words=self.words[index])

    def rounded(self) -> Array:
        return times_power_of_two(_sum(self.words), self.exponent)

    def minus(self, other: Self, exponent: Any = None) -> Array:
        """The difference, rounded only once it is made, in units of 2^exponent: by default ours."""
        exponent = self.exponent if exponent is None else exponent
        ours, theirs = (times_power_of_two(x.words, x.exponent - exponent) for x in (self, other))
        ours, theirs = jnp.broadcast_arrays(ours, theirs[(None,) * (ours.ndim - theirs.ndim)])
        return _sum(ours - theirs)

    def mean(self) -> Self:
        """Of rows that each have an exponent. Averaging offsets from the first keeps the digits."""
        first: Self = jax.tree.map(lambda leaf: leaf[0], self)
        offsets = jax.vmap(lambda row: row.minus(first, first.exponent))(self)
        offset = jnp.where(jnp.isinf(first.words[..., 0]), 0, offsets.mean(axis=0))
        return first.replace(words=first.words.at[..., 2].add(offset))


def needs_words(given: Any, dtype: Any) -> bool:
    """Whether rounding numbers of the given dtype to the other one can make them tie."""
    return jnp.issubdtype(given, jnp.integer) and jnp.iinfo(given).bits > jnp.finfo(dtype).nmant


def narrowed(values: Any, dtype: Any, xp: Any = jnp, original: Any = None) -> Any:
    """The values, with finite ones brought within the range of a narrower dtype."""
    most = float(jnp.finfo(dtype).max) / 4
    is_finite = xp.isfinite(values if original is None else original)
    return xp.where(is_finite, xp.clip(values, -most, most), values)


def times_power_of_two(values: Array, exponent: Any) -> Array:
    """A finite value stays finite."""
    # Two factors, since one cannot span the whole range of floats.
    limit = jnp.finfo(values.dtype).maxexp - 2
    first = jnp.clip(exponent, -limit, limit)
    second = jnp.clip(exponent - first, -limit, limit)
    scaled = values * _power_of_two(first, values.dtype) * _power_of_two(second, values.dtype)
    return jnp.where(exponent == 0, values, narrowed(scaled, values.dtype, original=values))


def _power_of_two(exponent: Array, dtype: Any) -> Array:
    info = jnp.finfo(dtype)
    biased = (exponent + info.maxexp - 1).astype(f"int{info.bits}")
    return jax.lax.bitcast_convert_type(biased << info.nmant, dtype)


def _sum(words: Array) -> Array:
    # From the largest word down, so that what cancels does so exactly.
    return words[..., 0] + words[..., 1] + words[..., 2]


def _integer_words(values: Any, dtype: Any) -> list[Any]:
    bits, words = jnp.iinfo(values.dtype).bits, []
    for low_bits in (2 * _WORD_BITS, _WORD_BITS, 0):
        word = values >> low_bits << low_bits if low_bits < bits else 0 * values
        words.append(word.astype(dtype))
        values = values - word
    return words


def _exponent_for(values: Any, xp: Any) -> Any:
    """The power of two that brings the lower half of the values into range; 0 if they are in it."""
    usable = xp.isfinite(values) & (values != 0)
    ordered = xp.sort(xp.where(usable, values, np.inf))
    ends = xp.stack([ordered[0], ordered[xp.maximum(usable.sum() - 1, 0) // 2]])
    lowest, middle = xp.frexp(xp.where(xp.isfinite(ends), ends, 1))[1]
    exponent = xp.clip((lowest + middle) // 2, lowest - _RANGE, lowest + _RANGE)
    in_range = xp.maximum(abs(lowest), abs(middle)) <= _RANGE
    return xp.where(in_range, 0, exponent).astype(np.int32)
