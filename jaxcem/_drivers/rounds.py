"""Running a job a round at a time, so that the host gets a turn to save, report or stop."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils

from jaxcem._core.compiling import Static, as_traced_here
from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.programs import Program
from jaxcem._drivers.job import Job, awaits_check
from jaxcem._drivers.pacing import next_round, wait_for
from jaxcem._results.result import Result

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
        # Each job has its own program, so that what it compiles is freed with it. Arrays that a
        # stage does not use may be all that says on which devices it runs.
        return cls(job, key, Program(as_traced_here(_stage), keep_unused=True))

    def run(self, stage: Callable[..., R], *args: Any) -> R:
        """`stage(job, *args)`, for a method of `Job`."""
        # A program that must wait for an input would call Python on another thread.
        call = Static(stage), *jax.block_until_ready((self.job, *args))
        return self.program(call, is_small=self.job.run.options.is_small)

    def finished(self, carry: PyTree) -> Result:
        """The result of a job that has ended. The check is compiled only if a run needs it."""
        if self.job.run.options.may_skip_check:
            result = self.run(Job.unchecked, carry)
            if not awaits_check(result):
                return result
        return self.run(Job.finish, carry)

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


def _stage(call: tuple[Any, ...]) -> Any:
    """No type comes out weak, or the loop would be compiled again for a carry that differs so."""
    stage, *args = call
    return jax.tree.map(lambda x: lax.convert_element_type(x, x.dtype), stage.value(*args))


def agreed(choice: int) -> int:
    """The first host's choice, since the hosts' clocks differ."""
    if jax.process_count() == 1:
        return choice
    return int(multihost_utils.broadcast_one_to_all(np.array(choice, np.int32)))
