"""Table II, and the command beside its peers, on the instances in the folder JAXCEM_DATA."""

import argparse
import collections
import csv
import functools
import multiprocessing
import os
import pathlib
import subprocess
import sys
import tempfile
import time
from typing import Any

import harness

import jax
import numpy as np
from scipy import optimize

import jaxcem
from jaxcem import io, problems
from jaxcem.problems.instance import Instance
from jaxcem.problems.solving import best_so_far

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
# With the optimum, or the best value known, where no table in the folder has it.
LARGE = {
    "maxcut/G11.txt": None,
    "maxcut/G14.txt": None,
    "more/large/G22.txt": 13_358,
    "tsp/pr1002.tsp": None,
    "more/large/pr2392.tsp": 378_032,
    "more/large/tai50a.dat": 4_938_796,
    "more/large/sko100a.dat": 152_002,
}


def load(file: str) -> tuple[Instance, int]:
    path = pathlib.Path(os.environ["JAXCEM_DATA"], file)
    optimum = (
        LARGE.get(file) or published(path.parent)[path.name if path.suffix == ".0" else path.stem]
    )
    if path.suffix == ".dat":
        return problems.QAP(*io.read_qaplib(path)), optimum
    if path.suffix in (".tsp", ".atsp"):
        return problems.TSP(io.read_tsplib(path).costs), optimum
    return problems.MaxCut.from_edges(*io.read_maxcut(path), dense=False), optimum


def published(folder: pathlib.Path) -> dict[str, int]:
    with open(folder / "optima.csv") as table:
        return {row["name"]: int(row["optimum"]) for row in csv.DictReader(table)}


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


def ours(instance: Instance, seconds: float, seed: int, learns: bool = True) -> float:
    *_, best = best_so_far(instance, time.monotonic() + seconds, jax.random.key(seed), learns)
    return best.value


def annealing(sweeps: int, cut: Any, deadline: float, seed: int) -> float:
    from dwave.samplers import SimulatedAnnealingSampler

    couplings = dict(zip(map(tuple, cut.edges.tolist()), cut.weights, strict=True))
    found = SimulatedAnnealingSampler().sample_ising(
        {},
        couplings,
        num_reads=10**8 // (sweeps * 100),
        num_sweeps=sweeps,
        seed=seed,
        interrupt_function=lambda: time.monotonic() > deadline,
    )
    return (cut.weights.sum() - found.first.energy) / 2


def faq(qap: Any, deadline: float, seed: int) -> float:
    options, values = {"P0": "randomized", "rng": np.random.default_rng(seed)}, []
    while time.monotonic() < deadline:
        values.append(optimize.quadratic_assignment(qap.flows, qap.distances, options=options).fun)
    return min(values)


def peers(instance: Instance, seconds: float, seed: int) -> dict[str, float]:
    """Each peer's best value from a process on every core, whose start is not counted."""
    if isinstance(instance, problems.TSP):
        return {}
    solvers: dict[str, Any] = {"FAQ": faq}
    if instance.maximizes:
        solvers = {f"{n:,} sweeps": functools.partial(annealing, n) for n in (10_000, 100_000)}
    cores, best, found = jax.device_count(), max if instance.maximizes else min, {}
    # One thread a process, since the processes fill the cores.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        pool.map(time.sleep, [1] * cores, chunksize=1)
        for name, solver in solvers.items():
            jobs = [(instance, time.monotonic() + seconds, seed * cores + i) for i in range(cores)]
            found[name] = best(pool.starmap(solver, jobs, chunksize=1))
    return found


def gaps(instance: Instance, values: list[float], optimum: int) -> str:
    sign = -100 if instance.maximizes else 100
    return ", ".join(f"{sign * (value / optimum - 1) + 0:.3f}" for value in values)


def large(options: argparse.Namespace) -> None:
    def row(file: str) -> list[str]:
        (instance, optimum), values = load(file), collections.defaultdict(list)
        for seed in range(options.seed, options.seed + options.runs):
            for name, learns in (("with", True), ("without", False)):
                # Each run compiles for itself, as a first call of the command does.
                jax.clear_caches()
                values[name].append(ours(instance, options.seconds, seed, learns))
            for name, value in peers(instance, options.seconds, seed).items():
                values[name].append(value)
        cells = {name: gaps(instance, found, optimum) for name, found in values.items()}
        own = cells.pop("with"), cells.pop("without")
        return [pathlib.Path(file).stem, *own, "; ".join(f"{n}: {c}" for n, c in cells.items())]

    harness.print_table(["Gap, %", "With CE", "Without", "Peer"], map(row, options.files or LARGE))


def small(options: argparse.Namespace) -> None:
    """Every other instance with a published optimum."""
    data = pathlib.Path(os.environ["JAXCEM_DATA"])
    suffixes = (".tsp", ".atsp", ".dat", ".txt", ".0")
    files = [str(p.relative_to(data)) for p in sorted(data.glob("*/*")) if p.suffix in suffixes]

    def row(file: str) -> list[str]:
        (instance, optimum), began = load(file), time.monotonic()
        gap = gaps(instance, [ours(instance, options.seconds, options.seed)], optimum)
        return [file, gap, f"{time.monotonic() - began:.0f}"]

    files = options.files or [file for file in files if file not in LARGE]
    harness.print_table(["Instance", "Gap, %", "Seconds"], map(row, files))


def limits(options: argparse.Namespace) -> None:
    """The command's time and memory on random files of the largest sizes that it reads."""
    rng = np.random.default_rng(options.seed)
    head = "DIMENSION: 5000\nEDGE_WEIGHT_TYPE: "
    matrix = head + "EXPLICIT\nEDGE_WEIGHT_FORMAT: FULL_MATRIX\nEDGE_WEIGHT_SECTION"
    cities = np.column_stack([np.arange(1, 5001), rng.integers(0, 10**6, (5000, 2))])
    edges = np.column_stack([rng.integers(1, 10**5, (2 * 10**6, 2)), np.ones(2 * 10**6)])
    files = {
        "5,000 cities": ("tsp", head + "EUC_2D\nNODE_COORD_SECTION", cities),
        "5,000 × 5,000 costs": ("tsp", matrix, rng.integers(0, 10**4, (5000, 5000), np.int16)),
        "2,000,000 edges": ("maxcut", "100000 2000000", edges),
        "512 facilities": ("qap", "512", rng.integers(0, 100, (1024, 512))),
    }

    def row(name: str) -> list[str]:
        kind, header, rows = files[name]
        with tempfile.NamedTemporaryFile() as file:
            np.savetxt(file.name, rows, "%d", header=header, comments="")
            line = [
                sys.executable,
                "-m",
                "jaxcem",
                kind,
                file.name,
                "--time-limit=10",
                "--no-cache",
            ]
            began, process = time.monotonic(), subprocess.Popen(line, stdout=subprocess.DEVNULL)
            _, failure, usage = os.wait4(process.pid, 0)
        assert not failure
        return [name, f"{time.monotonic() - began:.1f}", f"{usage.ru_maxrss / 1024:,.0f}"]

    harness.print_table(["File", "Seconds", "Peak MB"], map(row, files))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["CE", "MRAS", "published"])
    parser.add_argument("--files", nargs="+", default=[])
    parser.add_argument("--runs", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=20.0)
    parser.add_argument("--seed", type=int, default=0)
    options, parts = harness.chosen([table2, large, small, limits], parser)
    for part in parts:
        part(options)
