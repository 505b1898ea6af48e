"""Work that a repeated call need not do again: checking its options, and flattening them."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, PyTree, flatten

T = TypeVar("T")
_MOST_CACHED = 128


class Recent(Generic[T]):
    """A cache that drops the value used longest ago."""

    def __init__(self, most: int) -> None:
        self._most = most
        self.values = collections.OrderedDict[Hashable, T]()

    def find(self, key: Hashable) -> T | None:
        value = self.values.get(key)
        # A key is slow to hash, so the order is kept up only once a value may soon be dropped.
        if value is not None and 2 * len(self.values) >= self._most:
            # Another thread may drop the key at any moment.
            with contextlib.suppress(KeyError):
                self.values.move_to_end(key)
        return value

    def keep(self, key: Hashable, value: T) -> T:
        self.values[key] = value
        if len(self.values) > self._most:
            self.values.popitem(last=False)
        return value

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        return self.keep(key, make()) if (value := self.find(key)) is None else value


def cached(function: Callable[..., T]) -> Callable[..., T]:
    """Caches the calls whose keyword arguments are concrete and can be hashed."""
    known = Recent[T](_MOST_CACHED)

    @functools.wraps(function)
    def call(**named: Any) -> T:
        settings = jax.enable_x64.value, _is_placed(), checks.is_lenient.get()
        key = *named.items(), *map(type, named.values()), *settings
        try:
            result = known.find(key)
        except TypeError:
            return function(**named)
        if result is None:
            result = function(**named)
            if checks.is_concrete((named, result)):
                known.keep(key, result)
        return result

    return call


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
        typed = (leaf if hasattr(leaf, "dtype") else jax.typeof(leaf) for leaf in leaves)
        return cls(structure, tuple((x.shape, x.dtype) for x in typed))

    def blank(self) -> PyTree:
        return self.structure.unflatten(jax.ShapeDtypeStruct(*t) for t in self.types)


@jax.tree_util.register_pytree_node_class
class Flattened(Generic[T]):
    """A pytree that is flattened once, with its plain numbers as arrays that any device can take.

    The functions in its fields follow the real leaves, so that `compiled` knows them by their code.
    """

    def __init__(self, structure: Any, leaves: list[Any]) -> None:
        self._structure, self._leaves = structure, leaves

    @classmethod
    def of(cls, tree: T) -> "Flattened[T]":
        bare, functions = without_functions(tree)
        leaves, structure = flatten(bare)
        if not _is_placed():
            with jax.ensure_compile_time_eval():
                leaves = [jnp.asarray(x) if type(x) in (float, int) else x for x in leaves]
        return cls(structure, [*leaves, *functions])

    @functools.cached_property
    def tree(self) -> T:
        count = self._structure.num_leaves
        bare, functions = self._structure.unflatten(self._leaves[:count]), self._leaves[count:]
        return _map_functions(lambda slot: functions[slot.place], bare) if functions else bare

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self._leaves, self._structure

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Any) -> "Flattened[T]":
        return cls(structure, list(leaves))


@dataclasses.dataclass(frozen=True)
class Slot:
    """Where a function was. It is callable, so that the field stays static."""

    place: int

    def __call__(self) -> None: ...


def without_functions(tree: T) -> tuple[T, list[Any]]:
    """With slots for the functions in its static fields, such as schedules; and those."""
    functions: list[Any] = []

    def slot(function: Any) -> Slot:
        functions.append(function)
        return Slot(len(functions) - 1)

    return _map_functions(slot, tree), functions


def _map_functions(change: Callable[[Any], Any], node: Any) -> Any:
    """What holds no function stays the same object, since static fields are compared so."""

    def field(value: Any, is_static: bool) -> Any:
        # An optimiser is a tuple of functions.
        is_plain = (is_static and isinstance(value, tuple)) or jax.tree_util.all_leaves([value])
        if is_plain and any(map(callable, jax.tree.leaves(value))):
            return jax.tree.map(lambda leaf: change(leaf) if callable(leaf) else leaf, value)
        return value if is_static else _map_functions(change, value)

    if not isinstance(node, Frozen):
        return node
    fields = {name: field(getattr(node, name), kind) for name, kind in node._fields.items()}
    changes = {name: new for name, new in fields.items() if new is not getattr(node, name)}
    return node.replace(**changes) if changes else node
