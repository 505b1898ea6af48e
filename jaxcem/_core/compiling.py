"""Compiling calls that mix arrays with other objects."""

import collections
import contextvars
import copy
import dataclasses
import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcem._core import backend
from jaxcem._core.caching import Slot
from jaxcem._core.frozen import Frozen, PyTree, flatten, static
from jaxcem._core.installed import is_installed
from jaxcem._core.programs import Program
from jaxcem._core.sharding import AnyMesh, SpareAxes, on_the_callers_mesh
from jaxcem._core.snapshots import Snapshot
from jaxcem._core.tracing import Traced, trace

R = TypeVar("R")
# Types already found to be numbers, since asking is slow.
_NUMBER_TYPES: set[type] = set()
# A program outlives its function, since an equal one may follow.
_MOST_PROGRAMS = 64
# JAX's caches of traces tell the values of this apart.
_reading = jax.make_user_context(None)


@dataclasses.dataclass
class _Loan:
    """The objects of a call, by their places. As arguments, `jit` would keep them alive."""

    objects: dict[int, Any]
    was_traced: bool = False


_lent: contextvars.ContextVar[_Loan] = contextvars.ContextVar("lent")


class Static(Frozen):
    """Carries any hashable object through `jit` untraced."""

    value: Any = static()


def compiled(function: Callable[..., R]) -> Callable[..., R]:
    """`jax.jit` that traces the numbers among the arguments and holds everything else static.

    It compiles anew if an object has changed, or anything that a function reads. A program is freed
    with the large arrays that it was made from. A call also takes `Program`'s `is_small`.
    """
    programs = _Programs(function)

    @functools.wraps(function)
    def call(*args: Any, is_small: bool = False) -> R:
        leaves, structure = jax.tree.flatten(args)
        objects = {}
        for index, leaf in enumerate(leaves):
            if type(leaf) not in _NUMBER_TYPES and not is_number(leaf):
                objects[index], leaves[index] = leaf, None
        return programs.run(structure, objects, leaves, is_small)

    return call


def trace_anew(
    function: Callable[..., PyTree], given: PyTree, *args: PyTree
) -> tuple[Traced, PyTree]:
    """`trace`, of a function that calls the user's functions and objects in `given`.

    JAX would reuse its trace of a `jit` or of a loop's body, whatever has become of their globals.
    """
    with _reading(hashlib.sha256(repr(snapshot_of(given).key).encode()).digest()):
        traced, shapes = trace(function, *args)
    if _lent.get(None) is not None:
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
    """Of all but its numbers."""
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


class Deferred(Frozen):
    """A call that a program hands out, to be traced and compiled only if it is made."""

    arrays: list[Any]
    program: Callable[..., Any] = static()
    # The places, among the leaves of `known`, of the further arrays that it needs.
    places: tuple[int, ...] = static()

    @classmethod
    def of(cls, function: Callable[..., Any], *args: Any, known: Any = ()) -> Self:
        """Inside a program. What is constant there stays so, and is not copied out at each call.

        Nor is what is `known`: inputs and outputs of the program, which its caller has anyway.
        """
        leaves, structure = flatten(args)
        tracers = {id(leaf): leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)}
        places = {id(x): at for at, x in enumerate(jax.tree.leaves(known)) if id(x) in tracers}
        arrays = [tracer for name, tracer in tracers.items() if name not in places]
        order = {name: index for index, name in enumerate([*map(id, arrays), *places])}
        sources = [(order.get(id(x)), None if id(x) in order else x) for x in leaves]

        def later(arrays: list[Any]) -> Any:
            return function(*structure.unflatten(x if i is None else arrays[i] for i, x in sources))

        return cls(arrays, Program(as_traced_here(later)), tuple(places.values()))

    def __call__(self, is_small: bool, known: Any = ()) -> Any:
        leaves = jax.tree.leaves(known)
        return self.program([*self.arrays, *(leaves[at] for at in self.places)], is_small=is_small)


def as_traced_here(function: Callable[[Any], R]) -> Callable[[Any], R]:
    """For a later program, which must have the path and the kind of axes that this one has."""
    path, spreads = backend.path.value, bool(jax.sharding.get_abstract_mesh().manual_axes)

    def later(arrays: Any) -> R:
        with backend.path(path):
            keeps_shards = _names(SpareAxes, jax.tree.structure(arrays))
            return on_the_callers_mesh(function, arrays, spreads, keeps_shards)

    return later


def _names(devices: Any, structure: Any) -> bool:
    """Whether an argument holds devices of this kind to spread the work over, as a static field."""
    kind, layout = structure.node_data() or (object, ((), ()))
    if issubclass(kind, Frozen) and any(isinstance(value, devices) for _, value in layout[1]):
        return True
    return any(_names(devices, child) for child in structure.children())


def is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    is_number = type(leaf) in (float, int, complex) or isinstance(leaf, Array)
    if is_number:
        _NUMBER_TYPES.add(type(leaf))
    return is_number


class _Entry(NamedTuple):
    program: Callable[..., Any]
    references: list[Any]


class _Programs(Generic[R]):
    """One `jit` of a function for each snapshot of the objects among its arguments."""

    def __init__(self, function: Callable[..., R]) -> None:
        self._function = function
        self._kept: collections.OrderedDict[Hashable, _Entry] = collections.OrderedDict()

    def run(self, structure: Any, objects: dict[int, Any], numbers: list[Any], is_small: bool) -> R:
        everything = *objects.values(), *held_in(structure)
        snapshot = Snapshot(everything)
        entry = self._kept.pop(snapshot.key, None)
        entry = entry or _Entry(self._new_program(), self._watch(snapshot))
        self._keep(snapshot.key, entry)
        lending = _lent.set(loan := _Loan(objects))
        try:
            return entry.program(structure, backend.certain_path(), numbers, is_small=is_small)
        finally:
            _lent.reset(lending)
            if loan.was_traced:
                # Tracing can itself change an object, as it does one that fills a cache.
                snapshot = Snapshot(everything)
                self._keep(snapshot.key, _Entry(entry.program, self._watch(snapshot)))

    def _new_program(self) -> Callable[..., R]:
        def program(structure: Any, path: str | None, numbers: list[Any]) -> R:
            def on_numbers(numbers: list[Any]) -> R:
                loan = _lent.get()
                loan.was_traced = True
                leaves = [loan.objects.get(index, number) for index, number in enumerate(numbers)]
                return self._function(*jax.tree.unflatten(structure, leaves))

            spreads, keeps_shards = (_names(kind, structure) for kind in (AnyMesh, SpareAxes))
            with backend.path(path):
                return on_the_callers_mesh(on_numbers, numbers, spreads, keeps_shards)

        return Program(program, static_argnums=(0, 1))

    def _keep(self, key: Hashable, entry: _Entry) -> None:
        self._kept[key] = entry
        if len(self._kept) > _MOST_PROGRAMS:
            self._kept.popitem(last=False)

    def _watch(self, snapshot: Snapshot) -> list[Any]:
        """References that drop the snapshot's program when one of its objects is freed."""
        key = snapshot.key

        def reference(value: Any) -> Any:
            try:
                return weakref.ref(value, lambda _: self._kept.pop(key, None))
            except TypeError:
                # Kept alive instead, so that no other object takes its id.
                return value

        return [reference(value) for value in (*snapshot.identified, *snapshot.large_arrays())]
