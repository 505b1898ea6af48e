"""Solutions in the plane: a search over two numbers, or a tour through cities."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from jaxcem._core.ravel import ravel, size_of, unravel
from jaxcem._families.base import Family
from jaxcem._families.intervals import Integer, LogUniform
from jaxcem._families.product import as_family, is_family
from jaxcem._results.result import Result
from jaxcem.plot._common import new_axes, variable_names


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
        at_step = jax.tree.map(lambda rows: jnp.asarray(rows)[step - 1], history.distribution)
        return ravel(as_family(at_step).sample(jax.random.key(0), 120), result.x)

    clouds = np.asarray(jax.jit(jax.vmap(cloud))(chosen.astype(int)))
    best = np.asarray(ravel(result.x, result.x))
    shown, is_log = np.column_stack([*clouds, best]).astype(float), _is_logarithmic(result)
    if limits is None:
        ends = np.array([_padded_limits(*axis) for axis in zip(shown, is_log, strict=True)])
    else:
        ends, is_log = np.asarray(limits), is_log & (np.min(limits, axis=1) > 0)
    spacings: list[Any] = [np.geomspace if log else np.linspace for log in is_log]
    grid = np.stack(np.meshgrid(spacings[0](*ends[0], 150), spacings[1](*ends[1], 150)))
    points = unravel(jnp.asarray(grid.reshape(2, -1)), result.x)
    heights = np.asarray(jax.vmap(lambda x: fn(x, *args))(points), float)
    shares = np.searchsorted(np.sort(heights), heights) / len(heights)

    ax, count = new_axes(ax), len(chosen)
    colours = ScalarMappable(Normalize(0, count), pyplot.get_cmap("plasma", count))
    ax.contourf(*grid, shares.reshape(grid.shape[1:]), 14, cmap="Greys_r", alpha=0.45)
    for index, samples in enumerate(clouds):
        ax.scatter(samples[0], samples[1], s=9, color=colours.cmap(index), linewidths=0)
    ax.plot(*best, "k+", markersize=12)
    for axis, name, log, pair in zip("xy", variable_names(result.x), is_log, ends, strict=True):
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


def _padded_limits(values: np.ndarray, is_log: bool) -> np.ndarray:
    places = np.log(values) if is_log else values
    margin = 0.05 * (np.ptp(places) or 10)
    ends = np.array([places.min() - margin, places.max() + margin])
    return np.exp(ends) if is_log else ends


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
