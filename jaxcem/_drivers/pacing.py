"""How many steps a round should take, and waiting for one."""

import dataclasses
import time
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

T = TypeVar("T")


@dataclasses.dataclass
class Pace:
    """The steps in a program's next round."""

    steps: int = 1


def next_round(steps: int, seconds: float, wanted: float) -> int:
    """The steps that should take `wanted` seconds, when the last round's took `seconds`."""
    # Steps can slow down, as after a restart, so rounds lengthen gradually.
    return max(int(min(steps * wanted / max(seconds, 1e-9), 4 * steps, 2**24)), 1)


def wait_for(arrays: T) -> T:
    """The arrays, once computed. Polling, unlike blocking, lets Ctrl-C through."""
    began = time.monotonic()
    for leaf in jax.tree.leaves(arrays):
        while not leaf.is_ready():
            time.sleep(min((time.monotonic() - began) / 10, 0.001))
    return arrays


def agreed(choice: int) -> int:
    """The first host's choice, since the hosts' clocks differ."""
    if jax.process_count() == 1:
        return choice
    return int(multihost_utils.broadcast_one_to_all(np.array(choice, np.int32)))
