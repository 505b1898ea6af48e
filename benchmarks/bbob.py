"""Auto through ask/tell beside pycma on the BBOB suite: problems solved to the final target."""

import argparse
from collections import Counter
from collections.abc import Callable
from typing import Any

import harness

import cocoex
import jax
import numpy as np
import peers

import jaxcem

STD, EVALUATIONS = 2.0, 100_000


def with_auto(problem: Any, start: np.ndarray, budget: int, seed: int) -> None:
    method = jaxcem.Auto()
    state = method.init(jaxcem.Normal(start, STD), jax.random.key(seed))
    while not problem.final_target_hit:
        candidates, state = method.ask(state)
        if problem.evaluations + len(candidates) > budget:
            break
        state = method.tell(state, candidates, [problem(x) for x in np.asarray(candidates)])


def with_pycma(problem: Any, start: np.ndarray, budget: int, seed: int) -> None:
    def score(candidates: np.ndarray) -> list[float]:
        return [problem(x) for x in candidates]

    peers.pycma_with_restarts(score, start, STD, budget, seed, lambda _: problem.final_target_hit)


def solved(solver: Callable[..., None], dimension: int, instances: str, seed: int) -> str:
    hits: Counter[int] = Counter()
    suite = cocoex.Suite("bbob", f"instances:{instances}", f"dimensions:{dimension}")
    for index, problem in enumerate(suite):
        start = np.random.default_rng([seed, index]).uniform(-4, 4, dimension)
        solver(problem, start, EVALUATIONS, 1000 * seed + index)
        hits[problem.id_function] += problem.final_target_hit
    missed = " ".join(
        f"f{f}×{len(suite) // 24 - n}" for f, n in hits.items() if n < len(suite) // 24
    )
    return f"{hits.total()} of {len(suite)} (missed {missed})"


if __name__ == "__main__":
    solvers = {"Auto": with_auto, "pycma": with_pycma}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimensions", nargs="+", type=int, default=[10])
    parser.add_argument("--instances", default="1-2")
    parser.add_argument("--only", nargs="+", choices=solvers, default=list(solvers))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    harness.print_machine()
    harness.print_table(
        ["Dimension", *options.only],
        (
            [d, *(solved(solvers[n], d, options.instances, options.seed) for n in options.only)]
            for d in options.dimensions
        ),
    )
