"""A sampler for Optuna, which brings strings, conditional spaces, storage, pruning and workers."""

import threading
import zlib
from typing import Any

import numpy as np

from jaxcem._core import checks
from jaxcem._core.caching import Recent
from jaxcem._families.base import as_candidates
from jaxcem._methods.auto.surrogate.memory import Awaited

try:
    from optuna import Study
    from optuna.distributions import BaseDistribution
    from optuna.samplers import BaseSampler
    from optuna.study import StudyDirection
    from optuna.trial import FrozenTrial, TrialState
except ImportError as error:
    raise ImportError(
        "jaxcem.optuna needs Optuna: install optuna, or the extra 'optuna'"
    ) from error

from jaxcem.optuna._history import SpaceSearch, TrialLog
from jaxcem.optuna._space import Codes, Space

__all__ = ["Sampler"]

_FINISHED = (TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL)
_MOST_HISTORIES, _HYPERCUBE = 32, 8


class Sampler(BaseSampler):
    """Samples with `Auto(surrogate=True)`, for a study with one objective.

    The parameters that every trial has are searched together, and each conditional one by itself.
    Failed trials rank last, pruned ones after those that completed, and constraints are respected.
    A trial keeps away from those that are still running.
    Among finitely many combinations, none is repeated while others are untried.
    All that it knows comes from the study's trials, so studies resume and workers share them.

    Args:
        seed: Makes a study with one worker repeatable. Several workers may use the same seed.

    Examples:
        >>> import optuna
        >>> study = optuna.create_study(sampler=jaxcem.optuna.Sampler(seed=0))
        >>> study.optimize(lambda trial: abs(trial.suggest_float("x", 0, 9) - 2), n_trials=80)
        >>> study.best_value < 0.1
        True
    """

    def __init__(self, seed: int | None = None) -> None:
        seed = None if seed is None else checks.whole_number("seed", seed, 0)
        self.__setstate__({"entropy": np.random.SeedSequence(seed).entropy})

    def __getstate__(self) -> dict[str, Any]:
        return {"entropy": self._entropy}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._entropy, self._lock = stored["entropy"], threading.Lock()
        self._histories: Recent[TrialLog] = Recent(_MOST_HISTORIES)

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        with self._lock:
            return dict(self._history(study).shared or {})

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        return self.sample_relative(study, trial, {param_name: param_distribution})[param_name]

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        if len(study.directions) > 1:
            raise ValueError("jaxcem's Sampler takes a study with one objective")
        if not search_space:
            return {}
        sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
        running = study.get_trials(deepcopy=False, states=(TrialState.RUNNING,))
        with self._lock:
            history = self._history(study)
            space = Space(search_space, history.moving)
            search = history.search(space, sign, _key_words(self._generator(space, 0)))
            rng = self._generator(space, trial.number + 1)
            if search.state is None:
                codes = self._designed(space, trial.number, rng)
            else:
                codes = _asked(space, search, running, trial, rng)
            # Beside other parameters, the same values can still make a new trial.
            if space.size < np.inf and history.ranges.keys() == search_space.keys():
                search.tried.update(map(space.encoded, filter(space.holds, running)))
                codes = space.untried_near(codes, search.tried, rng)
                search.tried.add(codes)
        return space.decoded(codes)

    def _history(self, study: Study) -> TrialLog:
        finished = study.get_trials(deepcopy=False, states=_FINISHED)
        # A pruner may show each group of trials a study of its own.
        name = study.study_name, *((t.number, t.datetime_complete) for t in finished[:1])
        history = self._histories.get(name, TrialLog)
        history.update(finished)
        return history

    def _designed(self, space: Space, number: int, rng: np.random.Generator) -> Codes:
        """Each few trials in a row are a Latin hypercube, for which nothing is compiled."""
        (cube, place), count = divmod(number, _HYPERCUBE), len(space.parameters)
        parts = self._generator(space, 0, cube).random((count, _HYPERCUBE)).argsort(axis=1)
        return space.at((parts[:, place] + rng.random(count)) / _HYPERCUBE)

    def _generator(self, space: Space, *stream: int) -> np.random.Generator:
        names = zlib.crc32(repr([parameter.name for parameter in space.parameters]).encode())
        seed = np.random.SeedSequence(self._entropy, spawn_key=(names, *stream))
        return np.random.default_rng(seed)


def _asked(
    space: Space,
    search: SpaceSearch,
    running: list[FrozenTrial],
    trial: FrozenTrial,
    rng: np.random.Generator,
) -> Codes:
    # Each trial asks a copy, which is told only where the other workers are.
    assert search.state is not None
    state = search.state.replace(key_words=_key_words(rng))
    if (surrogate := state.surrogate) is None or surrogate.awaited is None:
        return space.first_of(search.method.ask(state)[0])
    others = [other for other in running if other.number != trial.number]
    if taken := [codes for other in others if (codes := search.codes_of(other)) is not None]:
        size = len(surrogate.awaited.is_open)
        rows = space.as_population([taken[-1 - row % len(taken)] for row in range(size)])
        rows = as_candidates("trials", rows, state.best_x, (size,), np)
        is_open: Any = np.arange(size) < len(taken)
        surrogate = surrogate.replace(awaited=Awaited(rows, is_open))
    # The model's minimiser hardly depends on the key, so only one trial may have it.
    # An earlier trial that began after the last one ended has asked this same state.
    if any(t.number < trial.number and t.datetime_start >= search.last_ended for t in others):
        surrogate = surrogate.replace(wants_minimiser=np.False_)
    codes = space.first_of(search.method.ask(state.replace(surrogate=surrogate))[0])
    search.handed_out = {
        t.number: search.handed_out[t.number] for t in others if t.number in search.handed_out
    }
    search.handed_out[trial.number] = codes
    return codes


def _key_words(rng: np.random.Generator) -> Any:
    return rng.integers(2**32, size=2, dtype=np.uint32)
