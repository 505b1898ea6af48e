"""Grids of settings for sweeps."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcem._core.frozen import PyTree
from jaxcem._sweep.axis import Axis


class Grid:
    """Every combination of some named axes, for `sweep`; or flattened, for one call of `batch`.

    An axis is a list, an array, or a pytree of arrays that share a leading axis. For `sweep`, a
    list may hold anything: numbers, starts, data, methods, functions or strings.

    Attributes:
        shape: The axes' lengths, in the order given.

    Examples:
        >>> grid = jaxcem.Grid(a=[1, 2], b=[10, 20, 30])
        >>> grid.reshape(jaxcem.batch(lambda a, b: a + b)(**grid.points)).tolist()
        [[11, 21, 31], [12, 22, 32]]
    """

    def __init__(self, **axes: Any) -> None:
        if not axes:
            raise TypeError("Grid needs at least one named axis, such as Grid(seed=range(8))")
        self._given = {name: _checked(name, axis) for name, axis in axes.items()}
        self.shape = tuple(map(_length, self._given.values()))

    @functools.cached_property
    def points(self) -> dict[str, PyTree]:
        """For each name, its value at every combination, stacked for `batch`."""
        indices = np.indices(self.shape).reshape(len(self.shape), -1)
        return {
            name: jax.tree.map(lambda leaf, index=index: leaf[index], _as_arrays(name, axis))
            for (name, axis), index in zip(self._given.items(), indices, strict=True)
        }

    def reshape(self, results: PyTree) -> PyTree:
        """Give every leaf's leading axis the shape of the grid."""
        size = math.prod(self.shape)
        if any(np.shape(leaf)[:1] != (size,) for leaf in jax.tree.leaves(results)):
            raise ValueError(f"results must have a leading axis of {size}, one for each grid point")
        return jax.tree.map(lambda leaf: leaf.reshape(self.shape + leaf.shape[1:]), results)

    def _axes(self) -> list[Axis]:
        return [Axis(name, _values(x), _is_from_jax(x)) for name, x in self._given.items()]

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        if "_given" not in fields:
            # Earlier releases kept only the combinations.
            strides = (math.prod(self.shape[place + 1 :]) for place in range(len(self.shape)))
            self._given = {
                name: jax.tree.map(lambda leaf, end=size * step, step=step: leaf[:end:step], axis)
                for (name, axis), size, step in zip(
                    self.points.items(), self.shape, strides, strict=True
                )
            }


def _checked(name: str, axis: Any) -> list[Any] | PyTree:
    """A list of values, or else a pytree of arrays."""
    shapes = [getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(axis)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if isinstance(axis, list | range) or (isinstance(axis, tuple) and lengths <= {0}):
        axis, lengths = list(axis), {len(axis)}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"{name} must have one leading axis of values, got {sorted(lengths)}; give a list"
        )
    return axis


def _length(axis: list[Any] | PyTree) -> int:
    return len(axis if isinstance(axis, list) else jax.tree.leaves(axis)[0])


def _is_from_jax(axis: list[Any] | PyTree) -> bool:
    is_stacked = not isinstance(axis, list)
    return is_stacked and all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(axis))


def _values(axis: list[Any] | PyTree) -> list[Any]:
    if isinstance(axis, list):
        return axis
    axis = jax.device_get(axis)
    if isinstance(axis, np.ndarray) and axis.ndim == 1:
        return axis.tolist()
    return [jax.tree.map(lambda leaf, row=row: leaf[row], axis) for row in range(_length(axis))]


def _as_arrays(name: str, axis: list[Any] | PyTree) -> PyTree:
    if not isinstance(axis, list):
        return jax.tree.map(jnp.asarray, axis)
    try:
        return jax.tree.map(lambda *items: jnp.array(items), *axis)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"the values of {name} cannot be stacked for batch, as they are not all arrays of one "
            "shape; jaxcem.sweep takes any"
        ) from error
