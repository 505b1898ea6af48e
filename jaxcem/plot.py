"""Figures from results. Each function draws on `ax`, or on new axes, and returns the axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcem._rare.estimate import Estimate
from jaxcem._run.result import Result

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("jaxcem.plot needs matplotlib: install it, or the extra 'plot'") from error

__all__ = ["convergence", "heat_map", "levels", "tour"]


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def convergence(
    results: Result | Mapping[str, Result], optimum: float | None = None, ax: Axes | None = None
) -> Axes:
    """The best value against evaluations: the median of the replications, and the middle half.

    Results need `history=True`. With an optimum, the gap to it is drawn on a log scale.
    """
    named = {"": results} if isinstance(results, Result) else results
    ax = _axes(ax)
    for name, result in named.items():
        if result.history is None:
            raise ValueError("convergence needs results made with history=True")
        steps = result.history.best_value.shape[-1]
        values = np.asarray(result.history.best_value, float).reshape(-1, steps)
        evaluations = np.asarray(result.history.evaluations).reshape(-1, steps).max(axis=0)
        low, median, high = np.nanquantile(
            values if optimum is None else abs(values - optimum), [0.25, 0.5, 0.75], axis=0
        )
        (line,) = ax.plot(evaluations, median, label=name)
        ax.fill_between(evaluations, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel="evaluations", ylabel="best value")
    if optimum is not None:
        ax.set(ylabel="gap to the optimum", yscale="log")
    if any(named):
        ax.legend()
    return ax


def heat_map(values: Any, ax: Axes | None = None, **axes: Sequence[Any]) -> Axes:
    """A matrix from a sweep. Name its two axes with their values, rows first."""
    values = np.asarray(values)
    if values.ndim != 2 or tuple(map(len, axes.values())) != values.shape:
        raise ValueError(f"heat_map needs a matrix and its two named axes, got {values.shape}")
    ax = _axes(ax)
    ax.figure.colorbar(ax.imshow(values, origin="lower", aspect="auto"), ax=ax)
    for axis, (name, ticks) in zip((ax.yaxis, ax.xaxis), axes.items(), strict=True):
        axis.set_ticks(range(len(ticks)), [f"{tick:.3g}" for tick in ticks])
        axis.set_label_text(name)
    return ax


def tour(coordinates: Any, order: Any, ax: Axes | None = None) -> Axes:
    """A closed tour through points of the shape (n, 2)."""
    ax, path = _axes(ax), np.asarray(coordinates)[np.append(order, order[0])]
    ax.plot(path[:, 0], path[:, 1], "o-", markersize=4)
    ax.set_aspect("equal")
    return ax


def levels(estimate: Estimate, ax: Axes | None = None) -> Axes:
    """The level of each iteration, a line for each replication."""
    ax, rows = _axes(ax), np.atleast_2d(estimate.levels)
    ax.plot(np.arange(1, rows.shape[1] + 1), rows.T, "o-", color="C0", alpha=len(rows) ** -0.5)
    ax.set(xlabel="iteration", ylabel="level")
    ax.locator_params(axis="x", integer=True)
    return ax
