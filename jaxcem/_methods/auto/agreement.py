"""With no budget and no target, `Auto` stops once its restarts agree on the best point.

While nothing contests the first run's answer, a run that closes in on it is ended there, and the
next is no larger. After a sign of several minima, the runs are as they would be under a budget.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._core.ravel import copies
from jaxcem._families.base import Family
from jaxcem._methods.state import State

# So many large runs must find the best point, counting the first run as one.
_AGREEING = 4
# A run has found it if it lies within this many widths of the start, and this many of its own.
_NEAR, _DEVIATIONS = 1e-4, 100
# One that has narrowed this far has also found it if rounding hides the difference in value.
_NARROW, _ULPS = 0.03, 16


class Agreement(Frozen):
    # The large runs that have found the best point since it last moved.
    runs: Array
    # Whether no run has beaten the first, and no large run has ended elsewhere.
    is_uncontested: Array
    # In a closed box, differential evolution must have had a run too.
    awaits_evolution: Array

    @classmethod
    def start(cls, family: Family, evolves: bool) -> Self:
        chart = family.chart()
        is_closed = jnp.isfinite(chart.upper - chart.lower).all()
        return cls(jnp.int32(0), jnp.asarray(True), is_closed & evolves)

    @property
    def is_reached(self) -> Array:
        return (self.runs >= _AGREEING) & ~self.awaits_evolution

    def after_run(self, state: State, was_large: Array, has_gained: Array) -> Self:
        best, rounding = state.best_score, _ULPS * jnp.finfo(state.best_score.dtype).eps
        is_level = state.memory.run_score - best <= rounding * abs(best)
        is_narrow = (state.family.spread() <= _NARROW * state.memory.start.spread()).all()
        agrees = (has_arrived(state) & _covers_best(state)) | (is_level & is_narrow)
        contests = (has_gained & (state.memory.restarts > 0)) | (was_large & ~agrees)
        return self.replace(
            runs=jnp.where(has_gained, 0, self.runs) + (was_large & agrees).astype(jnp.int32),
            is_uncontested=self.is_uncontested & ~contests,
        )


def has_arrived(state: State) -> Array:
    """Whether the current run has closed in on the best point."""
    chart = state.family.chart()
    ends = jnp.stack([chart.mean - chart.std, chart.mean + chart.std], axis=1)
    return _are_near_best(state, ends, _NEAR)


def _covers_best(state: State) -> Array:
    """False for a run that has converged on another minimum, however near that is."""
    chart, best = state.family.chart(), state.family.to_chart(copies(state.best_x, 1))[:, 0]
    rounding = _ULPS * jnp.finfo(best.dtype).eps * abs(best)
    return (abs(chart.mean - best) <= _DEVIATIONS * chart.std + rounding).all()


def have_gathered(state: State, members: Array) -> Array:
    """Whether an evolution has closed in on it. Its furthest member lies far out."""
    return _are_near_best(state, members, 10 * _NEAR)


def _are_near_best(state: State, points: Array, widths: float) -> Array:
    start: Family = state.memory.start
    offsets = points - start.to_chart(copies(state.best_x, 1))
    return (abs(offsets) <= widths * start.chart().std[:, None]).all()
