"""Table I of Fu, Hu and Marcus: 50 runs on each of seven functions, from its starts and budgets."""

import argparse
from collections.abc import Callable, Iterator

import harness

import annealing
import jax
import jax.numpy as jnp
import numpy as np
import peers
from jax import Array

import jaxcem
from jaxcem import problems

RUNS, VARIANCE, SOLVED = 50, 500.0, 1e-5
BUDGETS = {
    problems.dejong5: 50_000,
    problems.shekel: 50_000,
    problems.rosenbrock: 400_000,
    problems.powell: 400_000,
    problems.trigonometric: 400_000,
    problems.griewank: 400_000,
    problems.pinter: 400_000,
}
PAPER = {
    "MRAS": "0.998 [50]|-10.15 [50]|11.77 [0]|2.8e-10 [50]|1.59 [24]|4.0e-3 [28]|3.5e-9 [50]",
    "CE v=0.7": "2.26 [31]|-8.02 [34]|27.87 [0]|1.0e4 [3]|1.00 [50]|1.5e-4 [49]|2.26 [0]",
    "CE v=0.2": "0.998 [50]|-9.94 [0]|15.90 [0]|2.9e-6 [50]|1.00 [50]|2.2e-12 [50]|6.2e-4 [0]",
    "annealing": "7.43 [8]|-7.25 [2]|203.7 [0]|65.90 [0]|65.17 [0]|0.15 [0]|1.7e3 [0]",
}
Solver = Callable[[problems.Function, Array, Array], Array]


def with_method(method: jaxcem.Method, full_covariance: bool = False) -> Solver:
    def solve(fn: problems.Function, means: Array, keys: Array) -> Array:
        def one(mean: Array, key: Array) -> Array:
            start = jaxcem.Normal(mean, VARIANCE**0.5)
            if full_covariance:
                start = jaxcem.MultivariateNormal(mean, VARIANCE)
            # Like pycma, Auto would go on restarting, so both stop once they have solved it.
            target = fn.optimum + SOLVED / 2 if isinstance(method, jaxcem.Auto) else None
            limits = {"max_evaluations": BUDGETS[fn], "target": target}
            return jaxcem.minimize(fn, start, key=key, method=method, **limits).value

        return jaxcem.batch(one)(means, keys)

    return solve


def with_annealing(fn: problems.Function, means: Array, keys: Array) -> Array:
    return jaxcem.batch(lambda x, key: annealing.anneal(fn, x, key, BUDGETS[fn]))(means, keys)


def with_pycma(fn: problems.Function, means: Array, keys: Array) -> Array:
    scored = jax.jit(jax.vmap(fn))
    runs = [
        peers.pycma_with_restarts(
            scored, mean, VARIANCE**0.5, BUDGETS[fn], seed, lambda v: v < fn.optimum + SOLVED
        )
        for seed, mean in enumerate(np.asarray(means))
    ]
    return jnp.array([value for value, _ in runs])


SOLVERS: dict[str, Solver] = {
    "Auto()": with_method(jaxcem.Auto()),
    "pycma": with_pycma,
    "MRAS()": with_method(jaxcem.MRAS(), full_covariance=True),
    "MRAS": with_method(
        jaxcem.MRAS(smoothing=0.2, tempering=0.0, centering="fitted"), full_covariance=True
    ),
    "CE v=0.7": with_method(jaxcem.CE(2000, 0.01, 0.7, centering="smoothed")),
    "CE v=0.2": with_method(jaxcem.CE(2000, 0.01, 0.2, centering="smoothed")),
    "annealing": with_annealing,
}


def rows(names: list[str], seed: int) -> Iterator[list[str]]:
    for name in names:
        cells = []
        for index, fn in enumerate(BUDGETS):
            start_key, run_key = jax.random.split(jax.random.fold_in(jax.random.key(seed), index))
            means = jax.random.uniform(start_key, (RUNS, fn.dimension), minval=-50, maxval=50)
            values = np.asarray(SOLVERS[name](fn, means, jax.random.split(run_key, RUNS)), float)
            cells.append(f"{values.mean():.4g} [{np.sum(values < fn.optimum + SOLVED)}]")
        yield [f"{name}, published settings" if name in PAPER else name, *cells]
        if name in PAPER:
            yield [f"{name}, the paper's figures", *PAPER[name].split("|")]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    harness.print_machine()
    header = ["Mean [solved]", *(fn.name for fn in BUDGETS)]
    harness.print_table(header, rows(options.only, options.seed))
