"""The entry point: set up JAX, run a command, and turn mistakes into one line."""

import argparse
import contextlib
import os
import pathlib
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

import jax

import jaxcem
from jaxcem._cli import combinatorial, estimate, minimize
from jaxcem._drivers.devices import use_all_cores

# Anything quicker to compile than this is not worth a file.
_LEAST_SECONDS = 0.05


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxcem: {message}\n")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="jaxcem", description=jaxcem.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxcem {jaxcem.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (minimize, estimate, combinatorial):
        command.add_to(commands)
    options = parser.parse_args(arguments)
    # A time limit also covers Python's start, which so far has been all the process's work.
    options.began = time.monotonic() - (time.process_time() if arguments is None else 0)
    use_all_cores()
    if options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    _keep_compilations()
    try:
        return options.run(options)
    except KeyboardInterrupt:
        print("jaxcem: interrupted", file=sys.stderr, flush=True)
        # A compiled loop cannot be cancelled, and an ordinary exit would wait for it.
        os._exit(130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        # The user's own function can raise anything.
        if isinstance(error, OSError) and error.filename:
            error = ValueError(f"{error.filename}: {error.strerror}")
        kind = "" if isinstance(error, ValueError | TypeError) else f"{type(error).__name__}: "
        print(f"jaxcem: {kind}{str(error).strip().partition(chr(10))[0]}", file=sys.stderr)
        return 1


def _keep_compilations() -> None:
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
