"""Solving an instance in a given time: cross-entropy chooses where long local searches start."""

import concurrent.futures
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding

from jaxcem._core import checks
from jaxcem._core.cpu_backend import require_cpu
from jaxcem._families.base import Family
from jaxcem._methods.parts.refit import refit
from jaxcem._numerics import streams
from jaxcem.problems.instance import Instance, Setup

_ELITE_FRACTION, _SMOOTHING = 0.25, 0.5
# A run ends after so many iterations with no gain, and the next one searches this much longer.
_PATIENCE, _GROWTH = 6, 1.5
# The search ends when so many runs in a row have ended at the best value.
_AGREEING_RUNS = 8
# Until its speed is known, each local search is at most this much longer than the last.
_RAMP = 8
# However long compiling took, the search gets this many seconds.
_LEAST_SECONDS = 0.3
# Every device holds a copy of the instance.
_MOST_DEVICES, _MOST_BYTES = 8, 2**28


class BestSolution(NamedTuple):
    """A solution, its exact value, the local searches made, and whether they stopped gaining."""

    solution: np.ndarray
    value: int | float
    evaluations: int
    has_stalled: bool


def solve(instance: Instance, *, key: Array, time_limit: float = 20.0) -> BestSolution:
    """Solve a `TSP`, `MaxCut` or `QAP` as the command does, on the CPU's devices.

    The cross-entropy method chooses the starts of a strong local search: chained 3-opt, simulated
    annealing or tabu search. It watches the clock, so it cannot be under `jit` or `vmap`.

    Args:
        instance: The problem.
        key: The source of randomness. The result also depends on the machine's speed.
        time_limit: In seconds, with compiling. It ends sooner if many restarts agree.

    Returns:
        A named tuple of `solution`, its exact `value`, `evaluations` and `has_stalled`.

    Examples:
        >>> ring = jaxcem.problems.MaxCut.from_edges(5, [(i, (i + 1) % 5) for i in range(5)])
        >>> jaxcem.problems.solve(ring, key=jax.random.key(0), time_limit=1).value
        4
    """
    if not isinstance(instance, Instance):
        raise TypeError(f"instance must be a TSP, a MaxCut or a QAP, got {instance!r}")
    if not checks.is_eager((instance, key, time_limit)):
        raise TypeError("solve watches the clock, so it cannot be under jit, vmap or grad")
    checks.positive("time_limit", time_limit).enforce()
    *_, best = best_so_far(instance, time.monotonic() + float(time_limit), streams.as_key(key))
    return best


def best_so_far(
    instance: Instance, deadline: float, key: Array, learns: bool = True
) -> Iterator[BestSolution]:
    """The best solution so far, again and again, until the deadline or a stall.

    Unless it `learns`, each local search goes on from where the last one ended.
    """
    # These searches are long chains of small steps, which would leave an accelerator idle.
    cpus = require_cpu("Solving a TSP, a MaxCut or a QAP")
    setup, sign = instance._setup(), -1 if instance.maximizes else 1
    best = BestSolution(setup.first, instance.exact_value(setup.first), 0, False)
    yield best
    search, step = _compiled(setup, key, cpus)
    clock = _Clock(max(deadline, time.monotonic() + _LEAST_SECONDS))
    run, agreeing = _Restart(setup, step, setup.effort), 0
    run.starts[0] = setup.first
    while effort := clock.effort(run.effort):
        found = search(run.starts, effort)
        # Searches that the clock has cut short would mislead the fit.
        run.advance(found, sign * setup.values(found), learns and effort > run.effort / _RAMP)
        value = instance.exact_value(run.best)
        if sign * value < sign * best.value:
            best, agreeing = best._replace(solution=run.best, value=value), 0
        if learns and run.idle >= _PATIENCE:
            agreeing = agreeing + 1 if value == best.value else 0
            run = _Restart(setup, step, run.effort * (1 if agreeing else _GROWTH))
        evaluations, has_stalled = best.evaluations + len(found), agreeing >= _AGREEING_RUNS
        yield (best := best._replace(evaluations=evaluations, has_stalled=has_stalled))
        if has_stalled:
            return


class _CrossEntropyStep:
    """A smoothed fit to the elites, and a sample of it."""

    def __init__(self, start: Family, population: int, key: Array) -> None:
        def step(family: Family, elites: Array, weights: Array, key: Array, index: Array) -> Any:
            family = refit(family, elites, weights, "fitted", _SMOOTHING)
            return family, family.sample(streams.subkey(key, ~index), population)

        count = math.ceil(_ELITE_FRACTION * population) + 1
        by_rank = np.log((count + 0.5) / np.arange(1, count + 1))
        self._weights = (by_rank / by_rank.sum()).astype(start.dtype)
        self._no_elites = np.zeros((count, start.dimension), np.int32)
        self._step = jax.jit(step).lower(start, self._no_elites, self._weights, key, 0).compile()
        self._key, self._steps = key, itertools.count()

    def __call__(self, family: Family, ranked: np.ndarray | None) -> tuple[Family, np.ndarray]:
        """`ranked` holds solutions, the best first. With none, the family stays as it is."""
        elites = self._no_elites if ranked is None else ranked[: len(self._weights)]
        weights = self._weights * (ranked is not None)
        family, sample = self._step(family, elites, weights, self._key, next(self._steps))
        return family, np.array(sample)


class _Restart:
    """One search, from the setup's start until it gains no more."""

    def __init__(self, setup: Setup, step: _CrossEntropyStep, effort: float) -> None:
        self._setup, self._step, self.effort = setup, step, effort
        self._family, self.starts = step(setup.start, None)
        self.best, self._best_score, self.idle = self.starts[0], math.inf, 0

    def advance(self, found: np.ndarray, scores: np.ndarray, learns: bool) -> None:
        ranked, self.starts = found[np.argsort(scores, kind="stable")], found
        self.idle = 0 if scores.min() < self._best_score else self.idle + learns
        if scores.min() <= self._best_score:
            self.best, self._best_score = ranked[0], scores.min()
        else:
            ranked = np.concatenate([self.best[None], ranked])
        if learns:
            elites = self._setup.aligned(ranked, self.best)
            self._family, self.starts = self._step(self._family, elites)
            self.starts[0] = self.best


class _Clock:
    """Keeps each local search short enough to end by the deadline."""

    def __init__(self, deadline: float) -> None:
        self._deadline, self._began, self._effort = deadline, 0.0, 0

    def effort(self, wanted: float) -> int:
        """For the next search, judging by the one since the last call; 0 if there is no time."""
        now, last = time.monotonic(), self._effort
        affordable = 0.85 * last * (self._deadline - now) / max(now - self._began, 1e-6)
        self._effort = max(int(min(wanted, _RAMP * last, affordable)), 0) if last else 1
        self._began = now
        return self._effort


def _compiled(
    setup: Setup, key: Array, cpus: list[jax.Device]
) -> tuple[Callable[[np.ndarray, int], np.ndarray], _CrossEntropyStep]:
    """The local search, with its starts shared out among the cores; and the cross-entropy step."""
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(setup.local_search))
    devices = cpus[: min(max(_MOST_BYTES // size, 1), _MOST_DEVICES)]
    population = len(devices) * max(setup.per_device, -(-setup.population // len(devices)))
    mesh, whole, shared = Mesh(np.array(devices), "starts"), jax.P(), jax.P("starts")
    local_search = jax.device_put(setup.local_search, NamedSharding(mesh, whole))
    words, calls = np.asarray(streams.to_words(key)), itertools.count()

    def on_device(search: Any, starts: Array, words: Array, call: Array, effort: Array) -> Array:
        index = call * len(devices) + jax.lax.axis_index("starts").astype(call.dtype)
        return search(starts, streams.subkey(streams.from_words(words), index), effort)

    specs = whole, shared, whole, whole, whole
    spread = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=shared, check_vma=False)
    starts = np.zeros((population, len(setup.first)), np.int32)
    lowered = jax.jit(spread).lower(local_search, starts, words, 0, 0)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        compiling = pool.submit(lowered.compile)
        step = _CrossEntropyStep(setup.start, population, key)
    compiled = compiling.result()

    def search(starts: np.ndarray, effort: int) -> np.ndarray:
        return np.asarray(compiled(local_search, starts, words, next(calls), effort))

    return search, step
