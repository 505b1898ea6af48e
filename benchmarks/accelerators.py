"""jaxcem beside evosax, Optimistix and plain JAX, on whatever device JAX finds.

A shape is replications × population × dimension, and "ps" is picoseconds for each sampled
coordinate. A speed is the peer's time over ours. The targets are for an H100 or an H200, so they
are judged only on a GPU and at full size. A CPU gets fewer replications and smaller models.
"""

import argparse
import itertools
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import harness

import accelerator_jobs as jobs
import jax
import side_by_side
import sweeps
from accelerator_jobs import BY_HAND, OURS
from cases import Case
from side_by_side import Job, Timing

from jaxcem._drivers.devices import count_cores

Shape = tuple[int, int, int]
SMALL_RUN, WIDE_RUN = (1, 256, 30), (1, 256, 100_000)
# The scan calls it a cliff when a cost grows this much more than the work does.
CLIFF = 2.0


class Size(NamedTuple):
    # The most that a step samples.
    coordinates: int
    steps: int
    # The share of the full number of fits, of a sweep's runs and of a network's width.
    share: float
    # Where to look for cliffs.
    populations: tuple[int, ...]
    dimensions: tuple[int, ...]
    methods: tuple[str, ...] = ("CE", "MRAS", "Auto")

    def shrunk(self, shape: Shape) -> Shape:
        """Replications go first. A batch keeps two or more, and an even number of them."""
        count, population, dimension = shape
        count = min(count, max(self.coordinates // (2 * population * dimension), 1) * 2)
        excess = math.ceil(population * dimension / self.coordinates)
        if population > dimension:
            return count, population // excess, dimension
        return count, population, dimension // excess


FULL = Size(
    2**25,
    48,
    1.0,
    (8, 50, 128, 500, 512, 600, 2000, 10_000, 100_000),
    (2, 10, 33, 100, 101, 300, 1000),
)
ON_A_CPU = Size(2**19, 16, 0.05, (8, 500, 512, 100_000), (2, 100, 101, 1000))
TINY = Size(2**13, 2, 0.002, (8, 50), (2, 10), ("CE",))


class Row(NamedTuple):
    labels: list[str]
    job: Callable[[], Job]
    # The unit of time, and how many of them a second is.
    unit: tuple[str, float] = ("ms", 1e3)
    # The least speed beside each peer, if there is a target.
    targets: dict[str, float | None] | None = None


class Bench:
    """Gathers the rows of every table, so that they all compile side by side."""

    def __init__(self, size: Size, cores: int, limit: float) -> None:
        self.size, self.cores, self.limit = size, cores, limit
        self._is_judged = size == FULL and jax.default_backend() == "gpu"
        self._tables: list[tuple[list[str], list[Row], Callable[..., Iterator[list[str]]]]] = []

    def compare(self, title: str, rows: list[Row]) -> None:
        header = [title, "Shape", "jaxcem", "Peer", "Its time", "Speed", "Target", "Compiling, s"]
        rows = rows[-1:] if self.size == TINY else rows
        self._tables.append(([*header, "Note"], rows, self._beside_peers))

    def scan(self, title: str, rows: list[Row], work: list[int]) -> None:
        header = [title, "Shape", "Time", "Jump", "Compiling, s", "Jump", "Target", "Note"]
        self._tables.append((header, rows, partial(self._jumps, work)))

    def print_tables(self) -> None:
        tables, self._tables = self._tables, []
        every_job = [row.job for _, rows, _ in tables for row in rows]
        timings = side_by_side.timings(every_job, self.cores, self.limit)
        for header, rows, cells in tables:
            harness.print_table(header, cells(zip(rows, timings, strict=False)))

    def judged(self, target: str, is_met: bool) -> str:
        return f"{target}: {'met' if is_met else '**missed**'}" if self._is_judged else target

    def _beside_peers(self, results: Iterator[tuple[Row, Timing | str]]) -> Iterator[list[str]]:
        for row, timing in results:
            for peer, least in (row.targets or {}).items():
                if isinstance(timing, str):
                    target = self.judged(f"{least:.2g}×", False) if least else "–"
                    yield [*row.labels, "–", peer, "–", "–", target, "–", timing]
                    continue
                speed = timing.seconds[peer] / timing.seconds[OURS]
                is_met = timing.verdict.is_equal_work and speed >= (least or 0)
                yield [
                    *row.labels,
                    _time(row, timing, OURS),
                    peer,
                    _time(row, timing, peer),
                    f"{speed:.2f}×",
                    self.judged(f"{least:.2g}×", is_met) if least else "–",
                    f"{timing.compiling[OURS]:.1f} and {timing.compiling[peer]:.1f}",
                    _note(timing),
                ]

    def _jumps(
        self, work: list[int], results: Iterator[tuple[Row, Timing | str]]
    ) -> Iterator[list[str]]:
        """A jump is the growth since the row above. A step's is divided by that of its work."""
        above, target = None, f"under {CLIFF:g}×"
        for (row, timing), amount in zip(results, work, strict=True):
            if isinstance(timing, str):
                yield [*row.labels, *"––––", self.judged(target, False), timing]
                continue
            costs = timing.seconds[OURS] / amount, timing.compiling[OURS]
            jumps = [cost / last for cost, last in zip(costs, above or costs, strict=True)]
            step, compiling = (f"{jump:.2f}×" if above else "–" for jump in jumps)
            verdict = self.judged(target, max(jumps) < CLIFF) if above else "–"
            cells = [_time(row, timing, OURS), step, f"{costs[1]:.1f}", compiling, verdict]
            yield [*row.labels, *cells, _note(timing)]
            above = costs


def _time(row: Row, timing: Timing, name: str) -> str:
    unit, in_a_second = row.unit
    amount = timing.seconds[name] * in_a_second
    return f"{amount:,.0f} {unit}" if amount >= 100 else f"{amount:.3g} {unit}"


def _note(timing: Timing) -> str:
    return ("" if timing.verdict.is_equal_work else "**Unequal work.** ") + timing.verdict.note


def _shown(*sizes: int) -> str:
    return " × ".join(f"{size:,}" for size in sizes)


def _case(size: Size, method: str, start: str, peer: str, shape: Shape) -> Case:
    # A small run needs more steps, beside which the call itself costs little.
    steps = size.steps * (2 if shape == SMALL_RUN else 1)
    return Case(method, start, peer, size.shrunk(shape), steps)


def _unit(case: Case) -> tuple[str, float]:
    if case.shape[0] == 1:
        return "µs a step", 1e6 / case.steps
    return "ps", 1e12 / (math.prod(case.shape) * case.steps)


def ce(bench: Bench) -> None:
    def row(shape: Shape, function: str = "rosenbrock") -> Row:
        case = _case(bench.size, "CE", "Normal", "SimpleES", shape)
        targets = {
            "`SimpleES`": 2.0 if shape == SMALL_RUN else 1.4,
            BY_HAND: 1 / 1.1 if shape[0] > 1 else None,
        }
        job = partial(jobs.search, case, function, True)
        return Row([function.title(), _shown(*case.shape)], job, _unit(case), targets)

    shapes = [(4096, 256, 20), (2048, 512, 10), (1024, 256, 100), (32768, 128, 4), (65536, 64, 4)]
    shapes += [(512, 2048, 20), (1000, 500, 10), (20_000, 100, 7), (300, 1000, 33)]
    shapes += [(1, 100_000, 20), WIDE_RUN, SMALL_RUN]
    bench.compare("`CE` on", [*map(row, shapes), row(shapes[0], "rastrigin")])


def methods(bench: Bench) -> None:
    def row(method: str, start: str, peer: str, shape: Shape, least: float) -> Row:
        case = _case(bench.size, method, start, peer, shape)
        job = partial(jobs.search, case, "rosenbrock", False)
        return Row([case.labels[0], _shown(*case.shape)], job, _unit(case), {f"`{peer}`": least})

    rows = [
        row("CE", "bounded Normal", "SimpleES", (4096, 256, 20), 1),
        row("CE", "bounded Normal", "SimpleES", (1000, 500, 10), 1),
        row("MRAS", "Normal", "CMA_ES", (4096, 256, 20), 1),
        row("MRAS", "MultivariateNormal", "CMA_ES", (1024, 256, 20), 1),
        row("MRAS", "MultivariateNormal", "CMA_ES", (1000, 500, 10), 1),
        row("Auto", "Normal", "CMA_ES", (8192, 12, 10), 4),
        row("Auto", "Normal", "CMA_ES", (30_000, 10, 7), 4),
        row("Auto", "Normal", "CMA_ES", (1024, 256, 20), 2.5),
        row("Auto", "Normal", "CMA_ES", SMALL_RUN, 2.5),
        row("Auto", "Normal", "Sep_CMA_ES", WIDE_RUN, 1),
    ]
    bench.compare("Search", rows)


def mppi(bench: Bench) -> None:
    def row(shape: Shape) -> Row:
        least, shape = 4 if shape[0] == 1 else 1.5, bench.size.shrunk(shape)
        labels = [f"{jobs.MPPI_STEPS} steps of robots × plans × moves", _shown(*shape)]
        return Row(labels, partial(jobs.mppi, *shape), targets={BY_HAND: least})

    shapes = [(1, 4096, 30), (1, 2048, 100), (1, 1000, 45), (1024, 256, 30)]
    bench.compare("`MPPI` on a pendulum", list(map(row, shapes)))


def fits(bench: Bench) -> None:
    def row(name: str, restarts: int | None, count: int, least: float) -> Row:
        count = round(count * bench.size.share)
        job = partial(jobs.many_fits, count, restarts)
        return Row([name, _shown(count, 50, 3)], job, targets={jobs.OPTIMISTIX: least})

    rows = [row("`restarts=0`", 0, 200_000, 2), row("By default", None, 10_000, 0.1)]
    bench.compare("Fits × points × parameters, with errors", rows)


def kernels(bench: Bench) -> None:
    def row(labels: list[str], job: Callable[[], Job], peer: str, least: float | None) -> Row:
        return Row(labels, partial(jobs.with_kernels, job), targets={peer: least, jobs.XLA: 1})

    def search(
        shape: Shape, least: float | None, start: str = "Normal", name: str = "rosenbrock"
    ) -> Row:
        case = _case(bench.size, "CE", start, "SimpleES", shape)
        labels = [f"`CE`, {start}, {name.title()}", _shown(*case.shape)]
        job = partial(jobs.search, case, name, False)
        return row(labels, job, "`SimpleES`", least)._replace(unit=_unit(case))

    def planner(shape: Shape, least: float) -> Row:
        shape = bench.size.shrunk(shape)
        return row(["`MPPI`", _shown(*shape)], partial(jobs.mppi, *shape), BY_HAND, least)

    shapes = [(4096, 256, 20), (2048, 512, 10), (32768, 128, 4), (512, 2048, 20), (1000, 500, 10)]
    rows = [search(shape, 3) for shape in shapes]
    rows += [search(shapes[0], 2, "bounded Normal"), search(shapes[0], 2, name="rastrigin")]
    rows += [search(shape, None) for shape in ((1024, 256, 100), (20_000, 20, 7), SMALL_RUN)]
    count = round(200_000 * bench.size.share)
    labels = ["Fits, `restarts=0`", _shown(count, 50, 3)]
    rows.append(row(labels, partial(jobs.many_fits, count, 0), jobs.OPTIMISTIX, 20))
    rows += map(planner, [(1, 4096, 30), (1, 2048, 100), (1024, 256, 30)], [6, 10, 3])
    bench.compare("With kernels", rows)


def es(bench: Bench) -> None:
    def row(width: int, population: int, least: float | None) -> Row:
        width, steps = max(round(width * bench.size.share), 16), min(bench.size.steps, 10)
        population = max(round(population * bench.size.share / 2), 4) * 2
        labels = [f"{steps} steps, {width**2 / 1e6:.2g} million weights", _shown(population, 16)]
        job = partial(jobs.low_rank, width, population, 16, steps)
        return Row(labels, job, targets={jobs.INFERENCE: least})

    bench.compare("`ES(rank=1)`, candidates × rows", [row(1024, 1024, None), row(5800, 4096, 0.85)])


def sweep(bench: Bench) -> None:
    # The grid has 25 points along one axis.
    points = 25 * math.ceil(40 * bench.size.share)
    labels = [f"{points:,} points", _shown(points * sweeps.REPLICATIONS, 256, 20)]
    job = partial(jobs.sweep, points, 256, 20, bench.size.steps)
    bench.compare("A sweep", [Row(labels, job, targets={jobs.REPLICATED: 1 / 1.3})])


def cliffs(bench: Bench) -> None:
    """Populations in batches of about equal work, and then dimensions in one run."""
    size, coordinates = bench.size, bench.size.coordinates // 4
    scans = {
        "population": [(max(coordinates // (10 * n), 2), n, 10) for n in size.populations],
        "dimension": [(1, 256, dimension) for dimension in size.dimensions],
    }
    for method, (axis, shapes) in itertools.product(size.methods, scans.items()):
        rows = [
            Row([f"`{method}`", _shown(*case.shape)], partial(jobs.search_alone, case), _unit(case))
            for case in (Case(method, "Normal", "", shape, size.steps) for shape in shapes)
        ]
        bench.scan(f"Cliffs by {axis}", rows, list(map(math.prod, shapes)))


def compiling(bench: Bench) -> None:
    """Tracing and compiling, with cores to spare. Then `make run`, from start to end, alone."""
    bench.print_tables()
    size, rows = bench.size, []
    for method, start, most in (("CE", "Normal", 4), ("MRAS", "MultivariateNormal", 15)):
        for shape in ((1000, 500, 10), (4096, 256, 20)):
            case = _case(size, method, start, "", shape)
            job = partial(jobs.search_alone, case, is_eager=True)
            rows.append((", ".join(case.labels), job, most))
    count = max(round(256 * size.share), 2)
    rows.append((f"{count} estimates of 12 inputs", partial(jobs.estimates, count), 40))

    def cells(name: str, seconds: float | str, most: int) -> list[str]:
        if isinstance(seconds, str):
            return [name, seconds, bench.judged(f"{most} s", False)]
        return [name, f"{seconds:.1f}", bench.judged(f"{most} s", seconds <= most)]

    def table() -> Iterator[list[str]]:
        found = side_by_side.timings([row[1] for row in rows], -(-bench.cores // 3), bench.limit)
        for (name, _, most), timing in zip(rows, found, strict=True):
            yield cells(name, timing if isinstance(timing, str) else timing.compiling[OURS], most)
        count = round(1000 * size.share)
        yield cells(f"`make run`'s two commands, {count:,} runs", _make_run(count, bench.limit), 40)

    harness.print_table(["Compiling", "Seconds", "Target"], table())


def _make_run(replications: int, limit: float) -> float | str:
    began = time.perf_counter()
    for method in ("ce", "mras"):
        command = [sys.executable, "-m", "jaxcem", "minimize", "trigonometric", "--dim", "10"]
        command += ["--method", method, "--population", "500", "--replications", str(replications)]
        try:
            subprocess.run(command, capture_output=True, check=True, timeout=limit)
        except subprocess.TimeoutExpired:
            return f"{method} had not ended after {limit:g} s"
        except subprocess.CalledProcessError as error:
            return f"{method} ended with the code {error.returncode}"
    return time.perf_counter() - began


def main() -> None:
    began, cores = time.perf_counter(), count_cores()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="only try a row of each table")
    parser.add_argument("--cores", type=int, default=cores, help="how many jobs compile at once")
    parser.add_argument("--limit", type=float, default=120, help="seconds for a job to compile")
    every_part = [ce, methods, mppi, fits, kernels, es, sweep, cliffs, compiling]
    options, parts = harness.chosen(every_part, parser)
    # The workers and the commands must compile for themselves.
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    size = TINY if options.tiny else ON_A_CPU if jax.default_backend() == "cpu" else FULL
    bench = Bench(size, options.cores, options.limit)
    for part in parts:
        part(bench)
    bench.print_tables()
    print(f"This took {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()
