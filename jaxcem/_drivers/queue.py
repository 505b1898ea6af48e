"""Many replications on a few lanes. A lane whose run has ended takes the next one waiting."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core import jaxprs
from jaxcem._core.backend import ACCELERATOR, local_path
from jaxcem._core.frozen import Frozen, Number, PyTree, flatten, static
from jaxcem._core.lanes import any_lane, select, varying_like
from jaxcem._core.ravel import copies
from jaxcem._core.tracing import Traced, differentiated_as, trace
from jaxcem._drivers.bursts import burst_length, in_bursts
from jaxcem._drivers.chunks import most_lanes, refilled_lanes, vmap_in_chunks
from jaxcem._drivers.refill import Refill, needs_refill, read, write
from jaxcem._methods.state import State
from jaxcem._results.result import History, Result
from jaxcem._results.status import Status, is_running
from jaxcem._search.final_state import FinalState, answer_only, zeros_like
from jaxcem._search.finishing import differentiable_result, is_light, result_of, result_so_far
from jaxcem._search.run import Run


class Queueing(NamedTuple):
    """What a job that is run in rounds asks of its queues."""

    # By default one a device. A resumed search keeps those it began with.
    queues: int | None = None
    # Whether a run that has ended can go on under a larger budget.
    is_resumable: bool = False
    # Whether all runs should advance together, as far as memory allows, since any step may be last.
    in_lockstep: bool = False


class Suspended(Frozen):
    """By run, what it needs beside its final state to be resumed."""

    memory: PyTree
    # False for a run that must begin from its key.
    has_memory: Array
    # The runs, in the order that they take lanes.
    order: Array


class QueueCarry(Frozen):
    # Every run begins in this state and status, with its own row of `keys`.
    first: tuple[State, Array]
    keys: Array
    total: Array
    started: Array
    # By lane.
    states: State
    status: Array
    rows: Array
    # By run.
    finals: FinalState
    history: History | None
    suspended: Suspended | None


class _Counted(NamedTuple):
    steps: Array
    carry: QueueCarry


class Queue(Frozen):
    """The replications of one device, with the methods of `Loop`."""

    run: Run
    step: Traced
    runs: int = static()
    # The lanes that the caller asked for, and those in use.
    chunk_size: int | None = static()
    queueing: Queueing = static()
    lanes: int = static(default=1)

    @classmethod
    def of(
        cls, run: Run, key: Array, runs: int, chunk_size: int | None, queueing: Queueing
    ) -> Self:
        """A queue with the lanes that suit this machine."""
        queue = cls(run, trace(run.step, *run.start(key))[0], runs, chunk_size, queueing)
        return queue.replace(lanes=queue.lanes_on(local_path()))

    def lanes_on(self, path: str) -> int:
        if self.chunk_size is None and not self.queueing.in_lockstep:
            return refilled_lanes(self.step, self.runs, path)
        return most_lanes(self.step, self.runs, self.chunk_size, ACCELERATOR)

    def begin(self, key: Array, keys: Array, total: Array) -> QueueCarry:
        """The first `total` rows of `keys` are the words of the runs' keys."""
        state, status = self.run.start(key)
        runs, suspended = len(keys), None
        if self.queueing.is_resumable:
            suspended = Suspended(
                copies(state.memory, runs), jnp.zeros(runs, bool), jnp.arange(runs)
            )
        carry = QueueCarry(
            first=(state, status),
            keys=keys,
            total=total,
            started=jnp.zeros_like(total),
            states=copies(state, self.lanes),
            status=jnp.full(self.lanes, Status.MAX_STEPS, jnp.int32),
            rows=jnp.full(self.lanes, len(keys), total.dtype),
            finals=copies(FinalState.of(self.run, state, status), len(keys)),
            history=copies(self.run.empty_history(state), len(keys)),
            suspended=suspended,
        )
        if self._has_room_for_all:
            is_run = jnp.arange(runs) < total
            carry = carry.replace(
                started=total,
                states=carry.states.replace(key_words=keys),
                status=jnp.where(is_run, status, carry.status),
                rows=jnp.where(is_run, jnp.arange(runs, dtype=total.dtype), carry.rows),
            )
        return varying_like(carry)

    def advance(self, carry: QueueCarry, steps: Number = None) -> QueueCarry:
        """Take this many steps, or all that are left. Pausing never changes when lanes refill."""

        def has_time(counted: _Counted) -> Array | bool:
            return True if steps is None else counted.steps < steps

        def has_work(counted: _Counted) -> Array:
            return any_lane(self.is_running(counted.carry)) & has_time(counted)

        def can_step(counted: _Counted) -> Array:
            if self._has_room_for_all:
                return any_lane(is_running(counted.carry.status)) & has_time(counted)
            return has_work(counted) & ~any_lane(self._needs_refill(counted.carry))

        def step(counted: _Counted) -> _Counted:
            return _Counted(counted.steps + 1, self._step(counted.carry))

        def step_and_refill(counted: _Counted) -> _Counted:
            burst = in_bursts(step, burst_length(self.run, self.lanes))
            taken, carry = lax.while_loop(can_step, burst, counted)
            return _Counted(taken, self._refill(carry))

        start = varying_like(_Counted(jnp.zeros((), int), carry))
        if self._has_room_for_all:
            return step_and_refill(start).carry
        return lax.while_loop(has_work, step_and_refill, start).carry

    def stride(self, carry: QueueCarry, most: Array) -> tuple[Number, QueueCarry]:
        return most, self.advance(carry, most)

    def is_running(self, carry: QueueCarry) -> Array:
        return (carry.started < carry.total) | (carry.rows < len(carry.keys)).any()

    def share_done(self, carry: QueueCarry) -> Array:
        spent = carry.states.steps.astype(jnp.float32) / self.run.most_steps
        left = jnp.where(is_running(carry.status), 1 - spent, 0).sum()
        waiting = (carry.total - carry.started).astype(jnp.float32)
        return 1 - (waiting + left) / len(carry.keys)

    def finish(self, carry: QueueCarry, original: Run) -> Result:
        # JAX keeps the derivative's rule, so that must not close over `self` and its tracers.
        lanes = self.lanes

        def in_chunks(run: Run, finals: FinalState) -> Result:
            return vmap_in_chunks(partial(differentiable_result, run), finals, lanes, None)

        def at_once(run: Run, finals: FinalState) -> Result:
            return jax.vmap(partial(result_of, run))(finals)

        # A loop over chunks saves memory, which only a last stage or a derivative needs.
        finish = differentiated_as(in_chunks, at_once) if is_light(self.run) else in_chunks
        return self._with_history(finish(original, carry.finals), carry)

    def paused(self, carry: QueueCarry) -> QueueCarry:
        return self._retired(carry, carry.rows)

    def for_check(self, carry: QueueCarry, original: Run) -> tuple[Self, QueueCarry]:
        finals = carry.finals.replace(state=answer_only(carry.finals.state))
        carry = zeros_like(carry).replace(finals=finals, history=carry.history)
        return self.replace(run=original, step=zeros_like(self.step)), carry

    def so_far(self, carry: QueueCarry) -> Result:
        return self._with_history(jax.vmap(partial(result_so_far, self.run))(carry.finals), carry)

    def reopened(self, carry: QueueCarry) -> QueueCarry:
        carry = self.paused(carry)
        finals = jax.vmap(lambda final: final.reopened(self.run))(carry.finals)
        return self._requeued(carry.replace(finals=finals))

    def on_own_lanes(self, carry: QueueCarry) -> QueueCarry:
        """A carry of any number of lanes, with its runs retired to wait for this queue's."""
        lanes = copies((*carry.first, carry.rows[0]), self.lanes)
        carry = self.paused(carry).replace(states=lanes[0], status=lanes[1], rows=lanes[2])
        return self._requeued(carry)

    def _requeued(self, carry: QueueCarry) -> QueueCarry:
        """With empty lanes, for a carry whose runs have all been retired."""
        assert carry.suspended is not None
        runs = len(carry.keys)
        # Runs that have ended for good count as started, and spare rows stay last.
        is_run = jnp.arange(runs) < carry.total
        turns = jnp.where(is_run, is_running(carry.finals.status).astype(int), 2)
        return carry.replace(
            started=(turns == 0).sum(dtype=carry.started.dtype),
            status=jnp.full_like(carry.status, Status.MAX_STEPS),
            rows=jnp.full_like(carry.rows, runs),
            suspended=carry.suspended.replace(
                order=jnp.argsort(turns).astype(carry.suspended.order.dtype)
            ),
        )

    @property
    def _has_room_for_all(self) -> bool:
        """Then each run keeps one lane from the start, and there is much less to compile."""
        return self.lanes == self.runs and not self.queueing.is_resumable

    def _with_history(self, results: Result, carry: QueueCarry) -> Result:
        history = jax.vmap(self.run.filled)(carry.history, carry.finals.state.steps)
        return results.replace(history=history)

    def _step(self, carry: QueueCarry) -> QueueCarry:
        lanes, structure = flatten((carry.states, carry.status))
        # What no step changes, such as bounds, is the same in every lane, and is worked on once.
        fixed = jaxprs.passes_through(self.step.jaxpr)
        inputs = [
            a if same else b
            for a, b, same in zip(flatten(carry.first)[0], lanes, fixed, strict=True)
        ]
        stepped = jax.vmap(self.step, [None if same else 0 for same in fixed])(*inputs)
        states, status = structure.unflatten(
            a if same else b for a, b, same in zip(lanes, flatten(stepped)[0], fixed, strict=True)
        )
        rows = jnp.where(is_running(carry.status), carry.rows, len(carry.keys))
        history = write(carry.history, (rows, states.steps - 1), jax.vmap(self.run.record)(states))
        return carry.replace(states=states, status=status, history=history)

    def _needs_refill(self, carry: QueueCarry) -> Array:
        is_idle, some_wait = ~is_running(carry.status), carry.started < carry.total
        return needs_refill(is_idle, some_wait) & self.is_running(carry)

    def _refill(self, carry: QueueCarry) -> QueueCarry:
        """If it is time, retire the ended runs and start waiting ones in their lanes."""
        idle, nowhere = ~is_running(carry.status) & self._needs_refill(carry), len(carry.keys)
        if self._has_room_for_all:
            return carry.replace(
                finals=self._finals(carry), rows=jnp.where(idle, nowhere, carry.rows)
            )
        carry = self._retired(carry, jnp.where(idle, carry.rows, nowhere))
        refill = Refill.of(idle, carry.started, carry.total)
        rows = (
            refill.turns if carry.suspended is None else read(carry.suspended.order, refill.turns)
        )
        waiting = jax.vmap(partial(_waiting, carry))(jnp.minimum(rows, nowhere - 1))
        states, status = refill.loaded(waiting, (carry.states, carry.status))
        rows = refill.rows(rows, carry.rows, nowhere)
        return carry.replace(started=refill.started, states=states, status=status, rows=rows)

    def _retired(self, carry: QueueCarry, rows: Array) -> QueueCarry:
        """With each lane's run written to one of these rows."""
        suspended = carry.suspended and carry.suspended.replace(
            memory=write(carry.suspended.memory, rows, carry.states.memory),
            has_memory=write(carry.suspended.has_memory, rows, True),
        )
        return carry.replace(
            finals=write(carry.finals, rows, self._finals(carry)), suspended=suspended
        )

    def _finals(self, carry: QueueCarry) -> FinalState:
        """By lane."""
        return jax.vmap(partial(FinalState.of, self.run))(carry.states, carry.status)


def _waiting(carry: QueueCarry, row: Array) -> tuple[State, Array]:
    """The state and status in which a run takes its lane."""
    first = carry.first[0].replace(key_words=carry.keys[row]), carry.first[1]
    if carry.suspended is None:
        return first
    final, suspended = jax.tree.map(lambda leaf: leaf[row], (carry.finals, carry.suspended))
    return select(
        suspended.has_memory, (final.state.replace(memory=suspended.memory), final.status), first
    )
