"""Arguments and output that the commands share."""

import argparse
import importlib
import json
import math
import os
import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax

import jaxcem
from jaxcem._drivers.pacing import wait_for

T = TypeVar("T")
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


def whole_number(least: int) -> Callable[[str], int]:
    """An argument type that also reads 1e6."""

    def parse(text: str) -> int:
        number = _to_float(text)
        if not (number.is_integer() and least <= number < 2**53):
            raise argparse.ArgumentTypeError(f"must be a whole number from {least}, got {text!r}")
        return int(number)

    return parse


def positive_number(text: str) -> float:
    if not 0 < _to_float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a number above 0, got {text!r}")
    return float(text)


def _to_float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def add_common(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=whole_number(0), default=0, help="default: 0")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def add_method(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--method", type=str.lower, choices=METHODS, default=default, help=f"default: {default}"
    )
    parser.add_argument("--population", type=whole_number(2), help="candidates in one step")


def chosen_method(options: argparse.Namespace) -> jaxcem.Method:
    sized = {} if options.population is None else {"population": options.population}
    return METHODS[options.method](**sized)


def find(name: str, known: Mapping[str, Any]) -> Any:
    """A built-in problem by its name, or any object as module:attribute."""
    module, colon, attribute = name.partition(":")
    if not colon:
        if name.lower() not in known:
            raise ValueError(f"unknown problem {name!r}; use module:function or {', '.join(known)}")
        return known[name.lower()]
    if not module or not attribute:
        raise ValueError(f"{name!r} must have the form module:function")
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    found = importlib.import_module(module.removesuffix(".py"))
    for part in attribute.split("."):
        found = getattr(found, part)
    return found


def fetched(result: T) -> T:
    wait_for(result)
    jax.effects_barrier()
    return jax.device_get(result)


def shows_progress() -> bool:
    return sys.stderr.isatty()


def print_report(options: argparse.Namespace, data: dict[str, Any], lines: dict[str, str]) -> None:
    """The data as JSON, or the labelled lines."""
    if options.json:
        print(json.dumps(_without_nan(data)))
        return
    width = max(map(len, lines))
    for label, text in lines.items():
        print(f"{label:<{width}}  " + text.replace("\n", "\n" + " " * (width + 2)))


def _without_nan(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
