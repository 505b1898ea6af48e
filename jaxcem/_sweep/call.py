"""What the user gave to `sweep`: the points of a grid, and the call of `minimize` at each."""

import contextlib
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcem._checkpoints.folder import Folder
from jaxcem._core import checks
from jaxcem._minimize.checked_call import Maximized, checked_call
from jaxcem._minimize.entry import minimize
from jaxcem._objective.host import Hosting
from jaxcem._search.call import Call
from jaxcem._sweep.grid import Axis

# The arguments of `minimize` that are the same for a whole sweep, and so are `sweep`'s own.
_THE_SWEEPS_OWN = (
    "key",
    "replications",
    "chunk_size",
    "mesh",
    "progress",
    "checkpoint",
    "time_limit",
)

_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(minimize).parameters.items()
    if name not in (*_THE_SWEEPS_OWN, "callback")
}


class SweepCall(NamedTuple):
    """The arguments of `sweep` that decide its results. A point is a number, in row-major order."""

    call: Callable[..., Mapping[str, Any]]
    axes: list[Axis]
    key: Array
    maximize: bool
    checkpoint: Folder | None

    @property
    def points(self) -> np.ndarray:
        return np.arange(math.prod(len(axis.values) for axis in self.axes))

    def indices(self, points: Any) -> dict[str, Any]:
        """On each axis, of points that are numbered as the grid's flattened combinations are."""
        indices = np.unravel_index(points, [len(axis.values) for axis in self.axes])
        return {axis.name: index for axis, index in zip(self.axes, indices, strict=True)}

    def values(self, point: int) -> dict[str, Any]:
        indices = self.indices(point)
        return {axis.name: axis.values[indices[axis.name]] for axis in self.axes}

    def named(self, point: int) -> str:
        indices = self.indices(point)
        return ", ".join(f"{axis.name}={axis.labels[indices[axis.name]]}" for axis in self.axes)

    def groups(
        self, points: np.ndarray, traceable: list[Axis]
    ) -> Iterator[tuple[np.ndarray, list[Axis]]]:
        """Points whose values differ only on some of these axes, and there only in numbers."""
        indices, marks = self.indices(points), []
        for axis in self.axes:
            index, kinds = indices[axis.name], axis.kinds[indices[axis.name]]
            marks.append(np.where((kinds >= 0) & (axis in traceable), kinds, index))
        _, groups, sizes = np.unique(
            np.stack(marks, 1), axis=0, return_inverse=True, return_counts=True
        )
        ordered = points[np.argsort(groups.ravel(), kind="stable")]
        for members in np.split(ordered, sizes.cumsum()[:-1]):
            first = self.indices(members[0])
            yield members, [axis for axis in traceable if axis.kinds[first[axis.name]] >= 0]

    @contextlib.contextmanager
    def naming(self, point: int) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            error.add_note(f"This is at the sweep's point {self.named(point)}.")
            raise

    def tolerated(self, values: dict[str, Any]) -> tuple[Call, Hosting, ValueError | None]:
        """`checked`, but a number out of range is left to give a status, and its error returned."""
        try:
            return *self.checked(values), None
        except ValueError as error:
            leniency = checks.is_lenient.set(True)
            try:
                return *self.checked(values), error
            except Exception:
                raise error from None
            finally:
                checks.is_lenient.reset(leniency)

    def checked(self, values: dict[str, Any]) -> tuple[Call, Hosting]:
        given = self.call(**values)
        if not isinstance(given, Mapping) or not {"fn", "search"} <= given.keys():
            raise TypeError(
                f"call must return a dict of minimize's arguments with fn and search, got {given!r}"
            )
        for name in given.keys() - _DEFAULTS.keys():
            remedy = "give it to sweep itself" if name in _THE_SWEEPS_OWN else "a sweep takes none"
            raise TypeError(f"call returned {name}, but {remedy}")
        arguments = _DEFAULTS | dict(given)
        if self.maximize:
            arguments["fn"] = Maximized(arguments["fn"])
        own = {"key": self.key, "replications": 1, "checkpoint": self.checkpoint, "callback": None}
        return checked_call(arguments | own)
