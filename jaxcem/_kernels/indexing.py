"""Rules for the primitives that only move elements. Each gives the output's element at an index."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxcem._kernels import places
from jaxcem._kernels.elements import Elements, Site
from jaxcem._kernels.graph import BOOL, Node, NoKernel, ThreadGraph
from jaxcem._kernels.places import Index, Place

# Every element of a scatter's output is compared with each of this many targets at most.
_MOST_TARGETS = 256
_SCATTERS = {"scatter": None, **{f"scatter-{op}": op for op in ("add", "sub", "mul", "min", "max")}}


def _transposed(index: Index, permutation: Sequence[int]) -> Index:
    return places.merged(len(index), dict(zip(permutation, index, strict=True)), ())


def _reshaped(index: Index, shape: Any, new_sizes: Any, dimensions: Any, **_: Any) -> Index:
    order = range(len(shape)) if dimensions is None else dimensions
    moved = places.unraveled(places.raveled(index, new_sizes), [shape[axis] for axis in order])
    return _transposed(moved, order)


def _sliced(index: Index, shape: Any, start_indices: Any, strides: Any, **_: Any) -> Index:
    parts = zip(index, start_indices, strides or [1] * len(index), strict=True)
    return tuple(place * int(stride) + int(start) for place, start, stride in parts)


def _broadcast(index: Index, sizes: Any, broadcast_dimensions: Any, **_: Any) -> Index:
    axes = zip(broadcast_dimensions, sizes, strict=True)
    return tuple(0 if size == 1 else index[axis] for axis, size in axes)


def _reversed(index: Index, shape: Any, dimensions: Any) -> Index:
    return tuple(
        shape[a] - 1 - place if a in dimensions else place for a, place in enumerate(index)
    )


def _part(index: Index, shape: Any, sizes: Any, axis: int, output: int) -> Index:
    return places.replaced(index, axis, index[axis] + int(sum(sizes[:output])))


# From an index into the output and the operand's shape, to an index into the operand.
VIEWS: dict[str, Callable[..., Index]] = {
    "broadcast_in_dim": _broadcast,
    "pvary": lambda index, shape, **_: index,
    "reshape": _reshaped,
    "rev": _reversed,
    "slice": _sliced,
    "split": _part,
    "squeeze": lambda index, shape, dimensions: places.merged(
        len(shape), dict.fromkeys(dimensions, 0), index
    ),
    "tile": lambda index, shape, reps: tuple(
        divmod(place, size)[1] for place, size in zip(index, shape, strict=True)
    ),
    "transpose": lambda index, shape, permutation: _transposed(index, permutation),
    "unstack": lambda index, shape, axis, output: places.merged(len(shape), {axis: output}, index),
}


def iota(site: Site, index: Index, dimension: int, dtype: Any, **_: Any) -> Node:
    return site.graph.convert(places.as_node(site.graph, index[dimension]), dtype)


def concatenate(site: Site, index: Index, *parts: Elements, dimension: int) -> Node:
    graph, found, start = site.graph, None, 0
    low, high = places.ends(index[dimension])
    for part in parts:
        size, place = part.shape[dimension], index[dimension] - start
        if size and start <= high and low < start + size:
            node = part.at(places.replaced(index, dimension, places.clamped(graph, place, size)))
            found = graph.select(places.is_within(graph, place, size), node, found or node)
        start += size
    assert found is not None
    return found


def stack(site: Site, index: Index, *parts: Elements, axis: int) -> Node:
    def with_axis(part: Elements) -> Elements:
        shape = *part.shape[:axis], 1, *part.shape[axis:]
        return Elements(site.graph, shape, part.dtype, lambda i: part.at(i[:axis] + i[axis + 1 :]))

    if isinstance(place := index[axis], int):
        return parts[place].at(index[:axis] + index[axis + 1 :])
    return concatenate(site, index, *map(with_axis, parts), dimension=axis)


def pad(site: Site, index: Index, array: Elements, fill: Elements, padding_config: Any) -> Node:
    graph, inside, conditions = site.graph, [], list[Node]()
    if 0 in array.shape:
        return fill.at(())
    for place, size, (low, _, gap) in zip(index, array.shape, padding_config, strict=True):
        place, span = place - int(low), (size - 1) * (int(gap) + 1) + 1
        whole, between = divmod(places.clamped(graph, place, span), int(gap) + 1)
        conditions += places.is_within(graph, place, span), places.is_within(graph, between, 1)
        inside.append(whole)
    return _where(graph, conditions, lambda: array.at(tuple(inside)), fill.at(()))


def dynamic_slice(
    site: Site, index: Index, array: Elements, *starts: Elements, slice_sizes: Any
) -> Node:
    corner = _corner(site.graph, [start.at(()) for start in starts], array.shape, slice_sizes)
    return array.at(tuple(start + place for start, place in zip(corner, index, strict=True)))


def dynamic_update_slice(
    site: Site, index: Index, array: Elements, update: Elements, *starts: Elements
) -> Node:
    corner = _corner(site.graph, [start.at(()) for start in starts], array.shape, update.shape)
    offsets, conditions = _in_window(site.graph, index, corner, update.shape)
    return _where(site.graph, conditions, lambda: update.at(offsets), array.at(index))


def gather(site: Site, index: Index, array: Elements, indices: Elements, **params: Any) -> Node:
    graph, axes, sizes = site.graph, params["dimension_numbers"], params["slice_sizes"]
    row = tuple(place for axis, place in enumerate(index) if axis not in axes.offset_dims)
    starts = _starts(graph, indices, row, axes.start_index_map, len(sizes))
    given = dict.fromkeys(axes.collapsed_slice_dims, 0) | _batched(
        row, axes.operand_batching_dims, axes.start_indices_batching_dims
    )
    offsets = places.merged(len(sizes), given, (index[axis] for axis in axes.offset_dims))
    corner = _corner(graph, starts, array.shape, sizes)
    node = array.at(tuple(start + place for start, place in zip(corner, offsets, strict=True)))
    if params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
        return node
    fill = graph.constant(params["fill_value"], array.dtype)
    return _where(graph, _unmoved(graph, starts, corner), lambda: node, fill)


def _scatter(op: str | None) -> Callable[..., Node]:
    def rule(site: Site, index: Index, *operands: Elements, **params: Any) -> Node:
        (array, indices, updates), graph, axes = operands, site.graph, params["dimension_numbers"]
        rank, rows = len(array.shape), indices.shape[:-1]
        if math.prod(rows) > _MOST_TARGETS:
            raise NoKernel(f"The function writes to more than {_MOST_TARGETS} indices at once")
        if op is None and params["update_jaxpr"] is not None:
            raise NoKernel("The function uses .at[].apply, which has no rule in a kernel")
        single = dict.fromkeys((*axes.inserted_window_dims, *axes.operand_batching_dims), 1)
        sizes = places.merged(rank, {**single}, (updates.shape[a] for a in axes.update_window_dims))
        node = array.at(index)
        for row in itertools.product(*map(range, rows)):
            starts = _starts(graph, indices, row, axes.scatter_dims_to_operand_dims, rank)
            corner = _corner(graph, starts, array.shape, sizes)
            batch = _batched(row, axes.operand_batching_dims, axes.scatter_indices_batching_dims)
            moved = [batch.get(axis, start) for axis, start in enumerate(corner)]
            offsets, conditions = _in_window(graph, index, moved, sizes)
            if params["mode"] != lax.GatherScatterMode.CLIP:
                conditions += _unmoved(graph, starts, corner)
            window = (place for axis, place in enumerate(offsets) if axis not in single)
            given = dict(zip(axes.update_window_dims, window, strict=True))
            source = places.merged(len(updates.shape), given, row)

            def updated(old: Node = node, source: Index = source) -> Node:
                return graph.apply(op, old, updates.at(source)) if op else updates.at(source)

            node = _where(graph, conditions, updated, node)
        return node

    return rule


RULES: dict[str, Callable[..., Node]] = {
    **{rule.__name__: rule for rule in (concatenate, stack, pad, gather, iota)},
    **{rule.__name__: rule for rule in (dynamic_slice, dynamic_update_slice)},
    **{name: _scatter(op) for name, op in _SCATTERS.items()},
}


def _starts(graph: ThreadGraph, indices: Elements, row: Index, axes: Any, rank: int) -> list[Node]:
    """Where a window is asked to begin along each axis."""
    given = {axis: indices.at((*row, column)) for column, axis in enumerate(axes)}
    return [given.get(axis) or graph.constant(0, indices.dtype) for axis in range(rank)]


def _batched(row: Index, own_axes: Any, row_axes: Any) -> dict[int, Place]:
    return {axis: row[other] for axis, other in zip(own_axes, row_axes, strict=True)}


def _corner(graph: ThreadGraph, starts: Sequence[Node], shape: Any, sizes: Any) -> list[Place]:
    """Where a window begins, once it has been moved inside the array."""
    parts = zip(starts, shape, sizes, strict=True)
    return [places.clamped_variable(graph, start, n - int(size) + 1) for start, n, size in parts]


def _unmoved(graph: ThreadGraph, starts: Sequence[Node], corner: Sequence[Place]) -> list[Node]:
    return [
        graph.apply("eq", start, graph.convert(places.as_node(graph, place), start.dtype))
        for start, place in zip(starts, corner, strict=True)
    ]


def _in_window(
    graph: ThreadGraph, index: Index, corner: Sequence[Place], sizes: Any
) -> tuple[Index, list[Node]]:
    """The nearest index into the window, and the conditions for its being the index itself."""
    offsets = [(place - start, n) for place, start, n in zip(index, corner, sizes, strict=True)]
    conditions = [places.is_within(graph, *offset) for offset in offsets]
    return tuple(places.clamped(graph, *offset) for offset in offsets), conditions


def _where(
    graph: ThreadGraph, conditions: list[Node], made: Callable[[], Node], other: Node
) -> Node:
    """`made()` where all the conditions hold. It is not called if they never do."""
    holds = graph.constant(np.True_, BOOL)
    for condition in conditions:
        holds = graph.apply("and", holds, condition)
    return other if holds.is_constant and not holds.detail else graph.select(holds, made(), other)
