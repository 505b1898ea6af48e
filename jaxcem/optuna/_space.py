"""Optuna's parameters as numbers that jaxcem's families can draw."""

import math
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial

from jaxcem._families.base import Family
from jaxcem._families.discrete import Categorical
from jaxcem._families.intervals import Integer, Uniform

# A range of more values than this is searched as real numbers, and rounded.
_MOST_CELLS = 2**20
# The neighbours of a repeated point that are tried, before any other point will do.
_NEIGHBOURS = 64

# A number for each parameter, in the order of their names.
Codes = tuple[float, ...]


class Hyperparameter(NamedTuple):
    """One of Optuna's parameters as a number that one of four families can draw."""

    name: str
    values: Any
    # Whether each trial has a range of its own, so that a value is a share of that range.
    is_moving: bool = False

    @property
    def kind(self) -> str:
        if isinstance(self.values, CategoricalDistribution):
            return "choice"
        if self.is_moving or self.values.step is None or self.cells > _MOST_CELLS:
            return "share"
        if self.values.log:
            return "log_integer" if self.values.high <= _MOST_CELLS else "share"
        return "cell"

    @property
    def cells(self) -> int:
        if isinstance(self.values, CategoricalDistribution):
            return len(self.values.choices)
        return round((self.values.high - self.values.low) / self.values.step) + 1

    def holds(self, trial: FrozenTrial) -> bool:
        if self.name not in trial.params:
            return False
        values = self._in(trial).values
        try:
            number = values.to_internal_repr(trial.params[self.name])
        except ValueError:
            return False
        return self.kind == "choice" or values.low <= number <= values.high

    def encoded(self, trial: FrozenTrial) -> float:
        own = self._in(trial)
        number = own.values.to_internal_repr(trial.params[self.name])
        if own.kind == "cell":
            return round((number - own.values.low) / own.values.step)
        if own.kind != "share":
            return number
        low, high, number = map(own._on_its_scale, (own.values.low, own.values.high, number))
        return (number / 2 - low / 2) / (high / 2 - low / 2 or 1)

    def _in(self, trial: FrozenTrial) -> "Hyperparameter":
        return self._replace(values=trial.distributions[self.name]) if self.is_moving else self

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

    def code_at(self, share: float) -> float:
        """The quantile of an even draw."""
        if self.kind == "log_integer":
            low, high = np.log([self.values.low - 0.5, self.values.high + 0.5])
            return round(math.exp(low + share * (high - low)))
        return share if self.kind == "share" else int(share * self.cells)

    @property
    def first_code(self) -> int:
        return self.values.low if self.kind == "log_integer" else 0

    def code_near(self, code: float, reach: int, rng: np.random.Generator) -> float:
        """For a parameter with cells."""
        if self.kind == "choice":
            return self.code_at(rng.random())
        step = rng.choice([-1, 1]) * rng.integers(1, reach + 1)
        return int(np.clip(code + step, self.first_code, self.first_code + self.cells - 1))

    def _on_its_scale(self, number: float) -> float:
        return math.log(number) if self.values.log else number


class Space:
    """Parameters as one vector of each kind, so that spaces of the same sizes share programs."""

    def __init__(self, distributions: dict[str, BaseDistribution], moving: Collection[str]) -> None:
        self.parameters = [
            Hyperparameter(name, distributions[name], name in moving)
            for name in sorted(distributions)
        ]
        self._by_kind: dict[str, list[Hyperparameter]] = {}
        for parameter in self.parameters:
            self._by_kind.setdefault(parameter.kind, []).append(parameter)

    def family(self) -> dict[str, Family]:
        return {kind: _family_of(kind, group) for kind, group in self._by_kind.items()}

    @property
    def identity(self) -> str:
        """A string, since a choice may be a list, which cannot be hashed."""
        return repr([(p.name, None if p.is_moving else p.values) for p in self.parameters])

    @property
    def size(self) -> float:
        """The number of points."""
        return math.prod(math.inf if p.kind == "share" else p.cells for p in self.parameters)

    def holds(self, trial: FrozenTrial) -> bool:
        return all(parameter.holds(trial) for parameter in self.parameters)

    def encoded(self, trial: FrozenTrial) -> Codes:
        return tuple(parameter.encoded(trial) for parameter in self.parameters)

    def decoded(self, codes: Codes) -> dict[str, Any]:
        return {p.name: p.decoded(code) for p, code in zip(self.parameters, codes, strict=True)}

    def as_population(self, points: list[Codes]) -> dict[str, np.ndarray]:
        kinds, rows = np.array([p.kind for p in self.parameters]), np.array(points, float)
        return {kind: rows[:, kinds == kind] for kind in self._by_kind}

    def first_of(self, population: dict[str, Any]) -> Codes:
        rows = {kind: iter(leaf.tolist()[0]) for kind, leaf in population.items()}
        return tuple(next(rows[parameter.kind]) for parameter in self.parameters)

    def at(self, shares: Any) -> Codes:
        return tuple(map(Hyperparameter.code_at, self.parameters, shares))

    def untried_near(self, codes: Codes, tried: set[Codes], rng: np.random.Generator) -> Codes:
        """The point itself if it is untried, or if every point has been tried."""
        if codes not in tried or len(tried) >= self.size:
            return codes
        return next((other for other in self._outward(codes, rng) if other not in tried), codes)

    def _outward(self, codes: Codes, rng: np.random.Generator) -> Iterator[Codes]:
        """Ever further neighbours, and then every point."""
        for attempt in range(_NEIGHBOURS):
            moved, reach = list(codes), 1 + attempt // 16
            for place in rng.integers(len(codes), size=reach):
                moved[place] = self.parameters[place].code_near(codes[place], reach, rng)
            yield tuple(moved)
        point = list(self.at(rng.random(len(codes))))
        for _ in range(int(self.size)):
            yield tuple(point)
            # Counting, with a digit for each parameter.
            for place, p in enumerate(self.parameters):
                point[place] = p.first_code + (point[place] - p.first_code + 1) % p.cells
                if point[place] != p.first_code:
                    break


def _family_of(kind: str, group: list[Hyperparameter]) -> Family:
    if kind == "share":
        return Uniform(np.zeros(len(group)), 1.0)
    if kind == "log_integer":
        low, high = np.array([[p.values.low, p.values.high] for p in group]).T
        return Integer(low, high, log=True)
    cells = np.array([parameter.cells for parameter in group])
    if kind == "cell":
        return Integer(0, cells - 1)
    return Categorical((np.arange(cells.max()) < cells[:, None]) / cells[:, None])
