"""Compiling calls that mix arrays with other objects."""

import contextvars
import copy
import dataclasses
import functools
import hashlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcem._core import backend
from jaxcem._core.caching import Recent, Slot
from jaxcem._core.frozen import Frozen, PyTree, flatten, static
from jaxcem._core.installed import is_installed
from jaxcem._core.programs import Program
from jaxcem._core.sharding import AnyMesh, SpareAxes, holds_devices, on_the_callers_mesh
from jaxcem._core.snapshots import Snapshot
from jaxcem._core.tracing import Traced, trace

R = TypeVar("R")
# Types already found to be numbers, since `isinstance` is slow on JAX's arrays.
_NUMBER_TYPES: set[type] = set()
# Programs are kept after their functions are freed, since an equal function may follow.
_MOST_PROGRAMS = 64
# JAX's caches of traces are keyed by the value of this.
_reading = jax.make_user_context(None)


@dataclasses.dataclass
class _Call:
    """A call's objects, by their places among its leaves. `jit` would keep an argument alive."""

    objects: dict[int, Any]
    was_traced: bool = False


_current: contextvars.ContextVar[_Call] = contextvars.ContextVar("current_call")


class Static(Frozen):
    """Carries any hashable object through `jit` untraced."""

    value: Any = static()


def compiled(function: Callable[..., R]) -> Callable[..., R]:
    """`jax.jit` that traces the numbers among the arguments and holds everything else static.

    It compiles anew if an object has changed, or anything that a function reads. A program is freed
    with the large arrays that it was made from. A call also takes `Program`'s `is_small`.
    """
    programs = Recent[tuple[Program[R], list[Any]]](_MOST_PROGRAMS)

    def keep(snapshot: Snapshot, program: Program[R]) -> tuple[Program[R], list[Any]]:
        key, objects = snapshot.key, (*snapshot.identified, *snapshot.large_arrays())
        # They drop the entry when an object that the program was made from is freed.
        references = [_reference(x, lambda _: programs.values.pop(key, None)) for x in objects]
        return programs.keep(key, (program, references))

    @functools.wraps(function)
    def call(*args: Any, is_small: bool = False) -> R:
        numbers, structure = jax.tree.flatten(args)
        objects = {}
        for index, leaf in enumerate(numbers):
            if type(leaf) not in _NUMBER_TYPES and not is_number(leaf):
                objects[index], numbers[index] = leaf, None
        everything = *objects.values(), *held_in(structure)
        snapshot = Snapshot(everything)
        program, _ = programs.find(snapshot.key) or keep(snapshot, _program_of(function))
        token = _current.set(current := _Call(objects))
        try:
            return program.jitted(is_small)(structure, backend.certain_path(), numbers)
        finally:
            _current.reset(token)
            if current.was_traced:
                # Tracing can itself change an object, as it does one that fills a cache.
                keep(Snapshot(everything), program)

    return call


def _program_of(function: Callable[..., R]) -> Program[R]:
    def program(structure: Any, path: str | None, numbers: list[Any]) -> R:
        _current.get().was_traced = True

        def on_numbers(numbers: list[Any]) -> R:
            leaves = (_current.get().objects.get(i, x) for i, x in enumerate(numbers))
            return function(*structure.unflatten(leaves))

        spreads, keeps_shards = (holds_devices(kind, structure) for kind in (AnyMesh, SpareAxes))
        with backend.path(path):
            return on_the_callers_mesh(on_numbers, numbers, spreads, keeps_shards)(numbers)

    return Program(program, static_argnums=(0, 1))


def _reference(value: Any, on_free: Callable[[Any], Any]) -> Any:
    try:
        return weakref.ref(value, on_free)
    except TypeError:
        # It is kept alive instead, so that no other object takes its id.
        return value


def trace_anew(
    function: Callable[..., PyTree], given: PyTree, *args: PyTree
) -> tuple[Traced, PyTree]:
    """`trace`, of a function that calls the user's functions and objects in `given`.

    JAX would reuse its trace of a `jit` or of a loop's body, whatever has become of their globals.
    """
    with _reading(hashlib.sha256(repr(snapshot_of(given).key).encode()).digest()):
        traced, shapes = trace(function, *args)
    if _current.get(None) is not None:
        # A kept program must neither keep the user's arrays alive nor see them change.
        traced = traced.replace(constants=list(map(_copied, traced.constants)))
    return traced, shapes


def _copied(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer) or not is_number(array):
        return array
    if not isinstance(array, Array):
        return copy.deepcopy(array)
    with jax.core.eval_context(), jax.set_mesh(None):
        return jax.device_put(array, may_alias=False)


def snapshot_of(tree: PyTree) -> Snapshot:
    """A snapshot of the functions and objects in a pytree, without its numbers."""
    leaves, structure = flatten(tree)
    return Snapshot([*(leaf for leaf in leaves if not is_number(leaf)), *held_in(structure)])


def held_in(structure: Any) -> tuple[Any, ...]:
    """The classes and static fields in a pytree's structure that may hold the user's code."""
    try:
        return _recently_held_in(structure)
    except ValueError:
        # Its static fields cannot be compared with another's.
        return tuple(_held_in(structure))


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _recently_held_in(structure: Any) -> tuple[Any, ...]:
    return tuple(_held_in(structure))


def _held_in(structure: Any) -> Iterator[Any]:
    if (node := structure.node_data()) is None:
        return
    kind, data = node
    if not is_installed(kind.__module__):
        yield kind
    if isinstance(data, type(structure)):
        yield from _held_in(data)
    elif issubclass(kind, Frozen):
        is_ours = is_installed(kind.__module__)
        yield from (x for _, x in data[1] if not is_ours or _holds_function(x))
    elif data is not None and not issubclass(kind, dict | tuple):
        yield data
    for child in structure.children():
        yield from _held_in(child)


def _holds_function(field: Any) -> bool:
    return any(callable(leaf) and not isinstance(leaf, Slot) for leaf in jax.tree.leaves(field))


def is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    is_number = type(leaf) in (float, int, complex) or isinstance(leaf, Array)
    if is_number:
        _NUMBER_TYPES.add(type(leaf))
    return is_number
