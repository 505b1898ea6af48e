"""Applying a function to a population, in chunks and over devices."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.backend import CPU, sized_by_path
from jaxcem._core.frozen import PyTree
from jaxcem._core.ravel import take, to_columns
from jaxcem._core.sharding import AnyMesh, spread

R = TypeVar("R")
# A CPU scores a very large population this many at a time: XLA's sums slow down on longer rows.
_CPU_CANDIDATES = 8192


def map_population(
    mapped: Callable[[PyTree], R],
    candidates: PyTree,
    chunk_size: int | None,
    mesh: AnyMesh | None,
    may_divide: bool,
) -> R:
    """`mapped` takes candidates along the last axis, and returns them along the first."""

    def on_one_device(_: None, part: PyTree) -> R:
        is_large = may_divide and len(jax.tree.leaves(part)[0]) > 2 * _CPU_CANDIDATES

        def chunk_size_on(path: str) -> int | None:
            return chunk_size or (_CPU_CANDIDATES if is_large and path == CPU else None)

        return sized_by_path(chunk_size_on, lambda size: _in_chunks(mapped, part, size))

    size = len(jax.tree.leaves(candidates)[0])
    if mesh is None or size < mesh.size:
        return on_one_device(None, candidates)
    # Spare places repeat the last candidate.
    rows = jnp.minimum(jnp.arange(size + -size % mesh.size), size - 1)
    padded = candidates if len(rows) == size else take(candidates, rows)
    return jax.tree.map(lambda leaf: leaf[:size], spread(on_one_device, mesh, None, padded))


def _in_chunks(mapped: Callable[[PyTree], R], candidates: PyTree, chunk_size: int | None) -> R:
    """Each candidate is evaluated exactly once."""
    size, columns = len(jax.tree.leaves(candidates)[0]), to_columns(candidates)
    if chunk_size is None or size <= chunk_size:
        return mapped(columns)
    count, whole = size // chunk_size, size - size % chunk_size

    def stacked(leaf: Array) -> Array:
        return jnp.moveaxis(leaf[..., :whole].reshape(*leaf.shape[:-1], count, chunk_size), -2, 0)

    outputs = lax.map(mapped, jax.tree.map(stacked, columns))
    outputs = jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), outputs)
    if whole == size:
        return outputs
    rest = mapped(jax.tree.map(lambda leaf: leaf[..., whole:], columns))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, rest)
