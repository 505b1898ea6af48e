"""Table II, and the command's defaults, on the instances in the folder JAXCEM_DATA."""

import argparse
import collections
import csv
import os
import pathlib
import time
from collections.abc import Iterator

import harness

import jax
import numpy as np

import jaxcem
from jaxcem import io, problems
from jaxcem.problems.instance import Instance
from jaxcem.problems.solving import default_method, solve

# The tours drawn, and the mean excess in per cent, in Table II of Fu, Hu and Marcus.
TABLE_II = {
    "ftv33": (79_500, 2.3),
    "ftv35": (102_000, 0.8),
    "ftv38": (131_000, 0.8),
    "p43": (102_000, 0.1),
    "ry48p": (262_000, 1.2),
    "ft53": (294_000, 2.9),
    "ft70": (473_000, 1.7),
}
FILES = [
    *(f"atsp/{name}.atsp" for name in TABLE_II),
    *("tsp/berlin52.tsp", "tsp/kroA100.tsp"),
    *(f"maxcut/{n}" for n in ("g05_60.0", "g05_100.0", "pm1s_100.0", "w01_100.0", "G1.txt")),
    *(f"qap/{n}.dat" for n in ("nug12", "chr12a", "had20", "nug20", "tai20a", "bur26a", "kra30a")),
]


def load(file: str) -> tuple[Instance, int]:
    path = pathlib.Path(os.environ["JAXCEM_DATA"], file)
    name = path.name if path.suffix == ".0" else path.stem
    with open(path.parent / "optima.csv") as table:
        optimum = next(int(row["optimum"]) for row in csv.DictReader(table) if row["name"] == name)
    if path.parent.name == "qap":
        return problems.QAP(*io.read_qaplib(path)), optimum
    if path.parent.name == "maxcut":
        return problems.MaxCut.from_edges(*io.read_maxcut(path)), optimum
    return problems.TSP(io.read_tsplib(path).costs), optimum


def method_for(name: str, tours: int) -> jaxcem.Method:
    """One rule for all instances: the budget is spent in about 100 iterations."""
    if name == "CE":
        return jaxcem.CE(tours // 100, 0.03, smoothing=0.15, weighting="rank")
    if name == "MRAS":
        return jaxcem.MRAS(tours // 100, 0.03, smoothing=0.15, min_elites=10)
    return jaxcem.MRAS(1000, 0.1, 0.5, 0.02, 1.5, epsilon=1.0, rate=0.1, tempering=0.0)


def table2(options: argparse.Namespace) -> None:
    def row(name: str) -> list[str]:
        excess = []
        for instance, (tours, _) in TABLE_II.items():
            tsp, optimum = load(f"atsp/{instance}.atsp")
            inverse = jaxcem.Tour(1 / np.maximum(tsp.costs, 0.5))
            result = jaxcem.minimize(
                tsp,
                inverse if name == "published" else tsp.start(),
                key=jax.random.key(options.seed),
                method=method_for(name, tours),
                max_evaluations=tours,
                replications=10,
            )
            excess.append(100 * (np.mean([tsp.exact_value(x) for x in result.x]) / optimum - 1))
        return [name, *(f"{e:.1f}" for e in excess), f"{np.mean(excess):.2f}"]

    harness.print_table(["Mean excess, %", *TABLE_II, "Mean"], map(row, options.methods))


def defaults(options: argparse.Namespace) -> None:
    def gap(instance: Instance, optimum: int, **settings: object) -> str:
        deadline, key = time.monotonic() + options.seconds, jax.random.key(options.seed)
        (best,) = collections.deque(solve(instance, deadline, key, **settings), maxlen=1)
        return f"{100 * abs(best.value / optimum - 1):.2f}"

    def rows() -> Iterator[list[str]]:
        for file in options.files:
            instance, optimum = load(file)
            start = instance.start()
            flat = type(start)(np.full(start.probs.shape, 0.5))
            # With no smoothing to speak of, the distribution never leaves the flat start.
            blind = jaxcem.CE(default_method(start.dimension).block_size(start), smoothing=1e-30)
            yield [file, gap(instance, optimum), gap(instance, optimum, method=blind, start=flat)]

    harness.print_table(["Gap, %", "CE with local search", "Random starts"], rows())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["CE", "MRAS", "published"])
    parser.add_argument("--files", nargs="+", default=FILES)
    parser.add_argument("--seconds", type=float, default=20.0)
    parser.add_argument("--seed", type=int, default=0)
    options, parts = harness.chosen([table2, defaults], parser)
    for part in parts:
        part(options)
