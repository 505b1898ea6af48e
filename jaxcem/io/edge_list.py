"""Max-cut edge lists, as in Gset and the Biq Mac library, and DIMACS graphs."""

import io
import re
from typing import NamedTuple

import numpy as np

from jaxcem.io.text import FormatError, Path, Text, whole_if_possible

MOST_VERTICES, MOST_EDGES = 100_000, 2_000_000
_COMMENTS = ("#", "%", "c", "C")
_EDGE_MARK = re.compile(r"^[ \t]*e[ \t]", re.MULTILINE | re.IGNORECASE)


class Graph(NamedTuple):
    """The number of vertices, edges (m, 2) between vertices numbered from 0, and their weights."""

    vertices: int
    edges: np.ndarray
    weights: np.ndarray


def read_maxcut(path: Path) -> Graph:
    """Read a graph of up to 100,000 vertices and 2,000,000 edges.

    The file is `n m` and m lines of `i j weight`, where repeated edges add up. Or it is in the
    DIMACS format: `p edge n m` and lines of `e i j`, with or without a weight, where an edge that
    is listed twice counts once.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("path.col").write_text("p edge 3 2\\ne 1 2\\ne 2 3")
        >>> vertices, edges, weights = jaxcem.io.read_maxcut("path.col")
        >>> vertices, edges.tolist(), weights.tolist()
        (3, [[0, 1], [1, 2]], [1, 1])
    """
    text = Text(path, _COMMENTS)
    words = text.words("", 16)
    is_dimacs, found = words[0].lower() == "p", " ".join(words)[:30]
    if words[0].lower() == "e":
        text.fail("an edge comes before the line 'p edge vertices edges'")
    if is_dimacs and (len(words) != 4 or words[1].lower() not in ("edge", "edges", "col")):
        text.fail(f"expected 'p edge' and the numbers of vertices and edges, found {found!r}")
    if not is_dimacs and len(words) != 2:
        text.fail(f"expected the numbers of vertices and edges, found {found!r}")
    vertices = text.whole(words[-2], "the number of vertices", 1, MOST_VERTICES)
    count = text.whole(words[-1], "the number of edges", 0, MOST_EDGES)
    rows = _edges(text, vertices, 0, count, is_dimacs)
    if is_dimacs:
        rows = _distinct(text, path, vertices, rows)
    text.expect_end(f"{count} edges")
    return Graph(vertices, rows[:, :2].astype(int) - 1, whole_if_possible(rows[:, 2]))


def _edges(text: Text, vertices: int, done: int, count: int, is_dimacs: bool) -> np.ndarray:
    """A row of two vertices and a weight for each edge, from the `done` so far up to `count`."""

    def many(lines: str) -> np.ndarray | None:
        lines, marks = _EDGE_MARK.subn("", lines) if is_dimacs else (lines, 0)
        rows = np.loadtxt(io.StringIO(lines), ndmin=2) if lines.strip() else np.zeros((0, 0))
        if is_dimacs and rows.shape[1] == 2:
            rows = np.column_stack([rows, np.ones(len(rows))])
        ends = rows[:, :2]
        is_sound = rows.shape[1] == 3 and marks == is_dimacs * len(rows)
        is_sound &= np.array_equal(ends, np.clip(np.rint(ends), 1, vertices))
        return rows if is_sound and done + len(rows) <= count else None

    def one() -> np.ndarray:
        words = text.words(f"edge {done + 1} of {count}", 16)
        found = " ".join(words)[:30]
        if is_dimacs and (words.pop(0).lower() != "e" or len(words) not in (2, 3)):
            text.fail(f"expected 'e' and two vertices, found {found!r}")
        if not is_dimacs and len(words) != 3:
            text.fail(f"expected two vertices and a weight, found {found!r}")
        ends = [text.whole(word, "a vertex", 1, vertices) for word in words[:2]]
        return np.array([[*ends, text.number([*words, "1"][2], "a weight")]])

    parts = [np.zeros((0, 3))]
    while done < count:
        parts.append(one() if (rows := text.block(many)) is None else rows)
        done += len(parts[-1])
    return np.concatenate(parts)


def _distinct(text: Text, path: Path, vertices: int, rows: np.ndarray) -> np.ndarray:
    """Published files may list each edge both ways, and state either the lines or the edges."""
    count, line = len(rows), text.line_number
    if has_more := bool(_EDGE_MARK.match(text.peek() or "")):
        try:
            rows = np.concatenate([rows, _edges(text, vertices, count, 2 * count, True)])
        except FormatError:
            if text.peek() is not None:
                raise
    codes = rows[:, :2].min(axis=1) * (vertices + 1) + rows[:, :2].max(axis=1)
    _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    first = first[inverse]
    is_first = first == np.arange(len(rows))
    if has_more and (len(rows) == count or is_first.sum() != count):
        text.line_number = line
        text.fail(f"the 'p' line states {count} edges, but more follow this line")
    if (clashes := np.flatnonzero(rows[first, 2] != rows[:, 2])).size:
        # Reading again up to that edge finds its line.
        again = Text(path, _COMMENTS)
        again.line("")
        _edges(again, vertices, 0, clashes[0] + 1, True)
        i, j, _ = rows[clashes[0]]
        again.fail(f"the edge {i:.0f} {j:.0f} was listed with another weight")
    return rows[is_first]
