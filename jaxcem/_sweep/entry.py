"""`sweep`: `minimize` at every point of a grid."""

import contextlib
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxcem._checkpoints.folder import Folder
from jaxcem._core import backend, checks
from jaxcem._drivers.devices import Replicas
from jaxcem._drivers.host_loop import HostLoop
from jaxcem._drivers.pacing import agreed
from jaxcem._numerics import streams
from jaxcem._sweep.call import SweepCall
from jaxcem._sweep.grid import Grid
from jaxcem._sweep.grouping import variants_of
from jaxcem._sweep.program import program_for
from jaxcem._sweep.result import Sweep
from jaxcem._sweep.saving import SweepSaver
from jaxcem._sweep.schedule import SweepSchedule
from jaxcem._sweep.variant import Variant


@backend.without_nan_checks
def sweep(
    call: Callable[..., Mapping[str, Any]],
    grid: Grid,
    *,
    key: Array,
    replications: int = 1,
    maximize: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    time_limit: float | None = None,
    progress: bool = False,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Sweep:
    """Run `minimize` at every point of a grid, several times at each.

    Points that can share a program do, and a run that ends gives its place to the next. A mistake
    in the call names its point before any work, and a bad number gives its runs a status.

    Args:
        call: Takes a point's values by their axes' names, and returns a dict of `minimize`'s
            arguments, without those below. Where tracers in place of numbers cannot change what it
            returns, it is traced once for all of them, and not called at each point.
        grid: The points.
        key: A JAX random key. Every point has the keys `jax.random.split(key, replications)`.
        replications: The runs at each point.
        maximize: Run `maximize` instead.
        checkpoint: A folder to save in as it goes. A sweep that finds runs there does only the
            others, so it may have more points or replications than before. This needs Orbax.
        time_limit: Stop after about this many seconds, with the status `TIME_LIMIT` for the runs
            that have not ended.
        progress: Show a progress bar.
        chunk_size: How many runs go at once on a device.
        mesh: The devices to spread over. The default is every local device.

    Examples:
        >>> def call(fn, fraction):
        ...     method = jaxcem.CE(64, elite_fraction=fraction)
        ...     return dict(fn=fn, search=jnp.ones(2), method=method, target=1e-4, max_steps=50)
        >>> grid = jaxcem.Grid(fn=[jaxcem.problems.sphere], fraction=[0.2, 0.3])
        >>> found = jaxcem.sweep(call, grid, key=jax.random.key(0), replications=5)
        >>> found.summary()["solved"].tolist(), len(found.table()["value"])
        ([1.0, 1.0], 10)
    """
    if not backend.is_untransformed():
        raise TypeError("sweep needs the host, so it cannot be used under jit, vmap or grad")
    checks.function("call", call)
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a jaxcem.Grid, such as Grid(size=[32, 64]), got {grid!r}")
    for name, flag in (("maximize", maximize), ("progress", progress)):
        checks.one_of(name, flag, (False, True))
    loop = HostLoop(time_limit, progress)
    count = checks.whole_number("replications", replications, 1)
    folder = None if checkpoint is None else Folder(checkpoint, "sweep")
    given = SweepCall(call, grid._axes(), streams.as_key(key), maximize, folder)
    keys = np.asarray(jax.vmap(streams.to_words)(jax.random.split(given.key, count)))
    # Programs are traced for one device, and spread over the mesh afterwards.
    outer = jax.sharding.get_mesh()
    replicas = Replicas.of(count, chunk_size, mesh or (None if outer.empty else outer), ())

    with contextlib.nullcontext() if outer.empty else jax.set_mesh(None):
        schedules = [_schedule(variant, keys, replicas, mesh) for variant in variants_of(given)]
        saver = None if folder is None else SweepSaver(folder, given, schedules)
        with loop, saver or contextlib.nullcontext():
            _work(schedules, given, saver, loop)
        for schedule in schedules:
            schedule.cut_short()
    return Sweep._of(given, schedules)


def _schedule(
    variant: Variant, keys: np.ndarray, replicas: Replicas, mesh: Mesh | None
) -> SweepSchedule:
    devices = 1 if replicas.mesh is None else replicas.mesh.size
    lanes = variant.stages.lanes_for(math.ceil(len(variant.points) * len(keys) / devices))
    if variant.hosting:
        replicas, lanes = replicas.beside_python(mesh), min(lanes, len(keys))
    program = program_for(variant.stages, variant.own, replicas.chunk_size or lanes, replicas.mesh)
    return SweepSchedule(variant, program, keys)


def _work(
    schedules: list[SweepSchedule], given: SweepCall, saver: SweepSaver | None, loop: HostLoop
) -> None:
    """Until every run has ended, or the time is up."""
    total = sum(len(schedule.is_done) for schedule in schedules)
    for schedule in schedules:
        if schedule.is_complete or not agreed(loop.seconds_left > 0):
            continue
        if schedule.variant.hosting:
            # A Python function may read what the call sets.
            given.tolerated(given.values(schedule.variant.points[0]))
        if loop.limit < math.inf:
            # A round of no steps compiles, so that the first real one can be timed.
            schedule.advance(0)
            loop.start_clock()
        for _ in loop.rounds(schedule, lambda: sum(each.work_done for each in schedules) / total):
            if saver:
                saver.offer(schedule)
