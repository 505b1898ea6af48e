"""Grouping the points of a sweep into variants, each of which one program serves.

The user's call is traced once for all the values of an axis if that cannot change what it returns.
Otherwise it is made at each point, and the runs that differ only in their numbers are stacked.
"""

import collections
import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.caching import without_functions
from jaxcem._core.compiling import snapshot_of
from jaxcem._core.frozen import PyTree
from jaxcem._core.snapshots import Snapshot
from jaxcem._core.tracing import Traced
from jaxcem._methods.auto.method import Auto
from jaxcem._search.run import Run
from jaxcem._sweep import python_numbers
from jaxcem._sweep.call import SweepCall
from jaxcem._sweep.grid import Axis
from jaxcem._sweep.python_numbers import Source
from jaxcem._sweep.stacks import Stack, form_of
from jaxcem._sweep.stages import Stages
from jaxcem._sweep.variant import Variant, run_of

# Tracing only some axes pays if each tracing serves this many points, and tracings are few.
_FEW_POINTS = 32


def variants_of(sweep: SweepCall) -> list[Variant]:
    variants: list[Variant] = []
    left = list(_trace(sweep, sweep.points, sweep.axes, variants))
    return _merged(variants + _called_at_each(sweep, sorted(left)))


def _trace(
    sweep: SweepCall, points: np.ndarray, axes: list[Axis], found: list[Variant]
) -> Iterator[int]:
    """Adds the variants in which some of these axes are traced, and yields the other points."""
    for members, traced in sweep.groups(points, axes):
        # The user's code may refuse a tracer in any way. A real mistake comes up again.
        with contextlib.suppress(Exception):
            if traced:
                found.append(traced_variant(sweep, members, traced))
                continue
        allowed = _allowed(sweep, members[:1], traced) if len(members) >= _FEW_POINTS else []
        size = math.prod(len(axis.values) for axis in allowed)
        if size >= max(_FEW_POINTS, len(members) / size):
            yield from _trace(sweep, members, allowed, found)
        else:
            yield from members.tolist()


def _allowed(sweep: SweepCall, point: np.ndarray, axes: list[Axis]) -> list[Axis]:
    """Some of these axes that can be traced together, which all of them cannot."""
    allowed: list[Axis] = []
    for axis in axes:
        if len(allowed) + 1 < len(axes):
            with contextlib.suppress(Exception):
                traced_variant(sweep, point, [*allowed, axis])
                allowed.append(axis)
    return allowed


def traced_variant(sweep: SweepCall, points: np.ndarray, traced: list[Axis]) -> Variant:
    """Raises unless the call makes of tracers on these axes what it would make of their values."""
    values, names = sweep.values(points[0]), [axis.name for axis in traced]
    sources = [
        Source.ARRAY if axis.is_array(leaf) else Source.NUMBER
        for axis in traced
        for leaf in jax.tree.leaves(values[axis.name])
    ]
    if Source.NUMBER in sources or any(type(values[name]) is float for name in names):
        python_numbers.require_no_inspection(snapshot_of((sweep.call, values)))

    functions: list[Traced] = []

    def stages_at(*changing: PyTree) -> tuple[Stages, list[Array]]:
        run = _traced_run(sweep, values | dict(zip(names, changing, strict=True)))
        functions.extend(caller.program[0] for caller in run.objective.callers if caller.program)
        python_numbers.note_constants(functions)
        return Stages.of(run)

    def rows(points: np.ndarray) -> list[PyTree]:
        indices = sweep.indices(points)
        return [axis.stacked(indices[axis.name]) for axis in traced]

    variant = Variant(points, stages_at, [values[name] for name in names], rows)
    arrays = python_numbers.require_exact(variant.jaxpr, sources, functions)
    # What a schedule or an optimiser closes over is first used in the stages.
    for stage in variant.stages.functions(arrays).values():
        python_numbers.require_exact_inside(stage)
    return variant


def _traced_run(sweep: SweepCall, values: dict[str, Any]) -> Run:
    call, hosting = sweep.checked(values)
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


def _called_at_each(sweep: SweepCall, points: list[int]) -> list[Variant]:
    variants, errors, stacks = [], [], dict[Hashable, Stack]()
    for point in points:
        with sweep.naming(point):
            call, hosting, error = sweep.tolerated(sweep.values(point))
            errors += [error] if error else []
            if len(errors) == len(sweep.points):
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
        with sweep.naming(first := stack.points[0]):
            # A schedule may read what the call sets.
            sweep.tolerated(sweep.values(first))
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
            for point, functions in zip(variant.points, variant.functions(), strict=True):
                if (key := form_of(functions)) not in stacks:
                    stacks[key] = Stack(functions), variant.stages
                stacks[key][0].add(point, functions)
        merged += [_stacked(stack, stages.with_functions) for stack, stages in stacks.values()]
    return merged


def _stacked(stack: Stack, stages_of: Callable[[PyTree], tuple[Stages, list[Array]]]) -> Variant:
    return Variant(stack.points, lambda *x: stages_of(stack.tree(*x)), stack.example, stack.rows)
