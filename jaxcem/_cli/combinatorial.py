"""`jaxcem tsp`, `jaxcem maxcut` and `jaxcem qap`."""

import argparse
import functools
import os
import sys
import time
from typing import Any

import jax
from tqdm import tqdm

import jaxcem
from jaxcem import io, problems
from jaxcem._cli import options as shared
from jaxcem.problems.instance import Instance
from jaxcem.problems.solving import BestSolution, best_so_far

_GOALS = {
    "tsp": "a short tour, from a TSPLIB file",
    "maxcut": "a heavy cut, from an edge list",
    "qap": "a cheap assignment, from a QAPLIB file",
}


def add_to(commands: Any) -> None:
    for kind, goal in _GOALS.items():
        parser = commands.add_parser(kind, help=f"find {goal}")
        parser.add_argument("file")
        parser.add_argument(
            "--time-limit", type=shared.positive_number, default=20.0, help="seconds; default: 20"
        )
        if kind == "tsp":
            parser.add_argument("--output", help="write the tour to this TSPLIB file")
        shared.add_common(parser, run, "the tour" if kind == "tsp" else "the convergence")
        parser.set_defaults(kind=kind, output=None)


def _read(kind: str, path: str) -> tuple[Instance, Any]:
    """The instance, and its coordinates if it has any."""
    if kind == "maxcut":
        return problems.MaxCut.from_edges(*io.read_maxcut(path), dense=False), None
    if kind == "qap":
        return problems.QAP(*io.read_qaplib(path)), None
    costs, coordinates = io.read_tsplib(path)
    return problems.TSP(costs), coordinates


def run(options: argparse.Namespace) -> int:
    began, best, interrupted = options.began, None, False
    instance, coordinates = _read(options.kind, options.file)
    for flag, path in (("--output", options.output), ("--plot", options.plot)):
        if path and os.path.exists(path) and os.path.samefile(path, options.file):
            raise ValueError(f"{flag} must not be the input file")
    trail: list[tuple[int, float]] = []
    layout = "{percentage:3.0f}%|{bar}| {desc}"
    with tqdm(total=1.0, bar_format=layout, leave=False, disable=not sys.stderr.isatty()) as bar:
        try:
            key = jax.random.key(options.seed)
            for best in best_so_far(instance, began + options.time_limit, key):
                trail.append((best.evaluations, best.value))
                bar.set_description_str(f"best {best.value}", refresh=False)
                bar.update(min((time.monotonic() - began) / options.time_limit, 1) - bar.n)
        except KeyboardInterrupt:
            interrupted = True
    if best is not None:
        _report(options, best, interrupted, time.monotonic() - began)
        sys.stdout.flush()
        if options.output:
            io.write_tour(options.output, best.solution, os.path.basename(options.file))
        draw = functools.partial(_draw, best, coordinates, trail)
        shared.save_figure(options, f"{os.path.basename(options.file)}: {best.value}", draw)
    if interrupted:
        raise KeyboardInterrupt
    return 0


def _draw(best: BestSolution, coordinates: Any, trail: list[tuple[int, float]], ax: Any) -> None:
    if coordinates is not None:
        jaxcem.plot.tour(coordinates, best.solution, ax)
        return
    # The first entry is from before any search.
    ax.step(*zip(*(trail[1:] or trail), strict=True), "o-", where="post", markersize=3)
    ax.set(xlabel="local searches", ylabel="best value")


def _report(
    options: argparse.Namespace, best: BestSolution, interrupted: bool, seconds: float
) -> None:
    stopped = "interrupted" if interrupted else "stalled" if best.has_stalled else "time limit"
    data = {
        "value": best.value,
        "solution": best.solution.tolist(),
        "evaluations": best.evaluations,
        "seconds": seconds,
        "stopped": stopped,
    }
    lines = {
        "value": str(best.value),
        "solution": " ".join(map(str, best.solution)),
        "stopped": f"{stopped}, after {best.evaluations:,} local searches in {seconds:.1f} s",
    }
    shared.print_report(options, data, lines)
