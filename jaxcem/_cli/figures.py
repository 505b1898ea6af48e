"""`--plot FILE`."""

import argparse
import importlib
import pathlib
from collections.abc import Callable
from typing import Any


def add_flag(parser: argparse.ArgumentParser, content: str) -> None:
    parser.add_argument("--plot", metavar="FILE", type=_picture, help=f"draw {content}")


def _picture(text: str) -> pathlib.Path:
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


def save(path: pathlib.Path | None, title: str, draw: Callable[[Any, Any], Any]) -> None:
    """Call `draw(jaxcem.plot, axes)`, if a picture was asked for."""
    if path is None:
        return
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(importlib.import_module("jaxcem.plot"), figure.add_subplot(title=title))
    figure.savefig(path)
