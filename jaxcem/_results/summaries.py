"""What results and estimates share: indexing their runs, and showing them as text or columns."""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._numerics import streams
from jaxcem._results.status import Status

_MOST_NAMED, _MOST_SENTENCES, _LONGEST_POINT = 8, 3, 200
# An array with more entries than this stays whole, in one column.
_MOST_COLUMNS = 32


def with_status(outcome: Any, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """The columns of a result or an estimate, led by the names of its statuses."""
    status = np.array([Status(code).name for code in np.ravel(outcome.status)])
    return {"status": status, **columns(outcome._batch, **{n: getattr(outcome, n) for n in names})}


def summary(outcome: Any) -> str:
    """One line on a result or an estimate, whose leaves may be traced or no numbers at all."""
    name = type(outcome).__name__
    status, value, work = outcome.status, outcome.value, outcome.evaluations
    try:
        counts = status_counts(status)
        if np.ndim(status) == 0:
            # An estimate's error is relative, and is shown by its own `str`.
            text = with_error(value, vars(outcome).get("standard_error"))
            return f"{name}({next(iter(counts)).name}, value={text}, evaluations={total(work)})"
        ends = ", ".join(f"{count} {code.name}" for code, count in counts.items())
        return f"{name}({np.size(status)} runs: {ends}; value: {quantiles(value)})"
    except (TypeError, ValueError):
        return f"{name}(status={status!r}, value={value!r}, evaluations={work!r}, ...)"


def with_error(value: Array, error: Array | None) -> str:
    """A noisy value has only the digits that its standard error leaves it."""
    if error is None or not (0 < error < np.inf and np.isfinite(value)):
        return f"{value:.8g}"
    # An error that begins with a 1 keeps a second digit.
    places = -math.floor(math.log10(float(error) / 1.95))
    value_text, error_text = (round(float(number), places) + 0.0 for number in (value, error))
    if not -6 <= places <= 8:
        return f"{value_text:.8g} ± {error_text:.2g}"
    return f"{value_text:.{max(places, 0)}f} ± {error_text:.{max(places, 0)}f}"


class _Shown(str):
    """Text that has no quotes inside a container."""

    __repr__ = str.__str__


def as_text(x: PyTree) -> str:
    """A candidate on one line, with its arrays as plain numbers."""

    def shown(leaf: Any) -> _Shown:
        numbers = {"float_kind": "{:.6g}".format}
        return _Shown(np.array2string(leaf, separator=", ", threshold=12, formatter=numbers))  # type: ignore[arg-type]

    text = " ".join(repr(jax.tree.map(lambda leaf: shown(np.asarray(leaf)), x)).split())
    return text if len(text) <= _LONGEST_POINT else text[: _LONGEST_POINT - 3] + "..."


def total(counts: Array) -> int:
    return int(np.sum(np.asarray(counts), dtype=np.int64))


def quantiles(values: Array) -> str:
    known = np.asarray(values)[~np.isnan(values)]
    if not known.size:
        return "none"
    return f"lowest {known.min():.6g}, median {np.median(known):.6g}, highest {known.max():.6g}"


def status_counts(status: Array) -> dict[Status, int]:
    """How many runs ended for each reason, the commonest first."""
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return {Status(codes[i]): int(counts[i]) for i in np.argsort(-counts, kind="stable")}


def describe(status: Array, text: Callable[[Status], str] = lambda code: code.message) -> str:
    return "\n".join(
        f"{code.name}{f' ({count:,})' if np.ndim(status) else ''}: {text(code)}"
        for code, count in status_counts(status).items()
    )


def by_run(
    x: PyTree,
    batch: tuple[int, ...],
    marks: np.ndarray,
    is_meant: np.ndarray,
    sentence: Callable[[str, int], str],
) -> str:
    """Sentences on the variables that each run's row of `marks` names, and on which runs."""
    runs = np.flatnonzero(is_meant & marks.any(axis=1))
    kinds, kind_of, counts = np.unique(marks[runs], axis=0, return_inverse=True, return_counts=True)
    text, commonest = "", np.argsort(-counts, kind="stable")
    for kind in commonest[:_MOST_SENTENCES]:
        said = sentence(_variable_names(x, len(batch), kinds[kind]), kinds[kind].sum())
        if counts[kind] < is_meant.sum():
            said = f"in {_run_names(runs[kind_of.ravel() == kind], batch)}, {said}"
        text += f" {said[0].upper()}{said[1:]}."
    if others := counts[commonest[_MOST_SENTENCES:]].sum():
        text += f" Other variables are named in the messages of {others:,} more."
    return text


def _run_names(runs: np.ndarray, batch: tuple[int, ...]) -> str:
    places = zip(*np.unravel_index(runs[:_MOST_NAMED], batch), strict=True)
    names = [str(at[0] if len(at) == 1 else tuple(map(int, at))) for at in places]
    return f"run{'s' * (len(runs) > 1)} {_listed(names, len(runs))}"


def _listed(names: list[str], count: int) -> str:
    more = f" and {count - _MOST_NAMED:,} more" if count > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _variable_names(x: PyTree, batch_axes: int, marked: np.ndarray) -> str:
    """The first few variables that a mask over x's flattened leaves marks, as one indexes them."""
    names, start = [], 0
    for path, leaf in jax.tree.leaves_with_path(x):
        shape = np.shape(leaf)[batch_axes:]
        own, start = marked[start : start + math.prod(shape)], start + math.prod(shape)
        for index in np.argwhere(own.reshape(shape))[:_MOST_NAMED]:
            names.append(f"x{jax.tree_util.keystr(path)}{index.tolist() or ''}")
    return _listed(names, marked.sum())


class Indexed(Frozen):
    """Every leaf starts with the axes of `value`, which index it as they would an array."""

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError(f"this {type(self).__name__} is a single one, with no axis of runs")
        return self._batch[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Self:
        len(self)
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(np.asarray(part) if isinstance(part, list) else part for part in parts)
        if not any(isinstance(part, jax.core.Tracer) for part in parts):
            # NumPy raises where JAX would clamp, and an ellipsis must not reach a leaf's axes.
            parts = tuple(places[parts] for places in np.indices(self._batch))
        return jax.tree.map(lambda leaf: leaf[parts], self)

    @property
    def _batch(self) -> tuple[int, ...]:
        return np.shape(self.value)  # type: ignore[attr-defined]


def columns(batch: tuple[int, ...], **trees: PyTree) -> dict[str, np.ndarray]:
    """A row for each place in the batch, and a column for each number, named by its path."""
    table, rows = {}, int(np.prod(batch))
    for path, leaf in jax.tree.leaves_with_path(OrderedDict(trees)):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        array = np.asarray(streams.as_data(leaf))
        array = array.reshape(rows, *array.shape[len(batch) :])
        if np.prod(array.shape[1:]) > _MOST_COLUMNS:
            table[name] = np.fromiter(array, object)
            continue
        for index in np.ndindex(array.shape[1:]):
            table[f"{name}{list(index) if index else ''}"] = array[:, *index]
    return table
