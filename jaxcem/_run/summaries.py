"""Results and estimates in words and in columns."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcem._core.frozen import PyTree
from jaxcem._run.status import Status
from jaxcem._run.tables import columns

_MOST_NAMED = 8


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
            return (
                f"{name}({next(iter(counts)).name}, value={value:.8g}, evaluations={total(work)})"
            )
        ends = ", ".join(f"{count} {code.name}" for code, count in counts.items())
        return f"{name}({np.size(status)} runs: {ends}; value: {quantiles(value)})"
    except (TypeError, ValueError):
        return f"{name}(status={status!r}, value={value!r}, evaluations={work!r}, ...)"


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


def describe(status: Array, remark: Callable[[Status], str] = lambda _: "") -> str:
    return "\n".join(
        f"{code.name}{f' ({count:,})' if np.ndim(status) else ''}: {code.message}{remark(code)}"
        for code, count in status_counts(status).items()
    )


def variable_names(x: PyTree, batch_axes: int, marked: np.ndarray) -> str:
    """The first few variables that a mask over x's flattened leaves marks, as one indexes them."""
    names, start = [], 0
    for path, leaf in jax.tree.leaves_with_path(x):
        shape = np.shape(leaf)[batch_axes:]
        own, start = marked[start : start + math.prod(shape)], start + math.prod(shape)
        for index in np.argwhere(own.reshape(shape))[:_MOST_NAMED]:
            names.append(f"x{jax.tree_util.keystr(path)}{index.tolist() or ''}")
    more = f" and {marked.sum() - _MOST_NAMED:,} more" if marked.sum() > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
