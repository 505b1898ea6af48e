"""Steering how XLA fuses operations, without changing any result."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.backend import by_path
from jaxcem._core.frozen import PyTree
from jaxcem._core.ravel import to_columns, to_rows


def opaque_one(words: Array) -> Array:
    """A 1, made from a key's words, that XLA does not simplify and LLVM does.

    Dividing by it forces XLA to materialise an array. XLA copies cheap operations into each of
    their uses, even all of Threefry, but never a division; and JAX 0.10 drops barriers too early.
    """
    return (words[0] | 1) & 1


def computed_once(population: PyTree, key: Array) -> PyTree:
    """Keep XLA from repeating the arithmetic behind these floats inside each of their uses."""
    one = opaque_one(jax.random.key_data(key))
    one = by_path(one, cpu=lambda one: one, accelerator=jnp.ones_like)

    def store(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return to_rows(to_columns(leaf) / one.astype(leaf.dtype))

    return jax.tree.map(store, population)


def stored(values: PyTree) -> PyTree:
    """Keep a GPU from computing these again in each kernel that reads them."""
    return by_path(values, cpu=lambda same: same, accelerator=lax.optimization_barrier)


def stored_changes(new: PyTree, old: PyTree) -> PyTree:
    """`stored`, for the leaves that a step has changed.

    A later kernel that worked them out again would read the old ones, which a loop must then copy.
    """
    return jax.tree.map(lambda a, b: a if a is b else stored(a), new, old)
