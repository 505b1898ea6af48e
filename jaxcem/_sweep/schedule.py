"""The runs of one variant, on the host: which wait, which are paused, and the others' results."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcem._core.frozen import PyTree
from jaxcem._drivers.pacing import next_round, wait_for
from jaxcem._drivers.rounds import agreed
from jaxcem._results.result import Result
from jaxcem._results.status import Status
from jaxcem._sweep.program import Delivery, Load, Orders, Paused, SweepProgram
from jaxcem._sweep.variants import Variant

_SECONDS_A_ROUND = 0.5


class SweepSchedule:
    """Run i is of the variant's point i // R, and has the key i % R."""

    def __init__(self, variant: Variant, program: SweepProgram, keys: np.ndarray) -> None:
        self.variant, self.program, self.keys = variant, program, keys
        count, shapes = len(variant.points) * len(keys), variant.stages.shapes
        self.results: Result = _blank(shapes["finish"], count, np.nan)
        self.results.status[:] = Status.TIME_LIMIT
        self.is_done = np.zeros(count, bool)
        self.take_up(np.zeros(0, int), _blank(Paused(*shapes["start"]), 0))

    def take_up(self, runs: np.ndarray, paused: Paused) -> None:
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

    def advance(self, deadline: float) -> None:
        """One round, which should end before the deadline, in `time.monotonic()`."""
        program, began = self.program, time.monotonic()
        steps = self._round(program.pace, cuts_short=False)
        now = time.monotonic()
        wanted = min(_SECONDS_A_ROUND, max(deadline - now, 0))
        # A round that ran out of runs says less of the pace, and cannot slow it.
        pace = next_round(max(steps, 1), now - began, wanted)
        is_telling = steps >= program.pace or now - began > wanted
        program.pace = agreed(pace if is_telling else max(pace, program.pace))

    def cut_short(self) -> None:
        """Paused runs end as they stand, and those that wait never begin."""
        self._waiting = self._waiting[:0]
        while not self.is_complete:
            self._round(0, cuts_short=True)
        status = np.asarray(self.results.status)
        status[status == Status.RUNNING] = Status.TIME_LIMIT

    def _round(self, steps: int, cuts_short: bool) -> int:
        """The steps taken."""
        program, (runs, paused) = self.program, self.paused
        devices, lanes, window = program.devices, program.lanes, program.window
        # More runs may be paused than there are lanes, if they were saved on more devices.
        rows = np.array_split(np.arange(min(len(runs), devices * lanes)), devices)
        spare = np.arange(devices * lanes, len(runs))
        dealt = 0 if len(spare) else devices * (window - lanes)
        waiting, rest = np.array_split(self._waiting[:dealt], devices), self._waiting[dealt:]
        hands = [np.concatenate([runs[own], new]) for own, new in zip(rows, waiting, strict=True)]
        slots = np.stack([np.pad(hand, (0, window - len(hand))) for hand in hands])

        shared, own = self.variant.arrays(self.variant.points[slots.ravel() // len(self.keys)])
        lane_rows = np.stack([np.pad(own, (0, lanes - len(own))) for own in rows])
        loads = Load(
            own=[leaf.reshape(devices, window, *leaf.shape[1:]) for leaf in own],
            keys=self.keys[slots % len(self.keys)],
            runs=np.array(list(map(len, hands)), np.int32),
            paused=rows_of(paused if len(runs) else _blank(paused, 1, axes=1), lane_rows),
            resumed=np.array(list(map(len, rows)), np.int32),
        )
        orders = Orders(np.int32(steps), np.bool_(not len(rest)), np.bool_(cuts_short))
        # A program that must wait for an input would call Python on another thread.
        inputs = jax.block_until_ready((shared, orders, loads))
        delivery: Delivery = jax.device_get(wait_for(program(*inputs)))

        has_ended, is_paused = delivery.ended_slots < window, delivery.paused_slots < window
        ended, going_on = (
            slots[np.nonzero(mask)[0], places[mask]]
            for mask, places in (
                (has_ended, delivery.ended_slots),
                (is_paused, delivery.paused_slots),
            )
        )
        self.record(ended, rows_of(delivery.results, has_ended))
        states = rows_of(delivery.paused, is_paused), rows_of(paused, spare)
        self.paused = np.concatenate([going_on, runs[spare]]), joined(*states)
        left = [hand[started:] for hand, started in zip(hands, delivery.started, strict=True)]
        self._waiting = np.concatenate([*left, rest])
        self._share_of_paused = float(np.minimum(delivery.shares_done[is_paused], 1).sum())
        return int(delivery.steps.max())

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
