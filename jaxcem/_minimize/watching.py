"""A search that the host watches between rounds: to save it, report on it, or cut it short."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcem._checkpoints.folder import Folder
from jaxcem._checkpoints.resuming import Saver
from jaxcem._core import backend, checks
from jaxcem._core.compiling import Static
from jaxcem._drivers.devices import Replicas
from jaxcem._drivers.host_loop import HostLoop
from jaxcem._drivers.job import Job
from jaxcem._drivers.pacing import agreed
from jaxcem._drivers.queue import Queueing
from jaxcem._drivers.rounds import PausedJob, Rounds
from jaxcem._minimize.programs import in_rounds
from jaxcem._objective.host import Hosting
from jaxcem._results.result import Result
from jaxcem._results.status import Status, has_status
from jaxcem._search.call import Call

# An executor's calls are abandoned when they are late by this share of the time limit.
_GRACE = 0.1


@backend.without_nan_checks
def solve_watched(
    call: Call,
    replicas: Replicas,
    hosting: Hosting,
    shows_progress: bool,
    folder: Folder | None,
    time_limit: float | None,
    callback: Callable[[Result], Any] | None,
) -> Result:
    def require_host(inputs: Any) -> None:
        if not checks.is_eager((time_limit, inputs)):
            name = "checkpoint" if folder else "callback" if time_limit is None else "time_limit"
            raise TypeError(f"{name} needs the host, so it cannot be used under jit, vmap or grad")

    require_host(call)
    if callback is not None:
        checks.function("callback", callback)
    loop = HostLoop(time_limit, shows_progress)
    in_lockstep = time_limit is not None or callback is not None or bool(hosting.hosts)
    queues = folder.header.get("queues") if folder else None
    queueing = Queueing(queues, folder is not None, in_lockstep)
    rounds = in_rounds(call, replicas, Static(queueing))
    # A function may close over a traced array.
    require_host(rounds)

    saver = folder and Saver(folder, rounds, call, replicas, hosting.given)
    # An executor's calls can be abandoned, and then the step that they belong to is the last.
    can_time_out = time_limit is not None and hosting.has_executor
    if can_time_out:
        hosting.wait_at_most(lambda: loop.limit)
    job = PausedJob(rounds, saver.first_carry() if saver else rounds.run(Job.begin, rounds.key))
    options, cause = rounds.job.run.options, Status.TIME_LIMIT
    loop.start_clock(0.9 if options.polish or options.has_contest else 1)
    if can_time_out:
        hosting.wait_at_most(lambda: loop.seconds_left + _GRACE * loop.limit)
    with loop, saver or contextlib.nullcontext():
        for _ in loop.rounds(job, lambda: job.share_done, bool(callback or can_time_out)):
            if hosting.has_timed_out:
                break
            if saver:
                saver.offer(job.carry)
            if callback and _asks_to_stop(callback, rounds, job.carry, hosting):
                cause = Status.STOPPED
                break
    if can_time_out:
        hosting.wait_at_most(lambda: loop.limit)
    if job.is_complete:
        result = rounds.finished(job.carry)
    else:
        result = rounds.run(Job.cut_short, job.carry, np.int32(cause))
    jax.block_until_ready(result if can_time_out else None)
    return _timed_out(result) if hosting.has_timed_out else result


def _timed_out(result: Result) -> Result:
    """Values that never came make any other verdict unsound."""
    stands = has_status(result.status, Status.TARGET_REACHED) & ~jnp.isnan(result.value)
    status = jnp.where(stands, result.status, jnp.int32(Status.TIME_LIMIT))
    return result.replace(status=status, success=stands)


def _asks_to_stop(
    callback: Callable[[Result], Any], rounds: Rounds, carry: Any, hosting: Hosting
) -> bool:
    """Only a boolean counts, since a logging call may happen to return a number."""
    answer = callback(hosting.with_aux(rounds.run(Job.so_far, carry)))
    is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.dtype(bool)
    return bool(agreed(is_boolean and bool(np.all(answer))))
