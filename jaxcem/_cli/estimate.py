"""`jaxcem estimate`."""

import argparse
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcem
from jaxcem import problems
from jaxcem._cli import options as shared
from jaxcem._rare.tally import Z_95
from jaxcem._results.summaries import status_counts, total

_METHODS = {
    "auto": jaxcem.AdaptiveMixture,
    "subset": jaxcem.SubsetSimulation,
    "multilevel": jaxcem.Multilevel,
    "crude": jaxcem.MonteCarlo,
}


def add_to(commands: Any) -> None:
    parser = commands.add_parser("estimate", help="estimate the probability of a rare event")
    parser.add_argument("problem", help=f"module:function, or {', '.join(problems.EVENTS)}")
    parser.add_argument("--level", type=float, help="where the event begins")
    parser.add_argument("--tail", choices=["upper", "lower"], help="for your function: upper")
    parser.add_argument(
        "--system", choices=["series", "parallel"], help="if your function returns several margins"
    )
    inputs = parser.add_mutually_exclusive_group()
    inputs.add_argument("--dim", type=shared.whole_number(1), help="standard normal inputs")
    inputs.add_argument("--nominal", help="the inputs' distribution, as module:name")
    parser.add_argument("--method", type=str.lower, choices=_METHODS, default="auto")
    parser.add_argument("--evaluations", type=shared.whole_number(2), default=100_000)
    parser.add_argument("--relative-error", type=shared.positive_number, help="stop at this error")
    parser.add_argument("--replications", type=shared.whole_number(1), default=1)
    shared.add_common(parser, run, "the levels")


def run(options: argparse.Namespace) -> int:
    event = _event(options)
    found = jaxcem.estimate(
        event.fn,
        event.nominal,
        event.level,
        tail=event.tail,
        system=event.system,
        key=jax.random.key(options.seed),
        method=_METHODS[options.method](),
        max_evaluations=options.evaluations,
        relative_error=options.relative_error,
        replications=options.replications,
    )
    found = shared.fetched(found)
    mean = _pooled(found)
    low, high = map(float, mean.interval)
    numbers = "probability", "log_probability", "relative_error", "reliability_index"
    data: dict[str, Any] = {
        "problem": options.problem,
        **{name: float(getattr(mean, name)) for name in numbers},
        "interval": [low, high],
        "evaluations": total(found.evaluations),
        "status": {status.name: count for status, count in status_counts(found.status).items()},
        "reference": event.probability,
    }
    lines = {
        "event": f"{options.problem} {'>=' if event.tail == 'upper' else '<='} {event.level:g}",
        "probability": f"{data['probability']:.4g} ± {data['relative_error']:.1%}",
        "95 % interval": f"{low:.4g} to {high:.4g}",
        "reliability index": f"{data['reliability_index']:.3f}",
        **({} if event.probability is None else {"known value": f"{event.probability:.4g}"}),
        "evaluations": f"{data['evaluations']:,}",
        "status": found.message,
    }
    shared.print_report(options, data, lines)
    shared.save_figure(options, options.problem, lambda ax: jaxcem.plot.levels(found, ax))
    return 0 if data["probability"] > 0 else 1


def _event(options: argparse.Namespace) -> problems.Event:
    changes = {name: getattr(options, name) for name in ("level", "tail", "system")}
    if options.nominal is not None:
        changes["nominal"] = shared.find(options.nominal, {})
    if ":" not in options.problem:
        if options.dim is not None:
            raise ValueError(f"--dim has no effect on {options.problem}, which has its own inputs")
        event = problems.rare_event(options.problem)
    elif not isinstance(event := shared.find(options.problem, {}), problems.Event):
        if options.level is None or (options.dim is None and options.nominal is None):
            raise ValueError(f"{options.problem} needs --level, and --dim or --nominal")
        event = problems.Event(event, jaxcem.Normal(jnp.zeros(options.dim or 1)), tail="upper")
    changes = {name: value for name, value in changes.items() if value is not None}
    return dataclasses.replace(event, **changes, probability=None) if changes else event


def _pooled(estimates: jaxcem.Estimate) -> jaxcem.Estimate:
    """With the value, error and interval of their mean, in float64. Other fields stay."""
    logs = np.ravel(np.asarray(estimates.log_value, float))
    with np.errstate(invalid="ignore"):
        log_total = np.logaddexp.reduce(logs)
        errors = np.exp(logs - log_total) * np.ravel(estimates.relative_error)
    log_mean = log_total - np.log(len(logs))
    error, interval = np.inf, np.array([0.0, 1.0])
    if log_mean != -np.inf:
        error = float(np.linalg.norm(np.where(logs == -np.inf, 0, errors)))
        interval = np.exp(np.minimum(log_mean + Z_95 * error * np.array([-1, 1]), 0))
    return estimates.replace(
        value=np.exp(log_mean), log_value=log_mean, relative_error=error, interval=tuple(interval)
    )
