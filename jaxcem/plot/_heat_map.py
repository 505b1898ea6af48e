"""A matrix or a sweep over two axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxcem._sweep.result import Sweep
from jaxcem.plot._common import new_axes


def heat_map(values: Any, ax: Axes | None = None, **axes: Any) -> Axes:
    """A matrix, whose two axes are named with their values, rows first; or a `Sweep`.

    A sweep must vary on two axes. `column=` picks what to show of its summary: "median" by default.

    Examples:
        >>> values = jnp.array([[3.0, 1.0, 2.0], [5.0, 4.0, 6.0]])
        >>> jaxcem.plot.heat_map(values, rate=[0.3, 0.7], size=[50, 100, 200]).get_ylabel()
        'rate'
    """
    label = ""
    if isinstance(values, Sweep):
        label = axes.pop("column", "median")
        values, axes = _matrix_of(values, label, axes)
    values = np.asarray(values)
    if values.ndim != 2 or tuple(map(len, axes.values())) != values.shape:
        raise ValueError(f"heat_map needs a matrix and its two named axes, got {values.shape}")
    ax = new_axes(ax)
    ax.figure.colorbar(ax.imshow(values, origin="lower", aspect="auto"), ax=ax, label=label)
    for axis, (name, ticks) in zip((ax.yaxis, ax.xaxis), axes.items(), strict=True):
        labels = [f"{x:.3g}" if np.asarray(x).dtype.kind == "f" else str(x) for x in ticks]
        axis.set_ticks(range(len(ticks)), labels)
        axis.set_label_text(name)
    return ax


def _matrix_of(sweep: Sweep, column: str, others: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    summary = sweep.summary()
    if others or column not in summary:
        raise ValueError(f"heat_map of a sweep takes only column=, one of {', '.join(summary)}")
    axes = {name: labels for name, labels in sweep.axes.items() if len(labels) > 1}
    if len(axes) != 2:
        raise ValueError(f"heat_map needs a sweep that varies on two axes, got {list(axes)}")
    return summary[column].reshape(*map(len, axes.values())), axes
