"""One round of a sweep on the devices: some runs, each with its own arrays, pass through the lanes.

Unlike a `Queue`, it holds only a window of the runs. So one program serves a sweep of any size, and
between two rounds all runs are on the host, where they can be saved and shared out again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.backend import local_path, path
from jaxcem._core.caching import Recent
from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.programs import Program
from jaxcem._core.sharding import AnyMesh, readable, spread
from jaxcem._drivers.bursts import in_bursts
from jaxcem._drivers.chunks import RUNS_A_LANE
from jaxcem._drivers.pacing import Pace
from jaxcem._drivers.refill import Refill, needs_refill, read, write
from jaxcem._methods.state import State
from jaxcem._results.result import History, Result
from jaxcem._results.status import Status, is_running
from jaxcem._search.final_state import FinalState
from jaxcem._sweep.stages import Stages

# A window is kept to so many bytes, unless that leaves fewer than two runs a lane.
_WINDOW_BYTES = 2**24


class Paused(Frozen):
    """Runs that have begun and not ended, a row each."""

    state: State
    status: Array
    history: History | None


class Window(NamedTuple):
    """A device's window. The runs that were paused come first, and then those that wait."""

    own: list[Array]
    keys: Any
    runs: Any
    paused: Paused
    resumed: Any


class RoundLimits(NamedTuple):
    steps: Any
    # Whether no runs wait outside the windows. If some do, a round ends before lanes go idle.
    is_last: Any
    # Whether runs that are under way end as they stand.
    cuts_short: Any


class RoundOutput(NamedTuple):
    """A slot is a place in the window. One beyond the last stands for no run."""

    results: Result
    ended_slots: Array
    paused: Paused
    paused_slots: Array
    shares_done: Array
    started: Array
    steps: Array


class _Carry(NamedTuple):
    steps: Array
    started: Array
    # By lane.
    own: list[Array]
    state: State
    status: Array
    slots: Array
    # By slot.
    finals: FinalState
    history: History | None
    has_ended: Array


class SweepProgram:
    def __init__(
        self, stages: Stages, own: tuple[Any, ...], lanes: int, mesh: AnyMesh | None
    ) -> None:
        """`own` has a shape and dtype for each array that differs between runs, and else `None`."""
        self.stages, self.lanes, self.mesh = stages, lanes, mesh
        self.devices, self._is_own = 1 if mesh is None else mesh.size, [x is not None for x in own]
        row = jax.tree.leaves((own, stages.shapes["final"], stages.shapes["finish"]))
        fitting = _WINDOW_BYTES // sum(lanes * x.size * x.dtype.itemsize for x in row)
        self.capacity = lanes * min(max(fitting, 2), RUNS_A_LANE)
        self._program: Program[RoundOutput] = Program(self._on_devices)
        self.pace = Pace()

    def __call__(self, shared: list[Array], limits: RoundLimits, windows: Window) -> RoundOutput:
        """With a leading axis of devices in the windows, and in the output."""
        return self._program(shared, limits, windows)

    def _on_devices(self, shared: list[Array], limits: RoundLimits, windows: Window) -> RoundOutput:
        def on_one(common: tuple[list[Array], RoundLimits], window: Window) -> RoundOutput:
            output = self._round(*common, jax.tree.map(lambda leaf: leaf[0], window))
            return jax.tree.map(lambda leaf: leaf[None], output)

        with path(local_path()):
            return readable(spread(on_one, self.mesh, (shared, limits), windows), self.mesh)

    def _each(self, name: str, shared: list[Array], own: list[Array], *rows: PyTree) -> Any:
        """A stage, for each row."""

        def one(own: list[Array], *row: PyTree) -> PyTree:
            sources = iter(shared), iter(own)
            stages = self.stages.functions([next(sources[mine]) for mine in self._is_own])
            return stages[name](*row)

        return jax.vmap(one)(own, *rows)

    def _round(self, shared: list[Array], limits: RoundLimits, window: Window) -> RoundOutput:
        nowhere = self.capacity
        lanes = jnp.arange(self.lanes, dtype=window.runs.dtype)

        def is_live(carry: _Carry) -> Array:
            return (carry.slots < nowhere) & is_running(carry.status)

        def can_step(carry: _Carry) -> Array:
            some_wait = ~limits.is_last | (carry.started < window.runs)
            return (carry.steps < limits.steps) & ~needs_refill(~is_live(carry), some_wait)

        def step(carry: _Carry) -> _Carry:
            state, status, row = self._each("step", shared, carry.own, carry.state, carry.status)
            slots = jnp.where(is_live(carry), carry.slots, nowhere)
            history = write(carry.history, (slots, state.steps - 1), row)
            return carry._replace(
                steps=carry.steps + 1, state=state, status=status, history=history
            )

        def step_and_refill(going: tuple[Array, _Carry]) -> tuple[Array, _Carry]:
            carry = lax.while_loop(can_step, in_bursts(step, self.stages.burst), going[1])
            is_idle = ~is_live(carry) | limits.cuts_short
            carry = self._refilled(shared, window, self._retired(shared, carry, is_idle), is_idle)
            # A run may end as it starts, and must still be retired.
            has_work = can_step(carry) | ((carry.slots < nowhere) & ~is_live(carry)).any()
            return has_work & (carry.steps < limits.steps), carry

        is_resumed = lanes < window.resumed
        no_history = _blank(self.stages.shapes["start"][2], nowhere)
        carry = _Carry(
            steps=jnp.zeros_like(window.runs),
            started=window.resumed,
            own=[rows[: self.lanes] for rows in window.own],
            state=window.paused.state,
            status=jnp.where(is_resumed, window.paused.status, _UNUSED),
            slots=jnp.where(is_resumed, lanes, nowhere),
            finals=_blank(self.stages.shapes["final"], nowhere),
            history=write(no_history, lanes, window.paused.history),
            has_ended=jnp.zeros(nowhere, bool),
        )
        _, carry = lax.while_loop(
            lambda going: going[0], step_and_refill, (jnp.asarray(True), carry)
        )
        history = read(carry.history, carry.slots)
        return RoundOutput(
            *self._finished(shared, window, carry),
            Paused(carry.state, carry.status, history),
            carry.slots,
            self._each("share_done", shared, carry.own, carry.state.steps),
            carry.started,
            carry.steps,
        )

    def _retired(self, shared: list[Array], carry: _Carry, is_idle: Array) -> _Carry:
        slots = jnp.where(is_idle, carry.slots, self.capacity)
        finals = self._each("final", shared, carry.own, carry.state, carry.status)
        return carry._replace(
            finals=write(carry.finals, slots, finals), has_ended=write(carry.has_ended, slots, True)
        )

    def _refilled(
        self, shared: list[Array], window: Window, carry: _Carry, is_idle: Array
    ) -> _Carry:
        refill = Refill.of(is_idle, carry.started, window.runs)

        def loaded(lanes: PyTree) -> PyTree:
            own, keys = read((window.own, window.keys), refill.turns)
            state, status, _ = self._each("start", shared, own, keys)
            new = jax.tree.map(lambda a, b: a.astype(b.dtype), (own, state, status), lanes)
            return refill.loaded(new, lanes)

        # A start may evaluate an incumbent, so it is made only if some lane needs it.
        lanes = carry.own, carry.state, carry.status
        own, state, status = lax.cond(refill.is_loaded.any(), loaded, lambda same: same, lanes)
        return carry._replace(
            started=refill.started,
            own=own,
            state=state,
            status=jnp.where(is_idle & ~refill.is_loaded, _UNUSED, status),
            slots=refill.rows(refill.turns, carry.slots, self.capacity),
        )

    def _finished(self, shared: list[Array], window: Window, carry: _Carry) -> tuple[Result, Array]:
        """The results of the runs that have ended, and their slots."""
        (slots,) = jnp.nonzero(carry.has_ended, size=self.capacity, fill_value=self.capacity)

        def finish(chunk: Array, results: Result) -> Result:
            places = chunk * self.lanes + jnp.arange(self.lanes, dtype=chunk.dtype)
            own, finals, history = read((window.own, carry.finals, carry.history), slots[places])
            # Rows that only fill the chunk must ask for no last stage.
            is_active, state = slots[places] < self.capacity, finals.state
            finals = finals.replace(
                status=jnp.where(is_active, finals.status, _UNUSED),
                state=state.replace(steps=jnp.where(is_active, state.steps, 0)),
            )
            return write(results, places, self._each("finish", shared, own, finals, history))

        chunks = -(-carry.has_ended.sum(dtype=window.runs.dtype) // self.lanes)
        blank = _blank(self.stages.shapes["finish"], self.capacity)
        return lax.fori_loop(0 * chunks, chunks, finish, blank), slots


# The status of a lane with no run. Nothing is evaluated for it.
_UNUSED = Status.INVALID_INPUT.value
_kept: Recent[SweepProgram] = Recent(32)


def program_for(
    stages: Stages, own: tuple[Any, ...], lanes: int, mesh: AnyMesh | None
) -> SweepProgram:
    """One that is already compiled, if any lately had the same work."""
    key = stages.identity, own, lanes, mesh
    return _kept.get(key, lambda: SweepProgram(stages, own, lanes, mesh))


def _blank(shapes: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda like: jnp.zeros((count, *like.shape), like.dtype), shapes)
