"""A loop's many single numbers, carried as one vector.

A GPU launches a kernel for each scalar that a loop updates, and one for a whole vector.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core import jaxprs
from jaxcem._core.frozen import flatten
from jaxcem._core.tracing import Traced

T = TypeVar("T")
# A random key has two words.
_LONGEST = 2


def repeated(step: Traced, times: int, start: T) -> T:
    """The step applied so many times, with no derivative."""
    leaves, structure = flatten(start)
    groups: dict[Any, list[int]] = {}
    unchanged = jaxprs.passes_through(step.jaxpr)
    for index, (leaf, is_fixed) in enumerate(zip(leaves, unchanged, strict=True)):
        if not is_fixed and leaf.ndim <= 1 and 0 < leaf.size <= _LONGEST:
            groups.setdefault(_word_type(leaf), []).append(index)
    groups = {kind: group for kind, group in groups.items() if len(group) > 1}
    packed = {index for group in groups.values() for index in group}

    def pack(tree: T) -> tuple[list[Array], list[Any]]:
        parts = jax.tree.leaves(tree)
        vectors = [jnp.concatenate([_to_words(parts[i]) for i in g]) for g in groups.values()]
        return vectors, [None if index in packed else part for index, part in enumerate(parts)]

    def unpack(carry: tuple[list[Array], list[Any]]) -> T:
        vectors, parts = carry[0], list(carry[1])
        for vector, group in zip(vectors, groups.values(), strict=True):
            place = 0
            for index in group:
                like = leaves[index]
                parts[index] = _from_words(vector[place : place + like.size], like)
                place += like.size
        return structure.unflatten(parts)

    return unpack(lax.fori_loop(0, times, lambda _, carry: pack(step(unpack(carry))), pack(start)))


def _word_type(leaf: Array) -> Any:
    is_word = leaf.dtype == bool or leaf.dtype.itemsize == 4
    return jnp.dtype(jnp.uint32) if is_word else leaf.dtype


def _to_words(leaf: Array) -> Array:
    convert = lax.convert_element_type if leaf.dtype == bool else lax.bitcast_convert_type
    return convert(leaf, _word_type(leaf)).ravel()


def _from_words(words: Array, like: Array) -> Array:
    convert = lax.convert_element_type if like.dtype == bool else lax.bitcast_convert_type
    return convert(words, like.dtype).reshape(like.shape)
