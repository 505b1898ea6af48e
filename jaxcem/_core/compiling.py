"""Compiling calls that mix arrays with other objects."""

import collections
import contextvars
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcem._core import backend
from jaxcem._core.frozen import Frozen, flatten, static
from jaxcem._core.programs import Program
from jaxcem._core.sharding import AnyMesh, SpareAxes, on_the_callers_mesh
from jaxcem._core.snapshots import Snapshot, key_of

R = TypeVar("R")
# Types already found to be numbers, since asking is slow.
_NUMBER_TYPES: set[type] = set()
# An object that lives on and keeps changing would otherwise gather programs without end.
_MOST_PROGRAMS = 256
# The objects of the call in progress, by their places. As arguments, `jit` would keep them alive.
_lent: contextvars.ContextVar[dict[int, Any]] = contextvars.ContextVar("lent")


class Static(Frozen):
    """Carries any hashable object through `jit` untraced."""

    value: Any = static()


def compiled(function: Callable[..., R]) -> Callable[..., R]:
    """`jax.jit` that traces the numbers among the arguments and holds everything else static.

    An object that has changed since the last call compiles anew. A program is freed with the
    functions and objects that it was made from. A call also takes `Program`'s `is_small`.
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
        key = key_of(objects.values())
        entry = self._kept.get(key)
        is_new = entry is None
        if entry is None:
            entry = self._keep(self._new_program(), objects)
        lending = _lent.set(objects)
        try:
            return entry.program(structure, backend.certain_path(), numbers, is_small=is_small)
        finally:
            _lent.reset(lending)
            if is_new:
                # Tracing can itself change an object, as it does one that counts its calls.
                self._keep(entry.program, objects)

    def _new_program(self) -> Callable[..., R]:
        def program(structure: Any, path: str | None, numbers: list[Any]) -> R:
            def on_numbers(numbers: list[Any]) -> R:
                leaves = [_lent.get().get(index, number) for index, number in enumerate(numbers)]
                return self._function(*jax.tree.unflatten(structure, leaves))

            spreads, keeps_shards = (_names(kind, structure) for kind in (AnyMesh, SpareAxes))
            with backend.path(path):
                return on_the_callers_mesh(on_numbers, numbers, spreads, keeps_shards)

        return Program(program, static_argnums=(0, 1))

    def _keep(self, program: Callable[..., R], objects: dict[int, Any]) -> _Entry:
        snapshot = Snapshot(objects.values())
        entry = self._kept[snapshot.key] = _Entry(program, self._watch(snapshot))
        if len(self._kept) > _MOST_PROGRAMS:
            self._kept.popitem(last=False)
        return entry

    def _watch(self, snapshot: Snapshot) -> list[Any]:
        """References that drop the snapshot's program when one of its objects is freed."""
        key = snapshot.key

        def reference(value: Any) -> Any:
            try:
                return weakref.ref(value, lambda _: self._kept.pop(key, None))
            except TypeError:
                # Kept alive instead, so that no other object takes its id.
                return value

        return [reference(value) for value in snapshot.identified]
