"""Arguments and output that the commands share."""

import argparse
import contextlib
import importlib
import json
import math
import operator
import os
import pathlib
import sys
from collections.abc import Callable, Mapping
from typing import Any

import jax

from jaxcem._drivers.pacing import wait_for


def _number(kind: type, is_allowed: Callable[[float], bool], wanted: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        with contextlib.suppress(ValueError):
            if is_allowed(float(text)):
                return kind(float(text))
        raise argparse.ArgumentTypeError(f"must be {wanted}, got {text!r}")

    return parse


def whole_number(least: int) -> Callable[[str], int]:
    """An argument type that also reads 1e6."""
    return _number(int, lambda x: x % 1 == 0 and least <= x < 2**53, f"a whole number from {least}")


positive_number = _number(float, lambda x: 0 < x < math.inf, "a number above 0")


def add_common(parser: argparse.ArgumentParser, run: Callable[..., int], drawn: str) -> None:
    """The function that runs a command, and the flags that every command has."""
    parser.set_defaults(run=run)
    parser.add_argument("--plot", metavar="FILE", type=_picture_path, help=f"draw {drawn}")
    parser.add_argument("--seed", type=whole_number(0), default=0, help="default: 0")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--no-cache", action="store_true", help="keep no compiled programs between runs"
    )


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
    return operator.attrgetter(attribute)(importlib.import_module(module.removesuffix(".py")))


def fetched(result: Any) -> Any:
    wait_for(result)
    jax.effects_barrier()
    return jax.device_get(result)


def print_report(options: argparse.Namespace, data: dict[str, Any], lines: dict[str, str]) -> None:
    """The data as JSON, or the labelled lines."""
    if options.json:
        # JSON has no NaN or infinity, so they become null.
        print(json.dumps(json.loads(json.dumps(data), parse_constant=lambda _: None)))
        return
    width = max(map(len, lines))
    for label, text in lines.items():
        print(f"{label:<{width}}  " + text.replace("\n", "\n" + " " * (width + 2)))


def _picture_path(text: str) -> pathlib.Path:
    """Checked before the search, so that a mistake here wastes none of it."""
    try:
        importlib.import_module("jaxcem.plot")
    except ImportError as error:
        raise argparse.ArgumentTypeError(str(error)) from error
    from matplotlib.backend_bases import FigureCanvasBase

    path = pathlib.Path(text)
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise argparse.ArgumentTypeError(f"must end as a picture does, such as .png, got {text!r}")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {str(path.parent)!r}")
    return path


def save_figure(options: argparse.Namespace, title: str, draw: Callable[[Any], Any]) -> None:
    """Call `draw(axes)`, if a picture was asked for."""
    if options.plot is None:
        return
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(figure.add_subplot(title=title))
    figure.savefig(options.plot)
