"""A search for a Pareto front, as a `Run` that the drivers of `minimize` can take."""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import copies
from jaxcem._methods.pareto.archive import Evaluated
from jaxcem._methods.pareto.method import Pareto, archive_of
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.ranking import Ranking
from jaxcem._methods.state import State
from jaxcem._results.result import Top
from jaxcem._results.status import Status, first_that_applies
from jaxcem._search.run import Run
from jaxcem._search.stopping import StopFlags, budget_spent, is_hopeless


class ParetoRun(Run):
    @property
    def _method(self) -> Pareto:
        return cast(Pareto, self.options.method)

    def start(self, key: Array) -> tuple[State, Array]:
        method = self._method
        state = method._first_state(self.family, key, self.objective.dtype)
        x = varying_like(copies(state.best_x, method.population), state, self)
        like = jax.eval_shape(ParetoRun._evaluated, self, x)
        if like.values.shape[1] < 2:
            raise ValueError("fn must return two or more values; for one, use jaxcem.minimize")
        state = varying_like(method.begun(state.replace(ranking=Ranking()), like), self)
        valid = self.family.is_valid() & self.options.is_valid()
        if self.candidates is not None:
            valid &= (self.family.log_prob(self.candidates) > -jnp.inf).all()
        return state, jnp.where(valid, self._status(state), jnp.int32(Status.INVALID_INPUT))

    def _ask_and_tell(self, state: State, is_active: Any = True) -> tuple[State, Any]:
        candidates, asked = self._asked(state, is_active)
        told = self._method.update(asked, self._evaluated(candidates, is_active))
        return told.replace(steps=state.steps + 1, foreign=None)._spending(self.step_cost), None

    def _evaluated(self, candidates: PyTree, is_active: Any = True) -> Evaluated:
        rows = _as_rows(self.objective.evaluate(candidates, None, is_active))
        if not self._method.gradients:
            return rows

        # The way through the chart may round a candidate, so only its derivatives are used.
        def values_at(points: Array) -> Array:
            moved = self.family.from_chart(points, candidates)
            return self.objective.evaluate(moved, None, is_active).values

        _, pull = jax.vjp(values_at, self.family.to_chart(candidates))
        size, count = rows.values.shape
        units = jnp.broadcast_to(
            jnp.eye(count, dtype=rows.values.dtype)[:, None], (count, size, count)
        )
        return rows.replace(jacobians=jnp.moveaxis(jax.vmap(pull)(units)[0], -1, 0))

    def flags(self, state: State) -> StopFlags:
        return StopFlags(*varying_like(3 * (jnp.asarray(False),), state))

    def status_with(self, state: State, flags: StopFlags, last: Any = None) -> Array:
        archive = archive_of(state)
        out_of_evaluations, out_of_steps = budget_spent(self.options, state, self.step_cost)
        spent, is_empty = out_of_evaluations | out_of_steps, ~archive.is_leading.any()
        causes = {
            Status.INVALID_INPUT: spent & (state.evaluations == 0),
            Status.NO_FINITE_VALUE: is_empty & (spent | is_hopeless(state)),
            Status.INFEASIBLE: spent & ~archive.is_on_front.any(),
            Status.MAX_EVALUATIONS: out_of_evaluations,
            Status.MAX_STEPS: out_of_steps,
        }
        return first_that_applies(causes, Status.RUNNING)

    def top(self, state: State) -> Top:
        """The front, with `feasible` marking its rows."""
        rows, is_valid = archive_of(state).front(self._method.size)
        return Top(rows.x, rows.values, rows.returned, is_valid)


def _as_rows(found: Evaluation) -> Evaluated:
    none = jnp.zeros((len(found.values), 0), found.values.dtype)
    constraints = none if found.constraints is None else found.constraints
    return Evaluated(found.candidates, found.values, constraints, found.aux)
