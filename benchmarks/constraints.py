"""Constrained searches beside pycma, and their derivatives beside SciPy."""

import argparse
import warnings

import harness

import coco
import jax
import numpy as np

import jaxcem

STD, BUDGETS = 2.0, (100, 300, 1000)


def with_auto(fn: coco.Watched, seed: int) -> None:
    method = jaxcem.Auto()
    state = method.init(jaxcem.Normal(fn.problem.initial_solution, STD), jax.random.key(seed))
    while True:
        candidates, state = method.ask(state)
        rows = np.asarray(candidates)
        limits = [fn.problem.constraint(x) for x in rows]
        state = method.tell(state, candidates, [fn(x) for x in rows], limits)


def with_pycma(fn: coco.Watched, seed: int) -> None:
    import cma

    options = {"verbose": -9, "seed": seed + 1, "tolfun": 0, "tolx": 1e-14}
    with warnings.catch_warnings(action="ignore"):
        start, limits = fn.problem.initial_solution, fn.problem.constraint
        cma.fmin_con2(fn, start, STD, limits, options=options, restarts=9)


def targets(options: argparse.Namespace) -> None:
    solvers = {"Auto": with_auto, "fmin_con2": with_pycma}

    def row(dimension: int, name: str) -> list[object]:
        found = coco.shares(
            solvers[name], "bbob-constrained", dimension, options.instances, BUDGETS
        )
        return [dimension, name, *(f"{share:.3f}" for share in found)]

    rows = (row(d, name) for d in options.dimensions for name in options.only or solvers)
    harness.print_table(["Dimension", "Solver", *(f"{b:,}" for b in BUDGETS)], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimensions", nargs="+", type=int, default=[5, 10])
    parser.add_argument("--instances", default="11-12")
    parser.add_argument("--only", nargs="+", choices=["Auto", "fmin_con2"])
    arguments, parts = harness.chosen([targets], parser)
    for part in parts:
        part(arguments)
