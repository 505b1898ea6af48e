"""The library's outermost programs: how and when they are compiled, and how many stay loaded."""

import contextlib
import functools
import gc
import os
import pathlib
import weakref
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar

import jax

from jaxcem._core import backend
from jaxcem._core.frozen import Frozen, flatten, static
from jaxcem._core.sharding import SpareAxes, holds_devices, on_the_callers_mesh

R = TypeVar("R")

# JAX 0.10 has an older code generator for CPUs. It takes a third less time, and its kernels are as
# fast on small arrays.
_QUICK = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None
# XLA leaves half of a 512-bit vector unit idle unless it is told otherwise. A user's flag stands.
_WIDTH = "xla_cpu_prefer_vector_width"
_WIDE = {} if _WIDTH in os.environ.get("XLA_FLAGS", "") else {_WIDTH: 512}
# A CPU's program takes thousands of memory maps, and LLVM ends a process that has none left. Above
# the first share of the room that Linux gives, programs are unloaded down to the second.
_CROWDED, _ROOMY = 0.7, 0.5
# Measuring what was freed takes a garbage collection, so this many are unloaded at a time.
_AT_ONCE = 4


class Program(Generic[R]):
    """A `jax.jit` that may be unloaded to make room for others, and then compiles again."""

    def __init__(self, function: Callable[..., R], **options: Any) -> None:
        own = weakref.ref(self)

        @functools.wraps(function)
        def traced(*args: Any) -> R:
            _loaded.make_room(own())
            return function(*args)

        jit = functools.partial(jax.jit, traced, **options)
        self._inner: Any = jit()
        self._wide: Any = jit(compiler_options=_WIDE)
        self._quick: Any = jit(compiler_options=_QUICK) if _QUICK else self._wide

    def __call__(self, *args: Any, is_small: bool = False) -> R:
        return self.jitted(is_small)(*args)

    def jitted(self, is_small: bool) -> Callable[..., R]:
        """`is_small` says that there is much to compile, and only small arrays to work on."""
        # Only the outermost `jit` can have options.
        if not backend.is_untransformed():
            return self._inner
        return self._quick if is_small else self._wide

    def _unload(self) -> None:
        for jitted in (self._inner, self._wide, self._quick):
            jitted.clear_cache()


class _Loaded:
    """The programs that hold memory maps, in the order that they were last traced."""

    def __init__(self) -> None:
        self._programs: weakref.WeakKeyDictionary[Program[Any], None] = weakref.WeakKeyDictionary()
        # The share of the maps that was still in use when all programs were last unloaded.
        self._floor = 0.0

    def make_room(self, newest: Program[Any] | None) -> None:
        if self._fill() >= _CROWDED:
            self._unload_oldest()
        if newest is not None:
            self._programs.pop(newest, None)
            self._programs[newest] = None

    def _unload_oldest(self) -> None:
        while self._programs and self._fill_once_collected() >= _ROOMY:
            for program in list(self._programs)[:_AT_ONCE]:
                self._programs.pop(program, None)
                program._unload()
        if self._fill_once_collected() >= _ROOMY:
            # The rest belong to the user's own `jit`, round a search or not.
            jax.clear_caches()
            gc.collect()
            self._floor = _share_of_maps()

    def _fill(self) -> float:
        return (_share_of_maps() - self._floor) / (1 - self._floor)

    def _fill_once_collected(self) -> float:
        gc.collect()
        return self._fill()


_loaded = _Loaded()


def _share_of_maps() -> float:
    """Of those that the process may have; 0 where the system has no such limit."""
    with contextlib.suppress(OSError, ValueError):
        limit = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
        return pathlib.Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    return 0


class Deferred(Frozen):
    """A later stage that a program returns, which is compiled only if the host calls it."""

    arrays: list[Any]
    program: Callable[..., Any] = static()
    # The places, among the leaves of `known`, of the further arrays that it needs.
    places: tuple[int, ...] = static()

    @classmethod
    def of(cls, function: Callable[..., Any], *args: Any, known: Any = ()) -> Self:
        """Call it inside a program. Only traced arguments become outputs of that program.

        Those among `known` do not either: they are its inputs and outputs, which the host has.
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
        leaves = jax.tree.leaves(known) if self.places else []
        return self.program([*self.arrays, *(leaves[at] for at in self.places)], is_small=is_small)


def as_traced_here(function: Callable[[Any], R]) -> Callable[[Any], R]:
    """The function, to be traced later with the backend path and kind of mesh axes set now."""
    path, spreads = backend.path.value, bool(jax.sharding.get_abstract_mesh().manual_axes)

    def later(arrays: Any) -> R:
        with backend.path(path):
            keeps_shards = holds_devices(SpareAxes, jax.tree.structure(arrays))
            return on_the_callers_mesh(function, arrays, spreads, keeps_shards)(arrays)

    return later
