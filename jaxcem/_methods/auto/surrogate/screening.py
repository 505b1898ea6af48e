"""A step with the surrogate, after Hansen (2019), "A Global Surrogate Assisted CMA-ES".

CMA learns from whole populations, of which only some members have been evaluated. The model scores
the others. The worse it has ranked, the more are evaluated, up to all of them.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.lanes import select, when
from jaxcem._core.ravel import choose, join, take
from jaxcem._families.base import chart_size
from jaxcem._methods import step
from jaxcem._methods.auto.cma import is_remote
from jaxcem._methods.auto.surrogate.frame import Frame
from jaxcem._methods.auto.surrogate.memory import Surrogate, local_size, order_of
from jaxcem._methods.auto.surrogate.proposing import proposed
from jaxcem._methods.parts.evaluation import Evaluation, in_columns
from jaxcem._methods.restarts import Restarts
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import factor_of
from jaxcem._numerics.selection import argmin, to_scores
from jaxcem._numerics.streams import Stream

# The weight of the newest error in the running mean.
_RECENCY = 0.1
# Between these mean errors the share evaluated goes from none to all. Guessing errs by 0.5.
_HARMLESS, _USELESS = 0.05, 0.4
# CMA starts with this error. It is as wide as the start after so many values, and then narrows.
_FIRST_ERROR, _WIDE_COUNT = 0.2, 4
# The steps that fit the length scales: so many for each new value, and at most so many.
_FIT_STEPS, _MOST_FIT_STEPS = 2, 16


class Screening(Frozen):
    """`search` is CMA with its restarts, and `size` the evaluations in a step."""

    search: Restarts
    size: int = static()

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        assert state.surrogate is not None
        # CMA's own sample. `Auto` replaces the result during a coordinate search.
        drawn, _ = Restarts.propose(self.search, state, key)
        own_key = streams.subkey(key, Stream.MINIMISER)
        candidates = proposed(state.surrogate, state.memory.start, drawn, self.size, own_key)
        return candidates, state.replace(surrogate=state.surrogate.asked(candidates))

    def learn(
        self, state: State, evaluation: Evaluation, count: Number = None, ends_step: Any = True
    ) -> State:
        """From the first `count` rows, or all. Rows that end no step reach only the model."""
        count, steps, start = self.size if count is None else count, state.steps, state.memory.start
        state, before, told = _recorded(state, evaluation)
        surrogate = before.adding(told, count, local_size(start, self.search.block_size(start)))
        is_constrained, stage = evaluation.constraints is not None, surrogate.stage
        fitting = min(_FIT_STEPS * self.size, _MOST_FIT_STEPS)
        surrogate = surrogate.refitted(start, _frame(state, stage.is_on), is_constrained, fitting)
        steps = jnp.where(ends_step, steps + 1, steps)
        is_due = (self.size > 1) | (steps % 2 == 0)
        wants_minimiser = is_due & (surrogate.count >= start.dimension + 2)
        surrogate = surrogate.replace(wants_minimiser=wants_minimiser)

        def in_local_stage(state: State) -> State:
            key = streams.subkey(streams.subkey(state._key, Stream.PREDICTED), state.steps)
            drawn, drawing = Restarts.propose(self.search, state, key)
            error = _error_after(before, state, told, count, drawn)
            share = jnp.minimum((error - _HARMLESS) / (_USELESS - _HARMLESS), 1)
            needed = share * self.search.block_size(start)
            is_enough = ends_step & (surrogate.pending.astype(share.dtype) >= needed - 0.5)

            def updated(state: State) -> State:
                return self._updated(state.replace(memory=drawing.memory), drawn, is_constrained)

            return when(is_enough, updated, state.replace(surrogate=surrogate.replace(error=error)))

        state = state.replace(steps=steps, surrogate=surrogate)
        return stage.either(lambda same: self._following(same, ends_step), in_local_stage, state)

    def _following(self, state: State, ends_step: Any) -> State:
        """In the global stage CMA learns nothing, but is kept ready to start at the best point."""
        surrogate, start = state.surrogate, state.memory.start
        assert surrogate is not None
        leader, dtype = take(surrogate.candidates, argmin(surrogate.standings)[None]), start.dtype
        width = jnp.minimum(jnp.sqrt(_WIDE_COUNT / surrogate.count.astype(dtype)), 1)
        family = start.blend(start.fit(leader, jnp.ones(1, dtype)), 1 - width / 2)
        if chart_size(start):
            family = family.with_chart(start.to_chart(leader)[:, 0], width * start.chart().scale)
        fresh = self.search.method.begin(family, state.best_score.dtype, None)
        state = self.search._between_steps(state.remembering(inner=fresh))

        values, is_known = surrogate.values, surrogate.is_known
        lowest = _lowest_feasible(
            values, surrogate.constraints, jnp.arange(len(values)) < self.size
        )
        is_usable = is_known & jnp.isfinite(values)
        differ = (
            jnp.where(is_usable, values, jnp.inf).min()
            < jnp.where(is_usable, values, -jnp.inf).max()
        )
        iterated = select(
            ends_step, state.after_iteration(family, lowest), state.replace(family=family)
        )
        return iterated.replace(
            progress=state.progress.replace(varied=state.progress.varied | differ),
            surrogate=surrogate.replace(
                pending=0 * surrogate.pending, error=jnp.full_like(surrogate.error, _FIRST_ERROR)
            ),
            threshold=state.ranking.value(lowest),
        )

    def _updated(self, state: State, drawn: PyTree, is_constrained: bool) -> State:
        """CMA's update, from the pending evaluations and a sample that fills their population."""
        before, surrogate = state, state.surrogate
        assert surrogate is not None
        population, lowest = _completed(surrogate, state, drawn)
        limits = population.constraints if is_constrained else None
        if limits is not None and state.ranking.lagrangian is not None:
            limits = in_columns(limits, len(state.ranking.lagrangian.weights))
        inner = state.replace(memory=state.memory.inner)
        state = state.replace(foreign=is_remote(inner, population.candidates))
        state = self.search.adopt(state, population.candidates)
        state = step.learn(self.search, state, population.replace(constraints=limits))

        is_new_run = state.memory.restarts > before.memory.restarts
        surrogate = surrogate.replace(
            pending=jnp.zeros_like(surrogate.pending),
            count=jnp.where(is_new_run, 0, surrogate.count),
            error=jnp.where(is_new_run, 1, surrogate.error),
            wants_minimiser=surrogate.wants_minimiser & ~is_new_run,
        )
        return self.search._between_steps(state).replace(
            surrogate=surrogate,
            steps=before.steps,
            evaluations=before.evaluations,
            foreign=before.foreign,
            threshold=state.ranking.value(lowest),
        )


def _recorded(before: State, evaluation: Evaluation) -> tuple[State, Surrogate, Evaluation]:
    """The state with the best kept, and the archive and the new rows as scores on one scale."""
    surrogate = before.surrogate
    assert surrogate is not None
    # The caller keeps the leaders.
    state = step.compare(before.replace(leaders=None), evaluation.replace(is_modelled=True))
    state = state.replace(threshold=before.threshold, leaders=before.leaders)
    values, old, new = evaluation.values, before.ranking.origin, state.ranking.origin
    if old is not None and new is not None:
        values = new.score(evaluation.exact)
        trials = surrogate.trials.replace(values=new.converted(surrogate.trials.values, old))
        surrogate = surrogate.replace(values=new.converted(surrogate.values, old), trials=trials)
    told = Evaluation(evaluation.candidates, to_scores(values), None, evaluation.constraints)
    return state, surrogate, told


def _frame(state: State, is_global: Array) -> Frame:
    """CMA's distribution. The global stage keeps the start's axes, to tell the variables apart."""
    if (charted := state.memory.inner.charted) is None:
        nothing = jnp.zeros(0, state.family.dtype)
        return Frame.of(nothing, nothing)
    first, learnt = map(factor_of, (state.memory.start.chart().scale, charted.gaussian.scale.array))
    return Frame.of(charted.centre, jnp.where(is_global, first, learnt))


def _error_after(
    surrogate: Surrogate, state: State, told: Evaluation, count: Number, drawn: PyTree
) -> Array:
    """The running mean of the gap between a told candidate's predicted rank and its true one."""
    size = len(told.values)
    points = surrogate.frame.points(state.memory.start, join(told.candidates, drawn))
    actual = told.values, surrogate.constraints_of(told)
    order = order_of(*join(actual, surrogate.model(points)))
    found, expected, others = jnp.split(order, [size, 2 * size])

    def share_ahead(of: Array) -> Array:
        return (others[None, :] < of[:, None]).mean(axis=1, dtype=of.dtype)

    # A model that cannot tell candidates apart has ranked nothing.
    tells_apart = (others.min() < others.max()) & (surrogate.count > 0)
    errors = jnp.where(tells_apart, abs(share_ahead(found) - share_ahead(expected)), 1)
    weight = 1 - (1 - _RECENCY) ** jnp.asarray(count).astype(errors.dtype)
    return surrogate.error + weight * (errors.mean() - surrogate.error)


def _completed(surrogate: Surrogate, state: State, drawn: PyTree) -> tuple[Evaluation, Array]:
    """A population that begins with the pending evaluations, and the lowest score of those."""
    predicted = drawn, *surrogate.model(surrogate.frame.points(state.memory.start, drawn))
    rows = jnp.arange(len(predicted[1]), dtype=jnp.int32)
    latest = take((surrogate.candidates, surrogate.values, surrogate.constraints), rows)
    is_evaluated = rows < surrogate.pending
    candidates, values, constraints = choose(is_evaluated, latest, predicted)

    # The restart rules compare runs by their best scores, which a prediction must not improve.
    reached = _lowest_feasible(surrogate.values, surrogate.constraints, surrogate.is_known)
    lead = reached - _lowest_feasible(values, constraints, ~is_evaluated)
    shifted = values + jnp.where(jnp.isfinite(lead), jnp.maximum(lead, 0), 0)
    population = Evaluation(candidates, shifted, None, constraints, is_predicted=True)
    return population, _lowest_feasible(values, constraints, is_evaluated)


def _lowest_feasible(values: Array, constraints: Array, among: Array) -> Array:
    return jnp.where(among & (constraints <= 0).all(axis=1), values, jnp.inf).min()
