"""An array as a function from an index to a node. An element is made only when it is asked for."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxcem._kernels import places
from jaxcem._kernels.graph import Node, ThreadGraph
from jaxcem._kernels.places import Index

R = TypeVar("R")
# A chain of operations may be longer than Python's stack, so it is followed this far at a time.
_DEEPEST = 40


class Outside(NamedTuple):
    """An array that depends on no argument of the kernel, so that XLA can compute it beforehand."""

    slot: int
    # The cheap operations that lead to an element from the kernel's inputs; infinite if any is not.
    operations: float = 0
    # Whether it follows from constants alone.
    is_known: bool = False


class Elements:
    def __init__(
        self,
        graph: ThreadGraph,
        shape: Sequence[int],
        dtype: Any,
        element: Callable[[Index], Node],
        outside: Outside | None = None,
    ) -> None:
        self.graph, self.shape, self.dtype, self.outside = graph, tuple(shape), dtype, outside
        self._element = element
        self._made: dict[Index, Node] = {}

    def at(self, index: Index) -> Node:
        """The index must lie inside the array, whatever its variables turn out to be."""
        if (node := self._made.get(index)) is None:
            if self.graph.depth >= _DEEPEST:
                raise _TooDeep(lambda: self.at(index))
            self.graph.depth += 1
            self._made[index] = node = self._element(index)
            self.graph.depth -= 1
        return node

    def broadcast_at(self, index: Index) -> Node:
        pairs = zip(index, self.shape, strict=False)
        return self.at(tuple(0 if size == 1 else place for place, size in pairs))

    def every(self) -> list[Node]:
        return [self.at(index) for index in np.ndindex(self.shape)]


class _TooDeep(Exception):
    """It holds the work that must be done first."""


def completed(graph: ThreadGraph, work: Callable[[], R]) -> R:
    """`work()`, which asks for elements, and then all that the loops among those need."""
    waiting: list[Callable[[], Any]] = [work]
    while waiting or graph.unfinished:
        waiting = waiting or [graph.unfinished.pop()]
        graph.depth = 0
        try:
            waiting[-1]()
            waiting.pop()
        except _TooDeep as deeper:
            waiting.append(deeper.args[0])
    return work()


def in_registers(graph: ThreadGraph, shape: Sequence[int], dtype: Any, element: Any) -> Elements:
    """From a function of fixed indices alone. At any other, every candidate is selected among."""

    def chosen(index: Index) -> Node:
        if places.is_fixed(index):
            return element(index)
        axis = next(axis for axis, place in enumerate(index) if not isinstance(place, int))
        low, high = places.ends(index[axis])
        low, high = max(low, 0), min(high, shape[axis] - 1)
        node, place = (
            array.at(places.replaced(index, axis, low)),
            places.as_node(graph, index[axis]),
        )
        for other in range(low + 1, high + 1):
            is_there = graph.apply("eq", place, places.as_node(graph, other))
            node = graph.select(is_there, array.at(places.replaced(index, axis, other)), node)
        return node

    array = Elements(graph, shape, dtype, chosen)
    return array


class Unrolling(NamedTuple):
    """Which loops are written out."""

    # The longest sum that is, and how many terms of a longer one are added in each turn.
    longest_sum: int
    terms_a_turn: int = 1
    # The longest scan whose outputs stay in registers. A sum over a longer one's joins its loop.
    longest_held: int = 8
    # Whether scans stay loops at all.
    keeps_scans: bool = True


@dataclasses.dataclass(frozen=True)
class Site:
    """Where an equation stands, which is all that its rule needs to know of the rest."""

    graph: ThreadGraph
    unrolling: Unrolling
    # `translate(site, jaxpr, operands)` gives the outputs of an inner jaxpr.
    translate: Callable[["Site", Any, Sequence[Elements]], list[Elements]]
    # The bits of the loops round it, and how many turns they make together.
    loops: int = 0
    turns: int = 1

    def call(self, jaxpr: Any, operands: Sequence[Elements]) -> list[Elements]:
        return self.translate(self, jaxpr, operands)

    def array(self, like: Any, element: Callable[[Index], Node]) -> Elements:
        return Elements(self.graph, like.shape, like.dtype, element)
