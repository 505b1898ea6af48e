"""Running a job a round at a time, so that the host gets a turn to save, report or stop."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.sharding import on_the_callers_mesh
from jaxcem._run.drivers.job import Job
from jaxcem._run.drivers.pacing import next_round, wait_for

R = TypeVar("R")


class Pause(NamedTuple):
    carry: PyTree
    is_running: bool
    share_done: float


class Rounds(Frozen):
    """A job whose stages are compiled apart, each when it is first run."""

    job: Job
    key: Array
    program: Callable[..., Any] = static()

    @classmethod
    def of(cls, job: Job, key: Array) -> Self:
        # The stages must be traced under the same kind of axes as the job was.
        spreads = bool(jax.sharding.get_abstract_mesh().manual_axes)
        # Each job has its own wrapper, so that what it compiles is freed with it.
        return cls(job, key, jax.jit(functools.partial(_stage, spreads), static_argnums=0))

    def run(self, stage: Callable[..., R], *args: Any) -> R:
        """`stage(job, *args)`, for a method of `Job`."""
        # A program that must wait for an input would call Python on another thread.
        return self.program(stage, *jax.block_until_ready((self.job, *args)))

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

    def after(self, carry: PyTree, steps: int) -> Pause:
        """A round of no steps compiles, so that the first real one can be timed."""
        carry = self.run(Job.advance, carry, steps)
        running, done = jax.device_get(wait_for(self.run(Job.state_of, carry)))
        return Pause(carry, bool(running), float(done))


def _stage(spreads: bool, f: Callable[..., Any], *args: Any) -> Any:
    return on_the_callers_mesh(lambda args: f(*args), args, spreads)


def agreed(choice: int) -> int:
    """The first host's choice, since the hosts' clocks differ."""
    if jax.process_count() == 1:
        return choice
    return int(multihost_utils.broadcast_one_to_all(np.array(choice, np.int32)))
