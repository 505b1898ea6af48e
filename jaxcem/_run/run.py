"""One search: how it starts, what a step does, and how its end becomes a result."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.lanes import select, varying_like
from jaxcem._families.base import Family, chart_size
from jaxcem._methods.base import Method
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.selection import to_scores
from jaxcem._run.drivers.devices import split_among
from jaxcem._run.gradients.implicit import with_gradients
from jaxcem._run.noise import recommend
from jaxcem._run.objective.landscape import Landscape
from jaxcem._run.objective.traced import Objective
from jaxcem._run.polish import polish
from jaxcem._run.result import History, Result
from jaxcem._run.status import Status
from jaxcem._run.stopping import StopFlags, Stopping


class Shape(Frozen):
    """The options that change the program. `steps` is known only where it has to be."""

    steps: int = static()
    history: bool | str = static()
    polish: bool = static()


class FinalState(Frozen):
    """What a result needs of a last state. It leaves out the method's memory, which is large."""

    state: State
    status: Array
    verdict: StopFlags
    # What the method recommends, under noise.
    contenders: list[PyTree]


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
        candidates = split_among(candidates, self.objective.mesh)
        if self.objective.improve is not None:
            candidates = self.objective.improved(candidates)
            asked = self.method.adopt(asked, candidates)
        values = self.objective.values(candidates, streams.subkey(state.key, 4))
        told = self.method.learn(asked, candidates, values, self.objective.violations(candidates))
        told = told.replace(evaluations=state.evaluations + self.step_cost)
        return select(is_running(status), (told, self._status(told)), (state, status))

    @property
    def most_steps(self) -> Array:
        return jnp.maximum(self.stopping.most_steps(self.step_cost), 1).astype(jnp.float32)

    def _status(self, state: State, verdict: StopFlags | None = None) -> Array:
        verdict = self._verdict(state) if verdict is None else verdict
        return self.stopping.status(verdict, state, self.step_cost, self.objective.sign)

    def _verdict(self, state: State) -> StopFlags:
        return StopFlags.of(self.method.astype(self.objective.dtype), state)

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

    def blank_history(self, first: State) -> History | None:
        return jax.tree.map(lambda x: jnp.repeat(x[None], self.shape.steps, 0), self.record(first))

    def filled(self, history: History | None, steps: Array) -> History | None:
        """The history with its last real row repeated to the end."""
        rows = jnp.minimum(jnp.arange(self.shape.steps), jnp.maximum(steps - 1, 0))
        return jax.tree.map(lambda column: column[rows], history)

    def ending(self, state: State, status: Array) -> FinalState:
        contenders = [] if self.objective.noise is None else self.method.recommendations(state)
        return FinalState(state.replace(memory=None), status, self._verdict(state), contenders)

    def differentiable_result(self, ending: FinalState) -> Result:
        """The result, with the derivatives that hold at an optimum."""
        result = lax.stop_gradient(self).result(ending)
        return with_gradients(self.objective, self.family, result)

    def result(self, ending: FinalState) -> Result:
        """The result, less its history, after the stage that spends the reserve."""
        state, status = ending.state, ending.status
        error, reserve = None, self.stopping.reserve
        worth_it = (state.steps > 0) & (abs(state.best_score) < jnp.inf)
        if self.shape.polish and chart_size(self.family):
            landscape = Landscape(self.objective, self.family, state.best_x)
            worth_it &= status != jnp.int32(Status.TARGET_REACHED)
            state = polish(landscape, state, jnp.where(worth_it, reserve, 0))
            status = jnp.where(worth_it, self._status(state, ending.verdict), status)
        if self.objective.noise is not None:
            contenders = [*ending.contenders, state.best_x]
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
            history=None,
            standard_error=error,
        )


def is_running(status: Array) -> Array:
    return status == jnp.int32(Status.RUNNING)
