"""The loop of one search: one step after another until a stop rule holds."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.backend import by_path
from jaxcem._core.frozen import Frozen, Number
from jaxcem._core.lanes import any_lane, varying_like
from jaxcem._core.tracing import keeping_rules
from jaxcem._drivers.bursts import burst_length, in_bursts
from jaxcem._methods.state import State
from jaxcem._results.result import History, Result
from jaxcem._results.status import is_running
from jaxcem._search.final_state import FinalState, answer_only
from jaxcem._search.finishing import differentiable_result, result_of, result_so_far
from jaxcem._search.run import Run


class LoopCarry(Frozen):
    # Steps of the slowest lane. It is not batched, so `vmap` never copies the history.
    index: Array
    state: State
    status: Array
    history: History | None


class Loop(Frozen):
    """A loop that can pause. `Queue` has the same methods, for many replications."""

    run: Run

    def begin(self, key: Array) -> LoopCarry:
        state, status = self.run.start(key)
        carry = LoopCarry(jnp.zeros((), int), state, status, self.run.empty_history(state))
        return varying_like(carry)

    def advance(self, carry: LoopCarry, steps: Number = None) -> LoopCarry:
        """Take this many steps, to the end of a burst, or all that are left."""
        pause = None if steps is None else carry.index + steps

        def goes_on(carry: LoopCarry) -> Array:
            # If just one field is tested, XLA copies the body many times to look for a counter.
            has_time = carry.index >= 0 if pause is None else carry.index < pause
            return any_lane(self.is_running(carry)) & has_time

        return lax.while_loop(goes_on, self._burst(), carry)

    def stride(self, carry: LoopCarry, most: Array) -> tuple[Number, LoopCarry]:
        """Some steps, and how many of `most` they use up, for a caller that loops.

        Just one burst: XLA drops the fields that no rule reads from a loop, but not from nested
        ones.
        """
        steps = by_path(cpu=lambda: 1, accelerator=lambda: burst_length(self.run))
        return jnp.minimum(steps, most), self._burst()(carry)

    def is_running(self, carry: LoopCarry) -> Array:
        return is_running(carry.status)

    def share_done(self, carry: LoopCarry) -> Array:
        spent = carry.state.steps.astype(jnp.float32) / self.run.most_steps
        return jnp.where(self.is_running(carry), spent, 1)

    def finish(self, carry: LoopCarry, original: Run) -> Result:
        """`original` is the run with its derivatives, which the loop itself does without."""
        result = differentiable_result(original, FinalState.of(self.run, carry.state, carry.status))
        return result.replace(history=self.run.filled(carry.history, carry.index))

    def paused(self, carry: LoopCarry) -> LoopCarry:
        """Ready for `finish` or `so_far`, though runs may not have ended."""
        return carry

    def for_check(self, carry: LoopCarry, original: Run) -> tuple["Loop", LoopCarry]:
        """With only the arrays that `finish` needs, where a check is its only stage."""
        return Loop(original), carry.replace(state=answer_only(carry.state))

    def so_far(self, carry: LoopCarry) -> Result:
        result = result_so_far(self.run, FinalState.of(self.run, carry.state, carry.status))
        return result.replace(history=self.run.filled(carry.history, carry.index))

    def reopened(self, carry: LoopCarry) -> LoopCarry:
        """A carry that was saved under a smaller budget, as under this one."""
        final = FinalState.of(self.run, carry.state, carry.status).reopened(self.run)
        return carry.replace(index=carry.state.steps, status=final.status)

    def unrolled(self, key: Array) -> Result:
        """The whole search as a loop of fixed length, the only kind with a reverse derivative."""
        # With only one of these two checkpoints, a second derivative is wrong.
        step: Any = jax.checkpoint(keeping_rules(self._step), prevent_cse=False)
        end = lax.fori_loop(
            0, self.run.options.fixed_steps, lambda _, carry: step(carry), self.begin(key)
        )
        result = result_of(self.run, FinalState.of(self.run, end.state, end.status))
        return result.replace(history=end.history)

    def _burst(self) -> Callable[[LoopCarry], LoopCarry]:
        length = burst_length(self.run)
        # The loop's condition has just held, which says nothing of a burst's later steps.
        is_due = length == 1 or by_path(cpu=lambda: True, accelerator=lambda: False)
        return in_bursts(functools.partial(self._step, is_due=is_due), length)

    def _step(self, carry: LoopCarry, is_due: Any = False) -> LoopCarry:
        state, status = self.run.step(carry.state, carry.status, is_due)
        history = jax.tree.map(
            lambda rows, row: rows.at[carry.index].set(row), carry.history, self.run.record(state)
        )
        return LoopCarry(carry.index + 1, state, status, history)
