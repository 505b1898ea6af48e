"""One search: how it starts, and what a step does."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.lanes import select, varying_like
from jaxcem._core.sharding import split_among
from jaxcem._families.base import Family
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.ranking import Ranking
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.streams import Stream
from jaxcem._run.objective.objective import Objective
from jaxcem._run.options import Options
from jaxcem._run.result import History
from jaxcem._run.status import Status
from jaxcem._run.stopping import StopFlags, is_running, status_of


class Run(Frozen):
    """One search, all but its key."""

    objective: Objective
    family: Family
    incumbent: PyTree
    options: Options

    def start(self, key: Array) -> tuple[State, Array]:
        """The first state and its status."""
        method, objective = self.options.method, self.objective
        ranking = Ranking.start(
            objective.dtype,
            precise=objective.is_precise,
            constrained=objective.constraints is not None,
        )
        state = method.first_state(self.family, key, objective.dtype).replace(ranking=ranking)
        state = varying_like(method._between_steps(state), self)
        valid = method.is_valid() & self.family.is_valid() & self.options.is_valid()
        if self.incumbent is not None:
            alone = varying_like(jax.tree.map(lambda x: x[None], self.incumbent), state)
            valid &= self.family.log_prob(alone)[0] > -jnp.inf
            if objective.noise is None:
                state = select(valid, state._with_evaluated(objective.evaluate(alone)), state)
        return state, jnp.where(valid, self._status(state), jnp.int32(Status.INVALID_INPUT))

    def step(self, state: State, status: Array) -> tuple[State, Array]:
        """Ask, evaluate, rank and tell, if the run has not ended."""
        method, objective = self.options.method, self.objective
        candidates, asked = method.draw(state)
        candidates = split_among(candidates, objective.mesh)
        if objective.improve is not None:
            candidates = objective.improved(candidates)
            asked = method.adopt(asked, candidates)
        evaluation = objective.evaluate(candidates, streams.subkey(state.key, Stream.NOISE))
        told = method._between_steps(method._learn(asked, evaluation))
        told = told.replace(evaluations=state.evaluations + self.step_cost)
        return select(is_running(status), (told, self._status(told, evaluation)), (state, status))

    @property
    def step_cost(self) -> int:
        return self.options.method.block_size(self.family) * self.objective.observations

    @property
    def most_steps(self) -> Array:
        return jnp.maximum(self.options.most_steps(self.step_cost), 1).astype(jnp.float32)

    def flags(self, state: State) -> StopFlags:
        return StopFlags.of(self.options.method.astype(self.objective.dtype), state)

    def _status(self, state: State, last: Evaluation | None = None) -> Array:
        return status_of(self.options, state, self.flags(state), self.step_cost, last)

    def record(self, state: State) -> History | None:
        """One row of the history."""
        if not self.options.history:
            return None
        return History(
            best_value=self.options.sign * state.best_value,
            threshold=self.options.sign * state.threshold,
            spread=state.family.spread().max(),
            evaluations=state.evaluations,
            details=self.options.method.report(state),
            distribution=state.distribution if self.options.history == "full" else None,
        )

    def blank_history(self, first: State) -> History | None:
        rows = self.options.fixed_steps
        return jax.tree.map(lambda x: jnp.repeat(x[None], rows, 0), self.record(first))

    def filled(self, history: History | None, steps: Array) -> History | None:
        """The history with its last real row repeated to the end."""
        rows = jnp.minimum(jnp.arange(self.options.fixed_steps), jnp.maximum(steps - 1, 0))
        return jax.tree.map(lambda column: column[rows], history)
