"""Runs of differential evolution (Storn and Price, 1997), for `Auto` in a box.

Its members stay apart until one basin has clearly won, and each competes only with its offspring.
So it finds narrow basins, and integers that are better only once the real variables have adapted.
"""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._families.base import Family, chart_size
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.ordering import first_among, sort_keys
from jaxcem._methods.state import State
from jaxcem._numerics import streams

# Every step carries the members along, so there is a limit on their size and number.
_MOST_VARIABLES = 16
_MEMBERS_EACH, _MOST_MEMBERS = 15, 128
# The range of the differential weight F, and the crossover rate CR.
_LEAST_WEIGHT, _MOST_WEIGHT, _CROSSOVER = 0.5, 1.0, 0.7
# The first generation is uniform in the box, within this many deviations of the start's mean.
_WIDTHS = 3
# A run ends when its members' values differ by this many ulps, or by this share of their gap to
# the best, or after so many generations.
_ALIKE, _HOPELESS, _GENERATIONS = 32, 0.02, 300
# CMA has the first so many evaluations for each variable, which are all that most problems need.
_HEAD_START = 2000
# The share of the steps after that, and the share while a run of these holds the best candidate.
_SHARE, _LEADING_SHARE = 0.4, 0.7


class Evolution(Frozen):
    # In the chart, as (blocks, variables, candidates). A step renews one block.
    members: Array
    values: Array
    violations: Array
    is_on: Array
    # Whether the last run converged on the best candidate, and the last best value found.
    has_settled: Array
    record: Array
    # The steps of this run, and of them all.
    steps: Array
    all_steps: Array

    @staticmethod
    def suits(family: Family, population: int) -> bool:
        is_small = family.dimension <= _MOST_VARIABLES and population <= _MOST_MEMBERS
        return family._has_bounds and is_small and 1 < chart_size(family) == family.dimension

    @classmethod
    def start(cls, family: Family, population: int, dtype: Any) -> Self:
        size = chart_size(family)
        blocks = math.ceil(min(_MEMBERS_EACH * size, _MOST_MEMBERS) / population)
        no, zero = jnp.asarray(False), jnp.int32(0)
        members = jnp.zeros((blocks, size, population), family.dtype)
        worst = jnp.full((blocks, population), jnp.inf, dtype)
        return cls(members, worst, worst, no, no, worst[0, 0], zero, zero)

    def offspring(self, start: Family, like: PyTree, key: Array) -> PyTree:
        """DE/best/1/bin with a random weight; in the first generation, a uniform sample."""
        chart, (blocks, size, count) = start.chart(), self.members.shape
        lower, upper = chart.lower[:, None], chart.upper[:, None]
        draws = streams.uniform(key, (2 * size + 4, count), start.dtype)
        even, crossing, (first, second, weight, sure) = jnp.split(draws, [size, 2 * size])
        members, parents = self.columns, self.members[self.steps % blocks]

        def member(u: Array) -> Array:
            return members.take((u * blocks * count).astype(jnp.int32), axis=1, mode="clip")

        weight = _LEAST_WEIGHT + (_MOST_WEIGHT - _LEAST_WEIGHT) * weight
        best = first_among([self.violations.ravel(), self.values.ravel()])[0]
        mutants = members[:, best, None] + weight[None] * (member(first) - member(second))
        mutants = jnp.where(mutants < lower, parents + even * (lower - parents), mutants)
        mutants = jnp.where(mutants > upper, parents + even * (upper - parents), mutants)
        is_sure = jnp.arange(size, dtype=sure.dtype)[:, None] == jnp.floor(sure * size)[None]
        crossed = jnp.where(is_sure | (crossing < _CROSSOVER), mutants, parents)

        ends = (chart.mean + side * _WIDTHS * chart.std for side in (-1, 1))
        low, high = (jnp.clip(end[:, None], lower, upper) for end in ends)
        points = jnp.where(self.steps < blocks, low + even * (high - low), crossed)
        return start.from_chart(jnp.clip(points, lower, upper), like)

    def begun_if_due(self, state: State) -> Self:
        """It is due while it has had less than its share of the steps, and only in a closed box."""
        chart, (_, size, count) = state.memory.start.chart(), self.members.shape
        is_closed = jnp.isfinite(chart.upper - chart.lower).all()
        leads = state.best_value >= self.record - _rounding(self.record)
        steps = state.steps.astype(jnp.float32) - _HEAD_START * size / count
        share = jnp.where(leads, _LEADING_SHARE, _SHARE)
        is_due = is_closed & (self.all_steps.astype(steps.dtype) < share * steps)
        return self.replace(is_on=self.is_on | is_due)

    def after_step(self, state: State, told: Evaluation) -> Self:
        """Select the survivors, and end the run if it is done. `state.best` is up to date."""
        new, blocks = self._selected(state.memory.start, told), len(self.members)
        least, most, best = new.values.min(), new.values.max(), state.best_value
        is_whole = (new.steps >= blocks) & (new.violations <= 0).all()
        is_level = most - least <= jnp.maximum(_rounding(least), _HOPELESS * (least - best))
        has_gathered = (new.columns == new.columns[:, :1]).all() & (new.steps >= blocks)
        has_converged = (is_whole & is_level) | has_gathered
        ends = has_converged | (new.steps >= _GENERATIONS * blocks)
        has_best = ((new.values == best) & (new.violations <= 0)).any()
        return new.replace(
            is_on=~ends,
            has_settled=has_converged & has_best,
            record=jnp.where(has_best, best, new.record),
            steps=jnp.where(ends, 0, new.steps),
        )

    def ended_if(self, condition: Array) -> Self:
        return self.replace(
            is_on=self.is_on & ~condition, steps=jnp.where(condition, 0, self.steps)
        )

    def _selected(self, start: Family, told: Evaluation) -> Self:
        """A candidate replaces its parent unless it is worse, by violation and then by value."""
        block, dtype = self.steps % len(self.members), self.values.dtype
        violations, values = (key.astype(dtype) for key in sort_keys(told.values, told.violations))
        # Without a value, not even an infeasible candidate replaces a usable parent.
        violations = jnp.where(values < jnp.inf, violations, jnp.inf)
        old = self.values[block], self.violations[block]
        wins = (violations < old[1]) | ((violations == old[1]) & (values <= old[0]))
        wins |= self.steps < len(self.members)

        def renewed(table: Array, new: Array) -> Array:
            kept = jnp.where(jnp.broadcast_to(wins, new.shape), new, table[block])
            return lax.dynamic_update_index_in_dim(table, kept, block, 0)

        return self.replace(
            members=renewed(self.members, start.to_chart(told.candidates)),
            values=renewed(self.values, values),
            violations=renewed(self.violations, violations),
            steps=self.steps + 1,
            all_steps=self.all_steps + 1,
        )

    @property
    def columns(self) -> Array:
        return jnp.moveaxis(self.members, 1, 0).reshape(self.members.shape[1], -1)


def _rounding(value: Array) -> Array:
    return _ALIKE * jnp.finfo(value.dtype).eps * abs(value)
