"""A tour through cities."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxcem.plot._common import new_axes


def tour(coordinates: Any, order: Any, ax: Axes | None = None) -> Axes:
    """A closed tour through points of the shape (n, 2).

    Examples:
        >>> len(jaxcem.plot.tour([[0, 0], [1, 0], [0, 2]], [2, 0, 1]).lines)
        1
    """
    if np.ndim(coordinates) != 2 or not np.array_equal(np.sort(order), range(len(coordinates))):
        raise ValueError("tour needs a row of coordinates for each city, and each city once")
    ax, path = new_axes(ax), np.asarray(coordinates)[np.append(order, order[0])]
    ax.plot(path[:, 0], path[:, 1], "o-", markersize=4)
    ax.set_aspect("equal")
    return ax
