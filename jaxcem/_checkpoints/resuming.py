"""A job saved as it goes, and taken up again where it was saved."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from jaxcem._checkpoints.folder import ACCEPTS_EDITS, Folder
from jaxcem._checkpoints.identity import BUDGETS, DERIVED, Identity, refusal_for, steps_allowed
from jaxcem._checkpoints.migrations import migrated
from jaxcem._checkpoints.names import by_stored_name
from jaxcem._core import backend
from jaxcem._core.compiling import Static, compiled
from jaxcem._core.frozen import PyTree
from jaxcem._core.sharding import Devices, SpareAxes, readable, sliceable
from jaxcem._drivers.devices import Replicas
from jaxcem._drivers.job import Job
from jaxcem._drivers.pacing import agreed
from jaxcem._drivers.rounds import Rounds
from jaxcem._methods.hooks import CallDefaults
from jaxcem._objective.problem import Problem
from jaxcem._search.call import Call, traced_run
from jaxcem._search.run import Run

# The gap between saves is a tenth of the time so far, within these limits in seconds.
_SHORTEST_GAP, _LONGEST_GAP = 1.0, 60.0
# Whatever the limits, no more than this share of the time goes into saving.
_SAVING_SHARE = 0.05


@functools.partial(jax.jit, static_argnums=1)
def _gather(carry: PyTree, devices: Devices | None) -> PyTree:
    return readable(sliceable(carry), devices.mesh if isinstance(devices, SpareAxes) else devices)


@compiled
def _traced_on(call: Call, replicas: Replicas, path: Static) -> Run:
    with backend.path(path.value):
        return traced_run(call, replicas.population_mesh)


class SaveSchedule:
    """Makes some of the saves that it is offered, and the last however its `with` block ends."""

    def __init__(self, longest_gap: float) -> None:
        self._longest_gap, self._began, self._due = longest_gap, math.inf, -math.inf
        self._pending: Callable[[], None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: Any, *_: Any) -> None:
        # Several hosts must save together, and an error may have reached only one of them.
        if self._pending is not None and (error is None or jax.process_count() == 1):
            self._pending()

    def _offer(self, save: Callable[[], None]) -> None:
        self._pending, now = save, time.monotonic()
        if agreed(now >= self._due):
            save()
            self._pending, self._began = None, min(self._began, now)
            gap = np.clip((now - self._began) / 10, _SHORTEST_GAP, self._longest_gap)
            self._due = now + max(gap, (time.monotonic() - now) / _SAVING_SHARE)


class Saver(SaveSchedule):
    """Saves the carries of one job. `given` is the call's problem as the user wrote it."""

    def __init__(
        self, folder: Folder, rounds: Rounds, call: Call, replicas: Replicas, given: Problem
    ) -> None:
        super().__init__(_LONGEST_GAP)
        self._folder, self._rounds, job = folder, rounds, rounds.job
        self._identity = Identity(
            call._replace(problem=given),
            job.run,
            job.count,
            lambda path: _traced_on(call, replicas, Static(path)),
        )
        lanes = getattr(job.driver, "lanes", None)
        self._header = {"queues": job.queues, "lanes": lanes}

    def first_carry(self) -> PyTree:
        folder, rounds = self._folder, self._rounds
        if not folder.header:
            return rounds.run(Job.begin, rounds.key)
        stored, accepts_edits = folder.header["run"], folder.header.get(ACCEPTS_EDITS, False)
        changed = self._identity.differences(stored, folder.arrays, accepts_edits)
        if names := [name for name in changed if name not in BUDGETS]:
            raise refusal_for(folder, "run, which", names)
        before, now = (
            steps_allowed(run, rounds.job.run.step_cost) for run in (stored, self._identity.entries)
        )
        if now < before:
            raise folder.refusal(
                f"belongs to another run, which differs in {changed[0]}: its budget allows "
                f"{before} steps, and can be raised but not lowered to {now}"
            )
        carry = self._stored_carry()
        if folder.header["lanes"] != self._header["lanes"]:
            carry = rounds.run(Job.on_own_lanes, carry)
        carry = rounds.run(Job.reopened if changed else Job.placed, carry)
        self._identity.go_on_from(stored)
        if accepts_edits:
            # Even a finished run takes on the new code, so that a later edit is refused again.
            self._save(carry)
        return carry

    def offer(self, carry: PyTree) -> None:
        self._offer(functools.partial(self._save, carry))

    def _stored_carry(self) -> PyTree:
        """On as many lanes as it was saved with."""
        folder, rounds = self._folder, self._rounds
        if (lanes := folder.header["lanes"]) != self._header["lanes"]:
            rounds = rounds.replace(job=rounds.job.on_lanes(lanes))
        blank = jax.eval_shape(lambda: rounds.run(Job.begin, rounds.key))
        wanted = by_stored_name(blank)
        arrays = {name: x for name, x in folder.arrays.items() if not name.startswith(DERIVED)}
        arrays = _with_longer_history(migrated(folder.header, arrays, wanted), wanted)
        return folder.filled(blank, arrays)

    def _save(self, carry: PyTree) -> None:
        arrays = jax.device_get(by_stored_name(_gather(carry, self._rounds.job.mesh)))
        self._identity.note_changes()
        header = {"run": self._identity.to_store, **self._header}
        self._folder.save_or_warn(header, arrays | self._identity.arrays)


def stored_defaults(folder: Folder | None) -> CallDefaults | None:
    """A run goes on as it began, whatever its budget has become. `None` for a new run."""
    if folder is None or not folder.header:
        return None
    run = folder.header["run"]
    found = {name.split(".")[-1]: run[name] for name in run if name.startswith("method.")}
    affordable = found.get("affordable", "None")
    return CallDefaults(
        affordable=None if affordable == "None" else int(affordable),
        is_noisy=found.get("is_noisy") == "True",
        is_open_ended=found.get("seeks_agreement") == "True",
        is_joined=run.get("joined") == "True",
    )


def _with_longer_history(arrays: dict[str, np.ndarray], wanted: dict[str, Any]) -> dict[str, Any]:
    """A larger budget has more rows, which are written before they are read."""

    def padded(name: str, array: np.ndarray) -> np.ndarray:
        if not name.startswith("history.") or name not in wanted or array.ndim != wanted[name].ndim:
            return array
        more = np.maximum(np.subtract(wanted[name].shape, array.shape), 0)
        return np.pad(array, [(0, rows) for rows in more], "edge" if array.size else "constant")

    return {name: padded(name, array) for name, array in arrays.items()}
