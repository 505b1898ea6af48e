"""The sampler for Optuna, under Optuna's own checks and in whole studies."""

import math
import pickle
import subprocess
import sys
import time

import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers
from optuna.trial import TrialState

import jaxcem
from jaxcem.optuna._history import SpaceSearch
from jaxcem.optuna._space import Space

optuna.logging.set_verbosity(optuna.logging.ERROR)


@pytest.mark.slow
@pytest.mark.method_grid
class TestOptunasOwnChecks(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.SingleOnlySamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return lambda: jaxcem.optuna.Sampler(seed=0)


def is_feasible(trial):
    return all(value <= 0 for value in trial.constraints.values())


def study_of(objective, trials, seed=0, catch=(), until=-math.inf, **options):
    study = optuna.create_study(sampler=jaxcem.optuna.Sampler(seed), **options)

    def stop(study, trial):
        if trial.state == TrialState.COMPLETE and trial.value < until and is_feasible(trial):
            study.stop()

    study.optimize(objective, n_trials=trials, catch=catch, callbacks=[stop])
    return study


def bowl(trial):
    x, y = trial.suggest_float("x", -5e9, 5e9), trial.suggest_float("y", 1e-12, 1.0, log=True)
    return (x / 1e9 - 1) ** 2 + (math.log10(y) + 8) ** 2


def test_a_seed_repeats_and_a_pickled_study_goes_on_alike():
    whole, part = study_of(bowl, 200), pickle.loads(pickle.dumps(study_of(bowl, 70)))
    part.optimize(bowl, n_trials=130)
    assert [t.params for t in part.trials] == [t.params for t in whole.trials]
    assert whole.best_value < 1e-3
    assert study_of(bowl, 1, seed=1).best_params != whole.trials[0].params


def test_a_large_offset_and_maximising_change_nothing():
    plain = study_of(bowl, 40)
    turned = study_of(lambda trial: 1e7 - bowl(trial), 40, direction="maximize")
    for first, second in zip(plain.trials[:6], turned.trials, strict=False):
        assert first.params == pytest.approx(second.params, rel=1e-3)
    assert plain.best_value < 1e-6 and 1e7 - turned.best_value < 1e-6


def test_failed_and_infeasible_trials_are_steered_away_from():
    def objective(trial):
        value = bowl(trial)
        trial.set_constraint("x at most 0", trial.params["x"])
        if trial.params["y"] > 1e-4:
            raise RuntimeError("diverged")
        return value if trial.params["x"] > -3e9 else math.nan

    study = study_of(objective, 80, catch=RuntimeError)
    assert study.best_value == pytest.approx(1, abs=0.05) and study.best_params["x"] <= 0
    # At random nearly half would fail.
    assert sum(trial.state == TrialState.FAIL for trial in study.trials[30:]) < 8


def test_trials_that_fail_by_accident_do_not_mislead_the_model():
    def objective(trial):
        value = bowl(trial)
        trial.set_constraint("x at most 2e9", trial.params["x"] - 2e9)
        return math.nan if trial.number % 7 == 3 else value

    studies = [study_of(objective, 50, seed, until=1e-6) for seed in range(5)]
    assert np.median([study.best_value for study in studies]) < 1e-6


def test_a_constraint_keeps_its_column_and_a_failed_trial_ranks_last():
    study = optuna.create_study()
    for constraints, state in [({"b": -2.0}, None), ({"a": 3.0}, TrialState.FAIL)]:
        trial = study.ask()
        for name, value in constraints.items():
            trial.set_constraint(name, value)
        study.tell(trial, None if state else 1.0, state)
    space = Space({"x": optuna.distributions.FloatDistribution(0, 1)}, moving=())
    search = SpaceSearch(space, 1, np.zeros(2, np.uint32))
    first, failed = (search._outcome(trial, study.trials)[1] for trial in study.trials)
    assert first[:2] == [0, -2] and failed[1:3] == [-math.inf, 3] and math.isnan(failed[0])


def test_a_point_that_is_being_evaluated_is_not_given_to_another_trial():
    study = optuna.create_study(sampler=jaxcem.optuna.Sampler(0))
    slope = lambda trial: trial.suggest_float("x", 0, 1) + trial.suggest_float("y", 0, 1)
    for _ in range(12):
        # The second begins before the first ends, but asks after it, as the third does.
        first, second = study.ask(), study.ask()
        study.tell(first, slope(first))
        third = study.ask()
        values = slope(second), slope(third)
        assert second.params != third.params
        study.tell(second, values[0]), study.tell(third, values[1])


def test_a_constraint_that_only_some_trials_set_is_met():
    def objective(trial):
        x, y = trial.suggest_float("x", -5, 5), trial.suggest_float("y", -5, 5)
        if x < 2:
            trial.set_constraint("wall", 1 - x)
        return x**2 + y**2

    assert 1 <= study_of(objective, 100).best_value < 1.2


def test_a_pruned_trial_does_not_win_by_stopping_early():
    def running_total(trial):
        value = bowl(trial)
        for step in range(4):
            trial.report(value * (step + 1), step)
            if value > 2 * (4 - step):
                raise optuna.TrialPruned
        return 100 + value

    assert study_of(running_total, 200, until=100.01).best_value < 100.01


@pytest.mark.slow
def test_every_kind_of_parameter_is_searched_and_conditional_ones_too():
    def objective(trial):
        loss = math.log2(trial.suggest_int("width", 1, 4096, log=True) / 200) ** 2
        loss += (trial.suggest_float("drop", 0.0, 1.0, step=0.1) - 0.3) ** 2 * 20
        loss += (trial.suggest_int("vast", 0, 10**12) / 1e11 - 7) ** 2
        if trial.suggest_categorical("optimiser", ["sgd", "adam", None]) != "adam":
            return loss + 5
        return loss + (math.log10(trial.suggest_float("rate", 1e-6, 1.0, log=True)) + 3) ** 2

    study = study_of(objective, 200)
    assert study.best_value < 0.05 and study.best_params["optimiser"] == "adam"
    assert study.best_params["drop"] == pytest.approx(0.3)


WORKER = """
import sys, jax, optuna, jaxcem

def objective(trial):
    x, y = trial.suggest_float("x", -5, 5), trial.suggest_float("y", -5, 5)
    if trial.number % 7 == 3:
        raise RuntimeError("the machine fell over")
    return abs(x - 1) ** 1.5 + abs(y + 2) ** 1.5

jax.config.update("jax_disable_most_optimizations", True)
optuna.logging.set_verbosity(optuna.logging.ERROR)
study = optuna.load_study(study_name="s", storage=sys.argv[1], sampler=jaxcem.optuna.Sampler(0))
study.optimize(objective, n_trials=int(sys.argv[2]), catch=RuntimeError)
"""


@pytest.mark.slow
def test_a_study_in_sqlite_resumes_in_two_new_processes(quick_compiler, tmp_path, monkeypatch):
    storage = f"sqlite:///{tmp_path}/study.db"
    study = optuna.create_study(study_name="s", storage=storage)
    monkeypatch.setattr(sys, "argv", ["worker", storage, "40"])
    exec(WORKER, {})
    workers = [subprocess.Popen([sys.executable, "-c", WORKER, storage, "20"]) for _ in range(2)]
    assert [worker.wait() for worker in workers] == [0, 0]
    trials = study.trials
    # Workers with one seed do not copy each other, though two may ask in the same instant.
    assert len(trials) == 80 and len({tuple(trial.params.values()) for trial in trials}) > 75
    first_resumed = [trial.value for trial in trials[40:50] if trial.value is not None]
    # At random the median would be about 10. The clock orders the workers, so the margins are wide.
    assert np.median(first_resumed) < 0.5 and study.best_value < 1e-3
    assert study.best_trial.number >= 40


@pytest.fixture
def tells(monkeypatch):
    told, usual = [], jaxcem.Auto.tell
    monkeypatch.setattr(jaxcem.Auto, "tell", lambda *args: told.append(1) or usual(*args))
    return told


def ordered_pair(trial):
    a = trial.suggest_float("a", 0, 1)
    return (a - 0.3) ** 2 + (trial.suggest_float("b", a, 1) - 0.8) ** 2


@pytest.mark.slow
def test_a_range_that_moves_has_a_steady_cost(tells):
    study = study_of(ordered_pair, 60)
    assert len(tells) < 2 * 60 + 20 and study.best_value < 0.02
    assert all(t.params["a"] <= t.params["b"] <= 1 for t in study.trials)


def test_a_worker_that_joins_a_long_study_reads_the_best_and_the_latest(tells):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(bowl, n_trials=600)
    study.sampler = jaxcem.optuna.Sampler(0)
    study.optimize(bowl, n_trials=30)
    assert len(tells) <= 128 + 30 and study.best_value < 1e-3


@pytest.mark.slow
def test_no_combination_repeats_while_others_are_untried_and_choices_may_be_lists():
    def objective(trial):
        layers = trial.suggest_categorical("layers", [[64], [64, 64], [64, 64, 64]])
        return (
            abs(len(layers) - 2)
            + trial.suggest_int("a", 0, 3)
            + trial.suggest_float("b", 0, 1, step=0.25)
        )

    with pytest.warns(UserWarning, match="Choices for a categorical"):
        study = study_of(objective, 63)
    assert len({repr(trial.params) for trial in study.trials[:60]}) == 60
    assert study.best_params == {"layers": [64, 64], "a": 0, "b": 0.0}


@pytest.mark.slow
def test_trials_that_run_at_once_differ_and_find_the_minimum():
    def best_of(seed):
        study = optuna.create_study(sampler=jaxcem.optuna.Sampler(seed))
        for _ in range(5):
            trials = [study.ask() for _ in range(8)]
            for trial, value in zip(trials, list(map(bowl, trials)), strict=True):
                study.tell(trial, value**0.5)
        shares = [(t.params["x"] + 5e9) / 1e10 for t in study.trials]
        assert sorted(int(8 * share) for share in shares[:8]) == list(range(8))
        assert np.std(shares[8:16]) > 0.02 and len({t.value for t in study.trials}) == 40
        return study.best_value

    # The best of 40 random trials has a median of about 0.8.
    assert np.median([best_of(seed) for seed in range(5)]) < 0.1
    threaded = optuna.create_study(sampler=jaxcem.optuna.Sampler(0))
    threaded.optimize(lambda trial: time.sleep(0.02) or bowl(trial), n_trials=48, n_jobs=8)
    assert threaded.best_value < 0.05
