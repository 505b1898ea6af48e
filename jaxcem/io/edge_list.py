"""Max-cut edge lists, as in Gset and the Biq Mac library."""

from typing import NamedTuple

import numpy as np

from jaxcem.io.text import Path, Text, whole_if_possible

MOST_VERTICES, MOST_EDGES = 100_000, 2_000_000


class Graph(NamedTuple):
    """The number of vertices, edges (m, 2) between vertices numbered from 0, and their weights."""

    vertices: int
    edges: np.ndarray
    weights: np.ndarray


def read_maxcut(path: Path) -> Graph:
    """Read `n m`, then m lines of `i j weight`: up to 100,000 vertices and 2,000,000 edges."""
    text = Text(path, comments=("#", "%"))
    words = text.line("").split()
    if len(words) != 2:
        text.fail(f"expected the numbers of vertices and edges, found {' '.join(words)[:30]!r}")
    vertices = text.whole(words[0], "the number of vertices", 1, MOST_VERTICES)
    count = text.whole(words[1], "the number of edges", 0, MOST_EDGES)
    edges, weights = [], []
    for index in range(count):
        words = text.line(f"edge {index + 1} of {count}").split()
        if len(words) != 3:
            text.fail(f"expected two vertices and a weight, found {' '.join(words)[:30]!r}")
        edges.append([text.whole(word, "a vertex", 1, vertices) - 1 for word in words[:2]])
        weights.append(text.number(words[2], "a weight"))
    text.expect_end(f"{count} edges")
    return Graph(
        vertices, np.array(edges, int).reshape(-1, 2), whole_if_possible(np.array(weights))
    )
