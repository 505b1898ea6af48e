"""`jaxcem minimize`."""

import argparse
import functools
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

import jaxcem
from jaxcem import problems
from jaxcem._cli import options as shared
from jaxcem._results.result import Result
from jaxcem._results.summaries import status_counts, total
from jaxcem._search.budget import default_budget

T = TypeVar("T")

# Solved means within this of the optimum, as in the papers, plus what float32 cannot resolve.
_SOLVED = 1e-5
METHODS: dict[str, Callable[..., jaxcem.Method]] = {
    "auto": jaxcem.Auto,
    "ce": jaxcem.CE,
    "mras": jaxcem.MRAS,
    "face": jaxcem.FACE,
    "monotone": jaxcem.MonotoneCE,
    "archive": jaxcem.ArchiveCE,
    "xvce": jaxcem.XVCE,
    "smras": jaxcem.SMRAS,
}


def add_to(commands: Any) -> None:
    parser = commands.add_parser("minimize", help="minimise a function of one vector")
    parser.add_argument("problem", help=f"module:function, or {', '.join(problems.FUNCTIONS)}")
    parser.add_argument("--dim", type=shared.whole_number(1), help="the vector's length")
    parser.add_argument(
        "--method", type=str.lower, choices=METHODS, default="auto", help="default: auto"
    )
    parser.add_argument("--population", type=shared.whole_number(2), help="candidates in one step")
    parser.add_argument("--replications", type=shared.whole_number(1), default=1)
    parser.add_argument("--evaluations", type=shared.whole_number(1), help="the budget of each run")
    parser.add_argument("--float64", action="store_true", help="compute in double precision")
    parser.add_argument("--noisy", action="store_true", help="your function takes (x, key)")
    parser.add_argument("--checkpoint", metavar="FOLDER", help="save the run here, and resume it")
    shared.add_common(parser, run, "the convergence")


def run(options: argparse.Namespace) -> int:
    if options.float64:
        jax.config.update("jax_enable_x64", True)
    fn = shared.find(options.problem, problems.FUNCTIONS)
    sized = {} if options.population is None else {"population": options.population}
    search, method = _search_space(fn, options), METHODS[options.method](**sized)
    block = method.block_size(search)
    budget = options.evaluations or default_budget(search.dimension, block)
    target = None
    if isinstance(fn, problems.Function):
        if options.noisy:
            raise ValueError(f"--noisy has no effect on {fn.name}, which takes no key")
        rounding = np.finfo(search.dtype).eps * search.dimension * max(map(abs, fn.domain))
        target = fn.optimum + _SOLVED + (float(rounding) if fn.bounded else 0.0)
    solve = functools.partial(
        jaxcem.minimize,
        fn,
        search,
        key=jax.random.key(options.seed),
        method=method,
        target=target,
        noisy=options.noisy,
        replications=options.replications,
        progress=sys.stderr.isatty(),
        history=options.plot is not None,
        checkpoint=options.checkpoint,
    )
    # A short run compiles the program, so that the timing is of the search alone. A history makes
    # the budget part of the program, and a resumed run has done some of its work before.
    is_timed = options.plot is None and options.checkpoint is None
    if is_timed:
        shared.fetched(solve(max_evaluations=min(2 * block + 4, budget)))
    result, seconds = timed(lambda: shared.fetched(solve(max_evaluations=budget)), is_timed)
    _report(options, result, target is not None, seconds, is_timed)
    drawn = result, None if target is None else fn.optimum
    shared.save_figure(options, options.problem, lambda ax: jaxcem.plot.convergence(*drawn, ax))
    return 0 if result.feasible.any() else 1


def _search_space(fn: Any, options: argparse.Namespace) -> jaxcem.Family:
    if not isinstance(fn, problems.Function):
        if options.dim is None:
            raise ValueError(f"--dim is needed for {options.problem}")
        mean, std = jnp.zeros(options.dim), 1.0
    else:
        lower, upper = fn.domain
        shape = fn.minimizer(options.dim).shape
        if fn.bounded:
            return jaxcem.Uniform(jnp.full(shape, lower), upper)
        # Many optima lie in the middle of their domains, so the start must not.
        key = jax.random.fold_in(jax.random.key(options.seed), 1)
        mean, std = jax.random.uniform(key, shape, minval=lower, maxval=upper), (upper - lower) / 2
    if options.method == "mras" and len(mean) <= 100:
        return jaxcem.MultivariateNormal(mean, std**2)
    return jaxcem.Normal(mean, std)


def _report(
    options: argparse.Namespace, result: Result, has_target: bool, seconds: float, is_timed: bool
) -> None:
    values = np.where(np.isnan(result.value), np.inf, result.value)
    best, runs, evaluations = int(values.argmin()), len(values), total(result.evaluations)
    data = {
        "problem": options.problem,
        "method": options.method,
        "dimension": result.x.shape[1],
        "replications": runs,
        "best": float(values[best]),
        "median": float(np.median(values)),
        "x": result.x[best].tolist(),
        "solved": float(result.success.mean()) if has_target else None,
        "status": {status.name: count for status, count in status_counts(result.status).items()},
        "evaluations": evaluations,
        "seconds": seconds,
        "evaluations_per_second": evaluations / seconds if is_timed else None,
    }
    solved = f"{result.success.sum():,} of {runs:,} ({result.success.mean():.1%})"
    lines = {
        "problem": f"{options.problem} in {data['dimension']} dimensions, by {options.method}",
        "best": f"{data['best']:.8g}",
        "median": f"{data['median']:.8g}",
        "solved": solved if has_target else "unknown: the optimum is not known",
        "stopped": result.message,
    }
    if is_timed:
        speed = f"{evaluations / seconds:,.0f} evaluations a second"
        lines["speed"] = f"{speed} ({evaluations:,} in {seconds:.2f} s)"
    else:
        lines["work"] = f"{evaluations:,} evaluations"
    shared.print_report(options, data, lines)


def timed(run: Callable[[], T], without_compiling: bool) -> tuple[T, float]:
    """What `run` returns, and its seconds. A last stage is compiled only when it is reached."""
    spans: list[tuple[float, float]] = []

    def note(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if without_compiling and "/compile/" in event:
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(note)
    began = time.perf_counter()
    try:
        found = run()
    finally:
        jax.monitoring.unregister_event_time_span_listener(note)
    seconds, reached = time.perf_counter() - began, 0.0
    # The spans of nested traces overlap.
    for start, end in sorted(spans):
        seconds -= max(end - max(start, reached), 0)
        reached = max(reached, end)
    return found, seconds
