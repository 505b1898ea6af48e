"""What the benchmarks share: devices, interleaved timing and tables."""

import argparse
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax

from jaxcem._drivers.devices import use_all_cores

# Some peers make arrays on import, so import this module first.
use_all_cores()
# Several processes may share a GPU, of which each would otherwise take three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def machine() -> str:
    devices = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    return f"JAX {jax.__version__}, Python {platform.python_version()}, {devices}"


def print_machine() -> None:
    print(machine(), end="\n\n")


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def interleaved(
    runs: dict[str, Callable[[], Any]], rounds: int = 7
) -> tuple[dict[str, float], dict[str, float]]:
    """The median seconds of each run, taken in turns, and the extra that its first call took."""
    first = {name: seconds(run) for name, run in runs.items()}
    for name, run in runs.items():
        # An eager search is fused at its eighth call, and then has its lasting speed.
        if rounds > 1 and seconds(run) < min(first[name] / 4, 0.5):
            for _ in range(6):
                seconds(run)
    times = [{name: seconds(run) for name, run in runs.items()} for _ in range(rounds)]
    medians = {name: statistics.median(row[name] for row in times) for name in runs}
    return medians, {name: first[name] - medians[name] for name in runs}


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Markdown, a row as soon as it is measured."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def chosen(
    parts: Sequence[Callable[..., None]], parser: argparse.ArgumentParser
) -> tuple[argparse.Namespace, list[Callable[..., None]]]:
    """The options, and the parts named on the command line; by default all."""
    named = {part.__name__: part for part in parts}
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(named))
    options = parser.parse_args()
    if unknown := set(options.parts) - named.keys():
        parser.error(f"unknown part {min(unknown)}; choose from {', '.join(named)}")
    print_machine()
    return options, [named[name] for name in options.parts or named]
