"""The one loop: sample, score, weight and refit until a stop rule holds."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._families.base import Family, chart_size
from jaxcem._methods.base import Method
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.frozen import Frozen, PyTree, static
from jaxcem._numerics.lanes import any_lane, select, varying_like
from jaxcem._numerics.selection import to_scores
from jaxcem._run.landscape import Landscape
from jaxcem._run.noise import recommend
from jaxcem._run.objective import Objective
from jaxcem._run.polish import polish
from jaxcem._run.progress import Progress
from jaxcem._run.result import History, Result
from jaxcem._run.status import Status
from jaxcem._run.stopping import Stopping


class Shape(Frozen):
    """The options that change the program. `steps` is known only where it has to be."""

    steps: int = static()
    history: bool | str = static()
    polish: bool = static()


class Run(Frozen):
    """One search, all but its key."""

    objective: Objective
    method: Method
    family: Family
    stopping: Stopping
    incumbent: PyTree
    shape: Shape

    @property
    def step_cost(self) -> int:
        return self.method.block_size(self.family) * self.objective.observations

    def start(self, key: Array) -> tuple[State, Array]:
        """The first state and its status."""
        state = self.method.first_state(self.family, key, self.objective.dtype)
        state = varying_like(state, self)
        valid = self.method.is_valid() & self.family.is_valid() & self.stopping.is_valid()
        if self.incumbent is not None:
            alone = varying_like(jax.tree.map(lambda x: x[None], self.incumbent), state)
            valid &= self.family.log_prob(alone)[0] > -jnp.inf
            if self.objective.noise is None:
                values = self.objective.values(alone)
                scores = to_scores(values, self.objective.violations(alone))
                state = select(valid, state.with_best_of(alone, values, scores), state)
        return state, jnp.where(valid, self._status(state), jnp.int32(Status.INVALID_INPUT))

    def step(self, state: State, status: Array) -> tuple[State, Array]:
        """One ask and tell, if the run has not ended."""
        candidates, asked = self.method.draw(state)
        if self.objective.improve is not None:
            candidates = self.objective.improved(candidates)
            asked = self.method.adopt(asked, candidates)
        values = self.objective.values(candidates, streams.subkey(state.key, 4))
        told = self.method.learn(asked, candidates, values, self.objective.violations(candidates))
        told = told.replace(evaluations=state.evaluations + self.step_cost)
        return select(is_running(status), (told, self._status(told)), (state, status))

    def _status(self, state: State) -> Array:
        method = self.method.astype(self.objective.dtype)
        return self.stopping.status(method, state, self.step_cost, self.objective.sign)

    def record(self, state: State) -> History | None:
        """One row of the history."""
        if not self.shape.history:
            return None
        return History(
            best_value=self.objective.sign * state.best_value,
            threshold=self.objective.sign * state.threshold,
            spread=state.family.spread().max(),
            evaluations=state.evaluations,
            details=self.method.report(state),
            distribution=state.distribution if self.shape.history == "full" else None,
        )

    def result(self, state: State, status: Array, history: History | None) -> Result:
        """The result, after the stage that spends the reserve."""
        error, reserve = None, self.stopping.reserve
        worth_it = (state.steps > 0) & (abs(state.best_score) < jnp.inf)
        if self.shape.polish and chart_size(self.family):
            landscape = Landscape(self.objective, self.family, state.best_x)
            worth_it &= status != jnp.int32(Status.TARGET_REACHED)
            state = polish(landscape, state, jnp.where(worth_it, reserve, 0))
            status = jnp.where(worth_it, self._status(state), status)
        if self.objective.noise is not None:
            contenders = [*self.method.recommendations(state), state.best_x]
            contenders += [] if self.incumbent is None else [self.incumbent]
            settled, error = recommend(
                self.objective, state, contenders, jnp.where(worth_it, reserve, 0)
            )
            state = select(worth_it, settled, state)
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
            standard_error=error,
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
    blank = jax.tree.map(lambda row: jnp.repeat(row[None], run.shape.steps, 0), run.record(state))
    start = varying_like((jnp.zeros((), int), (state, status, blank)))
    if run.method.is_smooth:
        # Only a loop of fixed length has a reverse derivative.
        end = lax.fori_loop(
            0, run.shape.steps, lambda _, c: jax.checkpoint(advance, prevent_cse=False)(c), start
        )
    else:
        end = lax.while_loop(lambda carry: any_lane(is_running(carry[1][1])), advance, start)
    written, (state, status, history) = end
    rows = jnp.minimum(jnp.arange(run.shape.steps), jnp.maximum(written - 1, 0))
    return run.result(state, status, jax.tree.map(lambda column: column[rows], history))
