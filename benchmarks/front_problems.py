"""Published problems with two or three objectives, as pymoo implements them, and pymoo's runs."""

from typing import Any, NamedTuple

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

SIZE, BUDGETS = 100, (2000, 10_000)


class Case(NamedTuple):
    name: str
    options: dict[str, int] = {}  # noqa: RUF012
    # Where it is known: the share of its range at which each variable after the first few is best.
    optimum: float | None = None
    positions: int = 1


DEVELOPED_ON = [
    Case("zdt1", optimum=0),
    Case("zdt3", optimum=0),
    Case("zdt4", optimum=0.5),
    Case("dtlz2", {"n_var": 12}, 0.5, 2),
    Case("dtlz7", {"n_var": 22}, 0, 2),
    Case("wfg4", {"n_var": 12, "n_obj": 2, "k": 4}, 0.35, 4),
    Case("welded_beam"),
    Case("truss2d"),
]
HELD_OUT = [
    Case("zdt2", optimum=0),
    Case("zdt6", optimum=0),
    Case("dtlz1", {"n_var": 7}, 0.5, 2),
    Case("dtlz5", {"n_var": 12}, 0.5, 2),
    Case("kursawe"),
    Case("osy"),
    Case("tnk"),
    Case("carside"),
]


class Moved(Problem):
    """With an optimum that lies on a bound, or in the very middle, moved to a random place."""

    def __init__(self, case: Case) -> None:
        self.case, self.inner = case, get_problem(case.name, **case.options)
        inner, self.moves = self.inner, case.optimum in (0, 0.5)
        self.best = np.random.default_rng(0).uniform(0.3, 0.7, inner.n_var)[case.positions :]
        sizes = inner.n_var, inner.n_obj, inner.n_ieq_constr
        super().__init__(*sizes, xl=inner.xl.astype(float), xu=inner.xu.astype(float))

    def values(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = (x - self.xl) / (self.xu - self.xl)
        if self.moves:
            offsets = shares[:, self.case.positions :] - self.best
            rest = abs(offsets) / 0.7 if self.case.optimum == 0 else offsets + 0.5
            shares[:, self.case.positions :] = rest
        return self._at(shares)

    def known_front(self) -> np.ndarray:
        if self.case.optimum is None:
            return np.zeros((0, self.n_obj))
        shares = np.random.default_rng(0).random((50_000, self.n_var))
        shares[:, self.case.positions :] = self.case.optimum
        shares[:1000, : self.case.positions] = shares[:1000, : self.case.positions].round()
        if self.case.name == "wfg4":
            # A quarter of an ellipse.
            angles = np.linspace(0, np.pi / 2, 10_000)
            return np.column_stack([2 * np.sin(angles), 4 * np.cos(angles)])
        return self._at(shares)[0]

    def _at(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        out: dict[str, Any] = {"G": np.zeros((len(shares), 0))}
        with np.errstate(all="ignore"):
            self.inner._evaluate(self.xl + shares * (self.xu - self.xl), out)
        stacked = (np.column_stack(x) if isinstance(x, list) else x for x in (out["F"], out["G"]))
        return next(stacked), next(stacked).reshape(len(shares), self.n_ieq_constr)

    def _evaluate(self, x: np.ndarray, out: dict[str, Any]) -> None:
        out["F"], out["G"] = self.values(x)


def algorithms(objectives: int) -> dict[str, Any]:
    """For each, a function that makes it."""
    found = {}
    for size, partitions in ((100, 12), (32, 6)):
        found[f"NSGA-II, {size}"] = lambda size=size: NSGA2(size)
        found[f"SMS-EMOA, {size}"] = lambda size=size: SMSEMOA(size)
        if objectives == 3:
            directions = get_reference_directions("das-dennis", 3, n_partitions=partitions)
            found[f"NSGA-III, {size}"] = lambda d=directions, size=size: NSGA3(d, size)
    return found


def thinned(values: np.ndarray) -> np.ndarray:
    """Those of the front that leave most hypervolume, when the least useful go first."""
    values = moocore.filter_dominated(values) if len(values) else values
    while len(values) > SIZE:
        scaled = (values - values.min(axis=0)) / np.ptp(values, axis=0).clip(1e-300)
        order = np.argsort(moocore.hv_contributions(scaled, ref=1.1))
        values = np.delete(values, order[: max((len(values) - 2 * SIZE) // 20, 1)], axis=0)
    return values


def pymoo_fronts(problem: Moved, algorithm: Any, seed: int) -> list[np.ndarray]:
    """At each budget, the best of all that it has evaluated, which beats its last population."""
    seen, evaluate = [], problem.values
    problem.values = lambda x: seen.append(evaluate(x)) or seen[-1]
    minimize(problem, algorithm, ("n_eval", BUDGETS[-1]), seed=seed, copy_algorithm=False)
    del problem.values
    values, limits = map(np.concatenate, zip(*seen, strict=True))
    is_feasible = (limits <= 0).all(axis=1) & np.isfinite(values).all(axis=1)
    return [thinned(values[:most][is_feasible[:most]]) for most in BUDGETS]
