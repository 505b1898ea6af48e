"""Compiling many programs at once, and then timing each while the others wait.

Each job has a process of its own. So it finds nothing traced or compiled before, and if the
compiler stalls on it, no other job is lost.
"""

import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import harness

import jax

from jaxcem._cli.minimize import timed

Run = Callable[[], Any]
# A job's runs take turns until they have had so many rounds and seconds, or the most rounds.
_LEAST_ROUNDS, _LEAST_SECONDS, _MOST_ROUNDS = 3, 0.5, 51
# A process that waits holds memory on the device, so only this many for each core are kept.
_HELD_A_CORE = 2

_processes = multiprocessing.get_context("forkserver")
# Neither import starts a backend, which would not survive the fork.
_processes.set_forkserver_preload(["jax", "jaxcem"])


class Verdict(NamedTuple):
    is_equal_work: bool
    note: str = ""


class Job(NamedTuple):
    # Each contestant's ways of doing the work. Its fastest counts.
    runs: dict[str, list[Run]]
    # Takes what the runs returned, arranged as they are.
    check: Callable[[dict[str, list[Any]]], Verdict]


class Timing(NamedTuple):
    seconds: dict[str, float]
    # Tracing, lowering and compiling, for each contestant's first way.
    compiling: dict[str, float]
    verdict: Verdict


def timings(jobs: Sequence[Callable[[], Job]], cores: int, limit: float) -> Iterator[Timing | str]:
    """Each job's timing, or why it has none. A job has `limit` seconds for each of its stages."""
    held = _HELD_A_CORE * cores
    for first in range(0, len(jobs), held):
        with ThreadPoolExecutor(cores) as pool:
            workers = list(pool.map(lambda job: _Worker(job, limit), jobs[first : first + held]))
        yield from (worker.timing() for worker in workers)


class _Worker:
    """A process that has compiled its job, and waits to be told to time it."""

    def __init__(self, job: Callable[[], Job], limit: float) -> None:
        (self._pipe, other_end), self._limit = _processes.Pipe(), limit
        self._process = _processes.Process(target=_serve, args=(job, other_end), daemon=True)
        self._process.start()
        other_end.close()
        self._failure: str | None = self._answer("compiling")

    def timing(self) -> Timing | str:
        if self._failure is not None:
            return self._failure
        self._pipe.send(None)
        return self._answer("timing")

    def _answer(self, stage: str) -> Any:
        """`None` once it has compiled. After any other answer the process is gone."""
        try:
            is_in_time = self._pipe.poll(self._limit)
            answer = self._pipe.recv() if is_in_time else f"still {stage} after {self._limit:g} s"
        except EOFError:
            answer = f"the process died in {stage}"
        if answer is not None:
            self._process.kill()
            self._process.join()
        return answer


def _serve(make_job: Callable[[], Job], pipe: Connection) -> None:
    try:
        job = make_job()
        firsts = {name: [_first_call(run) for run in ways] for name, ways in job.runs.items()}
        verdict = job.check({name: [call[0] for call in calls] for name, calls in firsts.items()})
        compiling = {name: calls[0][1] for name, calls in firsts.items()}
        del firsts
        pipe.send(None)
        pipe.recv()
        pipe.send(Timing(_fastest(job.runs), compiling, verdict))
    except Exception as error:
        pipe.send(f"{type(error).__name__}: {error}".splitlines()[0][:200])


def _first_call(run: Run) -> tuple[Any, float]:
    """What it returns, and the seconds that went into compiling."""
    began = time.perf_counter()
    output, running = timed(lambda: jax.block_until_ready(run()), without_compiling=True)
    return output, time.perf_counter() - began - running


def _fastest(runs: dict[str, list[Run]]) -> dict[str, float]:
    times: dict[Run, list[float]] = {run: [] for ways in runs.values() for run in ways}
    began = time.perf_counter()
    for done in range(_MOST_ROUNDS):
        if done >= _LEAST_ROUNDS and time.perf_counter() - began > _LEAST_SECONDS:
            break
        for run, taken in times.items():
            taken.append(harness.seconds(run))
    return {name: min(statistics.median(times[run]) for run in ways) for name, ways in runs.items()}
