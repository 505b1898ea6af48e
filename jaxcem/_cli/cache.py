"""Keeping compiled programs between runs of the command."""

import contextlib
import os
import pathlib
import sys

import jax

# Anything quicker to compile than this is not worth a file.
_LEAST_SECONDS = 0.05


def keep_compilations() -> None:
    """Turn on JAX's persistent cache, unless the user has set it up or the folder is unusable."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = _user_cache_folder() / "jaxcem"
        # The files are machine code, so nobody else may write them.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
            if jax.__version_info__ < (0, 11) and settings["jax_logging_level"] in (None, "NOTSET"):
                # At each load it logs two false errors about the processor's features.
                jax.config.update("jax_logging_level", "CRITICAL")


def _user_cache_folder() -> pathlib.Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    if chosen and os.path.isabs(chosen):
        return pathlib.Path(chosen)
    return pathlib.Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
