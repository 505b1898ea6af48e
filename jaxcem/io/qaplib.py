"""QAPLIB instances and solutions."""

from typing import NamedTuple

import numpy as np

from jaxcem.io.text import Path, Text, first_words, whole_if_possible

MOST_FACILITIES = 512


class Facilities(NamedTuple):
    """The file's two matrices, in order."""

    flows: np.ndarray
    distances: np.ndarray


def _size(text: Text) -> int:
    return text.whole(text.word(""), "the size", 1, MOST_FACILITIES)


def _skip_stated_costs(text: Text, size: int, stated: list[str]) -> None:
    """What follows the size on its line: a known cost and a bound, or else the first entries."""
    if not 1 <= len(stated) <= 2:
        return
    text.put_back("")
    left = text.numbers_left(2 * size**2 + 1)
    is_a_row = len(first_words(text.peek() or "", size + 1)) == size
    if left + len(stated) == 2 * size**2 and (len(stated) >= size or not is_a_row):
        text.put_back(" ".join(stated))
    for word in stated:
        text.number(word, "a cost")


def read_qaplib(path: Path) -> Facilities:
    """Read the size n, up to 512, and two n × n matrices. A known cost may follow the size.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("two.dat").write_text("2  0 1 5 0  0 2 3 0")
        >>> jaxcem.io.read_qaplib("two.dat").flows.tolist()
        [[0, 1], [5, 0]]
    """
    text = Text(path)
    stated = (text.peek() or "").split(maxsplit=3)[1:]
    size = _size(text)
    _skip_stated_costs(text, size, stated)
    entries = whole_if_possible(text.numbers(2 * size * size, "the two matrices"))
    text.expect_end(f"two matrices of size {size}")
    return Facilities(*entries.reshape(2, size, size))


def read_qaplib_solution(path: Path, instance: Facilities) -> np.ndarray:
    """Read a solution, numbered from 0, that has the cost which the file states.

    The file may count from 0 or from 1. Some published files hold the inverse permutation; the
    instance tells which is meant.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("two.dat").write_text("2  0 1 5 0  0 2 3 0")
        >>> _ = Path("two.sln").write_text("2 13  2 1")
        >>> jaxcem.io.read_qaplib_solution("two.sln", jaxcem.io.read_qaplib("two.dat")).tolist()
        [1, 0]
    """
    text = Text(path)
    if (size := _size(text)) != len(instance.flows):
        text.fail(f"the solution has size {size}, but the instance has size {len(instance.flows)}")
    stated = text.number(first := text.word("the cost"), "the cost")
    written = text.permutation(size, "location", size)
    text.expect_end(f"{size} locations")
    for order in (written, np.argsort(written)):
        cost = np.sum(instance.flows.astype(float) * instance.distances[np.ix_(order, order)])
        if np.isclose(cost, stated, rtol=1e-12):
            return order
    text.fail(f"neither the permutation nor its inverse has the stated cost, {first}")
