"""One progress bar for a whole batch, moved by a callback to the host."""

import functools
import threading
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.backend import require_cpu
from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import any_lane, sum_of_lanes, varying_like
from jaxcem._drivers.pacing import next_round

_SECONDS_A_REPORT = 0.2


class _Bar:
    """The mean of the shares that the queues have done."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._drawn: Any = None
        self._shares: dict[int, float] = {}
        self._times: dict[int, float] = {}

    def show(self, share: float, index: int = 0, queues: int = 1) -> float:
        """Draw one queue's share. Returns the seconds since its last report."""
        with self._lock:
            if self._drawn is None:
                from tqdm.auto import tqdm

                layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
                self._drawn = tqdm(total=1.0, bar_format=layout, leave=False, miniters=0)
            self._shares[index] = share
            self._drawn.update(min(sum(self._shares.values()) / queues, 1.0) - self._drawn.n)
            now = time.monotonic()
            last, self._times[index] = self._times.get(index, now), now
            return now - last

    def advance(self, share: Any) -> None:
        """Add to what has been done."""
        self.show(self._shares.get(0, 0.0) + float(share))

    def close(self) -> None:
        with self._lock:
            if self._drawn is not None:
                self._drawn.close()
            self._drawn, self._shares, self._times = None, {}, {}


bar = _Bar()


class _Paced(NamedTuple):
    # The steps in this round, and those left of it.
    steps: Array
    left: Array
    carry: PyTree


def advance_with_bar(driver: Any, carry: PyTree, index: Array, queues: int) -> PyTree:
    """Advance to the end. The host, which has the clock, says how long each round should be."""
    require_cpu("progress=True under jit, vmap, grad or batch")

    def next_steps(steps: Array, carry: PyTree) -> tuple[Array, Array]:
        shares = driver.share_done(carry)
        report = jnp.stack([sum_of_lanes(shares), sum_of_lanes(shares * 0 + 1)])
        report = jnp.append(report, jnp.stack([index, steps]).astype(jnp.float32))
        answer = jax.ShapeDtypeStruct((), jnp.int32)
        steps = jax.pure_callback(functools.partial(_report, queues), answer, report)
        steps = varying_like(steps.astype(index.dtype), carry)
        return steps, steps

    def stride(paced: _Paced) -> _Paced:
        steps, left, carry = paced
        steps, left = lax.cond(left > 0, lambda: (steps, left), lambda: next_steps(steps, carry))
        taken, carry = driver.stride(carry, left)
        return _Paced(steps, left - taken, carry)

    def goes_on(paced: _Paced) -> Array:
        # `left` is never negative, but a pure callback whose answer goes unread is dropped.
        return any_lane(driver.is_running(paced.carry) & (paced.left >= 0))

    start = varying_like(_Paced(jnp.zeros_like(index), jnp.zeros_like(index), carry))
    return lax.while_loop(goes_on, stride, start).carry


def close_after(counts: Array) -> None:
    """Take the bar down once these, from the result, are computed."""
    jax.debug.callback(lambda _: bar.close(), sum_of_lanes(counts.max()))


def _report(queues: int, report: Array) -> np.int32:
    done, lanes, index, steps = np.asarray(report).tolist()
    seconds = bar.show(done / lanes, int(index), queues // jax.process_count() or 1)
    return np.int32(next_round(int(steps), seconds, _SECONDS_A_REPORT))
