"""Rules for `cond`, `while_loop` and `scan`. Each thread branches and loops by itself."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from jaxcem._core import jaxprs
from jaxcem._kernels import indexing, places
from jaxcem._kernels.elements import Elements, Site, in_registers
from jaxcem._kernels.graph import Node, NoKernel, OutOfOrder, ThreadGraph, ThreadLoop
from jaxcem._kernels.places import Index, Place

# A scan of so few turns is written out if it asks to be, or if it carries so many numbers.
_SHORT, _LARGE_CARRY = 8, 64


def cond(site: Site, equation: Any, operands: list[Elements]) -> list[Elements]:
    """A selection, of which the schedule makes a real branch if that saves work."""
    graph, branches, (which, *given) = site.graph, equation.params["branches"], operands

    def selected(*cases: Elements) -> Elements:
        def element(index: Index) -> Node:
            return chosen_case(graph, which.at(()), [case.at(index) for case in cases])

        is_same = all(case is cases[0] for case in cases)
        return cases[0] if is_same else site.array(cases[0], element)

    return list(map(selected, *(site.call(branch, given) for branch in branches)))


def chosen_case(graph: ThreadGraph, which: Node, cases: Sequence[Node]) -> Node:
    node = cases[0]
    for number, case in enumerate(cases[1:], 1):
        is_chosen = which
        if which.dtype != bool:
            is_chosen = graph.apply("ge", which, graph.constant(number, which.dtype))
        node = graph.select(is_chosen, case, node)
    return node


class _Carried:
    """A loop's carried arrays. Only the elements that something needs become its variables."""

    def __init__(self, site: Site, loop: ThreadLoop, firsts: Sequence[Elements]) -> None:
        self._site, self._loop, self._firsts = site, loop, firsts
        loop.is_sequential = True
        self._run = site.graph.run(loop, site.loops)
        turns = site.turns * (loop.length or 1)
        self.inside = dataclasses.replace(site, loops=site.loops | loop.bit, turns=turns)
        self.current = self._each(self._carry)
        # The body's outputs, which are set once it has been translated.
        self.following: list[Elements] = []

    def finals(self) -> list[Elements]:
        def final(number: int, index: Index) -> Node:
            return self._site.graph.final(self._run, self.current[number].at(index))

        changed = zip(self._each(final), self._firsts, self.current, self.following, strict=True)
        return [first if old is new else last for last, first, old, new in changed]

    @property
    def turn(self) -> Place:
        assert self._loop.length is not None
        return places.variable(self._site.graph, self._loop.counter, self._loop.length)

    def stacked(self, like: Any, output: Elements, turn_of: Callable[[Place], Place]) -> Elements:
        """A scan's output in every turn. A sum in the same loop takes each as it is made."""
        graph, loop = self._site.graph, self._loop

        def captured(index: Index) -> Node:
            """A further variable of the loop keeps the output of one turn."""
            if (around := self._site.loops | places.loops_in(index)) & loop.bit:
                raise OutOfOrder
            value, kept = output.at(index[1:]), graph.carry(loop, like.dtype, around)
            is_now = graph.apply("eq", loop.counter, places.as_node(graph, turn_of(index[0])))
            kept.detail.first = graph.constant(0, like.dtype)
            kept.detail.following = graph.select(is_now, value, kept)
            # A turn that is not fixed may depend on the first run, and so needs a second.
            return graph.final(
                self._run if places.is_fixed(index) else graph.run(loop, around), kept
            )

        def element(index: Index) -> Node:
            return output.at(index[1:]) if turn_of(index[0]) == self.turn else captured(index)

        if like.shape[0] <= self._site.unrolling.longest_held:
            return in_registers(graph, like.shape, like.dtype, captured)
        return self._site.array(like, element)

    def _each(self, element: Callable[[int, Index], Node]) -> list[Elements]:
        return [
            in_registers(self._site.graph, x.shape, x.dtype, functools.partial(element, number))
            for number, x in enumerate(self._firsts)
        ]

    def _carry(self, number: int, index: Index) -> Node:
        graph, first = self._site.graph, self._firsts[number].at(index)
        if self.following[number] is self.current[number]:
            return first
        carry = graph.carry(self._loop, first.dtype, self._site.loops)

        def finish() -> None:
            carry.detail.first, carry.detail.following = first, self.following[number].at(index)

        graph.unfinished.append(finish)
        return carry


def while_loop(site: Site, equation: Any, operands: list[Elements]) -> list[Elements]:
    params, loop = equation.params, site.graph.loop(None, site.loops)
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carried = _Carried(site, loop, operands[last:])
    inside, current = carried.inside, carried.current
    (goes_on,) = inside.call(params["cond_jaxpr"], [*operands[:first], *current])
    if goes_on.shape:
        raise NoKernel("The function maps a while_loop with vmap")
    carried.following = inside.call(params["body_jaxpr"], [*operands[first:last], *current])

    def finish() -> None:
        loop.condition = goes_on.at(())

    site.graph.unfinished.append(finish)
    return carried.finals()


def scan(site: Site, equation: Any, operands: list[Elements]) -> list[Elements]:
    params, (first, last) = equation.params, jaxprs.carried_by_scan(equation)
    length, carry = params["length"], operands[first:last]
    count, stacks = len(carry), [var.aval for var in equation.outvars[len(carry) :]]

    def row_of(turn: Place) -> Place:
        """It is its own inverse."""
        return length - 1 - turn if params["reverse"] else turn

    def body(site: Site, carry: list[Elements], turn: Place) -> list[Elements]:
        rows = (_row(stacked, row_of(turn)) for stacked in operands[last:])
        return site.call(params["jaxpr"], [*operands[:first], *carry, *rows])

    is_large = sum(math.prod(x.shape) for x in carry) > _LARGE_CARRY
    is_better_unrolled = length <= _SHORT and (is_large or params["unroll"] != 1)
    if is_better_unrolled or length < 2 or not site.unrolling.keeps_scans:
        rows: list[list[Elements]] = []
        for turn in range(length):
            outputs = body(site, carry, turn)
            carry = outputs[:count]
            rows.insert(0 if params["reverse"] else turn, outputs[count:])
        return carry + [_stacked(site, like, [r[k] for r in rows]) for k, like in enumerate(stacks)]

    carried = _Carried(site, site.graph.loop(length, site.loops), carry)
    outputs = body(carried.inside, carried.current, carried.turn)
    carried.following = outputs[:count]
    pairs = zip(stacks, outputs[count:], strict=True)
    return carried.finals() + [carried.stacked(like, output, row_of) for like, output in pairs]


def _row(array: Elements, place: Place) -> Elements:
    return Elements(array.graph, array.shape[1:], array.dtype, lambda i: array.at((place, *i)))


def _stacked(site: Site, like: Any, rows: list[Elements]) -> Elements:
    return site.array(like, lambda index: indexing.stack(site, index, *rows, axis=0))


RULES: dict[str, Callable[[Site, Any, list[Elements]], list[Elements]]] = {
    "cond": cond,
    "while": while_loop,
    "scan": scan,
}
