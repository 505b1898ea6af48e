"""What functions and objects hold and read now. A program serves only while that stays the same.

A function is followed into its defaults, and into the globals and closed-over variables that its
code names. Of `config.scale` only that attribute counts. Installed libraries' code is taken to be
fixed, but not what their objects and closures hold.
"""

import abc
import collections
import contextlib
import enum
import functools
import hashlib
import importlib.util
import os
import pathlib
import sys
import types
import typing
import weakref
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcem._core.bytecode import WRITTEN, Route, Uses, uses_of
from jaxcem._core.installed import has_no_settings, is_installed, is_installed_file

# A larger array is worth freeing as soon as its owner lets go of it.
_SMALL_BYTES = 2**16
# The items of a longer container have no names of their own.
_MOST_NAMED = 64

_PLAIN = frozenset((type(None), bool, int, str))
_SCALARS = _PLAIN | {float, complex}
_CONTAINERS = (dict, types.MappingProxyType, list, tuple, set, frozenset, collections.deque)
_UNCHANGING = (*_SCALARS, tuple, types.FunctionType, np.generic, np.dtype)
_STATELESS = (object, abc.ABC, typing.Generic, typing.Protocol, *_CONTAINERS)
_JITTED = type(jax.jit(abs))
_MISSING = object()
_WHOLE: tuple[Route, ...] = ((),)
# The objects of these packages are channels, whose insides are no input.
_CHANNELS = {"logging", "tqdm", "rich", "wandb", "_io", "_csv", "tempfile", "socket", "sqlite3"}
_CHANNELS |= {"concurrent", "multiprocessing", "threading", "_thread", "queue", "subprocess"}
_APPENDS = ("append", "appendleft", "extend", "add", "update")
# With these, JAX keeps a Python function to call after tracing has ended.
_CALLED_LATER = {"pure_callback", "io_callback", "callback", "on_host", "OnHost"}
_CALLED_LATER |= {"custom_jvp", "custom_vjp"}
_READS_OUTSIDE = {"open", "read_text", "read_bytes", "read_csv", "read_parquet", "load"}
_READS_OUTSIDE |= {"loadtxt", "genfromtxt", "fromfile", "loadmat", "environ", "getenv"}
# What Python, and decorators such as `dataclass`, note in a class.
_BOOKKEEPING = {"_abc_impl", "_is_protocol", "__annotate_func__", "__repr__", "__replace__"}
_OF_TUPLES = {"__new__", "__getnewargs__", "_make", "_replace", "_asdict"}
_OF_TUPLES |= {"_fields", "_field_defaults"}


class Snapshot:
    """`key` stands for the objects for as long as every one of `identified` lives.

    Two functions have the same key if they have the same code, and it would read the same values.
    """

    def __init__(self, objects: Iterable[Any], names: Iterable[str] | None = None) -> None:
        self.identified: list[Any] = []
        self._large: list[weakref.ref[Any]] = []
        self._functions: list[tuple[str, Uses]] = []
        # Whether a program would hold on to these very objects, so that equal ones will not do.
        self.is_bound = False
        self._seen: dict[Any, int] = {}
        # It grows as it is read: a value, the route to the part that is used, and a name.
        rows = self._rows = [(value, (), "") for value in objects]
        if names is not None:
            rows[:] = [(row[0], (), name) for row, name in zip(rows, names, strict=True)]
        self._tokens: list[Any] = []
        self._read()
        self.is_bound |= self.mentions(_CALLED_LATER)
        if reads_outside := self.mentions(_READS_OUTSIDE):
            self._tokens += [*(stamp for _, _, stamp in self._files()), *os.environ.items()]
        # A file's name may be computed, so a new function that opens one is always traced.
        if self.is_bound or reads_outside:
            self._tokens += [self._identity(x) for x, route, _ in rows if _has_identity(x, route)]
        self.key: Hashable = tuple(self._tokens)
        self._rows, self._seen = [], {}

    @property
    def has_own_code(self) -> bool:
        return bool(self._functions)

    def mentions(self, words: set[str]) -> bool:
        """Whether the user's code has one of these names or kinds of instruction."""
        return any(not words.isdisjoint(uses.words) for _, uses in self._functions)

    def large_arrays(self) -> list[Any]:
        """NumPy's, without those that were made only to be read."""
        return [array for reference in self._large if (array := reference()) is not None]

    def _read(self) -> None:
        tokens, seen = self._tokens, self._seen
        for value, route, name in self._rows:
            kind = type(value)
            if kind is float:
                tokens.append(value.hex())
            elif kind in _PLAIN:
                tokens.append((kind, value))
            elif (first := seen.setdefault((id(value), route), len(tokens))) < len(tokens):
                tokens.append(self._again(first))
            elif route:
                tokens.append(self._part(value, route, name))
            elif kind is types.FunctionType:
                tokens.append(self._fixed(value) or self._function(value, name))
            else:
                tokens.append(self._whole(value, name))

    def _files(self) -> Iterator[tuple[str, Any, tuple[int, ...]]]:
        """Those that a path or a string names, each with numbers that change when it does."""
        paths = [(name, x) for x, _, name in self._rows if isinstance(x, str | pathlib.PurePath)]
        paths += [(f"{name}: {x!r}", x) for name, uses in self._functions for x in uses.strings]
        for name, path in paths:
            if os.path.isfile(path):
                status = os.stat(path)
                yield name, path, (status.st_ino, status.st_size, status.st_mtime_ns)

    def _fixed(self, function: Any) -> bytes | None:
        """A library's function that holds only numbers, as an optimiser does, is read only once."""
        if not _is_installed_code(function):
            return None
        if function not in _fixed_functions:
            _fixed_functions[function] = None
            if (inside := _Inside([function])).is_fixed:
                _fixed_functions[function] = _digest(repr(inside.key).encode())
        return _fixed_functions[function]

    def _function(self, function: Any, name: str) -> Any:
        code, rows, space = function.__code__, self._rows, function.__globals__
        if _is_installed_code(function):
            if "<locals>" not in function.__qualname__ and is_installed(function.__module__):
                return self._identity(function)
            token, free = self._identity(code), tuple((v, _WHOLE) for v in code.co_freevars)
        else:
            uses = uses_of(code)
            token, free = self._code(code, uses.digest, name), uses.free
            self._functions.append((name, uses))
            for variable, routes in uses.globals:
                value = space.get(variable, _MISSING)
                if type(value) is types.ModuleType and has_no_settings(value):
                    token += value.__name__
                elif value is not _MISSING:
                    token += variable
                    for route in routes:
                        rows.append((value, route, f"{name}: {variable}"))
            if "globals" in uses.words or "eval" in uses.words:
                self._add_attributes(space, name)
            for module in uses.imports:
                with contextlib.suppress(ImportError):
                    module = importlib.util.resolve_name(module, space.get("__package__"))
                    rows.append((self._imported(module), (), f"{name}: {module}"))
        for variable, routes in free:
            try:
                value = function.__closure__[code.co_freevars.index(variable)].cell_contents
            except ValueError:
                value = None
            for route in routes:
                rows.append((value, route, f"{name}: {variable}"))
        for defaults in filter(None, (function.__defaults__, function.__kwdefaults__)):
            token = token, self._add_items(defaults, f"{name}: defaults")
        return (token, self._add_attributes(vars(function), name)) if vars(function) else token

    def _part(self, value: Any, route: Route, name: str) -> Any:
        """Follows the route's first step, or takes the whole if that would run unknown code."""
        kind: Any = type(value)
        step, rest, rows = route[0], route[1:], self._rows
        if kind in _CONTAINERS and step in _APPENDS:
            return None
        if type(step) is tuple:
            if kind in _CONTAINERS and rest == (WRITTEN,):
                return None
            with contextlib.suppress(LookupError, TypeError):
                if kind in (dict, list, tuple):
                    return rows.append((value[step[0]], rest, f"{name}[{step[0]!r}]"))
        elif kind in (types.ModuleType, types.FunctionType, types.SimpleNamespace):
            if rest == (WRITTEN,):
                return None
            if step in vars(value) and not (kind is types.ModuleType and has_no_settings(value)):
                return rows.append((vars(value)[step], rest, f"{name}.{step}"))
        elif _has_usual_attributes(value):
            owner = value if isinstance(value, type) else kind
            shared = next((vars(c)[step] for c in owner.__mro__ if step in vars(c)), _MISSING)
            own = {} if owner is value else getattr(value, "__dict__", {})
            if isinstance(shared, property) and rest != (WRITTEN,) and owner is kind:
                return self._method(shared.fget, value, f"{name}.{step}", name)
            if not hasattr(type(shared), "__set__"):
                if rest == (WRITTEN,):
                    return None
                if step in own:
                    return rows.append((own[step], rest, f"{name}.{step}"))
                if type(shared) is types.FunctionType and owner is kind:
                    return self._method(shared, value, f"{name}.{step}", name)
                if shared is not _MISSING and not hasattr(type(shared), "__get__"):
                    return rows.append((shared, rest, f"{name}.{step}"))
        rows.append((value, (), name))
        return "whole"

    def _method(self, function: Any, owner: Any, name: str, owners_name: str) -> str:
        is_own = type(function) is types.FunctionType and not _is_installed_code(function)
        routes = uses_of(function.__code__).first if is_own else _WHOLE
        self._rows += [(function, (), name), *((owner, route, owners_name) for route in routes)]
        return "method"

    def _whole(self, value: Any, name: str) -> Any:
        kind, rows = type(value), self._rows
        if kind in _CONTAINERS:
            return kind, self._add_items(value, name)
        if kind is np.ndarray:
            return self._numpy_array(value, name)
        if kind is type:
            return self._class(value, name)
        if getattr(kind, "_is_fixed", False) and value._is_fixed is True:
            return self._identity(value)
        if isinstance(value, jax.Array):
            return self._jax_array(value)
        if isinstance(value, np.ndarray | np.generic):
            return self._numpy_array(value, name)
        if kind is bytes:
            return _digest(value)
        if kind is complex or isinstance(value, enum.Enum | np.dtype):
            return self._identity(kind), repr(value)
        if kind is types.MethodType:
            return self._method(value.__func__, value.__self__, name, f"{name}: self")
        if isinstance(value, types.ModuleType):
            is_own = not is_installed(value.__name__)
            return self._add_attributes(vars(value), name) if is_own else value.__name__
        if isinstance(value, type):
            return self._class(value, name)
        if kind in (_JITTED, staticmethod, classmethod):
            rows.append((getattr(value, "__wrapped__", None), (), name))
            return self._identity(value)
        if kind is property:
            return rows.append(((value.fget, value.fset), (), name))
        if kind is jax.sharding.Mesh or str(kind.__module__).partition(".")[0] in _CHANNELS:
            return self._identity(value)
        if kind.__name__ in _CALLED_LATER:
            if kind in (jax.custom_jvp, jax.custom_vjp) and is_installed(value.__module__):
                return self._identity(value)
            self.is_bound = True
        return self._instance(value, name)

    def _class(self, kind: type, name: str) -> Any:
        members, bases = _parts_of(kind, tuple(space := vars(kind)))
        self._rows += [(space[each], (), f"{name}.{each}") for each in members]
        self._rows += [(base, (), f"{name}: {base.__name__}") for base in bases]
        return self._identity(kind), members

    def _instance(self, value: Any, name: str) -> Any:
        kind: Any = type(value)
        rows = self._rows
        rows.append((kind, (), f"{name}: {kind.__name__}"))
        tokens = [self._add_items(value, name)] if isinstance(value, _CONTAINERS) else []
        if not (isinstance(value, tuple) or _is_plain_class(kind)):
            if hasattr(kind, "__dlpack__") and hasattr(kind, "numpy"):
                # What a PyTorch tensor would pickle holds its address.
                with contextlib.suppress(Exception):
                    return self._numpy_array(value.numpy(force=True), name)
            if (pickled := _pickled(value)) is None:
                tokens.append(self._identity(value))
                with contextlib.suppress(TypeError, ValueError), memoryview(value) as view:
                    tokens.append(_digest(view.tobytes()))
            elif pickled:
                rows.append((pickled, (), f"{name}: state"))
                if is_installed(kind.__module__):
                    return tuple(tokens)
        state = object.__getstate__(value)
        for attributes in state if isinstance(state, tuple) else (state,):
            tokens.append(self._add_attributes(attributes or {}, name))
        return tuple(tokens)

    def _add_attributes(self, attributes: dict[str, Any], name: str) -> tuple[str, ...]:
        own = [each for each in attributes if each[:2] != "__" or each == "__wrapped__"]
        self._rows += [(attributes[each], (), f"{name}.{each}") for each in own]
        return tuple(own)

    def _add_items(self, items: Any, name: str) -> Any:
        is_long = len(items) > _MOST_NAMED
        if isinstance(items, dict | types.MappingProxyType):
            if not is_long and _PLAIN.issuperset(map(type, items)):
                self._rows += [(item, (), f"{name}[{key!r}]") for key, item in items.items()]
                return repr(list(items))
            self._rows.append((list(items), (), f"{name}: keys"))
            items = list(items.values())
        elif isinstance(items, set | frozenset):
            items = sorted(items, key=repr)
        if is_long and _SCALARS.issuperset(map(type, items)):
            return _digest(repr(list(items)).encode())
        self._rows += [(x, (), f"{name}[{'…' if is_long else i}]") for i, x in enumerate(items)]
        return len(items)

    def _numpy_array(self, array: Any, name: str) -> Any:
        if array.dtype.hasobject:
            return array.shape, self._add_items(array.ravel().tolist(), name)
        if isinstance(array, np.ma.MaskedArray):
            self._rows.append((array.mask, (), f"{name}.mask"))
        if array.nbytes > _SMALL_BYTES and isinstance(array, np.ndarray):
            self._large.append(weakref.ref(array))
            content = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        else:
            content = array.tobytes()
        return type(array), array.dtype, array.shape, _digest(content)

    def _jax_array(self, array: Any) -> Any:
        """It cannot change, so a small one is read only once, and a large one never."""
        if (token := _small_arrays.get(id(array))) is not None:
            return token
        is_traced = isinstance(array, jax.core.Tracer)
        self.is_bound |= is_traced
        if is_traced or array.is_deleted() or array.nbytes > _SMALL_BYTES:
            return self._identity(array)
        if not array.is_fully_addressable:
            return self._identity(array)
        token = repr(jax.typeof(array)), array.sharding, digest_of_array(array)
        _small_arrays[id(array)] = token
        weakref.finalize(array, _small_arrays.pop, id(array), None)
        return token

    def _identity(self, value: Any) -> Any:
        self.identified.append(value)
        return id(value)

    def _again(self, row: int) -> Any:
        return "again", row

    def _code(self, code: types.CodeType, digest: str, name: str) -> str:
        return digest

    def _imported(self, module: str) -> Any:
        return None if is_installed(module) else sys.modules.get(module)


class _Inside(Snapshot):
    def _read(self) -> None:
        super()._read()
        self.is_fixed = not self.has_own_code and all(
            isinstance(x, _UNCHANGING) or (isinstance(x, type) and is_installed(x.__module__))
            for x, _, _ in self._rows
        )

    def _fixed(self, function: Any) -> None:
        return None


_fixed_functions: weakref.WeakKeyDictionary[Any, bytes | None] = weakref.WeakKeyDictionary()
_small_arrays: dict[int, Hashable] = {}


def digest_of_array(array: Any) -> bytes:
    with jax.core.eval_context():
        is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
        return _digest(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())


def _digest(content: Any) -> bytes:
    return hashlib.sha1(content, usedforsecurity=False).digest()


def _pickled(value: Any) -> tuple[Any, ...] | None:
    """Its state, without caches but with what C keeps. Empty if its attributes are all of it."""
    try:
        make, args, *state = value.__reduce_ex__(4)
        state[1:3] = [list(items or ()) for items in state[1:3]]
    except Exception:
        # Objects refuse to be pickled in many ways.
        return None
    is_usual = getattr(make, "__name__", "") == "__newobj__" and len(args) == 1
    kind: Any = type(value)
    if is_usual and kind.__getstate__ is object.__getstate__ and not any(state[1:]):
        return ()
    return (make, args, *state) if callable(make) else None


def _has_identity(value: Any, route: Route) -> bool:
    """Whether it can change, and was not made only to be read."""
    kind: Any = type(value)
    is_the_users = bool(route) or kind is types.FunctionType or _is_plain_class(kind)
    return is_the_users and kind not in _SCALARS


def _is_installed_code(function: Any) -> bool:
    return is_installed_file(function.__globals__.get("__name__"), function.__code__.co_filename)


def _has_usual_attributes(value: Any) -> bool:
    kind: Any = type(value)
    if kind in (type, abc.ABCMeta):
        return _is_plain_class(value)
    # What an array's attributes give, its bytes decide.
    return kind.__getattribute__ is object.__getattribute__ and not isinstance(value, jax.Array)


@functools.lru_cache(maxsize=256)
def _parts_of(kind: Any, names: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[type, ...]]:
    """The members among these, and the bases, that the user has written."""
    if is_installed(kind.__module__):
        return (), ()
    skipped = _BOOKKEEPING | ({*_OF_TUPLES, *kind._fields} if "_field_defaults" in names else set())

    def is_written(name: str, member: Any) -> bool:
        code = getattr(member, "__code__", None)
        return not (
            name in skipped
            or (name.startswith("__") and not callable(member))
            or (code and code.co_qualname.startswith("__create_fn__"))
            or isinstance(member, types.MemberDescriptorType | types.GetSetDescriptorType)
        )

    members = tuple(sorted(name for name in names if is_written(name, vars(kind)[name])))
    return members, tuple(base for base in kind.__bases__ if not is_installed(base.__module__))


@functools.lru_cache(maxsize=256)
def _is_plain_class(kind: Any) -> bool:
    """Whether its objects hold nothing but their items and attributes, and it is the user's."""
    own = [base for base in kind.__mro__ if base not in _STATELESS]
    return bool(own) and not any(is_installed(base.__module__) for base in own)
