"""A snapshot of Python code and of what it reads, in digests that any process can compare."""

import contextlib
import functools
import hashlib
import importlib
import importlib.util
import inspect
import os
import pathlib
import sys
import types
from typing import Any

from jaxcem._core.installed import is_installed_file
from jaxcem._core.snapshots import Snapshot, digest_of_array

PYTHON = f"{sys.implementation.name} {sys.version_info.major}.{sys.version_info.minor}"
# How the names of entries begin. Bytecode is exact, but another Python can only go by the source.
VALUE, FILE, BYTECODE, SOURCE = "the value of ", "the file in ", "the Python in ", "the source of "
KINDS = VALUE, FILE, BYTECODE, SOURCE


class Reading(Snapshot):
    """`entries` has a digest for each function, value and file, under the name that led to it."""

    def __init__(self, objects: list[tuple[str, Any]]) -> None:
        self._digests: dict[str, Any] = {}
        super().__init__([value for _, value in objects], [name for name, _ in objects])
        self.entries = {name: digest.hexdigest()[:24] for name, digest in self._digests.items()}

    def _read(self) -> None:
        super()._read()
        for (_, _, name), token in zip(self._rows, self._tokens, strict=True):
            self._note(VALUE + name, token)
        for name, uses in self._functions:
            for text in uses.strings if uses.words & {"environ", "getenv"} else ():
                self._note(f"{VALUE}{name}: {text!r}", os.environ.get(text))
        for name, path, stamp in self._files():
            with contextlib.suppress(OSError):
                self._note(FILE + name, _digest_of_file(os.path.abspath(path), stamp))

    def _note(self, name: str, token: Any) -> None:
        self._digests.setdefault(name, hashlib.sha256()).update(repr(token).encode())

    def _whole(self, value: Any, name: str) -> Any:
        return str(value) if isinstance(value, pathlib.PurePath) else super()._whole(value, name)

    def _jax_array(self, array: Any) -> Any:
        is_whole = not array.is_deleted() and array.is_fully_addressable
        return str(array.dtype), array.shape, is_whole and digest_of_array(array)

    def _identity(self, value: Any) -> str:
        if isinstance(value, types.CodeType):
            return value.co_name
        name = value.name if hasattr(type(value), "_is_fixed") else getattr(value, "__name__", None)
        return name if isinstance(name, str) else type(value).__name__

    def _fixed(self, function: Any) -> None:
        return None

    def _again(self, row: int) -> str:
        return self._rows[row][2]

    def _code(self, code: types.CodeType, digest: str, name: str) -> str:
        self._note(BYTECODE + name, digest)
        self._note(SOURCE + name, _source(code))
        return ""

    def _imported(self, module: str) -> Any:
        """The user's own is loaded now, since a function that has not run yet has not loaded it."""
        with contextlib.suppress(ImportError, ValueError):
            found = importlib.util.find_spec(module.partition(".")[0])
            places = (
                [found.origin or "", *(found.submodule_search_locations or ())] if found else []
            )
            if any(os.path.exists(each) and not is_installed_file(module, each) for each in places):
                importlib.import_module(module)
        return super()._imported(module)


@functools.lru_cache(maxsize=1024)
def _source(code: types.CodeType) -> str:
    try:
        return "".join(inspect.getsource(code).split())
    except Exception:
        # Reading source fails in many ways. Then no other Python can vouch for the code.
        return PYTHON


@functools.lru_cache(maxsize=1024)
def _digest_of_file(path: str, stamp: tuple[int, ...]) -> bytes:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()
