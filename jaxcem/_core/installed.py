"""Telling installed code, which is taken to be fixed, from the user's own."""

import functools
import os
import pathlib
import sys
import sysconfig
import types

OUR_FOLDER = f"{pathlib.Path(__file__).parents[1]}{os.sep}"
# Nobody keeps a setting of their own in these.
_FIXED_PACKAGES = sys.stdlib_module_names | {"jax", "jaxlib", "numpy", "jaxcem"}


def is_installed(module: object) -> bool:
    """Whether this names a module of Python's, of a library's, or of ours."""
    if not isinstance(module, str):
        # Cython's own types have a descriptor here.
        return module is not None
    if (found := sys.modules.get(module)) is None:
        return False
    file = vars(found).get("__file__")
    return is_installed_file(module, file) if file else module in sys.builtin_module_names


@functools.lru_cache(maxsize=4096)
def is_installed_file(module: str | None, file: str) -> bool:
    is_packaged = not {"site-packages", "dist-packages"}.isdisjoint(file.split(os.sep))
    starts = "<frozen ", sysconfig.get_path("stdlib") + os.sep, OUR_FOLDER
    return module != "__main__" and (is_packaged or file.startswith(starts))


@functools.lru_cache(maxsize=256)
def has_no_settings(module: types.ModuleType) -> bool:
    return module.__name__.partition(".")[0] in _FIXED_PACKAGES and is_installed(module.__name__)
