"""Solvers for COCO's suites. Each runs until the problem ends it.

On bbob all start at the same point of U(-4, 4), with σ = 2. pycma draws a new one for each restart.
"""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import coco
import jax
import numpy as np

import jaxcem

STD = 2.0


def _starts(fn: coco.Watched, seed: int) -> Callable[[], np.ndarray]:
    rng = np.random.default_rng(seed)
    return lambda: rng.uniform(-4, 4, fn.problem.dimension)


def _search(fn: coco.Watched, seed: int) -> Any:
    whole = fn.problem.number_of_integer_variables
    if not whole:
        return [jaxcem.Normal(_starts(fn, seed)(), STD)]
    lower, upper = fn.problem.lower_bounds, fn.problem.upper_bounds
    return [
        jaxcem.Integer(lower[:whole], upper[:whole]),
        jaxcem.Uniform(lower[whole:], upper[whole:]),
    ]


def with_method(method: jaxcem.Method) -> coco.Solver:
    def solve(fn: coco.Watched, seed: int) -> None:
        state = method.init(_search(fn, seed), jax.random.key(seed))
        while True:
            candidates, state = method.ask(state)
            values = [fn(x) for x in np.concatenate(jax.device_get(candidates), axis=1)]
            state = method.tell(state, candidates, values)

    return solve


def _with_pycma(name: str, **settings: Any) -> coco.Solver:
    def solve(fn: coco.Watched, seed: int) -> None:
        import cma

        starts = _starts(fn, seed)
        for attempt in itertools.count():
            options = {"verbose": -9, "seed": 1 + seed + 100_000 * attempt}
            with warnings.catch_warnings(action="ignore"):
                getattr(cma, name)(fn, starts, STD, options=options, restarts=9, **settings)

    return solve


lq, ipop = _with_pycma("fmin_lq_surr2"), _with_pycma("fmin2")
bipop = _with_pycma("fmin2", bipop=True)


def tpe(fn: coco.Watched, seed: int) -> None:
    import optuna

    whole = fn.problem.number_of_integer_variables
    bounds = list(enumerate(zip(fn.problem.lower_bounds, fn.problem.upper_bounds, strict=True)))

    def objective(trial: optuna.Trial) -> float:
        x = [trial.suggest_int(f"x{i}", int(a), int(b)) for i, (a, b) in bounds[:whole]]
        return fn(x + [trial.suggest_float(f"x{i}", a, b) for i, (a, b) in bounds[whole:]])

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(seed=seed, multivariate=True)
    optuna.create_study(sampler=sampler).optimize(objective)
