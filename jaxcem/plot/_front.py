"""A Pareto front, in two objectives, three or more."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxcem._results.front import Front
from jaxcem.plot._common import new_axes, variable_names


def front(front: Front, ax: Axes | None = None, **style: Any) -> Axes:
    """The points of one front, with a third objective as their colour.

    With four or more objectives, each point is a line across parallel axes, on each of which the
    front's best value is at the bottom and its worst at the top.

    Args:
        **style: For matplotlib's `scatter`, or for its `plot` with four or more objectives.

    Examples:
        >>> fn = lambda x: {"cost": x, "risk": 1 - x}
        >>> options = {"key": jax.random.key(0), "max_evaluations": 200}
        >>> jaxcem.plot.front(jaxcem.pareto(fn, jaxcem.Uniform(0.0, 1.0), **options)).get_ylabel()
        'risk'
    """
    if not isinstance(front, Front) or front._batch:
        raise ValueError("front needs one result of pareto; for replications, pass fronts[i]")
    if not np.any(front.valid):
        raise ValueError(f"the front has no points. {front.message}")
    values = np.asarray(front._as_matrix(), float)[np.asarray(front.valid)]
    one = jax.tree.map(lambda leaf: leaf[0], front.values)
    names = variable_names(one if hasattr(one, "keys") or hasattr(one, "_fields") else {"f": one})
    ax = new_axes(ax)
    if len(names) > 3:
        _parallel_axes(ax, values, names, style)
        return ax
    style = {"s": 14, "c": values[:, 2] if len(names) == 3 else None} | style
    points = ax.scatter(values[:, 0], values[:, 1], **style)
    ax.set_xlabel(names[0], parse_math=False)
    ax.set_ylabel(names[1], parse_math=False)
    if len(names) == 3:
        ax.figure.colorbar(points, ax=ax).set_label(names[2], parse_math=False)
    return ax


def _parallel_axes(ax: Axes, values: np.ndarray, names: list[str], style: dict[str, Any]) -> None:
    low, high = values.min(axis=0), values.max(axis=0)
    shares = (values - low) / np.where(high > low, high - low, 1)
    style = {"color": "C0", "alpha": 0.3, "linewidth": 1, **style}
    ax.plot(shares.T, **style)
    labels = [f"{name}\n{a:.3g} to {b:.3g}" for name, a, b in zip(names, low, high, strict=True)]
    ax.set_xticks(range(len(names)), labels, parse_math=False)
    ax.set_yticks([0, 1], ["best", "worst"])
    ax.grid(axis="x")
