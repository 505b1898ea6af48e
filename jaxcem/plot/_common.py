"""What the figures share."""

from typing import Any

import jax
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes


def new_axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def variable_names(tree: Any) -> list[str]:
    """A name for each number, such as `load[2]`."""
    return [
        (jax.tree_util.keystr(path, simple=True, separator=".") or "x") + str(list(index) or "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf))
    ]
