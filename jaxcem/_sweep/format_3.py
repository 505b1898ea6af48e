"""The runs in a sweep of format 3, found among today's points.

There a variant is known by the values that it did not trace, and by a description of the whole call
at two of its points, its witnesses. A run is known by a digest of its traced values.
"""

import contextlib
import hashlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcem._checkpoints.description import digest_of
from jaxcem._checkpoints.migrations import Arrays
from jaxcem._checkpoints.names import by_stored_name
from jaxcem._core.frozen import flatten
from jaxcem._numerics import streams
from jaxcem._results.result import UNMEASURED
from jaxcem._results.status import Status
from jaxcem._sweep.call import SweepCall
from jaxcem._sweep.grid import Axis
from jaxcem._sweep.grouping import traced_variant
from jaxcem._sweep.schedule import rows_of

ID_BYTES = 16
Group = tuple[np.ndarray, list[Axis]]


def groups_by_label(sweep: SweepCall) -> dict[str, list[Group]]:
    """Every set of points that may have been a variant, with its traced axes."""
    found: dict[str, list[Group]] = {}
    axes = sorted(sweep.axes, key=lambda axis: axis.name)
    for size in range(len(axes) + 1):
        for chosen in map(list, itertools.combinations(axes, size)):
            for points, traced in sweep.groups(sweep.points, chosen):
                values = sweep.values(points[0])
                values |= {axis.name: jax.tree.map(_type_of, values[axis.name]) for axis in traced}
                label = digest_of({name: digest_of(value) for name, value in values.items()})
                if len(traced) == size:
                    found.setdefault(label, []).append((points, traced))
    return found


def can_be_trusted(sweep: SweepCall, group: Group) -> bool:
    """That release traced a number even where Python's arithmetic would have given another."""
    with contextlib.suppress(Exception):
        return not group[1] or bool(traced_variant(sweep, *group))
    return False


def witnesses(
    sweep: SweepCall, group: Group, part: Callable[[str], Arrays], count: int
) -> Iterator[dict[str, Any]]:
    """The values at each."""
    values, names = sweep.values(group[0][0]), [axis.name for axis in group[1]]
    models, structure = flatten([values[name] for name in names])
    for index in range(count):
        arrays = part(f"witness/{index}")
        leaves = [_like(model, arrays[str(place)]) for place, model in enumerate(models)]
        yield values | dict(zip(names, structure.unflatten(leaves), strict=True))


def points_by_id(sweep: SweepCall, group: Group) -> dict[bytes, int]:
    points, traced = group
    columns = []
    for axis in traced:
        stacked = by_stored_name((axis.stacked(sweep.indices(points)[axis.name]),))
        leaves = [np.asarray(streams.as_data(leaf)) for leaf in stacked.values()]
        columns.append([_digest(*(x[row].tobytes() for x in leaves)) for row in range(len(points))])
    return {_digest(*(each[row] for each in columns)): point for row, point in enumerate(points)}


def without_unchecked(runs: np.ndarray, table: Arrays) -> tuple[np.ndarray, Arrays]:
    """Most methods had no check, so their runs that succeeded without one are made again."""
    if "_variables" in table:
        return runs, table
    is_unchecked = table["success"] & (table["_gap"] == UNMEASURED)
    return rows_of((runs, table), ~is_unchecked | (table["status"] == Status.TARGET_REACHED))


def _digest(*contents: bytes) -> bytes:
    return hashlib.sha256(b"".join(contents)).digest()[:ID_BYTES]


def _type_of(leaf: Any) -> str:
    return f"{getattr(leaf, 'dtype', type(leaf).__name__)}{list(np.shape(leaf))}"


def _like(model: Any, array: np.ndarray) -> Any:
    """A stored number in the type that the grid has."""
    if streams.as_data(model) is not model:
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(model))
    return array.item() if type(model) in (int, float, complex) else array
