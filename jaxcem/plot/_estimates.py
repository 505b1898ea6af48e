"""An estimate's levels and failures."""

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxcem._core.ravel import flat, ravel, size_of
from jaxcem._rare.results import Estimate
from jaxcem.plot._common import new_axes, variable_names


def levels(estimate: Estimate, ax: Axes | None = None) -> Axes:
    """The level of each iteration, a line for each replication.

    Examples:
        >>> inputs, method = jaxcem.Normal(jnp.zeros(4)), jaxcem.Multilevel(population=2000)
        >>> est = jaxcem.estimate(jnp.sum, inputs, 10.0, key=jax.random.key(0), method=method)
        >>> jaxcem.plot.levels(est).get_ylabel()
        'level'
    """
    ax, rows = new_axes(ax), np.reshape(estimate.levels, (np.size(estimate.value), -1))
    ax.plot(np.arange(1, rows.shape[1] + 1), rows.T, "o-", color="C0", alpha=len(rows) ** -0.5)
    ax.set(xlabel="iteration", ylabel="level")
    ax.locator_params(axis="x", integer=True)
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
    names, rows = variable_names(example), np.asarray(ravel(samples.x, example))
    if len(rows) == 1:
        names, rows = [*names, "value"], np.vstack([rows, samples.value])
        inputs = points = None
    if inputs is None and len(rows) > 2 and size_of(estimate.importance) == len(rows):
        inputs = tuple(
            np.sort(np.argsort(-np.asarray(flat(estimate.importance)), kind="stable")[:2])
        )
    first, second = (0, 1) if inputs is None else inputs
    if not (0 <= first < len(rows) and 0 <= second < len(rows)):
        raise ValueError(f"inputs must lie from 0 to {len(rows) - 1}, got {inputs}")

    ax, areas = new_axes(ax), 12 * len(samples.weights) * np.asarray(samples.weights)
    ax.scatter(rows[first], rows[second], np.minimum(areas, 200), alpha=0.4, linewidths=0)
    if points is not None and points.count:
        marks = np.asarray(ravel(points.x, example))[:, : int(points.count)]
        ax.plot(marks[first], marks[second], "k+", markersize=12, label="design points")
        ax.legend()
    ax.set(xlabel=names[first], ylabel=names[second])
    return ax
