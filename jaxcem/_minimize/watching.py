"""A search that the host watches between rounds: to save it, report on it, or cut it short."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcem._checkpoints.folder import Folder
from jaxcem._checkpoints.resuming import Saver
from jaxcem._core import backend, checks
from jaxcem._drivers.chunks import Replicas
from jaxcem._drivers.job import Job
from jaxcem._drivers.progress import bar
from jaxcem._drivers.queue import Queueing
from jaxcem._drivers.rounds import Pause, Rounds, agreed
from jaxcem._objective.host import Hosting
from jaxcem._results.result import Result
from jaxcem._results.status import Status, has_status
from jaxcem._search.call import Call, in_rounds

_SECONDS_A_ROUND = 0.5
# An executor's calls are given up this share of the time limit after it.
_GRACE = 0.1


class Watch(NamedTuple):
    """The options that need the host, as `minimize` describes them."""

    checkpoint: Folder | None
    time_limit: float | None
    callback: Callable[[Result], Any] | None

    @property
    def names(self) -> list[str]:
        """Those in use."""
        return [name for name, value in zip(self._fields, self, strict=True) if value is not None]

    def check(self, inputs: Any) -> None:
        if not checks.is_eager((self.time_limit, inputs)):
            raise TypeError(
                f"{self.names[0]} needs the host, so it cannot be used under jit, vmap or grad"
            )
        if self.time_limit is not None:
            if np.ndim(self.time_limit):
                raise ValueError(f"time_limit must be one number, got {self.time_limit!r}")
            checks.Rule("time_limit", "above 0", lambda v: v > 0, (self.time_limit,)).enforce()
        if self.callback is not None:
            checks.function("callback", self.callback)


@backend.without_nan_checks
def solve_watched(
    watch: Watch, call: Call, replicas: Replicas, hosting: Hosting, shows_progress: bool
) -> Result:
    began = time.monotonic()
    watch.check(call)
    folder = watch.checkpoint
    in_lockstep = watch.time_limit is not None or watch.callback is not None or bool(hosting.hosts)
    queueing = Queueing(folder.queues if folder else None, folder is not None, in_lockstep)
    rounds = in_rounds(call, replicas, queueing)
    # A function may close over a traced array.
    watch.check(rounds)

    saver = folder and Saver(folder, rounds, call, replicas, hosting.given)
    # An executor's calls can be given up, and then the step that they belong to is the last.
    can_time_out = watch.time_limit is not None and hosting.has_executor
    limit = float(watch.time_limit or 0)
    if can_time_out:
        hosting.wait_at_most(lambda: limit)
    pause = rounds.after(saver.first_carry() if saver else rounds.run(Job.begin, rounds.key), 0)
    deadline, cause = _deadline(watch, rounds, began), Status.TIME_LIMIT
    if can_time_out:
        hosting.wait_at_most(lambda: deadline + _GRACE * limit - time.monotonic())
    seconds = 0 if watch.callback or can_time_out else _SECONDS_A_ROUND
    pauses = rounds.pauses(pause, seconds, deadline)
    with contextlib.closing(bar), saver or contextlib.nullcontext():
        for pause in pauses:
            if hosting.has_timed_out:
                break
            if saver:
                saver.offer(pause.carry)
            if shows_progress:
                bar.show(pause.share_done)
            if watch.callback and _asks_to_stop(watch.callback, rounds, pause, hosting):
                cause = Status.STOPPED
                break
    if can_time_out:
        hosting.wait_at_most(lambda: limit)
    if pause.is_running:
        result = rounds.run(Job.cut_short, pause.carry, np.int32(cause))
    else:
        result = rounds.finished(pause.carry)
    jax.block_until_ready(result if can_time_out else None)
    return _timed_out(result) if hosting.has_timed_out else result


def _timed_out(result: Result) -> Result:
    """Values that never came make any other verdict unsound."""
    stands = has_status(result.status, Status.TARGET_REACHED) & ~jnp.isnan(result.value)
    status = jnp.where(stands, result.status, jnp.int32(Status.TIME_LIMIT))
    return result.replace(status=status, success=stands)


def _deadline(watch: Watch, rounds: Rounds, began: float) -> float:
    """When the loop must end. It gets half of the time even if compiling has taken more."""
    if watch.time_limit is None:
        return math.inf
    now, limit, options = time.monotonic(), float(watch.time_limit), rounds.job.run.options
    left = max(began + limit - now, limit / 2)
    return now + left * (0.9 if options.polish or options.has_contest else 1)


def _asks_to_stop(
    callback: Callable[[Result], Any], rounds: Rounds, pause: Pause, hosting: Hosting
) -> bool:
    """Only a boolean counts, since a logging call may happen to return a number."""
    answer = callback(hosting.with_aux(rounds.run(Job.so_far, pause.carry)))
    is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.dtype(bool)
    return bool(agreed(is_boolean and bool(np.all(answer))))
