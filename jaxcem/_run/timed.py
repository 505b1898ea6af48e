"""A search against the clock, which hands back its best every moment."""

import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.frozen import PyTree
from jaxcem._families.base import Family
from jaxcem._methods.base import Method
from jaxcem._methods.state import State
from jaxcem._run.drivers.batching import batch
from jaxcem._run.drivers.rounds import next_round, wait_for
from jaxcem._run.objective.traced import Objective, Problem
from jaxcem._run.run import Run, Shape
from jaxcem._run.status import Status
from jaxcem._run.stopping import Stopping

_SECONDS_A_ROUND = 0.25


def _advance(state: State, problem: Problem, method: Method, steps: Array) -> State:
    objective = Objective.of(problem, state.best_x, ())
    endless = Stopping(None, None, None, 0.0, None)
    run = Run(objective, method, state.family, endless, None, Shape(0, False, False))
    return lax.fori_loop(0, steps, lambda _, s: run.step(s, jnp.int32(Status.RUNNING))[0], state)


def _begin(key: Array, method: Method, family: Family) -> State:
    return method.first_state(family, key, family.dtype)


def search_until(
    deadline: float, problem: Problem, family: Family, method: Method, key: Array
) -> Iterator[PyTree]:
    """One search on each device. Yields their states, first unstarted, until `time.monotonic()`
    would pass the deadline; at least one step is taken."""
    problem = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, np.ndarray) else x, problem)
    states = batch(_begin, (0, None, None))(
        jax.random.split(key, jax.device_count()), method, family
    )
    yield states
    advance = batch(_advance, (0, None, None, None))
    # A round of no steps compiles, so that the first real one can be timed.
    states, steps = advance(states, problem, method, np.int32(0)), 1
    while steps >= 1:
        began = time.monotonic()
        states = wait_for(advance(states, problem, method, np.int32(steps)))
        seconds = time.monotonic() - began
        yield states
        affordable = int((deadline - time.monotonic()) / seconds * steps)
        steps = min(next_round(steps, seconds, _SECONDS_A_ROUND), affordable)
