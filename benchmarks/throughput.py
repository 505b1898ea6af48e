"""Throughput beside other libraries, at equal evaluations, in shapes that suit a CPU."""

import argparse
import math
import time
from collections.abc import Callable
from typing import Any

import harness

import cases
import jax
import numpy as np
import peers

import jaxcem

KEY = jax.random.key(0)


def row(case: cases.Case, fn: Callable[..., Any]) -> list[str]:
    search = case.ours(fn, tolerance=0.0)
    theirs = peers.batched_variants(case.theirs(fn), case.shape[0], case.peer == "CMA_ES")
    times, _ = harness.interleaved({"ours": lambda: search(KEY), **theirs}, rounds=11)
    assert (search(KEY).evaluations == case.shape[1] * case.steps).all()
    ours, best = times["ours"], min(times[name] for name in theirs)
    ns = [f"{1e9 * seconds / (math.prod(case.shape) * case.steps):.3g}" for seconds in (ours, best)]
    return [*case.labels, ns[0], f"`{case.peer}`", ns[1], f"{best / ours:.1f}×"]


def evosax(fn: Callable[..., Any]) -> None:
    header = ["Search", "Shape", "ns", "evosax", "ns", "Ratio"]
    harness.print_table(header, (row(case, fn) for case in cases.ON_CPUS))


def pypop7(_: Callable[..., Any]) -> None:
    """Always on Rosenbrock, one search at a time, on one core."""
    population, dimension, steps = 256, 20, 20

    def rosenbrock(x: np.ndarray) -> float:
        return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))

    def timed(name: str) -> list[str]:
        began = time.perf_counter()
        used = sum(
            peers.pypop7(name, rosenbrock, population, dimension, steps, s) for s in range(4)
        )
        return [name, f"{1e9 * (time.perf_counter() - began) / (used * dimension):.3g}"]

    harness.print_table(["pypop7", "ns"], map(timed, ("MRAS", "SCEM")))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--function", default="rosenbrock", choices=jaxcem.problems.FUNCTIONS)
    options, parts = harness.chosen([evosax, pypop7], parser)
    for part in parts:
        part(jaxcem.problems.FUNCTIONS[options.function])
