"""What an object holds now, as a key. A compiled program serves only while that stays the same."""

import collections
import contextlib
import enum
import functools
import hashlib
import logging
import types
from collections.abc import Collection, Hashable
from typing import Any, cast

import jax
import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype, jax.sharding.Mesh)
# These count by identity alone. As under `jit`, what a function closes over is taken to be fixed.
_SEALED = (
    types.FunctionType,
    types.ModuleType,
    type,
    type(jax.jit(abs)),
    jax.Array,
    logging.Logger,
)


class Snapshot:
    """`key` stands for the objects for as long as every one of `identified` lives."""

    def __init__(self, objects: Collection[Any]) -> None:
        self.identified: list[Any] = []
        self._seen: dict[int, tuple[int, Any]] = {}
        try:
            self.key: Hashable = tuple(map(self._of, objects))
        except RecursionError:
            # What is too deep to read may have changed, so it matches nothing.
            self.key = object()

    def _of(self, value: Any) -> Any:
        if isinstance(value, _SEALED) or _says_it_is_fixed(value):
            return self._identity(value)
        if isinstance(value, _PLAIN):
            return type(value), value
        if id(value) in self._seen:
            return "again", self._seen[id(value)][0]
        self._seen[id(value)] = len(self._seen), value
        if isinstance(value, types.MethodType):
            return self._of(value.__func__), self._of(value.__self__)
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            return value.dtype, value.shape, hashlib.sha1(value.tobytes()).digest()
        contents = tuple(map(self._of, _contents(value)))
        if type(value) in (list, tuple, dict, set):
            return type(value), contents
        return self._name(value), contents

    def _name(self, value: Any) -> Any:
        """The object itself if it defines its own equality, so that an equal one matches."""
        if cast(Any, type(value)).__hash__ is not object.__hash__:
            try:
                return hash(value), type(value), value
            except TypeError:
                pass
        return self._identity(value)

    def _identity(self, value: Any) -> int:
        self.identified.append(value)
        return id(value)


def key_of(objects: Collection[Any]) -> Hashable:
    """`Snapshot(objects).key`, found quickly for the usual call, of plain functions and flags."""
    key: list[Any] = []
    for value in objects:
        if type(value) is types.FunctionType or _says_it_is_fixed(value):
            key.append(id(value))
        elif type(value) is bool:
            key.append((bool, value))
        else:
            return Snapshot(objects).key
    return tuple(key)


def _says_it_is_fixed(value: Any) -> bool:
    return hasattr(type(value), "_is_fixed") and value._is_fixed is True


def _contents(value: Any) -> list[Any]:
    """An object's items and attributes."""
    items: list[Any] = []
    if isinstance(value, dict):
        items = [*value, *value.values()]
    elif isinstance(value, list | tuple | set | frozenset | collections.deque):
        items = list(value)
    elif isinstance(value, np.ndarray):
        items = [value.shape, *value.flat]
    elif isinstance(value, functools.partial):
        items = [value.func, value.args, value.keywords]
    else:
        # Any other object that lends out its bytes, such as an `array.array`.
        with contextlib.suppress(TypeError, ValueError), memoryview(value) as view:
            items = [view.format, view.shape, hashlib.sha1(view.tobytes()).digest()]
    if type(value) in (list, tuple, dict):
        return items
    attributes = object.__getstate__(value)
    return [*items, attributes] if attributes else items
