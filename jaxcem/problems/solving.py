"""The settings with which the command solves tours, cuts and assignments."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcem._core.caching import Flattened
from jaxcem._core.frozen import PyTree
from jaxcem._families.base import Family
from jaxcem._methods.base import Method
from jaxcem._methods.ce import CE
from jaxcem._methods.restarts import Restarts
from jaxcem._run.call import Call, in_rounds
from jaxcem._run.drivers.chunks import Replicas
from jaxcem._run.objective.problem import Problem
from jaxcem._run.options import Options
from jaxcem.problems.instance import Instance

# The search ends early after this many evaluations a variable with no better value.
_PATIENCE = 5000
_SECONDS_A_ROUND = 0.25


class Best(NamedTuple):
    solution: np.ndarray
    value: int | float
    evaluations: int
    has_stalled: bool


def default_method(size: int) -> Method:
    """Local search makes a sample dear and informative, so populations are small."""
    population = int(np.clip(16_000 // size, 8, 48))
    method = CE(
        population, elite_fraction=0.2, smoothing=0.3, weighting="rank", keep=population // 16
    )
    return Restarts(method, growth=1.5, patience=8)


def solve(
    instance: Instance,
    deadline: float,
    key: Array,
    method: Method | None = None,
    start: Family | None = None,
) -> Iterator[Best]:
    """The best solution so far, again and again, until the deadline or a long stall."""
    start = instance.start() if start is None else start
    method = default_method(start.dimension) if method is None else method
    sign = -1 if instance.maximizes else 1
    # Only the clock and a stall end these searches, one on each device.
    options = Options(method=method, sign=float(sign), max_steps=2**31 - 1, tolerance=0.0)
    call = Call(Problem(instance, (), improve=instance.improve), start, key, Flattened.of(options))
    rounds = in_rounds(call, Replicas.of(jax.local_device_count(), None, None, call))
    first = rounds.begin()

    def later() -> Iterator[PyTree]:
        pauses = rounds.pauses(rounds.after(first, 0), _SECONDS_A_ROUND, deadline)
        yield from (pause.carry for pause in pauses)

    solution, value, found_at = np.zeros(0), sign * np.inf, 0
    for carry in itertools.chain([first], later()):
        solutions, counts = jax.device_get((carry.states.best_x, carry.states.evaluations))
        evaluations = int(counts.sum())
        for rival in solutions.reshape(counts.size, -1):
            if sign * (exact := instance.exact_value(rival)) < sign * value:
                solution, value, found_at = rival, exact, evaluations
        has_stalled = evaluations - found_at > _PATIENCE * start.dimension
        yield Best(solution, value, evaluations, has_stalled)
        if has_stalled:
            return
