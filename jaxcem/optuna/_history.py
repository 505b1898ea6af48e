"""What follows from a study's finished trials, kept so that only new ones need be read."""

import bisect
import collections
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from jaxcem._core.caching import Recent
from jaxcem._methods.auto.method import Auto
from jaxcem._methods.auto.surrogate.batches import DESIGN_SIZE
from jaxcem._methods.parts.evaluation import USUAL_COLUMNS, in_columns
from jaxcem._methods.state import State
from jaxcem.optuna._space import Codes, Space

# Workers run in parallel if this many trials have ended while another ran.
_OVERLAP = 2
# A search that is far behind is told only the latest trials, and the best of the earlier ones.
_LATEST, _BEST = 96, 32
# A pruned trial is compared with this many before it.
_RIVALS = 200
# A parameter that has had more ranges than this has one that depends on the trial.
_MOST_RANGES = 4
_MOST_SEARCHES = 256


class _InParallel(Auto):
    """It is asked for one trial at a time, but has the long global stage that rounds need."""

    def __init__(self) -> None:
        super().__init__(surrogate=True)

    @property
    def _at_once(self) -> int:
        return 16


class TrialLog:
    """Trials are in the order that they ended, which every worker sees alike."""

    def __init__(self) -> None:
        self.trials: list[FrozenTrial] = []
        # The parameters that every completed trial has, with one range.
        self.shared: dict[str, BaseDistribution] | None = None
        self.ranges: dict[str, list[BaseDistribution]] = collections.defaultdict(list)
        self._numbers: set[int] = set()
        self._searches: Recent[SpaceSearch] = Recent(_MOST_SEARCHES)

    @property
    def moving(self) -> set[str]:
        return {name for name, ranges in self.ranges.items() if len(ranges) > _MOST_RANGES}

    def update(self, finished: list[FrozenTrial]) -> None:
        new: list[FrozenTrial] = []
        for trial in reversed(finished):
            if len(self.trials) + len(new) >= len(finished):
                break
            if trial.number not in self._numbers:
                new.append(trial)
        for trial in sorted(new, key=_order_of_ending):
            self._add(trial)

    def search(self, space: Space, sign: int, key_words: Any) -> "SpaceSearch":
        """The search of this space, once it has been told all the trials that lie in it."""
        search = self._searches.get(space.identity, lambda: SpaceSearch(space, sign, key_words))
        search.catch_up(self.trials)
        return search

    def _add(self, trial: FrozenTrial) -> None:
        place = bisect.bisect(self.trials, _order_of_ending(trial), key=_order_of_ending)
        self.trials.insert(place, trial)
        self._numbers.add(trial.number)
        # Another worker's trial may arrive late, and searches that have read past it restart.
        searches = self._searches.values
        for name in [name for name, search in searches.items() if search.read > place]:
            del searches[name]
        own = {name: values for name, values in trial.distributions.items() if not values.single()}
        for name, values in own.items():
            if len(self.ranges[name]) <= _MOST_RANGES and values not in self.ranges[name]:
                self.ranges[name].append(values)
        if trial.state == TrialState.COMPLETE:
            before = own if self.shared is None else self.shared
            self.shared = {name: d for name, d in sorted(before.items()) if own.get(name) == d}


class SpaceSearch:
    """The search of one space. Its `state` is `None` until there are trials enough."""

    def __init__(self, space: Space, sign: int, key_words: Any) -> None:
        self._space, self._sign, self._key_words = space, sign, key_words
        self.method: Auto = Auto(surrogate=True)
        self.state: State | None = None
        self.read = 0
        self.last_ended: Any = None
        # By number, for running trials, which may not have stored all their parameters yet.
        self.handed_out: dict[int, Codes] = {}
        # Only in a space of finitely many points.
        self.tried: set[Codes] = set()
        self._told: collections.deque[FrozenTrial] = collections.deque(maxlen=_RIVALS)
        self._constraints: list[str] = []
        self._has_violations = False

    def catch_up(self, trials: list[FrozenTrial]) -> None:
        new = list(filter(self._space.holds, trials[self.read :]))
        if self._space.size < math.inf:
            self.tried.update(map(self._space.encoded, new))
        if self.state is None and len(new) < DESIGN_SIZE:
            return
        self.last_ended = new[-1].datetime_complete if new else self.last_ended
        if self.state is None and _are_parallel(new[:DESIGN_SIZE]):
            self.method = _InParallel()
        if len(new) > _LATEST + _BEST:
            # From the worst to the best, they look like progress, and set off no restart.
            chosen = [*sorted(new[:-_LATEST], key=self._rank)[:_BEST], *new[-_LATEST:]]
            new = sorted(chosen, key=self._rank, reverse=True)
        state = self.state or self.method.init(self._space.family(), self._key_words)
        known = self._told.copy()
        for trial in new:
            known.append(trial)
            value, violations = self._outcome(trial, known)
            # Ranking by violations takes long to compile, so it waits for a study to need it.
            self._has_violations |= bool(trial.constraints or trial.intermediate_values)
            candidate = self._space.as_population([self._space.encoded(trial)])
            rows = [violations] if self._has_violations else None
            state = self.method.tell(state, candidate, [value], rows)
        self.state, self._told, self.read = state, known, len(trials)

    def codes_of(self, running: FrozenTrial) -> Codes | None:
        is_stored = self._space.holds(running)
        return self._space.encoded(running) if is_stored else self.handed_out.get(running.number)

    def _rank(self, trial: FrozenTrial) -> tuple[float, float]:
        if trial.state != TrialState.COMPLETE:
            return math.inf, math.inf
        return sum(max(x, 0) for x in trial.constraints.values()), self._sign * trial.values[0]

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


def _are_parallel(ended: list[FrozenTrial]) -> bool:
    """From the trials alone, so that every worker finds the same."""
    last: Any = ended[-1]
    return sum(trial.datetime_complete > last.datetime_start for trial in ended[:-1]) >= _OVERLAP


def _order_of_ending(trial: FrozenTrial) -> tuple[Any, int]:
    return trial.datetime_complete, trial.number
