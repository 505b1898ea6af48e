"""A job as separate programs, so that the host can run it a round at a time."""

import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
from jax import Array, lax

from jaxcem._core.compiling import Static
from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.programs import Program, as_traced_here
from jaxcem._drivers.job import Job, checked_if_due
from jaxcem._drivers.pacing import Pace, wait_for
from jaxcem._results.result import Result

R = TypeVar("R")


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
        finish = functools.partial(self.run, Job.finish, carry)
        if not self.job.run.options.may_skip_check:
            return finish()
        return checked_if_due(self.run(Job.unchecked, carry), finish)


class PausedJob:
    """A job between two rounds, as `Work` for the host's loop."""

    def __init__(self, rounds: Rounds, carry: PyTree) -> None:
        self._rounds, self.carry, self.pace = rounds, carry, Pace()
        # A round of no steps compiles, so that the first real one can be timed.
        self.advance(0)

    def advance(self, steps: int) -> int:
        carry = self._rounds.run(Job.advance, self.carry, steps)
        running, done = jax.device_get(wait_for(self._rounds.run(Job.state_of, carry)))
        self.carry, self.is_complete, self.share_done = carry, not running, float(done)
        return steps


def _stage(call: tuple[Any, ...]) -> Any:
    """Outputs lose their weak types, which would make the next round compile again."""
    stage, *args = call
    return jax.tree.map(lambda x: lax.convert_element_type(x, x.dtype), stage.value(*args))
