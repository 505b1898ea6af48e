"""The rules that end a run."""

import math
from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, static
from jaxcem._methods.base import Method
from jaxcem._methods.state import State
from jaxcem._run.status import Status

# With no usable value after this many steps and evaluations, there is nothing to learn from.
_HOPELESS_STEPS, _HOPELESS_EVALUATIONS = 3, 500


def default_budget(dimension: int, block: int) -> int:
    """The evaluations allowed when the caller sets no budget."""
    return max(min(max(100_000, 20_000 * dimension), 1_000_000), 100 * block)


def as_count(name: str, value: Number, least: int) -> Number:
    """A budget as an integer, checked if it is concrete."""
    if value is None or not checks.is_concrete(value):
        return value
    count = checks.whole_number(name, value, least)
    most = jnp.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    if count > most:
        raise ValueError(f"{name} must be at most {most} (more with jax_enable_x64), got {value}")
    return count


class StopFlags(Frozen):
    """What a method says of a state."""

    converged: Array
    best_has_settled: Array
    given_up: Array

    @classmethod
    def of(cls, method: Method, state: State) -> Self:
        tests = method.has_converged, method.best_has_settled, method.has_given_up
        return cls(*(test(state) for test in tests))


class Stopping(Frozen):
    """The caller's stop rules. `None` turns one off, or for `tolerance` leaves it to the method."""

    max_evaluations: Number
    max_steps: Number
    target: Number
    tolerance: Number
    patience: Number
    # Evaluations held back for the stage after the loop.
    reserve: Number = 0
    noisy: bool = static(default=False)

    @classmethod
    def of(
        cls,
        max_evaluations: Number,
        max_steps: Number,
        target: Number,
        tolerance: Number,
        patience: Number,
    ) -> Self:
        """Checked, and with plain numbers in one type each so that they share a compilation."""
        stopping = cls(
            as_count("max_evaluations", max_evaluations, 1),
            as_count("max_steps", max_steps, 1),
            float(target) if isinstance(target, int | np.generic) else target,
            float(tolerance) if isinstance(tolerance, int | np.generic) else tolerance,
            as_count("patience", patience, 1),
        )
        for name, value in vars(stopping).items():
            if getattr(value, "shape", ()) != () or isinstance(value, list | tuple):
                raise ValueError(f"{name} must be one number, got the shape {np.shape(value)}")
        return stopping

    def reserving(self, most: int, step_cost: int, noisy: bool) -> Self:
        """With a tenth of the budget held back: at least 4 evaluations, and at most `most`."""
        budget = self.max_evaluations
        budget = self.max_steps * step_cost if budget is None else budget
        clip = np.clip if checks.is_concrete(budget) else jnp.clip
        reserve = clip(budget // 10, 4, most)
        return self.replace(reserve=int(reserve) if clip is np.clip else reserve, noisy=noisy)

    def require_room(self, step_cost: int, extra: int) -> None:
        """Raise if the budget is known not to cover one step, beside `extra` evaluations."""
        least = step_cost + extra + self.reserve
        if isinstance(self.max_evaluations, int) and self.max_evaluations < least:
            raise ValueError(
                f"max_evaluations must be at least {least} to allow one step, got "
                f"{self.max_evaluations}; raise it, or lower the method's population"
            )

    def rules(self) -> Iterator[checks.Rule]:
        for name in ("max_evaluations", "max_steps", "patience"):
            if getattr(self, name) is not None:
                yield checks.at_least(name, getattr(self, name), 1)
        if self.target is not None:
            yield checks.Rule("target", "a number", lambda v: v == v, (self.target,))
        if self.tolerance is not None:
            yield checks.at_least("tolerance", self.tolerance, 0)

    def most_steps(self, step_cost: int) -> Number:
        """An upper limit on the steps."""
        if self.max_evaluations is None:
            return self.max_steps
        affordable = (self.max_evaluations - self.reserve) // step_cost
        if self.max_steps is None:
            return affordable
        least = min if checks.is_concrete((affordable, self.max_steps)) else jnp.minimum
        return least(affordable, self.max_steps)

    def status(self, verdict: StopFlags, state: State, step_cost: int, sign: float) -> Array:
        """Why the run ends in this state; `Status.RUNNING` if it does not."""
        out_of_evaluations = _exceeds(
            state.evaluations, self.max_evaluations, step_cost + self.reserve
        )
        out_of_steps = _exceeds(state.steps, self.max_steps, 1)
        spent, started = out_of_evaluations | out_of_steps, state.steps > 0
        stalled = _exceeds(state.stalled_iterations, self.patience, 1)
        if self.tolerance is None:
            converged = started & verdict.converged
        else:
            widest = state.family.spread().max()
            tolerance = jnp.asarray(self.tolerance).astype(widest.dtype)
            converged = started & (tolerance > 0) & (widest <= tolerance)
        target = -math.inf if self.target is None else sign * self.target
        target = jnp.asarray(target).astype(state.best_value.dtype)

        empty = state.best_score == jnp.inf
        hopeless = (state.steps >= _HOPELESS_STEPS) & (state.evaluations >= _HOPELESS_EVALUATIONS)
        resistant = verdict.given_up
        ended = spent | stalled | converged | resistant
        achieved = state.level if self.noisy else state.best_value
        settled = converged | (spent & verdict.best_has_settled & (self.tolerance is None))
        causes = {
            Status.INVALID_INPUT: spent & (state.evaluations == 0),
            Status.UNBOUNDED: state.best_score == -jnp.inf,
            Status.TARGET_REACHED: state.feasible & (achieved <= target),
            Status.NO_FINITE_VALUE: empty & (ended | hopeless),
            Status.INFEASIBLE: ended & ~state.feasible,
            Status.FLAT: started
            & ~state.varied
            & (stalled | settled | resistant)
            & state.resolution.any(),
            Status.CONVERGED: settled,
            Status.STALLED: stalled,
            Status.RESISTANT: resistant,
            Status.MAX_EVALUATIONS: out_of_evaluations,
            Status.MAX_STEPS: out_of_steps,
        }
        status = jnp.int32(Status.RUNNING)
        for code, applies in reversed(causes.items()):
            status = jnp.where(applies, jnp.int32(code), status)
        return status

    def succeeded(self, status: Array) -> Array:
        if self.target is not None:
            return status == jnp.int32(Status.TARGET_REACHED)
        return (status == jnp.int32(Status.CONVERGED)) | (status == jnp.int32(Status.STALLED))


def _exceeds(count: Array, limit: Number, more: Number) -> Array:
    """Whether `more` on top of `count` would pass the limit."""
    if limit is None:
        return jnp.asarray(False)
    return count > jnp.asarray(limit - more).astype(count.dtype)
