"""The loop on the host, which runs a search or a sweep a round at a time.

Between two rounds it keeps to the time limit and draws the progress bar, and its caller may save
the work, call the user back, or stop.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any, Protocol, Self

import numpy as np

from jaxcem._core import checks
from jaxcem._drivers.pacing import Pace, agreed, next_round
from jaxcem._drivers.progress import bar

_SECONDS_A_ROUND = 0.5


class Work(Protocol):
    pace: Pace

    @property
    def is_complete(self) -> bool: ...

    def advance(self, steps: int) -> int:
        """One round of at most so many steps. Returns the steps taken."""


class HostLoop:
    """A context manager. The time limit counts from when it is made."""

    def __init__(self, time_limit: float | None, shows_progress: bool) -> None:
        if time_limit is not None:
            if np.ndim(time_limit):
                raise ValueError(f"time_limit must be one number, got {time_limit!r}")
            checks.Rule("time_limit", "above 0", lambda v: v > 0, (time_limit,)).enforce()
        self.limit = math.inf if time_limit is None else float(time_limit)
        self._began, self._deadline = time.monotonic(), math.inf
        self._shows_progress = shows_progress

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        bar.close()

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def start_clock(self, share: float = 1.0) -> None:
        """Once the first program is compiled. The rounds get this share of the time that is left.

        At least half of the limit is left, even if compiling has taken more.
        """
        if self._deadline == math.inf:
            now = time.monotonic()
            self._deadline = now + share * max(self._began + self.limit - now, self.limit / 2)

    def rounds(
        self, work: Work, share_done: Callable[[], float], single_steps: bool = False
    ) -> Iterator[None]:
        """Yields after each round. Only the first may be expected to end after the deadline."""
        steps, seconds = work.pace.steps, 0 if single_steps else _SECONDS_A_ROUND
        steps = steps if self.limit == math.inf else 1
        while not work.is_complete and steps >= 1:
            began = time.monotonic()
            taken = max(work.advance(steps), 1)
            spent = max(time.monotonic() - began, 1e-9)
            if self._shows_progress:
                bar.show(share_done())
            yield
            wanted = next_round(taken, spent, seconds)
            # A short round that ran out of runs is no reason to slow down.
            wanted = max(wanted, steps) if taken < steps and spent <= seconds else wanted
            steps = agreed(int(max(min(wanted, self.seconds_left / spent * taken), 0)))
            work.pace.steps = max(steps, 1)
