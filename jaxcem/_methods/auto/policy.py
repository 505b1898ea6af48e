"""The restarts of `Auto`: large runs and hops share the budget by how well they do.

A large run has a larger population, as in IPOP-CMA-ES. A hop is a short run near the best point.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.lanes import select
from jaxcem._core.ravel import copies
from jaxcem._families.base import Family
from jaxcem._methods.auto import niching
from jaxcem._methods.auto.agreement import Agreement, has_arrived
from jaxcem._methods.auto.cma import free_dimension
from jaxcem._methods.auto.coordinate_search import CoordinateSearch
from jaxcem._methods.auto.evolution import Evolution
from jaxcem._methods.parts.scores import Record
from jaxcem._methods.restarts import Restarts
from jaxcem._methods.state import State, is_separating
from jaxcem._numerics import streams
from jaxcem._numerics.streams import Stream

# Hops cover space poorly in many dimensions, so they get this share of the steps divided by the
# dimension; twice that while a hop holds the best candidate, and never more than the limit.
_HOP_SHARE, _HOP_SHARE_LIMIT = 0.7, 0.6
# The least share after a large run has found nothing better.
_SHARE_AFTER_FAILURE = 0.3
# How far from the best a hop lands, in widths of the start, and its spread as a share of that.
_LONGEST_HOP, _SHORTEST_HOP, _HOP_WIDTH = 1.5, 0.05, 0.3
# A hop that is worse than the best is abandoned once it has shrunk by this factor, or its values
# differ by this share of their gap to the best.
_HOP_DEPTH = 0.04
# Each large run begins this much narrower than the last, and every fifth at the full width again.
_NARROWING, _CYCLE = 0.7, 5
# The first large run takes this many blocks an iteration for each dimension, from 3 to 8 in all.
_FIRST_LEAP = 0.7
# The run that refines what a coordinate search found begins at this share of the start's width.
_REFINING_WIDTH = 0.01


class HopPlan(Frozen):
    _former_fields: ClassVar[dict[str, str]] = {"sweeps": "coordinate_search"}

    growth: Array
    large_runs: Array
    is_hop: Array
    hop_leads: Array
    large_run_failed: Array
    hop_steps: Array
    give_up_spread: Array
    # The steps taken, and the best score, when this run began.
    began_at: Array
    score_to_beat: Record
    coordinate_search: CoordinateSearch | None = None
    evolution: Evolution | None = None
    agreement: Agreement | None = None


class HopsAndLargeRuns(Restarts):
    def _first_plan(self, family: Family, growth: Array) -> HopPlan:
        zero, no = jnp.zeros_like(growth), jnp.asarray(False)
        spread = jnp.zeros_like(family.spread())
        return HopPlan(growth, jnp.zeros((), int), no, no, no, zero, spread, zero, zero + jnp.inf)

    def has_converged(self, state: State) -> Array:
        plan = state.memory.plan
        if plan.agreement is None:
            return super().has_converged(state)
        return plan.agreement.is_reached & ~_has_gained(state) & self._best_has_settled(state)

    def _is_confirming(self, state: State) -> Array:
        """Whether the search is only making sure of its first run's answer."""
        is_uncontested = state.memory.plan.agreement.is_uncontested
        return is_uncontested & ~_has_gained(state) & self._best_has_settled(state)

    def _abandons(self, state: State, scores: Array) -> Array:
        if is_separating(state):
            return niching.revisits_an_optimum(state)
        plan = state.memory.plan
        shrunk = (state.family.spread() <= plan.give_up_spread).all()
        gap = state.memory.run_score - state.best_score
        is_level = scores.max() - scores.min() < _HOP_DEPTH * gap
        is_lost = super()._abandons(state, scores) | (plan.is_hop & (gap > 0) & (shrunk | is_level))
        if plan.agreement is not None:
            is_lost |= has_arrived(state) & self._is_confirming(state)
        if (search := plan.coordinate_search) is None:
            return is_lost
        taken = state.steps.astype(gap.dtype) - plan.began_at
        return jnp.where(search.is_on, taken >= search.length, is_lost)

    def _next_run(self, state: State) -> tuple[Family, Array, HopPlan]:
        if is_separating(state):
            return niching.next_run(state)
        plan = _after_run(state)
        dimension = free_dimension(state.family, state.memory.inner).astype(plan.growth.dtype)
        share = jnp.where(plan.hop_leads, 2, 1).astype(dimension.dtype) * _HOP_SHARE / dimension
        share = jnp.where(plan.large_run_failed, jnp.maximum(share, _SHARE_AFTER_FAILURE), share)
        # The next large run will take about as long as all the others, so hops go first.
        in_all = 2 * plan.began_at - plan.hop_steps
        if plan.agreement is not None and plan.evolution is not None:
            # A confirming evolution earns the hops no further steps.
            evolved = plan.evolution.all_steps.astype(in_all.dtype)
            in_all -= jnp.where(plan.agreement.is_uncontested, 2 * evolved, 0)
        is_hop = plan.hop_steps < jnp.minimum(share, _HOP_SHARE_LIMIT) * in_all

        search, is_at_best = plan.coordinate_search, jnp.asarray(False)
        if search is not None:
            has_gained = state.best_score < state.memory.plan.score_to_beat
            search = search.after_run(has_gained, plan.began_at, state.feasible)
            is_at_best = search.is_at_best
        is_hop, is_large = is_hop & ~is_at_best, ~is_hop & ~is_at_best
        grown = self._grown(plan.growth, state.steps)
        # A sample only a little larger than the first would mostly repeat its failure.
        larger = jnp.maximum(grown, jnp.clip(_FIRST_LEAP * dimension, 3, 8))
        large_runs = jnp.where(is_large, plan.large_runs + 1, plan.large_runs)
        width = _NARROWING ** (large_runs % _CYCLE).astype(state.family.dtype)
        if plan.agreement is not None:
            # To confirm a point takes independent runs, and not larger ones.
            confirms = plan.agreement.is_uncontested & (plan.large_runs > 0)
            larger, width = jnp.where(confirms, plan.growth, larger), jnp.where(confirms, 1, width)
        distance, width = (jnp.where(is_at_best, near, width) for near in (0, _REFINING_WIDTH))
        family = select(is_hop, _hop(state), _toward_best(state, distance, width))
        plan = plan.replace(
            growth=jnp.where(is_large, larger, plan.growth),
            large_runs=large_runs,
            is_hop=is_hop,
            give_up_spread=_HOP_DEPTH * family.spread(),
            coordinate_search=search,
        )
        return family, jnp.where(is_large, larger, 1), plan


def _after_run(state: State) -> HopPlan:
    """The plan, with account taken of the run that has ended."""
    plan, best = state.memory.plan, state.best_score
    steps = state.steps.astype(best.dtype)
    gained = _has_gained(state)
    search = plan.coordinate_search
    was_large = ~plan.is_hop & (True if search is None else ~search.is_at_best)
    return plan.replace(
        hop_leads=jnp.where(gained, plan.is_hop, plan.hop_leads),
        large_run_failed=jnp.where(was_large, ~gained, plan.large_run_failed),
        hop_steps=plan.hop_steps + jnp.where(plan.is_hop, steps - plan.began_at, 0),
        began_at=steps,
        score_to_beat=best,
        agreement=plan.agreement and plan.agreement.after_run(state, was_large, gained),
    )


def _has_gained(state: State) -> Array:
    """Whether the best score has fallen by more than rounding since this run began."""
    best = state.best_score
    return state.memory.plan.score_to_beat - best > jnp.sqrt(jnp.finfo(best.dtype).eps) * abs(best)


def _best(state: State) -> PyTree:
    """The best point, as a population of one. Under noise it is the best run's mode."""
    is_noisy = state.memory.inner.noise is not None
    return copies(state.memory.champion.mode if is_noisy else state.best_x, 1)


def _toward_best(state: State, distance: Array, width: Array) -> Family:
    """The start, at shares of its distance from the best and of its width. Choices begin afresh."""
    start: Family = state.memory.start
    chart, best = start.chart(), start.to_chart(_best(state))[:, 0]
    return start.with_chart(best + distance * (chart.mean - best), width * chart.scale)


def _hop(state: State) -> Family:
    """The start, narrowed by a random factor and moved to a random point near the best."""
    start: Family = state.memory.start
    chart, key = start.chart(), streams.subkey(state._key, Stream.RESTART)
    u = streams.uniform(key, (1, 1), start.dtype)[0, 0]
    reach = _LONGEST_HOP * (_SHORTEST_HOP / _LONGEST_HOP) ** (u**2)
    around = niching.centred_on(_best(state), start, reach)
    # Beginning to one side, the run does not simply fall back to the best.
    centre = around.to_chart(around.sample(streams.subkey(key, Stream.CHOICES), 1))[:, 0]
    return around.with_chart(centre, _HOP_WIDTH * reach * chart.scale)
