"""Work that a repeated call need not do again: checking its options, and flattening them."""

import functools
import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, PyTree, flatten

T = TypeVar("T")
_MOST_CACHED = 128


def cached(function: Callable[..., T]) -> Callable[..., T]:
    """A cache that passes over keyword arguments which are traced or cannot be hashed."""
    known: dict[Any, T] = {}

    @functools.wraps(function)
    def call(**named: Any) -> T:
        values = named.values()
        key = (*named, *values, *map(type, values), jax.enable_x64.value, _is_placed())
        try:
            if (result := known.get(key)) is not None:
                return result
        except TypeError:
            return function(**named)
        result = function(**named)
        if checks.is_concrete((named, result)):
            if len(known) >= _MOST_CACHED:
                known.clear()
            known[key] = result
        return result

    return call


class Recent(Generic[T]):
    """The values that were last asked for, by their keys."""

    def __init__(self, most: int) -> None:
        self._most = most
        self.values: dict[Hashable, T] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        self.values[key] = self.values.pop(key) if key in self.values else make()
        if len(self.values) > self._most:
            del self.values[next(iter(self.values))]
        return self.values[key]


def _is_placed() -> bool:
    """Whether a new array would be tied to devices that the caller has chosen."""
    return not jax.sharding.get_abstract_mesh().empty or jax.default_device.value is not None


class TreeSpec(NamedTuple):
    """The structure, shapes and dtypes of a pytree, which can be hashed."""

    structure: Any
    types: tuple[Any, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "TreeSpec":
        leaves, structure = flatten(tree)
        return cls(structure, tuple((x.shape, x.dtype) for x in map(_typed, leaves)))

    def blank(self) -> PyTree:
        return self.structure.unflatten(jax.ShapeDtypeStruct(*t) for t in self.types)


def _typed(leaf: Any) -> Any:
    return leaf if hasattr(leaf, "dtype") else jax.typeof(leaf)


@jax.tree_util.register_pytree_node_class
class Flattened(Generic[T]):
    """A pytree that is flattened once, with its plain numbers as arrays that any device can take.

    Callable objects in its structure follow the real leaves, so that `compiled` sees them change.
    """

    def __init__(self, structure: Any, leaves: list[Any]) -> None:
        self._structure, self._leaves = structure, leaves

    @classmethod
    def of(cls, tree: T) -> "Flattened[T]":
        leaves, structure = flatten(tree)
        if not _is_placed():
            with jax.ensure_compile_time_eval():
                leaves = [jnp.asarray(x) if type(x) in (float, int) else x for x in leaves]
        return cls(structure, [*leaves, *_callable_objects(tree)])

    @functools.cached_property
    def tree(self) -> T:
        return self._structure.unflatten(self._leaves[: self._structure.num_leaves])

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self._leaves, self._structure

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Any) -> "Flattened[T]":
        return cls(structure, list(leaves))


def _callable_objects(node: Any) -> Iterator[Any]:
    if isinstance(node, Frozen):
        for field in node._fields:
            yield from _callable_objects(getattr(node, field))
    elif callable(node) and not inspect.isfunction(node) and jax.tree_util.all_leaves([node]):
        yield node
