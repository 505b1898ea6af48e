"""The one loop: sample, score, weight and refit until a stop rule holds."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._families.base import Family
from jaxcem._methods.base import Method, as_candidates
from jaxcem._methods.state import State
from jaxcem._numerics.frozen import Frozen, PyTree, static
from jaxcem._numerics.lanes import any_lane, select, varying_like
from jaxcem._numerics.selection import to_scores
from jaxcem._run.objective import Objective
from jaxcem._run.progress import Progress
from jaxcem._run.result import History, Result
from jaxcem._run.status import Status
from jaxcem._run.stopping import Stopping


class Run(Frozen):
    """One search, all but its key."""

    objective: Objective
    method: Method
    family: Family
    stopping: Stopping
    incumbent: PyTree
    history_length: int = static()
    full_history: bool = static()

    @property
    def step_cost(self) -> int:
        return self.method.block_size(self.family)

    def start(self, key: Array) -> tuple[State, Array]:
        """The first state and its status."""
        state = self.method.first_state(self.family, key, self.objective.dtype)
        state = varying_like(state, self)
        valid = self.method.is_valid() & self.family.is_valid() & self.stopping.is_valid()
        if self.incumbent is not None:
            point = as_candidates("incumbent", self.incumbent, state.best_x, ())
            alone = varying_like(jax.tree.map(lambda x: x[None], point), state)
            valid &= self.family.log_prob(alone)[0] > -jnp.inf
            values, violations = self.objective.evaluate(alone)
            known = state.with_best_of(alone, values, to_scores(values, violations))
            state = select(valid, known, state)
        return state, jnp.where(valid, self._status(state), jnp.int32(Status.INVALID_INPUT))

    def step(self, state: State, status: Array) -> tuple[State, Array]:
        """One ask and tell, if the run has not ended."""
        candidates, asked = self.method.draw(state)
        told = self.method.learn(asked, candidates, *self.objective.evaluate(candidates))
        return select(is_running(status), (told, self._status(told)), (state, status))

    def _status(self, state: State) -> Array:
        method = self.method.astype(self.objective.dtype)
        return self.stopping.status(method, state, self.step_cost, self.objective.sign)

    def record(self, state: State) -> History | None:
        """One row of the history."""
        if not self.history_length:
            return None
        return History(
            best_value=self.objective.sign * state.best_value,
            threshold=self.objective.sign * state.threshold,
            spread=state.family.spread().max(),
            evaluations=state.evaluations,
            details=self.method.report(state),
            distribution=state.distribution if self.full_history else None,
        )

    def result(self, state: State, status: Array, history: History | None) -> Result:
        return Result(
            x=state.best_x,
            value=self.objective.sign * state.best_value,
            distribution=state.distribution,
            status=status,
            success=self.stopping.succeeded(status),
            feasible=state.feasible,
            steps=state.steps,
            evaluations=state.evaluations,
            history=history,
        )


def is_running(status: Array) -> Array:
    return status == jnp.int32(Status.RUNNING)


def run_until_done(run: Run, key: Array, progress: Progress | None) -> Result:
    """Loop while any lane runs. That test is not batched, so `vmap` never copies the history."""

    def advance(carry: Any) -> Any:
        index, (state, status, history) = carry
        state, status = run.step(state, status)
        history = jax.tree.map(
            lambda rows, row: rows.at[index].set(row), history, run.record(state)
        )
        if progress is not None:
            progress.after_step(index + 1, any_lane(is_running(status)), status)
        return index + 1, (state, status, history)

    state, status = run.start(key)
    blank = jax.tree.map(
        lambda row: jnp.repeat(row[None], run.history_length, 0), run.record(state)
    )
    start = varying_like((jnp.zeros((), int), (state, status, blank)))
    written, (state, status, history) = lax.while_loop(
        lambda carry: any_lane(is_running(carry[1][1])), advance, start
    )
    rows = jnp.minimum(jnp.arange(run.history_length), jnp.maximum(written - 1, 0))
    return run.result(state, status, jax.tree.map(lambda column: column[rows], history))
