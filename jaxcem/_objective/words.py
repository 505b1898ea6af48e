"""A callback may run on a thread where `jax.enable_x64` is off, so 64 bits cross as two words."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def to_words(leaf: Array) -> Array:
    return lax.bitcast_convert_type(leaf, jnp.uint32) if leaf.dtype.itemsize == 8 else leaf


def from_words(words: Array, like: Any) -> Array:
    return lax.bitcast_convert_type(words, like.dtype) if like.dtype.itemsize == 8 else words


def read_words(words: Array, dtype: Any) -> np.ndarray:
    array = np.asarray(words)
    return np.ascontiguousarray(array).view(dtype)[..., 0] if dtype.itemsize == 8 else array


def written_as_words(array: np.ndarray) -> np.ndarray:
    return array[..., None].view(np.uint32) if array.dtype.itemsize == 8 else array
