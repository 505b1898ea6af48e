"""QAPLIB instances and solutions."""

from typing import NamedTuple

import numpy as np

from jaxcem.io.text import Path, Text, whole_if_possible

MOST_FACILITIES = 512


class Facilities(NamedTuple):
    """The file's two matrices, in order."""

    flows: np.ndarray
    distances: np.ndarray


def _size(text: Text) -> int:
    first, *rest = text.line("").split()
    text.put_back(" ".join(rest))
    return text.whole(first, "the size", 1, MOST_FACILITIES)


def read_qaplib(path: Path) -> Facilities:
    """Read the size n, up to 512, and two n × n matrices."""
    text = Text(path)
    size = _size(text)
    entries = whole_if_possible(text.numbers(2 * size * size, "the two matrices"))
    text.expect_end(f"two matrices of size {size}")
    return Facilities(*entries.reshape(2, size, size))


def read_qaplib_solution(path: Path, instance: Facilities) -> np.ndarray:
    """Read a solution, numbered from 0, that has the cost which the file states.

    Some published files hold the inverse permutation; the instance tells which is meant.
    """
    text = Text(path)
    if (size := _size(text)) != len(instance.flows):
        text.fail(f"the solution has size {size}, but the instance has size {len(instance.flows)}")
    first, *rest = text.line("the cost").split()
    stated = text.number(first, "the cost")
    text.put_back(" ".join(rest))
    written = text.permutation(size, "location")
    text.expect_end(f"{size} locations")
    for order in (written, np.argsort(written)):
        cost = np.sum(instance.flows.astype(float) * instance.distances[np.ix_(order, order)])
        if np.isclose(cost, stated, rtol=1e-12):
            return order
    text.fail(f"neither the permutation nor its inverse has the stated cost, {first}")
