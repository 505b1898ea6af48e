"""The points of a sweep, sorted into variants: those that share a program and its lanes.

The user's call is traced once for all the values of an axis if that cannot change what it returns.
Otherwise it is made at each point, and the runs that differ only in their numbers are stacked.
"""

import collections
import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core import checks, jaxprs
from jaxcem._core.caching import Recent, without_functions
from jaxcem._core.compiling import is_number, snapshot_of
from jaxcem._core.frozen import PyTree
from jaxcem._core.programs import Program
from jaxcem._core.snapshots import Snapshot
from jaxcem._core.tracing import Traced, trace
from jaxcem._drivers.chunks import Replicas
from jaxcem._methods.auto.method import Auto
from jaxcem._minimize.checked_call import Maximized, checked_call
from jaxcem._minimize.entry import minimize
from jaxcem._numerics import streams
from jaxcem._objective.host import Hosting
from jaxcem._search.call import Call, traced_run
from jaxcem._search.run import Run
from jaxcem._sweep import python_numbers
from jaxcem._sweep.axis import Axis
from jaxcem._sweep.python_numbers import Source
from jaxcem._sweep.stacks import Stack, form_of, identity_of
from jaxcem._sweep.stages import Stages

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
# Tracing only some axes pays if each tracing serves this many points, and tracings are few.
_FEW_POINTS = 32
_kept: Recent[Program[Any]] = Recent(32)


class SweepCall(NamedTuple):
    """What the user gave."""

    call: Callable[..., Mapping[str, Any]]
    axes: list[Axis]
    key: Array
    maximize: bool
    is_saved: bool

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
        how: dict[str, Any] = {"defaults": None, "has_callback": False, "has_replications": True}
        return checked_call(**arguments, **how, key=self.key, is_saved=self.is_saved)


class Variant:
    def __init__(
        self,
        points: np.ndarray,
        stages_at: Callable[..., tuple[Stages, list[Array]]],
        example: list[PyTree],
        rows: Callable[[np.ndarray], list[PyTree]],
        hosting: Hosting | None = None,
    ) -> None:
        """`stages_at` takes values like `example`, and `rows` stacks those of some points."""
        self.points, self._rows, self.hosting = points, rows, hosting

        def arrays_at(*changing: PyTree) -> list[Array]:
            self.stages, arrays = stages_at(*changing)
            return arrays

        traced_arrays, shapes = trace(arrays_at, *example)
        self.jaxpr = traced_arrays.jaxpr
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
        return self._program(self._constants, self._rows(points))

    def functions(self, points: np.ndarray) -> Iterator[dict[str, Traced]]:
        """Its stages at each of these points."""
        shared, own = self.arrays(points)
        tables = [x if streams.as_data(x) is not x else np.asarray(x) for x in own]
        for row in range(len(points)):
            sources = iter(shared), (rows[row] for rows in tables)
            yield self.stages.functions([next(sources[like is not None]) for like in self.own])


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
        if not is_number(leaf):
            return leaf
        if isinstance(leaf, jax.core.Tracer):
            return python_numbers.as_given(leaf)
        with jax.ensure_compile_time_eval():
            array = _unplaced(leaf)
        return lax.optimization_barrier(array)

    return traced_run(jax.tree.map(as_array, call), Replicas(1, None, None))


def _unplaced(leaf: Any) -> Array:
    """An array that is tied to no device, since every device needs all of it."""
    is_placed = isinstance(leaf, Array) and leaf.committed and leaf.is_fully_addressable
    return jnp.asarray(jax.device_get(leaf) if is_placed else leaf)


def variants_of(plan: SweepCall) -> list[Variant]:
    variants: list[Variant] = []
    left = list(_trace(plan, plan.points, plan.axes, variants))
    return _merged(variants + _called_at_each(plan, sorted(left)))


def _trace(
    plan: SweepCall, points: np.ndarray, axes: list[Axis], found: list[Variant]
) -> Iterator[int]:
    """Adds the variants in which some of these axes are traced, and yields the other points."""
    for members, traced in plan.groups(points, axes):
        # The user's code may refuse a tracer in any way. A real mistake comes up again.
        with contextlib.suppress(Exception):
            if traced:
                found.append(traced_variant(plan, members, traced))
                continue
        allowed = _allowed(plan, members[:1], traced) if len(members) >= _FEW_POINTS else []
        size = math.prod(len(axis.values) for axis in allowed)
        if size >= max(_FEW_POINTS, len(members) / size):
            yield from _trace(plan, members, allowed, found)
        else:
            yield from members.tolist()


def _allowed(plan: SweepCall, point: np.ndarray, axes: list[Axis]) -> list[Axis]:
    """Some of these axes that can be traced together, which all of them cannot."""
    allowed: list[Axis] = []
    for axis in axes:
        if len(allowed) + 1 < len(axes):
            with contextlib.suppress(Exception):
                traced_variant(plan, point, [*allowed, axis])
                allowed.append(axis)
    return allowed


def traced_variant(plan: SweepCall, points: np.ndarray, traced: list[Axis]) -> Variant:
    """Raises unless the call makes of tracers on these axes what it would make of their values."""
    values, names = plan.values(points[0]), [axis.name for axis in traced]
    sources = [
        Source.ARRAY if axis.is_array(leaf) else Source.NUMBER
        for axis in traced
        for leaf in jax.tree.leaves(values[axis.name])
    ]
    if Source.NUMBER in sources or any(type(values[name]) is float for name in names):
        python_numbers.require_no_inspection(snapshot_of((plan.call, values)))

    functions: list[Traced] = []

    def stages_at(*changing: PyTree) -> tuple[Stages, list[Array]]:
        run = _traced_run(plan, values | dict(zip(names, changing, strict=True)))
        functions.extend(caller.program[0] for caller in run.objective.callers if caller.program)
        python_numbers.note_constants(functions)
        return Stages.of(run)

    def rows(points: np.ndarray) -> list[PyTree]:
        indices = plan.indices(points)
        return [axis.stacked(indices[axis.name]) for axis in traced]

    variant = Variant(points, stages_at, [values[name] for name in names], rows)
    arrays = python_numbers.require_exact(variant.jaxpr, sources, functions)
    # What a schedule or an optimiser closes over is first used in the stages.
    for stage in variant.stages.functions(arrays).values():
        python_numbers.require_exact_inside(stage)
    return variant


def _traced_run(plan: SweepCall, values: dict[str, Any]) -> Run:
    call, hosting = plan.checked(values)
    options = call.options.tree
    if hosting.hosts:
        raise TypeError("a Python function may close over a value, which must then be concrete")
    is_auto = any(isinstance(layer, Auto) for layer in options.method._layers)
    if is_auto and not checks.is_concrete(options.max_evaluations):
        raise TypeError("Auto chooses its population by the budget, which must then be concrete")
    run = run_of(call)
    if run.objective.is_precise and not checks.is_concrete(options.target):
        raise TypeError("integer values meet a target with all its digits, so it must be concrete")
    return run


def _called_at_each(plan: SweepCall, points: list[int]) -> list[Variant]:
    variants, errors, stacks = [], [], dict[Hashable, Stack]()
    for point in points:
        with plan.naming(point):
            call, hosting, error = plan.tolerated(plan.values(point))
            errors += [error] if error else []
            if len(errors) == len(plan.points):
                raise errors[-1]
            if hosting.hosts:
                stages_at = functools.partial(lambda call: Stages.of(run_of(call)), call)
                variants.append(Variant(np.array([point]), stages_at, [], lambda _: [], hosting))
                continue
            run, problem = run_of(call), snapshot_of(call.problem)
            bare, functions = without_functions(run)
            # A trace does not show the Python that it calls later, and these are not traced yet.
            key = form_of(bare), problem.key if problem.is_bound else None, Snapshot(functions).key
            if key not in stacks:
                stacks[key] = Stack(run)
            stacks[key].add(point, run)
    for stack in stacks.values():
        with plan.naming(first := stack.points[0]):
            # A schedule may read what the call sets.
            plan.tolerated(plan.values(first))
            variants.append(_stacked(stack, Stages.of))
    return variants


def _merged(variants: list[Variant]) -> list[Variant]:
    """Those whose stages differ only in literals, such as an optimiser's rate, become one."""
    groups: dict[Hashable, list[Variant]] = collections.defaultdict(list)
    for variant in variants:
        is_alone = len(variants) == 1 or variant.hosting or variant.stages.has_callback
        groups[id(variant) if is_alone else variant.stages.form].append(variant)
    merged = []
    for group in groups.values():
        if len({variant.stages.identity for variant in group}) == 1:
            merged += group
            continue
        stacks: dict[Hashable, tuple[Stack, Stages]] = {}
        for variant in group:
            for point, functions in zip(
                variant.points, variant.functions(variant.points), strict=True
            ):
                if (key := form_of(functions)) not in stacks:
                    stacks[key] = Stack(functions), variant.stages
                stacks[key][0].add(point, functions)
        merged += [_stacked(stack, stages.with_functions) for stack, stages in stacks.values()]
    return merged


def _stacked(stack: Stack, stages_of: Callable[[PyTree], tuple[Stages, list[Array]]]) -> Variant:
    return Variant(stack.points, lambda *x: stages_of(stack.tree(*x)), stack.example, stack.rows)
