"""Running a job a round at a time, so that the host gets a turn to save, report or stop."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.sharding import on_the_callers_mesh
from jaxcem._run.drivers.job import Job
from jaxcem._run.drivers.pacing import next_round, wait_for
from jaxcem._run.result import Result
from jaxcem._run.status import Status


class Pause(NamedTuple):
    carry: PyTree
    is_running: bool
    share_done: float


class _Programs(NamedTuple):
    begin: Callable[..., Any]
    advance: Callable[..., Any]
    state_of: Callable[..., Any]
    finish: Callable[..., Any]
    cut_short: Callable[..., Any]
    so_far: Callable[..., Any]
    reopened: Callable[..., Any]


class Rounds(Frozen):
    """A job with its stages compiled apart."""

    job: Job
    key: Array
    programs: _Programs = static()

    @classmethod
    def of(cls, job: Job, key: Array) -> Self:
        # The stages must be traced under the same kind of axes as the job was.
        spreads = bool(jax.sharding.get_abstract_mesh().manual_axes)
        # Each job has its own wrappers, so that what they compile is freed with it.
        stages = (getattr(Job, name) for name in _Programs._fields)
        programs = (jax.jit(functools.partial(_stage, f, spreads)) for f in stages)
        return cls(job, key, _Programs(*programs))

    def begin(self) -> PyTree:
        return self.programs.begin(self.job, self.key)

    def blank(self) -> PyTree:
        """The shapes and dtypes of a carry."""
        return jax.eval_shape(self.programs.begin, self.job, self.key)

    def pauses(self, first: Pause, seconds: float, deadline: float) -> Iterator[Pause]:
        """A pause about every so many seconds, or after every step for 0, until the job ends.

        No round begins that should end after the deadline, in `time.monotonic()`, but the first.
        """
        pause, steps = first, 1
        while pause.is_running and steps >= 1:
            began = time.monotonic()
            pause = self.after(pause.carry, steps)
            taken = max(time.monotonic() - began, 1e-9)
            yield pause
            affordable = (deadline - time.monotonic()) / taken * steps
            steps = agreed(int(max(min(next_round(steps, taken, seconds), affordable), 0)))

    def finish(self, carry: PyTree) -> Result:
        return self.programs.finish(self.job, carry)

    def cut_short(self, carry: PyTree, cause: Status) -> Result:
        return self.programs.cut_short(self.job, carry, np.int32(cause))

    def so_far(self, carry: PyTree) -> Result:
        return self.programs.so_far(self.job, carry)

    def reopened(self, carry: PyTree) -> PyTree:
        return self.programs.reopened(self.job, carry)

    def after(self, carry: PyTree, steps: int) -> Pause:
        """A round of no steps compiles, so that the first real one can be timed."""
        carry = self.programs.advance(self.job, carry, steps)
        running, done = jax.device_get(wait_for(self.programs.state_of(self.job, carry)))
        return Pause(carry, bool(running), float(done))


def _stage(f: Callable[..., Any], spreads: bool, *args: Any) -> Any:
    return on_the_callers_mesh(lambda args: f(*args), args, spreads)


def agreed(choice: int) -> int:
    """The first host's choice, since the hosts' clocks differ."""
    if jax.process_count() == 1:
        return choice
    return int(multihost_utils.broadcast_one_to_all(np.array(choice, np.int32)))
