"""One axis of a sweep: which of its values can be traced together, and what to call each."""

import collections
import functools
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.compiling import is_number
from jaxcem._core.frozen import Frozen, PyTree, flatten
from jaxcem._numerics import streams
from jaxcem._objective.wrappers import OnHost, Vectorized

_LONGEST_LABEL = 60


class Axis:
    """Values of one kind are numbers in the same structure, shapes and types."""

    def __init__(self, name: str, values: list[Any], is_from_jax: bool = False) -> None:
        """`is_from_jax` says that the values were the items of JAX arrays."""
        self.name, self.values, self._is_from_jax = name, values, is_from_jax
        known: dict[Hashable, int] = {}
        # For each value, the first of its kind; -1 if it has none.
        self.kinds = np.array(
            [
                -1 if (kind := _kind(value)) is None else known.setdefault(kind, index)
                for index, value in enumerate(values)
            ]
        )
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
