"""The loop of one search: sample, score, weight and refit until a stop rule holds."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, Number
from jaxcem._core.lanes import any_lane, varying_like
from jaxcem._methods.state import State
from jaxcem._run.result import History, Result
from jaxcem._run.run import Run, is_running


class _Carry(Frozen):
    # Steps of the slowest lane. It is not batched, so `vmap` never copies the history.
    index: Array
    state: State
    status: Array
    history: History | None


class Loop(Frozen):
    """A loop that can pause. `Queue` has the same methods, for many replications."""

    run: Run

    def begin(self, key: Array) -> _Carry:
        state, status = self.run.start(key)
        carry = _Carry(jnp.zeros((), int), state, status, self.run.blank_history(state))
        return varying_like(carry)

    def advance(self, carry: _Carry, steps: Number = None) -> _Carry:
        """Take this many steps, or all that are left."""
        pause = None if steps is None else carry.index + steps

        def goes_on(carry: _Carry) -> Array:
            has_time = True if pause is None else carry.index < pause
            return any_lane(self.is_running(carry)) & has_time

        return lax.while_loop(goes_on, self._step, carry)

    def stride(self, carry: _Carry, most: Array) -> tuple[Number, _Carry]:
        """Up to `most` steps, and how many, for a caller that loops.

        Just one: XLA drops the fields that no rule reads from a loop, but not from nested ones.
        """
        return 1, self._step(carry)

    def is_running(self, carry: _Carry) -> Array:
        return is_running(carry.status)

    def share_done(self, carry: _Carry) -> Array:
        spent = carry.state.steps.astype(jnp.float32) / self.run.most_steps
        return jnp.where(self.is_running(carry), spent, 1)

    def finish(self, carry: _Carry, original: Run) -> Result:
        """`original` is the run with its derivatives, which the loop itself does without."""
        result = original.differentiable_result(self.run.ending(carry.state, carry.status))
        return result.replace(history=self.run.filled(carry.history, carry.index))

    def unrolled(self, key: Array) -> Result:
        """The whole search as a loop of fixed length, the only kind with a reverse derivative."""
        step: Any = jax.checkpoint(self._step, prevent_cse=False)
        end = lax.fori_loop(0, self.run.shape.steps, lambda _, carry: step(carry), self.begin(key))
        result = self.run.result(self.run.ending(end.state, end.status))
        return result.replace(history=end.history)

    def _step(self, carry: _Carry) -> _Carry:
        state, status = self.run.step(carry.state, carry.status)
        history = jax.tree.map(
            lambda rows, row: rows.at[carry.index].set(row), carry.history, self.run.record(state)
        )
        return _Carry(carry.index + 1, state, status, history)
