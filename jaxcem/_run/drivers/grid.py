"""Grids of settings for sweeps."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcem._core.frozen import PyTree


class Grid:
    """Every combination of some named axes, flattened for one call of `batch`.

    An axis is a list of numbers, an array, or a pytree of arrays that share a leading axis.

    Attributes:
        shape: The axes' lengths, in the order given.
        points: For each name, its value at every combination.

    Examples:
        >>> grid = jaxcem.Grid(a=[1, 2], b=[10, 20, 30])
        >>> grid.reshape(jaxcem.batch(lambda a, b: a + b)(**grid.points)).tolist()
        [[11, 21, 31], [12, 22, 32]]
    """

    def __init__(self, **axes: Any) -> None:
        if not axes:
            raise TypeError("Grid needs at least one named axis, such as Grid(seed=range(8))")
        axes = {name: _as_arrays(axis) for name, axis in axes.items()}
        self.shape = tuple(_length(name, axis) for name, axis in axes.items())
        indices = np.indices(self.shape).reshape(len(axes), -1)
        self.points = {
            name: jax.tree.map(lambda leaf, index=index: leaf[index], axis)
            for (name, axis), index in zip(axes.items(), indices, strict=True)
        }

    def reshape(self, results: PyTree) -> PyTree:
        """Give every leaf's leading axis the shape of the grid."""
        size = math.prod(self.shape)
        if any(np.shape(leaf)[:1] != (size,) for leaf in jax.tree.leaves(results)):
            raise ValueError(f"results must have a leading axis of {size}, one for each grid point")
        return jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:]), results)


def _as_arrays(axis: Any) -> PyTree:
    if isinstance(axis, list | range) or (isinstance(axis, tuple) and all(map(np.isscalar, axis))):
        return jax.tree.map(lambda *items: jnp.array(items), *axis) if axis else jnp.zeros(0)
    return jax.tree.map(jnp.asarray, axis)


def _length(name: str, axis: PyTree) -> int:
    lengths = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(axis)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"{name} must have one leading axis of values, got {sorted(lengths)}")
    return lengths.pop()
