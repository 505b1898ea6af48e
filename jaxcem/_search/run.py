"""One search: how it starts, and what a step does."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.lanes import given_some, select, varying_like
from jaxcem._core.ravel import choose, copies, take
from jaxcem._core.sharding import split_among
from jaxcem._families.base import Family, has_real_variables
from jaxcem._methods import step
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.lagrangian import Lagrangian
from jaxcem._methods.parts.ranking import Ranking
from jaxcem._methods.parts.top_candidates import TopCandidates
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.fusion import stored_changes
from jaxcem._numerics.streams import Stream
from jaxcem._objective.objective import Objective
from jaxcem._results.result import History
from jaxcem._results.status import Status, is_running
from jaxcem._search.options import Options
from jaxcem._search.stopping import StopFlags, status_of


class Run(Frozen):
    """All that defines a search, but for its key. The drivers call `start`, and then `step`."""

    objective: Objective
    family: Family
    incumbent: PyTree
    candidates: PyTree
    options: Options

    def start(self, key: Array) -> tuple[State, Array]:
        """The first state and its status."""
        method, objective = self.options.method, self.objective
        state = method._first_state(self.family, key, objective.dtype)
        state = state._in_stage(self.options.stays_global or None)
        x = varying_like(state.best_x, state, self)
        constraints = self._constraint_count(x)
        state = state._with_columns(constraints).replace(
            ranking=self._first_ranking(constraints), leaders=self._no_leaders(x)
        )
        state = varying_like(method._between_steps(state), self)
        valid = method.is_valid() & self.family.is_valid() & self.options.is_valid()
        for rule in method._start_rules(self.family):
            valid &= rule.holds()
        if self.candidates is not None:
            valid &= (self.family.log_prob(self.candidates) > -jnp.inf).all()
        if self.incumbent is not None:
            alone = varying_like(jax.tree.map(lambda x: x[None], self.incumbent), state)
            valid &= self.family.log_prob(alone)[0] > -jnp.inf
            if objective.noise is None:
                evaluation = objective.evaluate(alone, is_active=valid)
                state = select(valid, step.compare(state, evaluation), state)
        return state, jnp.where(valid, self._status(state), jnp.int32(Status.INVALID_INPUT))

    def step(self, state: State, status: Array, is_due: Any = False) -> tuple[State, Array]:
        """Ask, evaluate, rank and tell, unless the run has ended.

        `is_due` says that the run in some lane is known to go on, which saves selections.
        """
        is_active = jnp.where(is_due, given_some(is_running(status)), is_running(status))
        told, evaluation = self._ask_and_tell(state, is_active)
        told = select(is_active, told, state)
        told = told.replace(family=stored_changes(told.family, state.family))
        return told, jnp.where(is_active, self._status(told, evaluation), status)

    def _ask_and_tell(self, state: State, is_active: Any = True) -> tuple[State, Evaluation]:
        """The evaluation is for the stop rules, and has no candidates."""
        objective, key = self.objective, streams.subkey(state._key, Stream.NOISE)
        candidates, asked = self._asked(state, is_active)
        if self.options.method.needs(self.family).gradients:
            evaluation = objective.evaluate_with_gradients(candidates, key, is_active)
        else:
            evaluation = objective.evaluate(candidates, key, is_active)
        told = self.options.method._between_steps(step.tell(self.options.method, asked, evaluation))
        return self._counted(state, told, evaluation)

    def _asked(self, state: State, is_active: Any) -> tuple[PyTree, State]:
        method, objective = self.options.method, self.objective
        candidates, asked = step.ask(method, state)
        if self.candidates is not None:
            candidates, asked = self._with_given(candidates, asked)
        candidates = objective.improved(split_among(candidates, objective.mesh), is_active)
        if objective.improve is not None or self.candidates is not None:
            asked = method.adopt(asked, candidates)
        return candidates, asked

    def _counted(self, before: State, told: State, last: Evaluation) -> tuple[State, Evaluation]:
        told = told.replace(evaluations=before.evaluations + self.step_cost)
        return told, Evaluation(None, last.values, last.precise, last.constraints)

    def _with_given(self, drawn: PyTree, state: State) -> tuple[PyTree, State]:
        """The caller's candidates take the first places, of as many steps as they fill."""
        size, given = (len(jax.tree.leaves(tree)[0]) for tree in (drawn, self.candidates))
        own = self.options.method.needs(self.family).own_rows
        rows = jnp.arange(-own, size - own)
        places = jnp.minimum(state.steps, given) * (size - own) + rows
        foreign = (rows >= 0) & (places < given)
        padded = take(self.candidates, jnp.clip(places, 0, given - 1))
        return choose(foreign, padded, drawn), state.replace(foreign=foreign)

    def _constraint_count(self, x: PyTree) -> int:
        if not self.objective.is_constrained:
            return 0
        size = self.options.method.block_size(self.family)
        rows = copies(x, size)
        return jax.eval_shape(Objective.constraint_values, self.objective, rows).shape[1]

    def _first_ranking(self, constraints: int) -> Ranking:
        objective, dtype = self.objective, self.objective.dtype
        is_constrained = objective.is_constrained
        ranking = Ranking.start(dtype, precise=objective.is_precise, constrained=is_constrained)
        if not is_constrained or not has_real_variables(self.family):
            return ranking
        return ranking.replace(
            lagrangian=Lagrangian.start(constraints, dtype, objective.noise is not None)
        )

    def _no_leaders(self, x: PyTree) -> TopCandidates | None:
        objective, top = self.objective, self.options.top
        if self.options.has_contest or not (top or objective.has_aux):
            return None
        aux = objective.aux_like(x)
        kind = objective.dtype, objective.is_precise, self.options.separation
        return TopCandidates.empty(top or 1, x, aux, *kind)

    @property
    def step_cost(self) -> int:
        return self.options.method.block_size(self.family) * self.objective.observations

    @property
    def most_steps(self) -> Array:
        return jnp.maximum(self.options.most_steps(self.step_cost), 1).astype(jnp.float32)

    def flags(self, state: State) -> StopFlags:
        return StopFlags.of(self.options.method._astype(self.objective.dtype), state)

    def last_distribution(self, state: State) -> Family:
        return state.family

    def _status(self, state: State, last: Evaluation | None = None) -> Array:
        return self.status_with(state, self.flags(state), last)

    def status_with(self, state: State, flags: StopFlags, last: Evaluation | None = None) -> Array:
        return status_of(self.options, state, flags, self.step_cost, last)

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

    def empty_history(self, first: State) -> History | None:
        return copies(self.record(first), self.options.fixed_steps)

    def filled(self, history: History | None, steps: Array) -> History | None:
        """The history with its last real row repeated to the end."""
        rows = jnp.minimum(jnp.arange(self.options.fixed_steps), jnp.maximum(steps - 1, 0))
        return jax.tree.map(lambda column: column[rows], history)
