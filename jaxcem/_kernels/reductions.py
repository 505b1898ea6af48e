"""Rules for sums, extremes and matrix products. A long one is a loop."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcem._kernels import places
from jaxcem._kernels.elements import Elements, Site
from jaxcem._kernels.graph import BOOL, Node
from jaxcem._kernels.places import Index, Place


def _reduction(op: str) -> Callable[..., Node]:
    def rule(site: Site, index: Index, array: Elements, axes: Sequence[int], **_: Any) -> Node:
        def term(inner: Index) -> Node:
            given = dict(zip(axes, inner, strict=True))
            return array.at(places.merged(len(array.shape), given, index))

        sizes = [array.shape[axis] for axis in axes]
        return _folded(site, op, term, sizes, array.dtype, places.loops_in(index))

    return rule


def dot_general(site: Site, index: Index, left: Elements, right: Elements, **params: Any) -> Node:
    graph, (summed, batched) = site.graph, params["dimension_numbers"]
    dtype = np.dtype(params["preferred_element_type"] or left.dtype)
    first, second = len(batched[0]), len(left.shape) - len(summed[0])
    free = index[first:second], index[second:]

    def factor(side: int, inner: Index) -> Node:
        array, axes = (left, right)[side], (*batched[side], *summed[side])
        given = dict(zip(axes, (*index[:first], *inner), strict=True))
        return graph.convert(array.at(places.merged(len(array.shape), given, free[side])), dtype)

    def term(inner: Index) -> Node:
        return graph.apply("mul", factor(0, inner), factor(1, inner))

    sizes = [left.shape[axis] for axis in summed[0]]
    return _folded(site, "add", term, sizes, dtype, places.loops_in(index))


RULES: dict[str, Callable[..., Node]] = {
    **{f"reduce_{op}": _reduction(op) for op in ("max", "min", "and", "or", "xor")},
    **{"reduce_sum": _reduction("add"), "reduce_prod": _reduction("mul")},
    "dot_general": dot_general,
}


def identity_of(op: str, dtype: Any) -> Any:
    if op == "and":
        return ~np.zeros((), dtype)
    if op not in ("max", "min"):
        return int(op == "mul")
    if dtype == BOOL or dtype.kind == "f":
        return op == "min" if dtype == BOOL else math.inf * (1 if op == "min" else -1)
    return np.iinfo(dtype).max if op == "min" else np.iinfo(dtype).min


def _folded(
    site: Site, op: str, term: Callable[[Index], Node], sizes: list[int], dtype: Any, around: int
) -> Node:
    """`op` over the terms at every index of this shape, inside the loops `around` it."""
    if not sizes:
        return term(())
    graph, size, around = site.graph, sizes[0], around | site.loops
    combined = functools.partial(functools.reduce, functools.partial(graph.apply, op))
    identity = graph.constant(identity_of(op, dtype), dtype)

    def at(place: Place) -> Node:
        loops = around | places.loops_in((place,))
        return _folded(site, op, lambda rest: term((place, *rest)), sizes[1:], dtype, loops)

    # A sum as long as a scan takes a term in each of its turns, so nothing is stored between them.
    follows_scan = size > site.unrolling.longest_held and graph.has_scan(size)
    if not follows_scan and size <= site.unrolling.longest_sum:
        return combined([at(place) for place in range(size)] or [identity])
    width = 1 if follows_scan or len(sizes) > 1 else site.unrolling.terms_a_turn
    turns = size // width
    loop = graph.loop(turns, around)
    first = places.variable(graph, loop.counter, turns) * width
    terms = combined([at(first + place) for place in range(width)])
    last = [at(place) for place in range(turns * width, size)]
    total = graph.carry(loop, dtype, terms.loops)
    total.detail.first, total.detail.following = identity, graph.apply(op, total, terms)
    return combined([graph.final(graph.run(loop, terms.loops), total), *last])
