"""A job run in rounds, saved as it goes, and taken up again where it was saved."""

import time

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from jaxcem._core.frozen import PyTree
from jaxcem._run.checkpoints.folder import Folder
from jaxcem._run.checkpoints.identity import differences
from jaxcem._run.drivers.devices import readable
from jaxcem._run.drivers.job import Job
from jaxcem._run.drivers.progress import bar
from jaxcem._run.drivers.rounds import next_round, wait_for
from jaxcem._run.result import Result

_SECONDS_A_ROUND = 0.5
# The gap between saves is a tenth of the time so far, within these limits in seconds.
_SHORTEST_GAP, _LONGEST_GAP = 1.0, 60.0
# Whatever the limits, no more than this share of the time goes into saving.
_SAVING_SHARE = 0.05

_begin, _advance = jax.jit(Job.begin), jax.jit(Job.advance)
_state_of, _finish = jax.jit(Job.state_of), jax.jit(Job.finish)
_gather = jax.jit(readable, static_argnums=1)


def run_saving(
    job: Job, key: Array, folder: Folder, identity: dict[str, str], shows_progress: bool
) -> Result:
    layout = {"queues": job.queues, "lanes": getattr(job.driver, "lanes", None)}
    carry = _restored(job, key, folder, identity) if folder.header else _begin(job, key)
    # A round of no steps compiles, so that the first real one can be timed.
    carry, steps = _advance(job, carry, 0), 1
    running, began, due = bool(_state_of(job, carry)[0]), time.monotonic(), 0.0
    try:
        while running:
            start = time.monotonic()
            carry = _advance(job, carry, steps)
            running, done = jax.device_get(wait_for(_state_of(job, carry)))
            now = time.monotonic()
            steps, is_due = _agreed(next_round(steps, now - start, _SECONDS_A_ROUND), now >= due)
            if shows_progress:
                bar.show(float(done))
            if is_due or not running:
                arrays = jax.device_get(_named(_gather(carry, job.mesh)))
                folder.save({"run": identity, **layout}, arrays)
                gap = np.clip((now - began) / 10, _SHORTEST_GAP, _LONGEST_GAP)
                due = now + max(gap, (time.monotonic() - now) / _SAVING_SHARE)
        return _finish(job, carry)
    finally:
        bar.close()


def _restored(job: Job, key: Array, folder: Folder, identity: dict[str, str]) -> PyTree:
    if names := differences(folder.header["run"], identity):
        raise folder.refusal(f"belongs to another run, which differs in {', '.join(names[:5])}")
    blank = jax.eval_shape(_begin, job, key)
    wanted, found = (
        {name: (array.shape, array.dtype) for name, array in arrays.items()}
        for arrays in (_named(blank), folder.arrays)
    )
    if wanted != found:
        name = min(wanted.items() ^ found.items(), key=lambda item: item[0])[0]
        raise folder.refusal(f"belongs to another run, whose state differs in {name}")
    return jax.tree.unflatten(jax.tree.structure(blank), (folder.arrays[name] for name in wanted))


def _named(carry: PyTree) -> dict[str, Array]:
    leaves = jax.tree.leaves_with_path(carry)
    return {jax.tree_util.keystr(path).removeprefix("."): leaf for path, leaf in leaves}


def _agreed(*choices: int) -> list[int]:
    """The first host's choices, since the hosts' clocks differ."""
    if jax.process_count() == 1:
        return list(choices)
    return multihost_utils.broadcast_one_to_all(np.array(choices, np.int32)).tolist()
