"""The settings with which the command solves tours, cuts and assignments."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcem._families.base import Family
from jaxcem._methods.base import Method
from jaxcem._methods.ce import CE
from jaxcem._methods.restarts import Restarts
from jaxcem._run.objective.traced import Problem
from jaxcem._run.timed import search_until
from jaxcem.problems.instance import Instance

# The search ends early after this many evaluations a variable with no better value.
_PATIENCE = 5000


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
    problem = Problem(instance, (), improve=instance.improve, sign=float(sign))
    solution, value, found_at = np.zeros(0), sign * np.inf, 0
    for states in search_until(deadline, problem, start, method, key):
        solutions, counts = jax.device_get((states.best_x, states.evaluations))
        evaluations = int(counts.sum())
        for rival in solutions:
            if sign * (exact := instance.exact_value(rival)) < sign * value:
                solution, value, found_at = rival, exact, evaluations
        has_stalled = evaluations - found_at > _PATIENCE * start.dimension
        yield Best(solution, value, evaluations, has_stalled)
        if has_stalled:
            return
