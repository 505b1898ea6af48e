"""Pytrees of samples as one matrix and back.

Users see the population as the leading axis. Arithmetic wants it last, where it is contiguous and
vectorises whatever the dimension; XLA cancels the transposes in between.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import PyTree, flatten


def working_dtype(tree: PyTree) -> Any:
    """The widest float among the leaves, and at least float32."""
    wide = jax.enable_x64.value and any(
        jnp.result_type(leaf) == jnp.float64 for leaf in jax.tree.leaves(tree)
    )
    return jnp.dtype(jnp.float64 if wide else jnp.float32)


def is_float(value: Any) -> bool:
    return bool(jnp.issubdtype(getattr(value, "dtype", type(value)), jnp.floating))


def rounded_to(values: Array, dtype: Any) -> Array:
    """`astype`, whose rounding a GPU's compiler cannot skip when the result is widened again."""
    if is_float(values) and jnp.issubdtype(dtype, jnp.floating):
        given, wanted = jnp.finfo(values.dtype), jnp.finfo(dtype)
        if wanted.nmant < given.nmant:
            values = lax.reduce_precision(values, given.nexp, wanted.nmant)
    return values.astype(dtype)


def size_of(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def ravel(tree: PyTree, like: PyTree) -> Array:
    """An array (d, *batch) from leaves (*batch, *shape), where `like` gives the shapes."""
    models, structure = flatten(like)
    dtype, rows = working_dtype(like), []
    for given, model in zip(structure.flatten_up_to(tree), models, strict=True):
        leaf = jnp.asarray(given).astype(dtype)
        batch = leaf.shape[: max(leaf.ndim - model.ndim, 0)]
        if leaf.shape != batch + model.shape:
            raise ValueError(f"a sample must have shape {model.shape}, got {leaf.shape}")
        rows.append(jnp.moveaxis(leaf.reshape(*batch, model.size), -1, 0))
    return jnp.concatenate(rows)


def flat(tree: PyTree) -> Array:
    """The leaves of one pytree as a vector."""
    return ravel(tree, tree)


def unravel(points: Array, like: PyTree, dtype: Any = None) -> PyTree:
    """The inverse of `ravel`. Leaves take the dtypes of `like`, unless one is given."""
    models, structure = flatten(like)
    leaves, start = [], 0
    for model in models:
        rows = jnp.moveaxis(points[start : start + model.size], 0, -1)
        leaf = rows.reshape(points.shape[1:] + model.shape)
        leaves.append(rounded_to(leaf, dtype or model.dtype))
        start += model.size
    return jax.tree.unflatten(structure, leaves)


def column(vector: Array, points: Array) -> Array:
    """A vector (d,) shaped to broadcast against points (d, *batch)."""
    return vector.reshape(-1, *(1,) * (points.ndim - 1))


def to_columns(samples: PyTree) -> PyTree:
    """With the population as the last axis of every leaf."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), samples)


def to_rows(columns: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), columns)


def copies(tree: PyTree, count: int) -> PyTree:
    """A population whose members are all this one."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), tree)


def take(samples: PyTree, index: Array) -> PyTree:
    """Index the population axis of every leaf."""

    def gather(leaf: Array) -> Array:
        # A single index would be a slice, for which XLA gathers a sharded population whole.
        taken = to_columns(leaf).at[..., jnp.atleast_1d(index)].get(mode="promise_in_bounds")
        return to_rows(taken) if index.ndim else taken[..., 0]

    return jax.tree.map(gather, samples)


def join(first: PyTree, second: PyTree) -> PyTree:
    """Concatenate two populations."""
    pairs = to_columns(first), to_columns(second)
    return to_rows(jax.tree.map(lambda *leaves: jnp.concatenate(leaves, -1), *pairs))


def same_rows(first: PyTree, second: PyTree) -> Array:
    """Which members of two populations are equal, NaN included. One of them may have one member."""

    def same(a: Array, b: Array) -> Array:
        equal = (a == b) | ((a != a) & (b != b))
        return equal.reshape(-1, equal.shape[-1]).all(axis=0)

    leaves = jax.tree.leaves(jax.tree.map(same, to_columns(first), to_columns(second)))
    return functools.reduce(jnp.logical_and, leaves)


def choose(mask: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """Pick each member of a population from one of two."""
    return jax.tree.map(lambda a, b: jnp.where(column(mask, a), a, b), if_true, if_false)
