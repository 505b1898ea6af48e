"""Outcomes with a leading axis of runs: picking some out, and laying them out as columns."""

from collections import OrderedDict
from typing import Any, Self

import jax
import numpy as np

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._numerics import streams

# An array with more entries than this stays whole, in one column.
_MOST_COLUMNS = 32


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
