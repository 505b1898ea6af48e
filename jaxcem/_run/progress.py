"""One progress bar for a whole batch: the only host callback in the library."""

import threading
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._numerics.frozen import Frozen, Number, PyTree, static
from jaxcem._numerics.lanes import sum_of_lanes

_lock = threading.Lock()
_bar: Any = None


class Progress(Frozen):
    """Progress as the share of the budget that is spent or no longer needed."""

    most_steps: Number
    replications: int = static()

    def after_step(self, steps: Array, running: Array, lanes: Array) -> None:
        """Report now and then. `lanes` is any value that is batched with the replications."""
        most = jnp.asarray(self.most_steps).astype(steps.dtype)
        # A callback costs as much as many small steps, so a large batch reports as chunks end.
        reports = max(1, min(100, 400 // self.replications))
        every = most // reports + 1
        unreported = (steps - 1) % every + 1 + jnp.where(running, 0, most - steps)
        runs = sum_of_lanes((lanes * 0 + 1).astype(jnp.float32))
        share = runs * unreported.astype(jnp.float32) / most.astype(jnp.float32) / self.replications
        due = (steps % every == 0) | ~running
        lax.cond(due, lambda: jax.debug.callback(_advance, share), lambda: None)


def close_after(result: PyTree) -> None:
    """Take the bar down once the result is computed."""
    jax.debug.callback(_close, sum_of_lanes(result.steps.max()))


def _advance(share: Array) -> None:
    global _bar
    with _lock:
        if _bar is None:
            from tqdm.auto import tqdm

            layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            _bar = tqdm(total=1.0, bar_format=layout, leave=False)
        # Padding adds a few lanes to some batches.
        _bar.update(min(float(share), 1.0 - _bar.n))


def _close(_: Array) -> None:
    global _bar
    with _lock:
        if _bar is not None:
            _bar.close()
        _bar = None
