"""Comparing runs: their progress against evaluations, and a sweep's outcomes over two axes."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxcem._results.result import Result
from jaxcem._results.status import Status
from jaxcem._sweep.result import Sweep
from jaxcem.plot._common import new_axes

# Values that differ by more than this factor get a log scale.
_WIDEST_LINEAR = 100
# More lines than this cannot be told apart by their colours.
_LONGEST_LEGEND = 20


def _named(results: Result | Mapping[str, Result] | Sweep) -> Mapping[str, Result]:
    if isinstance(results, Sweep):
        return dict(zip(results._names(), results, strict=True))
    return {"": results} if isinstance(results, Result) else results


def _add_legend(ax: Axes, names: Collection[str]) -> None:
    if any(names) and len(names) <= _LONGEST_LEGEND:
        ax.legend()


def convergence(
    results: Result | Mapping[str, Result] | Sweep,
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The best value against evaluations: the median of the replications, and the middle half.

    Results need `history=True`, and a sweep has a line for each point. With an optimum, the gap to
    it is drawn on a log scale. Without one, values that span decades get a log scale, which is
    linear near 0 if they reach 0 or below.

    Examples:
        >>> fn, key = jaxcem.problems.sphere, jax.random.key(0)
        >>> options = {"key": key, "method": jaxcem.CE(100), "max_steps": 10, "history": "full"}
        >>> result = jaxcem.minimize(fn, jnp.ones(2), **options)
        >>> jaxcem.plot.convergence({"CE": result}).get_yscale()
        'log'
    """
    named, ax, medians = _named(results), new_axes(ax), []
    for name, result in named.items():
        if result.history is None:
            raise ValueError("convergence needs results made with history=True")
        rows = result.history.best_value.shape[-1]
        used = np.s_[:, : max(int(np.max(result.steps)), 1)]
        values = np.asarray(result.history.best_value, float).reshape(-1, rows)[used]
        evaluations = np.asarray(result.history.evaluations).reshape(-1, rows)[used].max(axis=0)
        if optimum is not None:
            # A gap of 0 has no place on a log scale, so it is drawn as the least positive gap.
            values = abs(values - optimum)
            values = np.maximum(values, np.min(values, where=values > 0, initial=1.0))
        known = ~np.isnan(values).all(axis=0)
        quartiles = np.nanquantile(values[:, known], [0.25, 0.5, 0.75], axis=0)
        low, median, high = quartiles.reshape(3, -1)
        medians.append(median[np.isfinite(median)])
        evaluations = evaluations[known]
        (line,) = ax.plot(evaluations, median, label=name)
        ax.fill_between(evaluations, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel="evaluations", ylabel="best value")
    if optimum is not None:
        ax.set(ylabel="gap to the optimum", yscale="log")
    else:
        _scale_by_decades(ax, medians)
    _add_legend(ax, named)
    return ax


def solved(results: Result | Mapping[str, Result] | Sweep, ax: Axes | None = None) -> Axes:
    """The share of the runs that have succeeded, against evaluations: a line for each point.

    Runs that a time limit cut short are left out.

    Examples:
        >>> options = {"key": jax.random.key(0), "method": jaxcem.CE(100), "replications": 8}
        >>> runs = jaxcem.minimize(jaxcem.problems.sphere, jnp.ones(2), target=1e-3, **options)
        >>> float(jaxcem.plot.solved(runs).lines[0].get_ydata()[-1])
        1.0
    """
    named, ax = _named(results), new_axes(ax)
    most = max(int(np.max(result.evaluations)) for result in named.values())
    for name, result in named.items():
        counts = np.sort(np.asarray(result.evaluations)[np.asarray(result.success)])
        runs = max(int(np.sum(np.asarray(result.status) != Status.TIME_LIMIT)), 1)
        ends = np.r_[counts[0] if len(counts) else 1, counts, max(most, 1)]
        shares = np.r_[np.arange(len(counts) + 1), len(counts)] / runs
        ax.step(ends, shares, where="post", label=name)
    ax.set(xlabel="evaluations", xscale="log", ylabel="share solved", ylim=(-0.02, 1.02))
    _add_legend(ax, named)
    return ax


def _scale_by_decades(ax: Axes, curves: list[np.ndarray]) -> None:
    # A curve that crosses 0 comes near it by chance, so only its ends tell its size.
    sizes = [abs(end) for curve in curves if curve.any() for end in curve[curve != 0][[0, -1]]]
    if not sizes or max(sizes) < _WIDEST_LINEAR * min(sizes):
        return
    if all((curve > 0).all() for curve in curves):
        ax.set_yscale("log")
    else:
        ax.set_yscale("symlog", linthresh=min(sizes))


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
