"""COCO's measure: the share of 51 targets, from 1e2 to 1e-8 above the optimum, met in a budget."""

import contextlib
import tempfile
from collections.abc import Callable, Sequence
from typing import Any

import cocoex
import numpy as np

TARGETS = np.logspace(2, -8, 51)


class Finished(Exception):
    """The budget is spent, or the last target is met."""


class Watched:
    """A problem that records the gap of each feasible evaluation, and ends the solver's run."""

    def __init__(self, problem: Any, budget: int) -> None:
        self.problem, self.budget, self.gaps = problem, budget, []
        # The suite tells its optimum only through a file.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            problem._best_parameter("print")
            self.optimum = problem(np.loadtxt("._bbob_problem_best_parameter.txt"))

    def __call__(self, x: Sequence[float]) -> float:
        value, is_constrained = self.problem(x), self.problem.number_of_constraints > 0
        is_feasible = not is_constrained or (self.problem.constraint(x) <= 0).all()
        self.gaps.append(value - self.optimum if is_feasible else np.inf)
        if len(self.gaps) >= self.budget or self.gaps[-1] <= TARGETS[-1]:
            raise Finished
        return value


Solver = Callable[[Watched, int], None]


def hitting_times(
    solver: Solver, suite: str, dimension: int, instance: int, budget: int
) -> np.ndarray:
    """For each function and target, the evaluations a dimension that one run took; inf if none."""

    def times(problem: Any) -> np.ndarray:
        watched = Watched(problem, budget * dimension)
        with contextlib.suppress(Finished):
            solver(watched, 1000 * instance + problem.id_function)
        met = np.minimum.accumulate(watched.gaps)[:, None] <= TARGETS
        return np.where(met[-1], met.argmax(axis=0) + 1, np.inf) / dimension

    problems = cocoex.Suite(suite, f"instances:{instance}", f"dimensions:{dimension}")
    return np.array([times(problem) for problem in problems])


def shares(times: np.ndarray, budgets: Sequence[float]) -> np.ndarray:
    """The share of the targets met within each budget."""
    return np.array([np.mean(times <= budget) for budget in budgets])
