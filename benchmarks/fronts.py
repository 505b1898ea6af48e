"""`pareto` beside pymoo: the gap to the reference hypervolume, and the time for many fronts."""

import argparse
import pathlib
import pickle
from collections.abc import Callable
from typing import Any

import harness

import front_problems as problems
import jax
import jax.numpy as jnp
import moocore
import numpy as np
from front_problems import BUDGETS, Case, Moved

import jaxcem

SEEDS, FRONTS = 10, 64


def kept(path: pathlib.Path, run: Callable[[], Any]) -> Any:
    if not path.exists():
        path.write_bytes(pickle.dumps(run()))
    return pickle.loads(path.read_bytes())


def ours(problem: Moved) -> list[list[np.ndarray]]:
    """By seed and budget. The problems are NumPy code, which a callback runs for all the seeds."""

    def part(which: int) -> Any:
        count = (problem.n_obj, problem.n_ieq_constr)[which]

        def in_numpy(x: np.ndarray) -> np.ndarray:
            rows = problem.values(np.array(x, float).reshape(-1, problem.n_var))[which]
            return rows.reshape(*x.shape[:-1], count).astype(x.dtype)

        like = jax.ShapeDtypeStruct((count,), jnp.float32)
        return lambda x: jax.pure_callback(in_numpy, like, x, vmap_method="expand_dims")

    options = {"constraint": part(1) if problem.n_ieq_constr else None, "replications": SEEDS}
    options |= {"key": jax.random.key(0)}
    fn, search = part(0), jaxcem.Uniform(problem.xl, problem.xu)
    fronts = [jaxcem.pareto(fn, search, max_evaluations=n, **options) for n in BUDGETS]
    return [
        [np.array(f.values[seed])[np.array(f.valid[seed])] for f in fronts] for seed in range(SEEDS)
    ]


def theirs(problem: Moved) -> dict[str, Any]:
    return {
        name: [problems.pymoo_fronts(problem, make(), seed) for seed in range(SEEDS)]
        for name, make in problems.algorithms(problem.n_obj).items()
    }


def gaps_of(problem: Moved, runs: dict[str, Any]) -> dict[str, np.ndarray]:
    """In percent, as the median over the seeds. An unknown front is the best of all the runs."""
    found = [front for by_seed in runs.values() for fronts in by_seed for front in fronts]
    known = problem.known_front()
    best = moocore.filter_dominated(known if len(known) else np.concatenate(found))

    def volume(front: np.ndarray) -> float:
        scaled = (front - best.min(axis=0)) / np.ptp(best, axis=0)
        return moocore.hypervolume(scaled, ref=1.1) if len(front) else 0.0

    volumes = {name: [list(map(volume, fronts)) for fronts in runs[name]] for name in runs}
    return {
        name: 100 * (1 - np.median(own, axis=0) / volume(best)) for name, own in volumes.items()
    }


def compared(case: Case, folder: pathlib.Path) -> np.ndarray:
    """Our gap at each budget, and that of pymoo's best algorithm."""
    problem = Moved(case)
    runs = kept(folder / f"pymoo-{case.name}.pickle", lambda: theirs(problem))
    gaps = gaps_of(problem, runs | {"jaxcem": ours(problem)})
    return np.stack([gaps.pop("jaxcem"), np.min(list(gaps.values()), axis=0)], axis=1)


def gaps(folder: pathlib.Path) -> None:
    for title, cases in (("Developed on", problems.DEVELOPED_ON), ("Held out", problems.HELD_OUT)):
        found = np.array([compared(case, folder) for case in cases])
        rows = [
            [c.name, *(f"{x:.3g}" for x in own.ravel())]
            for c, own in zip(cases, found, strict=True)
        ]
        ratios = np.exp(np.log(found[..., 0] / found[..., 1]).mean(axis=0))
        rows.append(["Ratio", f"{ratios[0]:.2f}", "", f"{ratios[1]:.2f}", ""])
        harness.print_table([title, "2,000", "pymoo", "10,000", "pymoo"], rows)


def zdt1(x: jax.Array) -> jax.Array:
    g = 1 + 9 * jnp.mean(abs(x[1:] - 0.4))
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def dtlz2(x: jax.Array) -> jax.Array:
    (a, b), radius = x[:2] * jnp.pi / 2, 1 + jnp.sum((x[2:] - 0.4) ** 2)
    return radius * jnp.stack([jnp.cos(a) * jnp.cos(b), jnp.cos(a) * jnp.sin(b), jnp.sin(a)])


def speed(_: pathlib.Path) -> None:
    def row(fn: Callable[..., Any], case: Case, budget: int) -> list[str]:
        problem = Moved(case).inner
        search, key = jaxcem.Uniform(problem.xl, problem.xu), jax.random.key(0)
        runs = {
            "ours": lambda: jaxcem.pareto(
                fn, search, key=key, max_evaluations=budget, replications=FRONTS
            ),
            "pymoo": lambda: problems.minimize(problem, problems.NSGA2(100), ("n_eval", budget)).F,
        }
        own, one = harness.interleaved(runs, rounds=3)[0].values()
        return [
            case.name,
            f"{budget:,}",
            f"{own:.2f}",
            f"{FRONTS * one:.1f}",
            f"{own / FRONTS / one:.2f}",
        ]

    pairs = (zdt1, problems.DEVELOPED_ON[0]), (dtlz2, problems.DEVELOPED_ON[3])
    rows = (row(*pair, budget) for pair in pairs for budget in BUDGETS)
    harness.print_table(["Problem", "Budget", "Seconds", "pymoo's", "Share"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--keep", type=pathlib.Path, required=True, help="a folder for pymoo's runs"
    )
    options, parts = harness.chosen([gaps, speed], parser)
    options.keep.mkdir(parents=True, exist_ok=True)
    for part in parts:
        part(options.keep)
