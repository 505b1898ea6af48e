"""Figures from results. Each function draws on `ax`, or on new axes, and returns the axes."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcem._core.ravel import flat, ravel, size_of, unravel
from jaxcem._families.base import Family
from jaxcem._families.intervals import Integer, LogUniform
from jaxcem._families.product import as_family, is_family
from jaxcem._rare.results import Estimate
from jaxcem._results.result import Result
from jaxcem._results.status import Status
from jaxcem._sweep.result import Sweep

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize
except ImportError as error:
    raise ImportError("jaxcem.plot needs matplotlib: install it, or the extra 'plot'") from error

__all__ = [
    "convergence",
    "failures",
    "heat_map",
    "importance",
    "landscape",
    "levels",
    "solved",
    "tour",
]

# Values that differ by more than this factor get a log scale.
_WIDEST_LINEAR = 100
# More lines than this cannot be told apart by their colours.
_LONGEST_LEGEND = 20


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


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
    named, ax, medians = _named(results), _axes(ax), []
    for name, result in named.items():
        if result.history is None:
            raise ValueError("convergence needs results made with history=True")
        rows = result.history.best_value.shape[-1]
        used = np.s_[:, : max(int(np.max(result.steps)), 1)]
        values = np.asarray(result.history.best_value, float).reshape(-1, rows)[used]
        evaluations = np.asarray(result.history.evaluations).reshape(-1, rows)[used].max(axis=0)
        if optimum is not None:
            # A gap of 0 has no place on a log scale, so it is drawn as the least that is not.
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
    named, ax = _named(results), _axes(ax)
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


def landscape(
    fn: Callable[..., Any],
    result: Result,
    args: tuple[Any, ...] = (),
    steps: Sequence[int] | None = None,
    limits: tuple[tuple[float, float], tuple[float, float]] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A search over two numbers: samples of its distribution, step by step, on `fn`'s contours.

    The axes are named after the variables, and one that is searched by its logarithm has a log
    scale.

    Args:
        fn: The objective. Its contours are quantiles, so that any scale shows.
        result: One run, made with `history="full"`.
        args: Further arguments for `fn`.
        steps: The steps to draw, from 1. By default six, most of them early.
        limits: The ranges of the two axes. By default they hold the samples.

    Examples:
        >>> fn, key = jaxcem.problems.sphere, jax.random.key(0)
        >>> options = {"key": key, "method": jaxcem.CE(100), "max_steps": 10, "history": "full"}
        >>> result = jaxcem.minimize(fn, jnp.ones(2), **options)
        >>> jaxcem.plot.landscape(fn, result).get_xlabel()
        'x[0]'
    """
    history = result.history
    if history is None or history.distribution is None or np.ndim(result.value):
        raise ValueError('landscape needs the result of one run, made with history="full"')
    if size_of(result.x) != 2:
        raise ValueError(f"landscape needs a search over 2 numbers, got {size_of(result.x)}")
    last = max(int(result.steps), 1)
    chosen = np.unique(np.geomspace(1, last, 6).round()) if steps is None else np.asarray(steps)
    if not chosen.size or chosen.min() < 1 or chosen.max() > last:
        raise ValueError(f"steps must lie from 1 to {last}, got {steps}")

    def cloud(step: jax.Array) -> jax.Array:
        family = as_family(
            jax.tree.map(lambda rows: jnp.asarray(rows)[step - 1], history.distribution)
        )
        return ravel(family.sample(jax.random.key(0), 120), result.x)

    clouds = np.asarray(jax.jit(jax.vmap(cloud))(chosen.astype(int)))
    best = np.asarray(ravel(result.x, result.x))
    shown, is_log = np.column_stack([*clouds, best]).astype(float), _is_logarithmic(result)
    if limits is None:
        ends = np.array([_limits_round(*axis) for axis in zip(shown, is_log, strict=True)])
    else:
        ends, is_log = np.asarray(limits), is_log & (np.min(limits, axis=1) > 0)
    grid = np.stack(np.meshgrid(*map(_evenly_between, ends, is_log)))
    points = unravel(jnp.asarray(grid.reshape(2, -1)), result.x)
    heights = np.asarray(jax.vmap(lambda x: fn(x, *args))(points), float)
    shares = np.searchsorted(np.sort(heights), heights) / len(heights)

    ax, count = _axes(ax), len(chosen)
    colours = ScalarMappable(Normalize(0, count), pyplot.get_cmap("plasma", count))
    ax.contourf(*grid, shares.reshape(grid.shape[1:]), 14, cmap="Greys_r", alpha=0.45)
    for index, samples in enumerate(clouds):
        ax.scatter(samples[0], samples[1], s=9, color=colours.cmap(index), linewidths=0)
    ax.plot(*best, "k+", markersize=12)
    for axis, name, log, pair in zip("xy", _names(result.x), is_log, ends, strict=True):
        scale = "log" if log else "linear"
        ax.set(**{f"{axis}label": name, f"{axis}scale": scale, f"{axis}lim": tuple(pair)})
    bar = ax.figure.colorbar(colours, ax=ax, label="step")
    bar.set_ticks(list(np.arange(len(chosen)) + 0.5), labels=[f"{step:.0f}" for step in chosen])
    return ax


def _is_logarithmic(result: Result) -> np.ndarray:
    """For each number of a candidate, whether it is searched by its logarithm."""

    def marks(family: Family, x: Any) -> np.ndarray:
        is_log = isinstance(family, LogUniform) or (isinstance(family, Integer) and family.log)
        return np.full(size_of(x), is_log)

    marked = jax.tree.map(marks, result.distribution, result.x, is_leaf=is_family)
    return np.concatenate(jax.tree.leaves(marked))


def _limits_round(values: np.ndarray, is_log: bool) -> np.ndarray:
    places = np.log(values) if is_log else values
    margin = 0.05 * (np.ptp(places) or 10)
    ends = np.array([places.min() - margin, places.max() + margin])
    return np.exp(ends) if is_log else ends


def _evenly_between(ends: np.ndarray, is_log: bool) -> np.ndarray:
    return (np.geomspace if is_log else np.linspace)(ends[0], ends[1], 150)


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
    ax = _axes(ax)
    ax.figure.colorbar(ax.imshow(values, origin="lower", aspect="auto"), ax=ax, label=label)
    for axis, (name, ticks) in zip((ax.yaxis, ax.xaxis), axes.items(), strict=True):
        axis.set_ticks(range(len(ticks)), [_label(tick) for tick in ticks])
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


def _label(tick: Any) -> str:
    return f"{tick:.3g}" if np.asarray(tick).dtype.kind == "f" else str(tick)


def tour(coordinates: Any, order: Any, ax: Axes | None = None) -> Axes:
    """A closed tour through points of the shape (n, 2).

    Examples:
        >>> len(jaxcem.plot.tour([[0, 0], [1, 0], [0, 2]], [2, 0, 1]).lines)
        1
    """
    if np.ndim(coordinates) != 2 or not np.array_equal(np.sort(order), range(len(coordinates))):
        raise ValueError("tour needs a row of coordinates for each city, and each city once")
    ax, path = _axes(ax), np.asarray(coordinates)[np.append(order, order[0])]
    ax.plot(path[:, 0], path[:, 1], "o-", markersize=4)
    ax.set_aspect("equal")
    return ax


def levels(estimate: Estimate, ax: Axes | None = None) -> Axes:
    """The level of each iteration, a line for each replication.

    Examples:
        >>> inputs, method = jaxcem.Normal(jnp.zeros(4)), jaxcem.Multilevel(population=2000)
        >>> est = jaxcem.estimate(jnp.sum, inputs, 10.0, key=jax.random.key(0), method=method)
        >>> jaxcem.plot.levels(est).get_ylabel()
        'level'
    """
    ax, rows = _axes(ax), np.reshape(estimate.levels, (np.size(estimate.value), -1))
    ax.plot(np.arange(1, rows.shape[1] + 1), rows.T, "o-", color="C0", alpha=len(rows) ** -0.5)
    ax.set(xlabel="iteration", ylabel="level")
    ax.locator_params(axis="x", integer=True)
    return ax


def importance(estimate: Estimate, most: int = 12, ax: Axes | None = None) -> Axes:
    """A bar for each of the `most` important inputs of one estimate.

    Examples:
        >>> inputs, method = jaxcem.Normal(jnp.zeros(4)), jaxcem.MonteCarlo()
        >>> est = jaxcem.estimate(jnp.sum, inputs, 4.0, key=jax.random.key(0), method=method)
        >>> len(jaxcem.plot.importance(est).patches)
        4
    """
    names, shares = _importances(estimate)
    ax, shown = _axes(ax), np.argsort(-shares, kind="stable")[:most][::-1]
    ax.barh([names[index] for index in shown], shares[shown])
    ax.set(xlabel="importance")
    return ax


def failures(
    estimate: Estimate, inputs: tuple[int, int] | None = None, ax: Axes | None = None
) -> Axes:
    """One estimate's failure samples, with areas by their weights, and its design points.

    Args:
        inputs: The two inputs to draw, as places in the raveled leaves. By default they are the
            most important. An only input is drawn against the function's value.

    Examples:
        >>> inputs, method = jaxcem.Normal(jnp.zeros(4)), jaxcem.MonteCarlo()
        >>> est = jaxcem.estimate(jnp.sum, inputs, 4.0, key=jax.random.key(0), method=method)
        >>> jaxcem.plot.failures(est, inputs=(0, 3)).get_ylabel()
        'x[3]'
    """
    samples, points = estimate.failures, estimate.design_points
    if samples is None or np.ndim(estimate.value):
        raise ValueError("failures needs one result of estimate; index a batch to choose one")
    example = jax.tree.map(lambda leaf: leaf[0], samples.x)
    names, rows = _names(example), np.asarray(ravel(samples.x, example))
    if len(rows) == 1:
        names, rows = [*names, "value"], np.vstack([rows, samples.value])
        inputs = points = None
    if inputs is None and len(rows) > 2 and size_of(estimate.importance) == len(rows):
        inputs = tuple(np.sort(np.argsort(-_importances(estimate)[1], kind="stable")[:2]))
    first, second = (0, 1) if inputs is None else inputs
    if not (0 <= first < len(rows) and 0 <= second < len(rows)):
        raise ValueError(f"inputs must lie from 0 to {len(rows) - 1}, got {inputs}")

    ax, areas = _axes(ax), 12 * len(samples.weights) * np.asarray(samples.weights)
    ax.scatter(rows[first], rows[second], np.minimum(areas, 200), alpha=0.4, linewidths=0)
    if points is not None and points.count:
        marks = np.asarray(ravel(points.x, example))[:, : int(points.count)]
        ax.plot(marks[first], marks[second], "k+", markersize=12, label="design points")
        ax.legend()
    ax.set(xlabel=names[first], ylabel=names[second])
    return ax


def _importances(estimate: Estimate) -> tuple[list[str], np.ndarray]:
    if estimate.importance is None or np.ndim(estimate.value):
        raise ValueError("importance needs one result of estimate that has an importance")
    return _names(estimate.importance), np.asarray(flat(estimate.importance))


def _names(tree: Any) -> list[str]:
    """A name for each number, such as `load[2]`."""
    return [
        (jax.tree_util.keystr(path, simple=True, separator=".") or "x") + str(list(index) or "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf))
    ]
