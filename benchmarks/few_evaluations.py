"""Targets reached against budget on COCO's suites, beside pycma and Optuna's TPE."""

import argparse
import pathlib
from typing import NamedTuple

import harness

import coco
import coco_solvers as solvers
import jax
import numpy as np

import jaxcem

SOLVERS = {
    "surrogate": solvers.with_method(jaxcem.Auto(surrogate=True)),
    "Auto": solvers.with_method(jaxcem.Auto()),
    "lq": solvers.lq,
    "ipop": solvers.ipop,
    "bipop": solvers.bipop,
    "tpe": solvers.tpe,
}
LABELS = {
    "surrogate": "Auto(surrogate=True)",
    "Auto": "Auto()",
    "lq": "pycma, fmin_lq_surr2",
    "ipop": "pycma, IPOP",
    "bipop": "pycma, BIPOP",
    "tpe": "Optuna, TPE",
}
# The separable Rastrigin functions of bbob, counted from 0, which sweeps are made for.
SEPARABLE = [2, 3]


class Contest(NamedTuple):
    suite: str
    dimensions: tuple[int, ...]
    instances: tuple[int, ...]
    # Evaluations a dimension.
    budgets: tuple[int, ...]
    solvers: tuple[str, ...]


CONTESTS = {
    "surrogate": Contest("bbob", (5, 10), (21, 22, 23), (10, 30, 100, 300), ("surrogate", "lq")),
    "mixed": Contest("bbob-mixint", (5, 10), (11, 12, 13), (10, 20, 40), ("surrogate", "tpe")),
    "plain": Contest("bbob", (5, 10, 20), (21, 22, 23), (1000, 10_000), ("Auto", "ipop", "bipop")),
}


def times(contest: Contest, solver: str, dimension: int, folder: pathlib.Path) -> np.ndarray:
    """By instance, function and target. An instance that is in the folder is not run again."""

    def of(instance: int) -> np.ndarray:
        path = folder / f"{solver}-{contest.suite}-{dimension}-{instance}.npy"
        if not path.exists():
            problems = contest.suite, dimension, instance
            np.save(path, coco.hitting_times(SOLVERS[solver], *problems, max(contest.budgets)))
        return np.load(path)

    return np.array([of(instance) for instance in contest.instances])


def print_shares(contest: Contest, folder: pathlib.Path) -> None:
    def row(dimension: int, solver: str) -> list[object]:
        found = times(contest, solver, dimension, folder)
        both = (coco.shares(t, contest.budgets) for t in (found, np.delete(found, SEPARABLE, 1)))
        cells = (f"{whole:.3f} ({rest:.3f})" for whole, rest in zip(*both, strict=True))
        return [dimension, LABELS[solver], *cells]

    rows = (row(d, solver) for d in contest.dimensions for solver in contest.solvers)
    harness.print_table([contest.suite, "Solver", *(f"{b:,}" for b in contest.budgets)], rows)


def plot(folder: pathlib.Path, path: str) -> None:
    import matplotlib.pyplot as plt

    figure, grid = plt.subplots(len(CONTESTS), 3, figsize=(11, 8.5), layout="constrained")
    for panels, contest in zip(grid, CONTESTS.values(), strict=True):
        budgets = np.geomspace(contest.budgets[0] / 10, contest.budgets[-1], 100)
        for panel, dimension in zip(panels, contest.dimensions, strict=False):
            for solver in contest.solvers:
                shares = coco.shares(times(contest, solver, dimension, folder), list(budgets))
                colour = f"C{list(SOLVERS).index(solver)}"
                panel.semilogx(budgets, shares, color=colour, label=LABELS[solver])
            panel.set(title=f"{contest.suite}, {dimension}-D", xlabel="evaluations a dimension")
            panel.grid(alpha=0.3)
        panels[0].set_ylabel("share of targets reached")
        panels[0].legend()
        for panel in panels[len(contest.dimensions) :]:
            panel.remove()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CONTESTS, default=list(CONTESTS))
    parser.add_argument("--keep", type=pathlib.Path, required=True, help="a folder for the runs")
    parser.add_argument("--plot", metavar="FILE")
    options = parser.parse_args()
    options.keep.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)
    harness.print_machine()
    for name in options.only:
        print_shares(CONTESTS[name], options.keep.resolve())
    if options.plot:
        plot(options.keep.resolve(), options.plot)
