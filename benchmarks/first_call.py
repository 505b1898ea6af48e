"""Seconds from a call to its result, in a new process with no cache on disk.

With `--against FOLDER`, a checkout of another version takes turns with this one.
"""

import argparse
import functools
import os
import pathlib
import resource
import statistics
import subprocess
import sys
import time

import first_calls
import jax

HERE = pathlib.Path(__file__).resolve()


def measure(name: str) -> None:
    """Imports, and the start of JAX's backend, are left out."""
    call = first_calls.CALLS[name]()
    jax.block_until_ready(jax.jit(abs)(1.0))
    began = time.perf_counter()
    jax.block_until_ready(call())
    print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def in_new_process(name: str, checkout: pathlib.Path) -> tuple[float, float]:
    """Seconds and gigabytes."""
    settings = {"PYTHONPATH": str(checkout), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    line = [sys.executable, HERE, "--measure", name]
    seconds, memory = subprocess.check_output(line, env=os.environ | settings).split()
    return float(seconds), float(memory)


def row(name: str, other: pathlib.Path | None, rounds: int) -> list[str]:
    is_compared = other is not None and name not in first_calls.UNCOMPARED
    checkouts = [HERE.parents[1], *[other] * is_compared]
    turns = [list(map(functools.partial(in_new_process, name), checkouts)) for _ in range(rounds)]
    ours, *theirs = (statistics.median(s for s, _ in each) for each in zip(*turns, strict=True))
    compared = [f"{theirs[0]:.1f}", f"{ours / theirs[0]:.2f}"] if theirs else ["–", "–"]
    return [name, f"{ours:.1f}", f"{turns[0][0][1]:.1f}", *compared]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(first_calls.CALLS))
    parser.add_argument("--against", type=pathlib.Path, metavar="FOLDER")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        measure(options.measure)
    else:
        # Importing it sets up more devices than a user's process has.
        import harness

        harness.print_machine()
        names = options.names or first_calls.CALLS
        rows = (row(name, options.against, options.rounds) for name in names)
        harness.print_table(["Call", "Seconds", "GB", "The other's seconds", "Share"], rows)
