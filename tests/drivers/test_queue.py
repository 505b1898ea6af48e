"""The queue of replications by itself, with a step that only counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcem
from jaxcem import Status
from jaxcem._core.frozen import Frozen
from jaxcem._drivers.queue import Queue, Queueing
from jaxcem._methods.state import first_state
from jaxcem._search.options import Options
from jaxcem._search.stopping import StopFlags


class NoFunctions(Frozen):
    callers: tuple = ()


class Counting(Frozen):
    """Stands in for a `Run`. It takes as many steps as its key's first word says."""

    options: Options
    objective: NoFunctions

    def start(self, key):
        return first_state(jaxcem.Normal(0.0), key, None, jnp.float32), jnp.int32(Status.RUNNING)

    def step(self, state, status):
        steps = state.steps + (status == 0).astype(int)
        is_done = steps >= state.key_words[0].astype(int)
        # A queue takes what a step returns untouched to be the same in every run.
        state = state.replace(steps=steps, key_words=state.key_words + 0)
        return state, jnp.where(is_done, jnp.int32(Status.CONVERGED), status)

    def flags(self, state):
        return StopFlags(*3 * [jnp.asarray(False)])

    def record(self, state):
        return None

    empty_history = record


def test_queues_under_vmap_each_run_to_their_own_end(key):
    queue = Queue.of(Counting(Options(method=jaxcem.CE()), NoFunctions()), key, 2, 2, Queueing())
    lengths = np.uint32([[1, 2], [9, 4]])
    solve = lambda own: queue.advance(queue.begin(key, jnp.c_[own, own], jnp.asarray(2)))
    np.testing.assert_array_equal(jax.jit(jax.vmap(solve))(lengths).finals.state.steps, lengths)


@pytest.mark.parametrize("lanes", [3, 7])
@pytest.mark.parametrize("pause", [1000, 3])
def test_each_run_ends_in_its_own_row_whatever_the_pauses_and_spare_rows_never_start(
    pause, lanes, key
):
    lengths = np.uint32([5, 1, 9, 2, 2, 7, 4])
    run = Counting(Options(method=jaxcem.CE()), NoFunctions())
    queue = Queue.of(run, key, len(lengths), lanes, Queueing())
    carry = jax.jit(Queue.begin)(queue, key, np.c_[lengths, lengths], jnp.asarray(6))
    advance = jax.jit(Queue.advance)
    while queue.is_running(carry):
        carry = advance(queue, carry, pause)
    assert queue.lanes == lanes and carry.finals.state.steps.tolist() == [*lengths[:6], 0]
