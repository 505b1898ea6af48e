"""The processor's floating-point mode, which XLA changes on the threads that run its programs.

It flushes subnormal numbers to 0, and a thread that starts meanwhile keeps that mode for good.
"""

import contextlib
import ctypes
import functools
import sys
from collections.abc import Iterator
from typing import Any

# More than any C library's `fenv_t`.
_BYTES = 512


@functools.cache
def _c_library() -> Any:
    """`None` if it has no `fegetenv`."""
    with contextlib.suppress(OSError, AttributeError):
        library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
        return library if library.fegetenv and library.fesetenv else None
    return None


def current_mode() -> Any:
    mode = (ctypes.c_uint64 * (_BYTES // 8))()
    if library := _c_library():
        library.fegetenv(mode)
    return mode


@contextlib.contextmanager
def in_mode(mode: Any) -> Iterator[None]:
    before, library = current_mode(), _c_library()
    if library:
        library.fesetenv(mode)
    try:
        yield
    finally:
        if library:
            library.fesetenv(before)
