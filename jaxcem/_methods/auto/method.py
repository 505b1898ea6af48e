"""The default method."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree, static
from jaxcem._core.lanes import when
from jaxcem._families.base import Family, chart_size
from jaxcem._methods.auto.agreement import Agreement, have_gathered
from jaxcem._methods.auto.cma import CMA
from jaxcem._methods.auto.coordinate_search import CoordinateSearch, coordinate_moves
from jaxcem._methods.auto.evolution import Evolution
from jaxcem._methods.auto.policy import HopsAndLargeRuns
from jaxcem._methods.auto.scales import MOST_CORRELATED
from jaxcem._methods.auto.surrogate.memory import Surrogate
from jaxcem._methods.auto.surrogate.screening import Screening
from jaxcem._methods.hooks import Needs
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.state import State, is_separating
from jaxcem._numerics import streams
from jaxcem._numerics.streams import Stream


class Auto(HopsAndLargeRuns):
    """The default method, which needs no tuning. It is CMA-ES with restarts, and not CE.

    It learns all correlations in up to 100 dimensions, and the strongest few above that. Variables
    with no order, such as choices, follow a slow cross-entropy refit. When a run converges another
    starts: one with a larger population, a short one from near the best point, or one that changes
    a coordinate of that point at a time. In a box of up to 16 variables some runs are differential
    evolution. The kind that has done best gets more of the budget.

    After Hansen (2016), "The CMA Evolution Strategy: A Tutorial".

    Args:
        population: The candidates in one step. The default follows from the search space and the
            budget; with a surrogate it is 1.
        restarts: The most restarts to make. By default they go on until the target or the budget,
            or with neither until they agree. 0 stops as soon as the first run converges.
        surrogate: Let a model of the values choose which candidates are evaluated, for objectives
            that cost more than the model does. With a population, it picks that many trials a
            round. Above 100 variables it is not used.
        noisy: For `ask` and `tell`: expect noisy values, and average over a growing sample. The
            last candidate of each step then repeats the first. `minimize` knows by itself.
        gradients: Begin with a descent from the start, and then let hops between local minima
            share the budget with CMA-ES, by what each has gained. A value with its gradient counts
            as one evaluation. With no target the search stops once more starts keep finding the
            same best minimum. `restarts` then limits the descents after the first.

    Examples:
        >>> fn = jaxcem.problems.rosenbrock
        >>> bool(jaxcem.minimize(fn, jnp.zeros(5), key=jax.random.key(0)).value < 1e-8)
        True
    """

    method: CMA
    surrogate: bool = static(default=False)
    gradients: bool = static(default=False)

    def __init__(
        self,
        population: int | None = None,
        restarts: Number = None,
        surrogate: bool = False,
        noisy: bool = False,
        gradients: bool = False,
    ) -> None:
        checks.one_of("surrogate", surrogate, (False, True))
        checks.one_of("noisy", noisy, (False, True))
        checks.one_of("gradients", gradients, (False, True))
        if gradients and (surrogate or noisy):
            name = "surrogate" if surrogate else "noisy"
            raise ValueError(f"{name} cannot be used with gradients=True")
        self._set(surrogate=surrogate, gradients=gradients)
        super().__init__(CMA(population, surrogate, noisy), limit=restarts, patience=None)

    def __repr__(self) -> str:
        names = "surrogate", "noisy", "gradients"
        flags = "".join(f", {name}=True" for name in names if getattr(self, name))
        return f"Auto(population={self.population}, restarts={self.restarts}{flags})"

    @property
    def population(self) -> int | None:
        return self.method.population

    @property
    def restarts(self) -> Number:
        return self.limit

    @property
    def noisy(self) -> bool:
        return self.method.is_noisy

    def replace(self, **changes: Any) -> Self:
        """A copy with some of the constructor's arguments changed."""
        names = "population", "surrogate", "noisy", "gradients"
        if changes.keys() & names:
            new = Auto(**{name: changes.pop(name, getattr(self, name)) for name in names})
            changes.update(method=new.method, surrogate=new.surrogate, gradients=new.gradients)
        if "restarts" in changes:
            changes["limit"] = changes.pop("restarts")
        return super().replace(**changes)

    def block_size(self, family: Family) -> int:
        screening = self._screening(family)
        return super().block_size(family) if screening is None else screening.size

    def needs(self, family: Family) -> Needs:
        return super().needs(family)._replace(descents=self.gradients, values=self._evolves(family))

    def _first_state(self, family: Family, key: Array, dtype: Any) -> State:
        state = super()._first_state(family, key, dtype)
        if self._screening(family) is None:
            return state
        surrogate = Surrogate.start(family, self._at_once, super().block_size(family), key, dtype)
        return self._between_steps(state).replace(surrogate=surrogate)

    def _first_plan(self, family: Family, growth: Array) -> Any:
        plan = super()._first_plan(family, growth)
        if self.method.seeks_agreement:
            plan = plan.replace(agreement=Agreement.start(family, self._evolves(family)))
        # A coordinate search needs a restart to end it, and exact values to know the best.
        if self.limit is not None or self.noisy or not 1 < chart_size(family) <= MOST_CORRELATED:
            return plan
        dimension = (family.chart().std > 0).sum(dtype=growth.dtype)
        size = self.block_size(family)
        search = CoordinateSearch.start(dimension, size)
        evolution = Evolution.start(family, size, growth.dtype) if self._evolves(family) else None
        return plan.replace(coordinate_search=search, evolution=evolution)

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        screening = self._screening(state.family)
        candidates, state = (screening.propose if screening else super().propose)(state, key)
        if state.surrogate is not None and state.surrogate.stage.throughout:
            return candidates, state
        plan, start = state.memory.plan, state.memory.start

        def moves(_: PyTree) -> PyTree:
            own_key = streams.subkey(key, Stream.COORDINATE_SEARCH)
            return coordinate_moves(start, state.best_x, self.block_size(state.family), own_key)

        def offspring(like: PyTree) -> PyTree:
            return plan.evolution.offspring(start, like, streams.subkey(key, Stream.EVOLUTION))

        for search, draw in ((plan.coordinate_search, moves), (plan.evolution, offspring)):
            if search is not None:
                candidates = when(search.is_on, draw, candidates)
        return candidates, state

    def adopt(self, state: State, candidates: PyTree) -> State:
        return state if self._screening(state.family) else super().adopt(state, candidates)

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        if (evolution := state.memory.plan.evolution) is None or is_separating(state):
            return self._after_run_step(state, candidates, scores)
        # Merits change from step to step, so members keep their own values and violations.
        told = state.evaluation or Evaluation(candidates, scores)
        state = _after_evolving(state.replace(evaluation=None), told)
        if state.memory.plan.agreement is not None:
            state = self._with_evolution_counted(state, was_on=evolution.is_on)
        # CMA's run is paused during an evolution. Without usable scores it neither learns nor ends.
        scores = jnp.where(evolution.is_on, jnp.inf, scores)
        state = self._after_run_step(state, candidates, scores)
        plan = state.memory.plan
        evolution = plan.evolution.begun_if_due(state)
        if plan.agreement is not None:
            has_had_its_run = self._is_confirming(state) & ~plan.agreement.awaits_evolution
            evolution = evolution.ended_if(has_had_its_run)
        return state.remembering(plan=plan.replace(evolution=evolution))

    def _with_evolution_counted(self, state: State, was_on: Array) -> State:
        """A run of evolution confirms the best point by closing in on it, as any other run does."""
        plan, evolution = state.memory.plan, state.memory.plan.evolution
        has_arrived = have_gathered(state, evolution.columns) & self._is_confirming(state)
        evolution = evolution.ended_if(has_arrived & (evolution.steps >= len(evolution.members)))
        has_ended = was_on & ~evolution.is_on
        agrees = has_arrived | (evolution.has_settled & self._is_confirming(state))
        agreement = plan.agreement.replace(
            runs=plan.agreement.runs + (has_ended & agrees).astype(jnp.int32),
            awaits_evolution=plan.agreement.awaits_evolution & ~has_ended,
        )
        return state.remembering(plan=plan.replace(evolution=evolution, agreement=agreement))

    def _after_run_step(self, state: State, candidates: PyTree, scores: Array) -> State:
        if (search := state.memory.plan.coordinate_search) is not None:
            # CMA must neither learn from these candidates nor take their ties for a plateau.
            scores = jnp.where(search.is_on, jnp.inf, scores)
            state = _forgetting_ties(state, search.is_on)
        return super().update(state, candidates, scores)

    def _blocks(self, state: State) -> Number:
        return state.memory.inner.blocks.astype(state.best_score.dtype) if self.noisy else 1

    def _evolves(self, family: Family) -> bool:
        is_plain = not (self.gradients or self.method.is_screened or self.noisy)
        return is_plain and self.limit is None and Evolution.suits(family, self.block_size(family))

    def _screening(self, family: Family) -> Screening | None:
        if not (self.surrogate and self.method.is_screened_on(family)):
            return None
        return Screening(super().replace(surrogate=False), self.method.screened_step)

    @property
    def _at_once(self) -> int:
        """With a surrogate, how many evaluations run at once."""
        return self.method.screened_step

    @property
    def _least_population(self) -> int:
        return self.method._least_population


def _after_evolving(state: State, told: Evaluation) -> State:
    """A step of evolution does not count toward the paused run's length, or its plateau."""
    memory, plan = state.memory, state.memory.plan
    is_on = plan.evolution.is_on
    evolution = when(is_on, lambda old: old.after_step(state, told), plan.evolution)
    has_settled = is_on & ~evolution.is_on & evolution.has_settled
    began_at = jnp.where(is_on, plan.began_at + 1, plan.began_at)
    memory = memory.replace(
        plan=plan.replace(evolution=evolution, began_at=began_at),
        settled_score=jnp.where(has_settled, state.best_score, memory.settled_score),
    )
    return _forgetting_ties(state.replace(memory=memory), is_on)


def _forgetting_ties(state: State, condition: Array) -> State:
    tied_steps = jnp.where(condition, 0, state.convergence.tied_steps)
    return state.replace(convergence=state.convergence.replace(tied_steps=tied_steps))
