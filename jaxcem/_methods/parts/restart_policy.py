"""When `Restarts` gives up a run, and how it begins the next."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxcem._families.base import Family
from jaxcem._methods.state import State

# A run is given up when its scores differ by less than this share of their gap to the best.
_HOPELESS = 1e-3


class RestartPolicy:
    """Every run begins at the start, on a larger sample. Its plan is the last run's growth."""

    def first_plan(self, family: Family, growth: Array) -> Any:
        """What the policy keeps between runs, as `state.memory.plan`."""
        return growth

    def gives_up(self, state: State, scores: Array) -> Array:
        """Whether to end a run that has not converged."""
        gap = state.memory.run_score - state.best_score
        return scores.max() - scores.min() < _HOPELESS * gap

    def next_run(self, state: State, grown: Callable[[Array], Array]) -> tuple[Family, Array, Any]:
        """The next run's start and growth, and the plan after it."""
        growth = grown(state.memory.plan)
        return state.memory.start, growth, growth
