"""What `sweep` returns."""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from jaxcem._results.result import Result
from jaxcem._results.status import Status
from jaxcem._results.summaries import describe, total
from jaxcem._sweep.call import SweepCall
from jaxcem._sweep.schedule import SweepSchedule, rows_of

_QUARTILES = {"lower_quartile": 0.25, "median": 0.5, "upper_quartile": 0.75}


class Sweep:
    """The runs at every point of a grid. It holds only NumPy arrays, and can be pickled.

    `found[i, j]` is the `Result` at one point, by its place on each axis, with a leading axis of
    replications. Iterating gives each point's, in the order of `summary`.

    Attributes:
        axes: For each axis, its values as a table shows them: numbers and strings as they are, and
            anything else by its name or its place.
        shape: The axes' lengths.
        replications: The runs at each point.

    Examples:
        >>> def call(size):
        ...     fn, method = jnp.linalg.norm, jaxcem.CE(64)
        ...     return dict(fn=fn, search=jnp.ones(size), method=method, max_steps=10)
        >>> found = jaxcem.sweep(call, jaxcem.Grid(size=[2]), key=jax.random.key(0), replications=4)
        >>> found[0].x.shape, found.value.shape
        ((4, 2), (1, 4))
    """

    axes: dict[str, np.ndarray]
    shape: tuple[int, ...]
    replications: int
    # Points whose results have the same shapes, and those results, a point's runs in a row.
    _parts: list[tuple[np.ndarray, Result]]

    @classmethod
    def _of(cls, sweep: SweepCall, schedules: list[SweepSchedule]) -> Self:
        found = cls()
        found.axes = {axis.name: axis.labels for axis in sweep.axes}
        found.shape = tuple(map(len, found.axes.values()))
        found.replications = len(schedules[0].keys)
        found._parts = []
        for schedule in schedules:
            hosting, results = schedule.variant.hosting, schedule.results
            results = hosting.with_aux(results) if hosting else results
            found._parts.append((schedule.variant.points, results))
        return found

    @property
    def value(self) -> np.ndarray:
        """Each run's, in the grid's shape with a last axis of replications."""
        return self._gathered("value")

    @property
    def status(self) -> np.ndarray:
        """Shaped like `value`."""
        return self._gathered("status")

    @property
    def success(self) -> np.ndarray:
        """Shaped like `value`."""
        return self._gathered("success")

    @property
    def evaluations(self) -> np.ndarray:
        """Shaped like `value`."""
        return self._gathered("evaluations")

    @property
    def message(self) -> str:
        """Why the runs ended, and what to do about it."""
        return describe(self.status)  # type: ignore[arg-type]

    def table(self) -> dict[str, np.ndarray]:
        """Columns for `pandas.DataFrame`: a row for each run, led by its point and replication.

        A column that only some points have, such as `x[9]`, is NaN for the others.
        """
        count = len(self) * self.replications
        pieces: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
        for points, results in self._parts:
            for name, column in results.table().items():
                pieces.setdefault(name, []).append((self._runs(points), column))
        table = {"replication": np.arange(count) % self.replications}
        table |= {name: _merged(parts, count) for name, parts in pieces.items()}
        return self._led_by_axes(table, self.replications)

    def summary(self) -> dict[str, np.ndarray]:
        """Columns for `pandas.DataFrame`: a row for each point.

        They are the grid's; `runs`, those that no time limit cut short, which alone count;
        the share `solved`; the `lower_quartile`, `median` and `upper_quartile` of the values, where
        an infeasible run is the worst; and `evaluations_per_success`, those of all the runs over
        the number of successes.
        """
        counts = (self.status != Status.TIME_LIMIT).reshape(len(self), -1)
        values, is_feasible, success, evaluations = (
            self._gathered(name).reshape(counts.shape)
            for name in ("value", "feasible", "success", "evaluations")
        )
        worst = -np.inf if self._parts[0][1]._maximized else np.inf
        values = np.where(counts, np.where(is_feasible, values.astype(float), worst), np.nan)
        ordered = np.sort(values, axis=1)
        runs, successes = counts.sum(axis=1), success.sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            summary = {"runs": runs, "solved": successes / runs}
            summary |= {name: _quantile(ordered, runs, share) for name, share in _QUARTILES.items()}
            spent = evaluations.sum(axis=1, dtype=float, where=counts)
            cost = np.where(successes > 0, spent / successes, np.inf)
            return self._led_by_axes(summary | {"evaluations_per_success": cost}, 1)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __iter__(self) -> Iterator[Result]:
        return map(self.__getitem__, np.ndindex(self.shape))

    def __getitem__(self, index: Any) -> Result:
        places = index if isinstance(index, tuple) else (index,)
        if len(places) != len(self.shape):
            raise IndexError(f"give a place on each of {', '.join(self.axes)}, got {index}")
        places = tuple(range(size)[place] for size, place in zip(self.shape, places, strict=True))
        point = np.ravel_multi_index(places, self.shape)
        rows = ((np.searchsorted(points[:-1], point), points, own) for points, own in self._parts)
        row, results = next((row, own) for row, points, own in rows if points[row] == point)
        return rows_of(results, slice(row * self.replications, (row + 1) * self.replications))

    def __repr__(self) -> str:
        axes = " × ".join(f"{len(labels)} {name}" for name, labels in self.axes.items())
        return f"Sweep({axes}, {self.replications} replications: {self.success.mean():.0%} solved)"

    def __str__(self) -> str:
        return f"{self!r}\n{total(self.evaluations):,} evaluations\n{self.message}"  # type: ignore[arg-type]

    def _names(self) -> list[str]:
        """Of each point, by the axes on which points differ."""
        varying = [name for name, labels in self.axes.items() if len(labels) > 1]
        columns = self._led_by_axes({}, 1)
        return [", ".join(f"{n}={columns[n][i]}" for n in varying) for i in range(len(self))]

    def _runs(self, points: np.ndarray) -> np.ndarray:
        return (points[:, None] * self.replications + np.arange(self.replications)).ravel()

    def _gathered(self, field: str) -> np.ndarray:
        parts = [(self._runs(points), getattr(results, field)) for points, results in self._parts]
        return _merged(parts, len(self) * self.replications).reshape(*self.shape, -1)

    def _led_by_axes(self, table: dict[str, np.ndarray], repeats: int) -> dict[str, np.ndarray]:
        places = np.indices(self.shape).reshape(len(self.shape), -1)
        return {
            f"grid.{name}" if name in table else name: np.repeat(labels[place], repeats)
            for (name, labels), place in zip(self.axes.items(), places, strict=True)
        } | table


def _merged(parts: list[tuple[np.ndarray, np.ndarray]], count: int) -> np.ndarray:
    """One column, from some of its rows and their entries."""
    rows, entries = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
    if len(rows) == count:
        return entries[np.argsort(rows)]
    column = np.full(count, np.nan, float if entries.dtype.kind in "biuf" else object)
    column[rows] = entries
    return column


def _quantile(ordered: np.ndarray, counts: np.ndarray, share: float) -> np.ndarray:
    """Of the first so many in each row. NumPy's own gives NaN beside an infinite value."""
    place = share * np.maximum(counts - 1, 0)
    low, high = (
        ordered[np.arange(len(place)), end(place).astype(int)] for end in (np.floor, np.ceil)
    )
    return np.where(low == high, low, (1 - place % 1) * low + place % 1 * high)
