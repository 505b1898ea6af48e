"""Places along an axis: integers, or linear forms in numbers that only a running thread knows.

A linear form survives slices and reshapes, so that an element reached in two ways is computed once.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np

from jaxcem._kernels.graph import BOOL, INT, Node, ThreadGraph


@dataclasses.dataclass(frozen=True)
class LinearForm:
    # Each is a node, the number of values from 0 up that it may take, and its factor.
    terms: tuple[tuple[Node, int, int], ...]
    offset: int
    graph: ThreadGraph

    def __add__(self, other: "Place") -> "Place":
        if isinstance(other, int):
            return LinearForm(self.terms, self.offset + other, self.graph)
        factors: dict[tuple[Node, int], int] = {}
        for node, size, factor in (*self.terms, *other.terms):
            factors[node, size] = factors.get((node, size), 0) + factor
        terms = ((*variable, factor) for variable, factor in factors.items())
        return _form(terms, self.offset + other.offset, self.graph)

    def __mul__(self, scale: int) -> "Place":
        terms = ((node, size, factor * scale) for node, size, factor in self.terms)
        return _form(terms, self.offset * scale, self.graph)

    def __sub__(self, other: "Place") -> "Place":
        return self + other * -1

    def __rsub__(self, other: int) -> "Place":
        return self * -1 + other

    def __divmod__(self, divisor: int) -> tuple["Place", "Place"]:
        """Of a form that is never negative."""
        whole = ((node, size, k // divisor) for node, size, k in self.terms if k % divisor == 0)
        rest = _form((term for term in self.terms if term[2] % divisor), self.offset, self.graph)
        low, high = (end // divisor for end in ends(rest))
        if low == high:
            return _form(whole, low, self.graph), rest - low * divisor
        graph = self.graph
        both = as_node(graph, self), as_node(graph, divisor)
        quotient = variable(graph, graph.apply("div", *both), ends(self)[1] // divisor + 1)
        return quotient, variable(graph, graph.apply("rem", *both), divisor)

    __radd__ = __add__


Place: TypeAlias = int | LinearForm
Index: TypeAlias = tuple[Place, ...]


def _form(terms: Iterable[tuple[Node, int, int]], offset: int, graph: ThreadGraph) -> Place:
    kept = tuple(term for term in terms if term[1] > 1 and term[2])
    return LinearForm(kept, offset, graph) if kept else offset


def variable(graph: ThreadGraph, node: Node, size: int) -> Place:
    """The place that a node holds, which is known to lie in `range(size)`."""
    return int(node.detail) if node.is_constant else _form([(node, size, 1)], 0, graph)


def clamped_variable(graph: ThreadGraph, node: Node, size: int) -> Place:
    """The place in `range(size)` that is nearest to any integer."""
    least, most = (graph.constant(end, node.dtype) for end in (0, size - 1))
    node = graph.apply("min", graph.apply("max", node, least), most)
    return variable(graph, graph.convert(node, INT), size)


def ends(place: Place) -> tuple[int, int]:
    """The least and the greatest that it may be."""
    if isinstance(place, int):
        return place, place
    spans = [(size - 1) * factor for _, size, factor in place.terms]
    low, high = (sum(pick(span, 0) for span in spans) for pick in (min, max))
    return place.offset + low, place.offset + high


def as_node(graph: ThreadGraph, place: Place) -> Node:
    if isinstance(place, int):
        return graph.constant(place, INT)
    total = as_node(graph, 0)
    for node, _, factor in place.terms:
        total = graph.apply("add", total, graph.apply("mul", node, as_node(graph, factor)))
    return graph.apply("add", total, as_node(graph, place.offset))


def clamped(graph: ThreadGraph, place: Place, size: int) -> Place:
    low, high = ends(place)
    return (
        place if low >= 0 and high < size else clamped_variable(graph, as_node(graph, place), size)
    )


def is_within(graph: ThreadGraph, place: Place, size: int) -> Node:
    """Whether it lies in `range(size)`."""
    low, high = ends(place)
    if high < 0 or low >= size or (low >= 0 and high < size):
        return graph.constant(0 <= low < size, BOOL)
    # A negative number is a very large unsigned one.
    unsigned = graph.convert(as_node(graph, place), np.dtype(np.uint32))
    return graph.apply("lt", unsigned, graph.constant(size, unsigned.dtype))


def loops_in(index: Index) -> int:
    loops = 0
    for place in index:
        for node, _, _ in () if isinstance(place, int) else place.terms:
            loops |= node.loops
    return loops


def is_fixed(index: Index) -> bool:
    return all(isinstance(place, int) for place in index)


def raveled(index: Sequence[Place], shape: Sequence[int]) -> Place:
    return sum((place * math.prod(shape[axis + 1 :]) for axis, place in enumerate(index)), 0)


def unraveled(place: Place, shape: Sequence[int]) -> Index:
    index: list[Place] = []
    for size in reversed(shape):
        place, last = divmod(place, size)
        index.insert(0, last)
    return tuple(index)


def replaced(index: Index, axis: int, place: Place) -> Index:
    return *index[:axis], place, *index[axis + 1 :]


def merged(rank: int, given: dict[int, Place], others: Iterable[Place]) -> Index:
    """An index with the given places at their axes, and the others in order between them."""
    rest = iter(others)
    return tuple(given[axis] if axis in given else next(rest) for axis in range(rank))
