"""A sampler for Optuna, which brings strings, conditional spaces, storage, pruning and workers."""

import math
import threading
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcem._core import checks
from jaxcem._families.base import Family
from jaxcem._families.discrete import Categorical
from jaxcem._families.intervals import Integer, Uniform
from jaxcem._methods.auto.method import Auto
from jaxcem._methods.parts.evaluation import USUAL_COLUMNS, in_columns
from jaxcem._methods.state import State

try:
    from optuna import Study
    from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
    from optuna.samplers import BaseSampler
    from optuna.search_space import intersection_search_space
    from optuna.study import StudyDirection
    from optuna.trial import FrozenTrial, TrialState
except ImportError as error:
    raise ImportError(
        "jaxcem.optuna needs Optuna: install optuna, or the extra 'optuna'"
    ) from error

__all__ = ["Sampler"]

_FINISHED = (TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL)
# A range of more values than this is searched as real numbers, and rounded.
_MOST_CELLS = 2**20
_MOST_CACHED = 256
_METHOD = Auto(surrogate=True)
# Until so many trials have ended, a model has nothing to go on.
_RANDOM_TRIALS = 4


class Sampler(BaseSampler):
    """Samples with `Auto(surrogate=True)`, for a study with one objective.

    The parameters that every trial has are searched together, and each conditional one by itself.
    Failed trials rank last, pruned ones after those that completed, and constraints are respected.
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
        self._entropy = np.random.SeedSequence(seed).entropy
        self._searches: dict[Any, _Search] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {"entropy": self._entropy}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._entropy, self._searches, self._lock = stored["entropy"], {}, threading.Lock()

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        shared = intersection_search_space(study.get_trials(deepcopy=False))
        return {name: values for name, values in shared.items() if not values.single()}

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
        space = _Space(search_space)
        finished = study.get_trials(deepcopy=False, states=_FINISHED)
        trials = sorted(filter(space.holds, finished), key=_mark)
        rng = self._generator(space, trial.number + 1)
        if len(trials) < _RANDOM_TRIALS:
            return space.at_random(rng)

        sign = -1 if study.direction == StudyDirection.MAXIMIZE else 1
        with self._lock:
            # A pruner may show each group of trials a study of its own.
            name = (*space.parameters, sign, _mark(trials[0]))
            search = self._searches.pop(name, None)
            if search is None or not search.has_led_to(trials):
                search = _Search(space, sign, self._generator(space, 0))
            state = search.after(trials)
            self._searches[name] = search
            if len(self._searches) > _MOST_CACHED:
                del self._searches[next(iter(self._searches))]
        # Each trial asks a copy, so what it gets does not depend on the other workers' asks.
        state = state.replace(key_words=_key_words(rng))
        if state.surrogate is None:
            return space.asked_of(state)
        # The model's minimiser does not depend on the key, so only one trial may have it.
        running = study.get_trials(deepcopy=False, states=(TrialState.RUNNING,))
        if not _is_second(running, trial, trials[-1]):
            parameters = space.asked_of(state)
            if not any(parameters.items() <= other.params.items() for other in running):
                return parameters
        return space.asked_of(state.replace(surrogate=state.surrogate.asked()))

    def _generator(self, space: "_Space", stream: int) -> np.random.Generator:
        names = zlib.crc32(repr([parameter.name for parameter in space.parameters]).encode())
        return np.random.default_rng(
            np.random.SeedSequence(self._entropy, spawn_key=(names, stream))
        )


class _Parameter(NamedTuple):
    """One of Optuna's parameters as a number that one of four families can draw."""

    name: str
    values: Any

    @property
    def kind(self) -> str:
        if isinstance(self.values, CategoricalDistribution):
            return "choice"
        if self.values.step is None or self.cells > _MOST_CELLS:
            return "share"
        if self.values.log:
            return "log_integer" if self.values.high <= _MOST_CELLS else "share"
        return "cell"

    @property
    def cells(self) -> int:
        if isinstance(self.values, CategoricalDistribution):
            return len(self.values.choices)
        return round((self.values.high - self.values.low) / self.values.step) + 1

    def holds(self, value: Any) -> bool:
        try:
            number = self.values.to_internal_repr(value)
        except ValueError:
            return False
        return self.kind == "choice" or self.values.low <= number <= self.values.high

    def encoded(self, value: Any) -> float:
        number = self.values.to_internal_repr(value)
        if self.kind == "cell":
            return round((number - self.values.low) / self.values.step)
        if self.kind != "share":
            return number
        low, high, number = map(self._on_its_scale, (self.values.low, self.values.high, number))
        return (number / 2 - low / 2) / (high / 2 - low / 2 or 1)

    def decoded(self, code: float) -> Any:
        if self.kind == "choice":
            return self.values.choices[int(code)]
        low, high, step = self.values.low, self.values.high, self.values.step
        number = low + code * step if self.kind == "cell" else code
        if self.kind == "share":
            number = (1 - code) * self._on_its_scale(low) + code * self._on_its_scale(high)
            number = math.exp(number) if self.values.log else number
            number = number if step is None else low + round((number - low) / step) * step
        kind = int if isinstance(self.values, IntDistribution) else float
        return kind(min(max(number, low), high))

    def random_code(self, rng: np.random.Generator) -> float:
        if self.kind == "log_integer":
            ends = np.log([self.values.low - 0.5, self.values.high + 0.5])
            return round(math.exp(rng.uniform(*ends)))
        return rng.random() if self.kind == "share" else int(rng.integers(self.cells))

    def _on_its_scale(self, number: float) -> float:
        return math.log(number) if self.values.log else number


class _Space:
    """Parameters as one vector of each kind, so that spaces of the same sizes share programs."""

    def __init__(self, distributions: dict[str, BaseDistribution]) -> None:
        self.parameters = [_Parameter(name, distributions[name]) for name in sorted(distributions)]
        self._by_kind: dict[str, list[_Parameter]] = {}
        for parameter in self.parameters:
            self._by_kind.setdefault(parameter.kind, []).append(parameter)

    def family(self) -> dict[str, Family]:
        return {kind: _family_of(kind, group) for kind, group in self._by_kind.items()}

    def holds(self, trial: FrozenTrial) -> bool:
        return all(
            p.name in trial.params and p.holds(trial.params[p.name]) for p in self.parameters
        )

    def encoded(self, trials: Sequence[FrozenTrial]) -> dict[str, np.ndarray]:
        return {
            kind: np.array([[p.encoded(t.params[p.name]) for p in group] for t in trials], float)
            for kind, group in self._by_kind.items()
        }

    def asked_of(self, state: State) -> dict[str, Any]:
        candidates, _ = _METHOD.ask(state)
        return {
            parameter.name: parameter.decoded(code)
            for kind, group in self._by_kind.items()
            for parameter, code in zip(group, candidates[kind].tolist()[0], strict=True)
        }

    def at_random(self, rng: np.random.Generator) -> dict[str, Any]:
        return {p.name: p.decoded(p.random_code(rng)) for p in self.parameters}


def _family_of(kind: str, group: list[_Parameter]) -> Family:
    if kind == "share":
        return Uniform(np.zeros(len(group)), 1.0)
    if kind == "log_integer":
        low, high = np.array([[p.values.low, p.values.high] for p in group]).T
        return Integer(low, high, log=True)
    cells = np.array([parameter.cells for parameter in group])
    if kind == "cell":
        return Integer(0, cells - 1)
    return Categorical((np.arange(cells.max()) < cells[:, None]) / cells[:, None])


class _Search:
    """The state that follows from some trials, kept so that only new ones need be told."""

    def __init__(self, space: _Space, sign: int, rng: np.random.Generator) -> None:
        self._space, self._sign = space, sign
        self._state = _METHOD.init(space.family(), _key_words(rng))
        self._told: list[Any] = []
        self._constraints: list[str] = []
        self._has_violations = False

    def has_led_to(self, trials: Sequence[FrozenTrial]) -> bool:
        return self._told == [_mark(trial) for trial in trials[: len(self._told)]]

    def after(self, trials: Sequence[FrozenTrial]) -> State:
        for index in range(len(self._told), len(trials)):
            trial = trials[index]
            value, violations = self._outcome(trial, trials[: index + 1])
            candidate = self._space.encoded([trial])
            # Ranking by violations takes long to compile, so it waits for a study to need it.
            self._has_violations |= bool(trial.constraints or trial.intermediate_values)
            rows = [violations] if self._has_violations else None
            self._state = _METHOD.tell(self._state, candidate, [value], rows)
            self._told.append(_mark(trial))
        return self._state

    def _outcome(self, trial: FrozenTrial, known: Sequence[FrozenTrial]) -> tuple[float, Any]:
        """A trial's value, a violation that is above 0 if it was pruned, and its constraints."""
        # A name keeps its column, although a trial may set only some of the constraints.
        self._constraints += sorted(trial.constraints.keys() - set(self._constraints))
        given = [trial.constraints.get(name, -math.inf) for name in self._constraints]
        limits = in_columns(np.array([given], float), USUAL_COLUMNS - 1, np)[0]
        if trial.state == TrialState.COMPLETE:
            # An infinite value would mean that there is nothing left to search for.
            return max(self._sign * trial.values[0], -np.finfo(float).max), [0, *limits]
        step = trial.last_step
        if trial.state == TrialState.FAIL or step is None:
            # An unknown violation ranks it last, even if it broke a constraint before it failed.
            return math.nan, [math.nan, *limits]
        # The later a trial was pruned, and the more trials it led at that step, the better.
        reports = self._sign * np.array([t.intermediate_values.get(step, np.nan) for t in known])
        own = self._sign * trial.intermediate_values[step]
        share_beaten = np.sum(reports > own) / max(np.sum(~np.isnan(reports)), 1)
        return math.nan, [1 / (1 + step + share_beaten), *limits]


def _is_second(running: list[FrozenTrial], trial: FrozenTrial, last: FrozenTrial) -> bool:
    """Whether an earlier trial began after the last one ended, and so asked the same state."""
    began: list[Any] = [other.datetime_start for other in running if other.number < trial.number]
    return any(time >= last.datetime_complete for time in began)


def _mark(trial: FrozenTrial) -> tuple[Any, int]:
    """Trials are told in the order that they ended, which every worker sees alike."""
    return trial.datetime_complete, trial.number


def _key_words(rng: np.random.Generator) -> Any:
    return rng.integers(2**32, size=2, dtype=np.uint32)
