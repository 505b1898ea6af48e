"""Grids of settings for sweeps: which values of an axis can be traced together, and their names."""

import collections
import functools
import math
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.compiling import is_number
from jaxcem._core.frozen import Frozen, PyTree, flatten
from jaxcem._numerics import streams
from jaxcem._objective.problem import OnHost, Vectorized

_LONGEST_LABEL = 60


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

    def _axes(self) -> list["Axis"]:
        return [Axis(name, axis) for name, axis in self._given.items()]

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


class Axis:
    """Values of one kind are numbers in the same structure, shapes and types."""

    def __init__(self, name: str, given: list[Any] | PyTree) -> None:
        self.name, self.values = name, _values(given)
        leaves = [given] if isinstance(given, list) else jax.tree.leaves(given)
        self._is_from_jax = all(isinstance(leaf, Array) for leaf in leaves)
        known: dict[Hashable, int] = {}
        kinds = enumerate(map(_kind, self.values))
        # For each value, the first of its kind; -1 if it has none.
        self.kinds = np.array([known.setdefault(kind, i) if kind else -1 for i, kind in kinds])
        self._stacks: dict[int, tuple[np.ndarray, PyTree]] = {}

    def is_array(self, leaf: Any) -> bool:
        """Whether arithmetic on this part of a value is what JAX's would be."""
        if type(leaf) is float or isinstance(leaf, Array):
            return self._is_from_jax or isinstance(leaf, Array)
        is_kept = hasattr(leaf, "dtype") and leaf.dtype == jax.dtypes.canonicalize_dtype(leaf.dtype)
        return is_kept and (self._is_from_jax or leaf.dtype.kind == "f")

    def stacked(self, indices: np.ndarray) -> PyTree:
        """These values, which are of one kind, along a leading axis."""
        if (kind := self.kinds[indices[0]]) not in self._stacks:
            (members,) = np.nonzero(self.kinds == kind)
            self._stacks[kind] = members, jax.tree.map(stack, *(self.values[i] for i in members))
        members, table = self._stacks[kind]
        rows = np.searchsorted(members, indices)
        return jax.tree.map(lambda leaf: leaf[rows], table)

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """For a table: numbers and strings as they are, and a name for anything else."""
        if all(isinstance(value, str) for value in self.values):
            return np.array(self.values)
        if all(map(_is_scalar, self.values)):
            given, labels = [np.asarray(x).item() for x in self.values], np.array(self.values)
            # One dtype would show 1, 1.0 and True alike.
            is_mixed = set(map(type, given)) != set(map(type, labels.tolist()))
            return np.array(given, object) if is_mixed else labels
        varying = _varying_fields(self.values)
        names = [_name(value, varying) for value in self.values]
        counts = collections.Counter(names)
        return np.array([n if n and counts[n] == 1 else f"{n}#{i}" for i, n in enumerate(names)])


def _kind(value: Any) -> Hashable | None:
    def type_of(leaf: Any) -> Any:
        is_whole = type(leaf) is int or (
            isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "iu"
        )
        if is_whole and np.any((leaf < -(2**31)) | (leaf >= 2**31)):
            return None
        if type(leaf) in (int, float):
            return type(leaf)
        return (np.shape(leaf), getattr(leaf, "dtype", None)) if is_number(leaf) else None

    leaves, structure = flatten(value)
    types = tuple(map(type_of, leaves))
    return (structure, types) if types and None not in types else None


def stack(*leaves: Any) -> Any:
    is_key = streams.as_data(leaves[0]) is not leaves[0]
    return jnp.stack(leaves) if is_key else np.array(jax.device_get(leaves))


def _is_scalar(value: Any) -> bool:
    is_plain = isinstance(value, bool) or (is_number(value) and streams.as_data(value) is value)
    return is_plain and np.ndim(value) == 0


def _fields(value: Any) -> dict[str, str]:
    """The public settings of a method or a family that can be shown."""
    if not isinstance(value, Frozen):
        return {}
    settings = {name: getattr(value, name) for name in value._fields if name[0] != "_"}
    return {name: text for name, field in settings.items() if (text := _name(field, set()))}


def _varying_fields(values: list[Any]) -> set[tuple[type, str]]:
    seen = collections.defaultdict(set)
    for value in values:
        for name, text in _fields(value).items():
            seen[type(value), name].add(text)
    return {field for field, texts in seen.items() if len(texts) > 1}


def _name(value: Any, varying: set[tuple[type, str]]) -> str:
    """Empty for data."""
    if isinstance(value, OnHost | Vectorized):
        return _name(value.fn, varying)
    if isinstance(value, functools.partial):
        return _name(value.func, varying)
    if isinstance(value, Frozen):
        shown = [f"{n}={text}" for n, text in _fields(value).items() if (type(value), n) in varying]
        return type(value).__name__ + (f"({', '.join(shown)})" if shown else "")
    if all(isinstance(leaf, str) or _is_scalar(leaf) for leaf in jax.tree.leaves(value)):
        return text if len(text := str(value)) <= _LONGEST_LABEL else ""
    is_data = is_number(value) or isinstance(value, dict | list | tuple)
    names = (getattr(value, attribute, None) for attribute in ("__name__", "name"))
    return "" if is_data else next((n for n in names if isinstance(n, str)), type(value).__name__)
