"""Regret after a few parallel rounds of trials, beside Optuna's samplers, on cheap mixed tasks."""

import argparse
import functools
import pathlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import optuna
from tuning_tasks import TASKS, Task

ROUNDS, SIZES = 8, (8, 32)
# It is added to each regret, so that one task solved to many digits does not decide the mean.
NEGLIGIBLE = 0.002
# Sends each round's trials, and is sent their values.
Tuner = Any


def with_auto(kinds: str, size: int, seed: int) -> Tuner:
    import jax

    import jaxcem

    families = {
        "r": jaxcem.Uniform(0.0, 1.0),
        "l": jaxcem.LogUniform(1e-5, 1.0),
        "i": jaxcem.Integer(1, 12),
    } | {kind: jaxcem.Choice(range(int(kind))) for kind in kinds if kind.isdigit()}
    method = jaxcem.Auto(size, surrogate=True)
    state = method.init([families[kind] for kind in kinds], jax.random.key(seed))
    while True:
        trials, state = method.ask(state)
        state = method.tell(state, trials, (yield list(zip(*jax.device_get(trials), strict=True))))


def with_optuna(sampler: Callable[..., Any], kinds: str, size: int, seed: int) -> Tuner:
    def suggested(trial: optuna.Trial) -> Iterator[Any]:
        for name, kind in zip("abcdefghij", kinds, strict=False):
            if kind.isdigit():
                yield trial.suggest_categorical(name, range(int(kind)))
            elif kind == "i":
                yield trial.suggest_int(name, 1, 12)
            else:
                yield trial.suggest_float(name, 1e-5 * (kind == "l"), 1, log=kind == "l")

    study, worst = optuna.create_study(sampler=sampler(size, seed)), 0.0
    is_ours = "jaxcem" in type(study.sampler).__module__
    while True:
        trials, points = zip(
            *((t := study.ask(), list(suggested(t))) for _ in range(size)), strict=True
        )
        values = yield points
        worst = np.nanmax([worst, *values])
        for trial, value in zip(trials, values, strict=True):
            # Optuna's own samplers ignore a failed trial, and do better if it is told as the worst.
            study.tell(trial, worst if np.isnan(value) and not is_ours else value)


def sampler(size: int, seed: int) -> Any:
    import jaxcem.optuna

    return jaxcem.optuna.Sampler(seed)


def tpe(size: int, seed: int) -> Any:
    return optuna.samplers.TPESampler(
        seed=seed, n_startup_trials=size, multivariate=True, constant_liar=True
    )


def gp(size: int, seed: int) -> Any:
    return optuna.samplers.GPSampler(seed=seed, n_startup_trials=size)


def random(size: int, seed: int) -> Any:
    return optuna.samplers.RandomSampler(seed)


TUNERS = {"Auto": with_auto} | {
    each.__name__: functools.partial(with_optuna, each) for each in (sampler, tpe, gp, random)
}


def regrets(tuner: str, task: Task, size: int, seed: int) -> list[float]:
    """After each round, the true regret of the trial that has looked best."""
    rounds, rng = TUNERS[tuner](task.kinds, size, seed), np.random.default_rng(seed)
    values, best, found = None, (np.inf, np.inf), []
    for _ in range(ROUNDS):
        true = [task.regret(point, seed) for point in rounds.send(values)]
        values = [task.observed(regret, rng) for regret in true]
        best = min([best, *(pair for pair in zip(values, true, strict=True) if pair[0] == pair[0])])
        found.append(best[1])
    return found


def by_task(tuner: str, size: int, seeds: int, folder: pathlib.Path) -> np.ndarray:
    """The mean over the seeds, by task and round. A seed that is in the folder is not run again."""

    def of(seed: int) -> np.ndarray:
        if not (path := folder / f"{tuner}-{size}-{seed}.npy").exists():
            np.save(path, [regrets(tuner, task, size, seed) for task in TASKS])
        return np.load(path)

    return np.mean([of(seed) for seed in range(seeds)], axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TUNERS, default=list(TUNERS))
    parser.add_argument("--sizes", nargs="+", type=int, default=SIZES)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--keep", type=pathlib.Path, required=True, help="a folder for the runs")
    options = parser.parse_args()
    options.keep.mkdir(parents=True, exist_ok=True)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.simplefilter("ignore")
    for size in options.sizes:
        usual = by_task("tpe", size, options.seeds, options.keep)
        for name in options.only:
            own = by_task(name, size, options.seeds, options.keep)
            shares = ((own + NEGLIGIBLE) / (usual + NEGLIGIBLE))[:, [3, 7]]
            means, worst = np.exp(np.log(shares).mean(axis=0)), shares.max(axis=0)
            label = f"{name}, {size} × 4 and {size} × 8"
            print(f"{label}: {means.round(2)} of TPE's regret, and at worst {worst.round(2)}")
