"""`--plot FILE`."""

import argparse
import importlib
import pathlib
from collections.abc import Callable
from typing import Any


def picture_path(text: str) -> pathlib.Path:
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


def save(path: pathlib.Path | None, title: str, draw: Callable[[Any], Any]) -> None:
    """Call `draw(axes)`, if a picture was asked for."""
    if path is None:
        return
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(figure.add_subplot(title=title))
    figure.savefig(path)
