"""The points of a sweep, sorted into variants: those that one tracing of the user's call serves.

An axis is traced if the call allows it. One that fixes a shape, or that Python must look at, makes
a variant of each value.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core import checks, jaxprs
from jaxcem._core.caching import Recent
from jaxcem._core.compiling import is_number
from jaxcem._core.frozen import PyTree
from jaxcem._core.programs import Program
from jaxcem._core.tracing import Traced, trace
from jaxcem._methods.auto.method import Auto
from jaxcem._run.call import Call, traced_run
from jaxcem._run.checked_call import Maximized, checked_call
from jaxcem._run.drivers.axis import Axis
from jaxcem._run.drivers.chunks import Replicas
from jaxcem._run.drivers.stages import Stages, identity_of
from jaxcem._run.objective.host import Hosting
from jaxcem._run.optimize import minimize
from jaxcem._run.run import Run

# The arguments of `minimize` that say how to run, and so are the same for a whole sweep.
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
_kept: Recent[Program[Any]] = Recent(32)


class Plan(NamedTuple):
    """What the user gave."""

    call: Callable[..., Mapping[str, Any]]
    axes: list[Axis]
    key: Array
    maximize: bool
    is_saved: bool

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
        how: dict[str, Any] = {"defaults": None, "has_callback": False, "has_replications": True}
        return checked_call(**arguments, **how, key=self.key, is_saved=self.is_saved)


class Variant:
    def __init__(self, plan: Plan, points: np.ndarray, traced: list[Axis]) -> None:
        self.plan, self.points, self.traced = plan, points, traced
        values = plan.values(points[0])
        # With nothing traced, a mistake raises here, and a Python objective gets its own args.
        eager = None if traced else plan.checked(values)
        self.hosting = eager[1] if eager else None

        def arrays_at(*changing: PyTree) -> list[Array]:
            given = values | dict(zip((axis.name for axis in traced), changing, strict=True))
            self.stages, arrays = Stages.of(run_of(eager[0] if eager else _traceable(plan, given)))
            return arrays

        traced_arrays, shapes = trace(arrays_at, *(values[axis.name] for axis in traced))
        is_own = jaxprs.depends_on_inputs(traced_arrays.jaxpr)
        self.own = tuple(
            jax.ShapeDtypeStruct(like.shape, like.dtype) if mine else None
            for like, mine in zip(shapes, is_own, strict=True)
        )
        # The program holds only the function, and is given each variant's constants.
        bare = traced_arrays.replace(constants=[])
        self._constants = list(map(_unplaced, traced_arrays.constants))
        self._program = _kept.get(
            identity_of(bare), lambda: Program(functools.partial(_split, bare, is_own))
        )

    def arrays(self, points: np.ndarray) -> tuple[list[Array], list[Array]]:
        """Those that all its runs share; and the rest, with a row for each of these points."""
        indices = self.plan.indices(points)
        values = [axis.stacked(indices[axis.name]) for axis in self.traced]
        return self._program(self._constants, values)


def _split(
    arrays_at: Traced, is_own: list[bool], constants: list[Array], values: list[PyTree]
) -> tuple[list[Array], list[Array]]:
    def split(*values: PyTree) -> tuple[list[Array], list[Array]]:
        pairs = list(zip(arrays_at.replace(constants=constants)(*values), is_own, strict=True))
        return [x for x, own in pairs if not own], [x for x, own in pairs if own]

    return jax.vmap(split, out_axes=(None, 0))(*values) if values else split()


def run_of(call: Call) -> Run:
    """Its numbers are arrays, and never constants of a program, so that programs can be shared."""

    def as_array(leaf: Any) -> Any:
        if not is_number(leaf) or isinstance(leaf, jax.core.Tracer):
            return leaf
        with jax.ensure_compile_time_eval():
            array = _unplaced(leaf)
        return lax.optimization_barrier(array)

    return traced_run(jax.tree.map(as_array, call), Replicas(1, None, None))


def _unplaced(leaf: Any) -> Array:
    """An array that is tied to no device, since every device needs all of it."""
    is_placed = isinstance(leaf, Array) and leaf.committed and leaf.is_fully_addressable
    return jnp.asarray(jax.device_get(leaf) if is_placed else leaf)


def variants_of(plan: Plan) -> list[Variant]:
    count = int(np.prod([len(axis.values) for axis in plan.axes]))
    return list(_variants(plan, np.arange(count), plan.axes))


def _variants(plan: Plan, points: np.ndarray, traceable: list[Axis]) -> Iterator[Variant]:
    indices = plan.indices(points)
    marks = []
    for axis in plan.axes:
        index, kinds = indices[axis.name], axis.kinds[indices[axis.name]]
        marks.append(np.where((kinds >= 0) & (axis in traceable), kinds, index))
    _, groups, sizes = np.unique(
        np.stack(marks, 1), axis=0, return_inverse=True, return_counts=True
    )
    for members in np.split(points[np.argsort(groups.ravel(), kind="stable")], sizes.cumsum()[:-1]):
        first = plan.indices(members[0])
        traced = [axis for axis in traceable if axis.kinds[first[axis.name]] >= 0]
        try:
            variant = Variant(plan, members, traced)
        except Exception as error:
            # The user's code may refuse a tracer in any way. A real mistake comes up again.
            if not traced:
                error.add_note(f"This is at the sweep's point {plan.named(members[0])}.")
                raise
        else:
            yield variant
            continue
        yield from _variants(plan, members, _allowed(plan, members[:1], traced))


def _allowed(plan: Plan, point: np.ndarray, axes: list[Axis]) -> list[Axis]:
    """Some of these axes that can be traced together, which all of them cannot."""
    allowed: list[Axis] = []
    for axis in axes:
        if len(allowed) + 1 < len(axes):
            with contextlib.suppress(Exception):
                Variant(plan, point, [*allowed, axis])
                allowed.append(axis)
    return allowed


def _traceable(plan: Plan, values: dict[str, Any]) -> Call:
    call, hosting = plan.checked(values)
    options = call.options.tree
    if hosting.hosts:
        raise TypeError("a Python function may close over a value, which must then be concrete")
    is_auto = any(isinstance(layer, Auto) for layer in options.method._layers)
    if is_auto and not checks.is_concrete(options.max_evaluations):
        raise TypeError("Auto chooses its population by the budget, which must then be concrete")
    return call
