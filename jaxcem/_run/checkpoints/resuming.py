"""A job saved as it goes, and taken up again where it was saved."""

import os
import time

import jax
import numpy as np

from jaxcem._core import checks
from jaxcem._core.frozen import PyTree
from jaxcem._core.sharding import readable
from jaxcem._run.call import Call, in_rounds
from jaxcem._run.checkpoints.folder import Folder
from jaxcem._run.checkpoints.identity import describe, differences
from jaxcem._run.checkpoints.migrations import migrated
from jaxcem._run.checkpoints.names import by_stored_name
from jaxcem._run.drivers.chunks import Replicas
from jaxcem._run.drivers.progress import bar
from jaxcem._run.drivers.rounds import Rounds, agreed
from jaxcem._run.result import Result

_SECONDS_A_ROUND = 0.5
# The gap between saves is a tenth of the time so far, within these limits in seconds.
_SHORTEST_GAP, _LONGEST_GAP = 1.0, 60.0
# Whatever the limits, no more than this share of the time goes into saving.
_SAVING_SHARE = 0.05
_NOT_EAGER = "checkpoint writes files, so it cannot be used under jit, vmap or grad"

_gather = jax.jit(readable, static_argnums=1)


def solve_saving(
    path: str | os.PathLike[str], call: Call, replicas: Replicas, shows_progress: bool
) -> Result:
    if not checks.is_eager(call):
        raise TypeError(_NOT_EAGER)
    folder = Folder(path)
    replicas = replicas.replace(chunk_size=folder.lanes or replicas.chunk_size)
    rounds = in_rounds(call, replicas, folder.queues)
    if not checks.is_concrete(rounds):
        raise TypeError(_NOT_EAGER)

    job, identity = rounds.job, describe(call.problem, rounds.job, call.key)
    header = {"run": identity, "queues": job.queues, "lanes": getattr(job.driver, "lanes", None)}
    carry = _restored(rounds, folder, identity) if folder.header else rounds.begin()
    began = due = None
    try:
        for carry, is_running, share_done in rounds.pauses(carry, _SECONDS_A_ROUND):  # noqa: B020
            now = time.monotonic()
            if shows_progress:
                bar.show(share_done)
            if agreed(due is None or now >= due) or not is_running:
                folder.save(header, jax.device_get(by_stored_name(_gather(carry, job.mesh))))
                began = began or now
                gap = np.clip((now - began) / 10, _SHORTEST_GAP, _LONGEST_GAP)
                due = now + max(gap, (time.monotonic() - now) / _SAVING_SHARE)
        return rounds.finish(carry)
    finally:
        bar.close()


def _restored(rounds: Rounds, folder: Folder, identity: dict[str, str]) -> PyTree:
    if names := differences(folder.header["run"], identity):
        raise folder.refusal(f"belongs to another run, which differs in {', '.join(names[:5])}")
    blank = rounds.blank()
    wanted = by_stored_name(blank)
    arrays = migrated(folder.header["format"], folder.arrays, wanted)
    ours, theirs = (
        {(name, array.shape, array.dtype) for name, array in named.items()}
        for named in (wanted, arrays)
    )
    if ours != theirs:
        name = min(entry[0] for entry in ours ^ theirs)
        raise folder.refusal(f"belongs to another run, whose state differs in {name}")
    return jax.tree.unflatten(jax.tree.structure(blank), (arrays[name] for name in wanted))
