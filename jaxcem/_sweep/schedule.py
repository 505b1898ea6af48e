"""The runs of one variant, on the host: which wait, which are paused, and the others' results."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcem._core.frozen import PyTree
from jaxcem._drivers.pacing import wait_for
from jaxcem._results.result import Result
from jaxcem._results.status import Status
from jaxcem._sweep.program import Paused, RoundLimits, RoundOutput, SweepProgram, Window
from jaxcem._sweep.variant import Variant


class SweepSchedule:
    """Run i is of the variant's point i // R, and has the key i % R."""

    def __init__(self, variant: Variant, program: SweepProgram, keys: np.ndarray) -> None:
        self.variant, self.program, self.keys = variant, program, keys
        self.pace = program.pace
        count, shapes = len(variant.points) * len(keys), variant.stages.shapes
        self.results: Result = _blank(shapes["finish"], count, np.nan)
        self.results.status[:] = Status.TIME_LIMIT
        self.is_done = np.zeros(count, bool)
        self.resume(np.zeros(0, int), _blank(Paused(*shapes["start"]), 0))

    def resume(self, runs: np.ndarray, paused: Paused) -> None:
        """With these runs paused, and all others that are not done waiting."""
        # One attribute, so that an interrupt cannot leave the runs with other runs' states.
        self.paused = runs, paused
        self._waiting = np.setdiff1d(np.nonzero(~self.is_done)[0], runs)
        self._share_of_paused = 0.0

    @property
    def is_complete(self) -> bool:
        return not len(self._waiting) and not len(self.paused[0])

    @property
    def work_done(self) -> float:
        """In runs."""
        return len(self.is_done) - len(self._waiting) - len(self.paused[0]) + self._share_of_paused

    def advance(self, steps: int, cuts_short: bool = False) -> int:
        """One round. Returns the steps taken."""
        hosting = self.variant.hosting
        return (hosting.guarded(self._round) if hosting else self._round)(steps, cuts_short)

    def cut_short(self) -> None:
        """Paused runs end as they stand, and those that wait never begin."""
        self._waiting = self._waiting[:0]
        while not self.is_complete:
            self.advance(0, cuts_short=True)
        status = np.asarray(self.results.status)
        status[status == Status.RUNNING] = Status.TIME_LIMIT

    def _round(self, steps: int, cuts_short: bool) -> int:
        program, (runs, paused) = self.program, self.paused
        devices, lanes, capacity = program.devices, program.lanes, program.capacity
        # More runs may be paused than there are lanes, if they were saved on more devices.
        rows = np.array_split(np.arange(min(len(runs), devices * lanes)), devices)
        spare = np.arange(devices * lanes, len(runs))
        dealt = 0 if len(spare) else devices * (capacity - lanes)
        waiting, rest = np.array_split(self._waiting[:dealt], devices), self._waiting[dealt:]
        shares = [np.concatenate([runs[own], new]) for own, new in zip(rows, waiting, strict=True)]
        slots = np.stack([np.pad(share, (0, capacity - len(share))) for share in shares])

        shared, own = self.variant.arrays(self.variant.points[slots.ravel() // len(self.keys)])
        lane_rows = np.stack([np.pad(own, (0, lanes - len(own))) for own in rows])
        windows = Window(
            own=[leaf.reshape(devices, capacity, *leaf.shape[1:]) for leaf in own],
            keys=self.keys[slots % len(self.keys)],
            runs=np.array(list(map(len, shares)), np.int32),
            paused=rows_of(paused if len(runs) else _blank(paused, 1, axes=1), lane_rows),
            resumed=np.array(list(map(len, rows)), np.int32),
        )
        limits = RoundLimits(np.int32(steps), np.bool_(not len(rest)), np.bool_(cuts_short))
        # A program that must wait for an input would call Python on another thread.
        inputs = jax.block_until_ready((shared, limits, windows))
        output: RoundOutput = jax.device_get(wait_for(program(*inputs)))

        has_ended, is_paused = output.ended_slots < capacity, output.paused_slots < capacity
        ended = slots[np.nonzero(has_ended)[0], output.ended_slots[has_ended]]
        going_on = slots[np.nonzero(is_paused)[0], output.paused_slots[is_paused]]
        self.record(ended, rows_of(output.results, has_ended))
        states = rows_of(output.paused, is_paused), rows_of(paused, spare)
        self.paused = np.concatenate([going_on, runs[spare]]), joined(*states)
        left = [share[started:] for share, started in zip(shares, output.started, strict=True)]
        self._waiting = np.concatenate([*left, rest])
        self._share_of_paused = float(np.minimum(output.shares_done[is_paused], 1).sum())
        return int(output.steps.max())

    def record(self, runs: np.ndarray, results: Result) -> None:
        for column, rows in zip(*map(jax.tree.leaves, (self.results, results)), strict=True):
            column[runs] = rows
        self.is_done[runs] = True


def rows_of(table: PyTree, index: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], table)


def joined(*tables: PyTree) -> PyTree:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *tables)


def _blank(like: PyTree, count: int, of_floats: float = 0, axes: int = 0) -> PyTree:
    """So many rows, in place of the first `axes` axes."""

    def filled(leaf: Any) -> np.ndarray:
        is_float = jnp.issubdtype(leaf.dtype, np.floating)
        return np.full((count, *leaf.shape[axes:]), of_floats if is_float else 0, leaf.dtype)

    return jax.tree.map(filled, like)
