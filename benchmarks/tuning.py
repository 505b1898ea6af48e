"""The Optuna sampler beside TPE, on scikit-learn models: the best cross-validated loss found."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import harness

import numpy as np
import optuna
from sklearn import (
    datasets,
    decomposition,
    ensemble,
    model_selection,
    neighbors,
    pipeline,
    preprocessing,
    svm,
)

import jaxcem.optuna

SCALERS = {
    "none": preprocessing.FunctionTransformer,
    "standard": preprocessing.StandardScaler,
    "range": preprocessing.MinMaxScaler,
}
DIGITS = [part[:600] for part in datasets.load_digits(return_X_y=True)]
DIABETES = datasets.load_diabetes(return_X_y=True)
CANCER = datasets.load_breast_cancer(return_X_y=True)


def loss(data: Any, scoring: str, *stages: Any) -> float:
    model = pipeline.make_pipeline(*stages)
    return -float(model_selection.cross_val_score(model, *data, cv=3, scoring=scoring).mean())


def scaler(trial: optuna.Trial) -> Any:
    return SCALERS[trial.suggest_categorical("scaler", list(SCALERS))]()


def svm_on_digits(trial: optuna.Trial) -> float:
    model = svm.SVC(
        C=trial.suggest_float("C", 1e-3, 1e3, log=True),
        gamma=trial.suggest_float("gamma", 1e-6, 10, log=True),
        kernel=trial.suggest_categorical("kernel", ["rbf", "poly", "sigmoid"]),
        max_iter=10_000,
    )
    return 1 + loss(DIGITS, "accuracy", scaler(trial), model)


def boosting_on_diabetes(trial: optuna.Trial) -> float:
    model = ensemble.GradientBoostingRegressor(
        n_estimators=20,
        learning_rate=trial.suggest_float("rate", 1e-3, 1, log=True),
        max_depth=trial.suggest_int("depth", 1, 6),
        min_samples_leaf=trial.suggest_int("leaf", 1, 64, log=True),
        subsample=trial.suggest_float("subsample", 0.2, 1),
        max_features=trial.suggest_categorical("features", ["sqrt", 0.6, None]),
        loss=trial.suggest_categorical("loss", ["squared_error", "absolute_error"]),
        random_state=0,
    )
    return loss(DIABETES, "neg_root_mean_squared_error", model)


def neighbours_on_cancer(trial: optuna.Trial) -> float:
    projection = decomposition.PCA(
        trial.suggest_int("components", 1, 30),
        whiten=trial.suggest_categorical("whiten", [False, True]),
    )
    model = neighbors.KNeighborsClassifier(
        trial.suggest_int("neighbours", 1, 200, log=True),
        weights=trial.suggest_categorical("weights", ["uniform", "distance"]),
        metric=trial.suggest_categorical("metric", ["euclidean", "manhattan", "cosine"]),
    )
    return loss(CANCER, "neg_brier_score", scaler(trial), projection, model)


TASKS = svm_on_digits, boosting_on_diabetes, neighbours_on_cancer
# A sampler, with its rounds and the trials in each.
SAMPLERS = {
    "jaxcem, 6 × 8": (jaxcem.optuna.Sampler, 6, 8),
    "jaxcem, 64 × 1": (jaxcem.optuna.Sampler, 64, 1),
    "TPE, 64 × 1": (optuna.samplers.TPESampler, 64, 1),
}


def best_losses(task: Callable[[optuna.Trial], float], name: str, seeds: int) -> list[float]:
    sampler, rounds, size = SAMPLERS[name]
    studies = [optuna.create_study(sampler=sampler(seed=seed)) for seed in range(seeds)]
    for study in studies * rounds:
        trials = [study.ask() for _ in range(size)]
        for trial, value in zip(trials, list(map(task, trials)), strict=True):
            study.tell(trial, value)
    return [study.best_value for study in studies]


def summary(losses: list[float]) -> str:
    low, median, high = np.quantile(losses, [0.25, 0.5, 0.75])
    return f"{median:.4g} ({low:.4g}–{high:.4g})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    options = parser.parse_args()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.filterwarnings("ignore", module="sklearn")
    harness.print_machine()
    harness.print_table(
        ["Median (quartiles)", *options.only],
        (
            [task.__name__, *(summary(best_losses(task, n, options.seeds)) for n in options.only)]
            for task in TASKS
        ),
    )
