"""The restarts of `Auto`: large runs and hops, which share the budget by how well they do."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._core.lanes import select
from jaxcem._families.base import Family
from jaxcem._methods.auto.cma import free_dimension
from jaxcem._methods.parts.restart_policy import RestartPolicy
from jaxcem._methods.parts.scores import Record
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.streams import Stream

# Hops cover space poorly in many dimensions, so they get this share of the steps divided by the
# dimension; twice that while a hop holds the best candidate, and never more than the limit.
_HOP_SHARE, _HOP_SHARE_LIMIT = 0.7, 0.6
# The least share after a large run has found nothing better.
_HOP_SHARE_AFTER_FAILURE = 0.3
# How far from the best a hop lands, in widths of the start, and its spread as a share of that.
_LONGEST_HOP, _SHORTEST_HOP, _HOP_WIDTH = 1.5, 0.05, 0.3
# A trailing hop is given up once it has shrunk by this factor, or its values differ by this share
# of their gap to the best.
_HOP_DEPTH = 0.04
# Each large run begins this much narrower than the last, and every fifth at the full width again.
_NARROWING, _CYCLE = 0.7, 5
# The first large run takes this many blocks an iteration for each dimension, from 3 to 8 in all.
_FIRST_LEAP = 0.7


class HopPlan(Frozen):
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


class HopsAndLargeRuns(RestartPolicy):
    def first_plan(self, family: Family, growth: Array) -> HopPlan:
        zero, no = jnp.zeros_like(growth), jnp.asarray(False)
        spread = jnp.zeros_like(family.spread())
        return HopPlan(growth, jnp.zeros((), int), no, no, no, zero, spread, zero, zero + jnp.inf)

    def gives_up(self, state: State, scores: Array) -> Array:
        plan = state.memory.plan
        shrunk = (state.family.spread() <= plan.give_up_spread).all()
        gap = state.memory.run_score - state.best_score
        is_level = scores.max() - scores.min() < _HOP_DEPTH * gap
        return super().gives_up(state, scores) | (plan.is_hop & (gap > 0) & (shrunk | is_level))

    def next_run(
        self, state: State, grown: Callable[[Array], Array]
    ) -> tuple[Family, Array, HopPlan]:
        plan, best = state.memory.plan, state.best_score
        steps = state.steps.astype(best.dtype)
        dimension = free_dimension(state.family, state.memory.inner).astype(best.dtype)
        hop_steps = plan.hop_steps + jnp.where(plan.is_hop, steps - plan.began_at, 0)
        gained = plan.score_to_beat - best > jnp.sqrt(jnp.finfo(best.dtype).eps) * abs(best)
        hop_leads = jnp.where(gained, plan.is_hop, plan.hop_leads)
        share = jnp.where(hop_leads, 2, 1).astype(best.dtype) * _HOP_SHARE / dimension
        large_run_failed = jnp.where(plan.is_hop, plan.large_run_failed, ~gained)
        share = jnp.where(large_run_failed, jnp.maximum(share, _HOP_SHARE_AFTER_FAILURE), share)
        # The next large run will take about as long as all the others, so hops go first.
        is_hop = hop_steps < jnp.minimum(share, _HOP_SHARE_LIMIT) * (2 * steps - hop_steps)

        # A sample only a little larger than the first would mostly repeat its failure.
        leap = jnp.clip(_FIRST_LEAP * dimension, 3, 8)
        larger = jnp.maximum(grown(plan.growth), leap)
        growth = jnp.where(is_hop, plan.growth, larger)
        large_runs = jnp.where(is_hop, plan.large_runs, plan.large_runs + 1)
        family = select(is_hop, _hop(state), _large_run(state, large_runs))
        spread = _HOP_DEPTH * family.spread()
        plan = HopPlan(
            growth, large_runs, is_hop, hop_leads, large_run_failed, hop_steps, spread, steps, best
        )
        return family, jnp.where(is_hop, 1, growth), plan


def _large_run(state: State, index: Array) -> Family:
    """The start, or a narrower one on the way to the best. Discrete variables begin afresh."""
    start: Family = state.memory.start
    chart, best = start.chart(), start.to_chart(jax.tree.map(lambda x: x[None], state.best_x))
    width = _NARROWING ** (index % _CYCLE).astype(start.dtype)
    return start.with_chart(best[:, 0] + width * (chart.mean - best[:, 0]), width * chart.scale)


def _hop(state: State) -> Family:
    """The start, narrowed by a random factor and moved to a random point near the best."""
    start: Family = state.memory.start
    chart, key = start.chart(), streams.subkey(state.key, Stream.RESTART)
    u = streams.uniform(key, (1, 1), start.dtype)[0, 0]
    reach = _LONGEST_HOP * (_SHORTEST_HOP / _LONGEST_HOP) ** (u**2)
    best = jax.tree.map(lambda x: x[None], state.best_x)
    around = start.blend(start.fit(best, jnp.ones(1, start.dtype)), 1 - jnp.minimum(reach, 1))
    around = around.with_chart(start.to_chart(best)[:, 0], reach * chart.scale)
    # Beginning to one side, the run does not simply fall back to the best.
    centre = around.to_chart(around.sample(streams.subkey(key, Stream.CHOICES), 1))[:, 0]
    return around.with_chart(centre, _HOP_WIDTH * reach * chart.scale)
