"""A search that the host watches between rounds: to save it, report on it, or cut it short."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcem._core import checks
from jaxcem._run.call import Call, in_rounds
from jaxcem._run.checkpoints.folder import Folder
from jaxcem._run.checkpoints.resuming import Saver
from jaxcem._run.drivers.chunks import Replicas
from jaxcem._run.drivers.job import Job
from jaxcem._run.drivers.progress import bar
from jaxcem._run.drivers.queue import Queueing
from jaxcem._run.drivers.rounds import Pause, Rounds, agreed
from jaxcem._run.objective.host import Hosting
from jaxcem._run.result import Result
from jaxcem._run.status import Status

_SECONDS_A_ROUND = 0.5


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


def solve_watched(
    watch: Watch, call: Call, replicas: Replicas, hosting: Hosting, shows_progress: bool
) -> Result:
    began = time.monotonic()
    watch.check(call)
    folder = watch.checkpoint
    in_lockstep = watch.time_limit is not None or watch.callback is not None or bool(hosting.hosts)
    queueing = Queueing(folder.queues if folder else None, folder is not None, in_lockstep)
    replicas = replicas.replace(chunk_size=(folder and folder.lanes) or replicas.chunk_size)
    rounds = in_rounds(call, replicas, queueing)
    # A function may close over a traced array.
    watch.check(rounds)

    saver = folder and Saver(folder, rounds, hosting.given)
    pause = rounds.after(saver.first_carry() if saver else rounds.run(Job.begin, rounds.key), 0)
    pauses = rounds.pauses(
        pause, 0 if watch.callback else _SECONDS_A_ROUND, _deadline(watch, rounds, began)
    )
    cause = Status.TIME_LIMIT
    with contextlib.closing(bar), saver or contextlib.nullcontext():
        for pause in pauses:
            if saver:
                saver.offer(pause.carry)
            if shows_progress:
                bar.show(pause.share_done)
            if watch.callback and _asks_to_stop(watch.callback, rounds, pause, hosting):
                cause = Status.STOPPED
                break
    if pause.is_running:
        return rounds.run(Job.cut_short, pause.carry, np.int32(cause))
    return rounds.run(Job.finish, pause.carry)


def _deadline(watch: Watch, rounds: Rounds, began: float) -> float:
    """When the loop must end. It gets half of the time even if compiling has taken more."""
    if watch.time_limit is None:
        return math.inf
    now, limit, options = time.monotonic(), float(watch.time_limit), rounds.job.run.options
    left = max(began + limit - now, limit / 2)
    return now + left * (0.9 if options.polish or options.noise is not None else 1)


def _asks_to_stop(
    callback: Callable[[Result], Any], rounds: Rounds, pause: Pause, hosting: Hosting
) -> bool:
    """Only a boolean counts, since a logging call may happen to return a number."""
    answer = callback(hosting.with_aux(rounds.run(Job.so_far, pause.carry)))
    is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.dtype(bool)
    return bool(agreed(is_boolean and bool(np.all(answer))))
