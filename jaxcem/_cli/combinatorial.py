"""`jaxcem tsp`, `jaxcem maxcut` and `jaxcem qap`."""

import argparse
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
from tqdm import tqdm

from jaxcem import io, problems
from jaxcem._cli import options as shared
from jaxcem.problems.instance import Instance
from jaxcem.problems.solving import Best, solve

_KINDS: dict[str, tuple[str, Callable[[str], Instance]]] = {
    "tsp": ("a short tour, from a TSPLIB file", lambda f: problems.TSP(io.read_tsplib(f).costs)),
    "maxcut": (
        "a heavy cut, from an edge list",
        lambda f: problems.MaxCut.from_edges(*io.read_maxcut(f)),
    ),
    "qap": ("a cheap assignment, from a QAPLIB file", lambda f: problems.QAP(*io.read_qaplib(f))),
}


def add_to(commands: Any) -> None:
    for kind, (goal, read) in _KINDS.items():
        parser = commands.add_parser(kind, help=f"find {goal}")
        parser.add_argument("file")
        parser.add_argument(
            "--time-limit", type=shared.positive_number, default=20.0, help="seconds; default: 20"
        )
        if kind == "tsp":
            parser.add_argument("--output", help="write the tour to this TSPLIB file")
        shared.add_common(parser)
        parser.set_defaults(run=run, read=read, output=None)


def run(options: argparse.Namespace) -> int:
    began, best, interrupted = time.monotonic(), None, False
    instance = options.read(options.file)
    if (
        options.output
        and os.path.exists(options.output)
        and os.path.samefile(options.output, options.file)
    ):
        raise ValueError("--output must not be the input file")
    layout = "{percentage:3.0f}%|{bar}| {desc}"
    with tqdm(
        total=1.0, bar_format=layout, leave=False, disable=not shared.shows_progress()
    ) as bar:
        try:
            for best in solve(instance, began + options.time_limit, jax.random.key(options.seed)):
                bar.set_description_str(f"best {best.value}", refresh=False)
                bar.update(min((time.monotonic() - began) / options.time_limit, 1) - bar.n)
        except KeyboardInterrupt:
            interrupted = True
    if best is not None:
        _report(options, best, interrupted, time.monotonic() - began)
        sys.stdout.flush()
        if options.output:
            io.write_tour(options.output, best.solution, os.path.basename(options.file))
    if interrupted:
        raise KeyboardInterrupt
    return 0


def _report(options: argparse.Namespace, best: Best, interrupted: bool, seconds: float) -> None:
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
