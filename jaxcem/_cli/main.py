"""The entry point: choose a command, and turn mistakes into one line."""

import argparse
import os
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

import jax

import jaxcem
from jaxcem._cli import combinatorial, estimate, minimize
from jaxcem._cli.cache import keep_compilations
from jaxcem._drivers.devices import use_all_cores


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxcem: {message}\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxcem", description=jaxcem.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxcem {jaxcem.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (minimize, estimate, combinatorial):
        command.add_to(commands)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = make_parser().parse_args(arguments)
    # A time limit also covers Python's start, which so far has been all the process's work.
    options.began = time.monotonic() - (time.process_time() if arguments is None else 0)
    use_all_cores()
    if options.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    keep_compilations()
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
