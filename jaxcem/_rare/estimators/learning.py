"""How the default estimator learns its proposal, a block at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.lanes import select, when
from jaxcem._core.ravel import copies, take
from jaxcem._families.base import Family
from jaxcem._methods.parts.refit import refit
from jaxcem._numerics.weights import effective_size, normalize, temper
from jaxcem._rare.estimators.base import Learning
from jaxcem._rare.goals import Goal
from jaxcem._rare.modes.design_points import Modes
from jaxcem._rare.proposals.distributions import Proposal, StandardMixture, Tilted, WithModes
from jaxcem._rare.proposals.extremes import Extremes
from jaxcem._rare.proposals.mixture_fit import FitPhase, fit_safe_mixture
from jaxcem._rare.tally import Tally
from jaxcem._rare.task import Task

# Samples about the design points need no climb, so fewer elites do: at a corner, few of them fail.
_ELITE_FRACTION, _ELITE_FRACTION_AT_MODES = 0.2, 0.05
# A long climb takes larger steps, to leave enough of the budget for the estimate.
_LATE_ELITE_FRACTION = 0.08
# Each fit uses this many of the latest blocks.
_WINDOW = 3
# Design points that earn no more of the draws than this do not describe the event.
_MINOR_SHARE = 0.4
# In the first block: the share of design points that are to be combined; the extremes' of the rest.
_SEEDING_SHARE, _EXPLORING_SHARE = 0.9, 0.3


class _Memory(Frozen):
    """The latest blocks, newest first, with the proposals they came from."""

    proposals: Proposal
    draws: PyTree
    values: Array
    # Entry (i, j) holds block j's log ratios under proposal i, each computed once.
    log_ratios: Array
    blocks: Array
    blocks_at_goal: Array
    stalls: Array
    # The window's estimate of the goal.
    log_mean: Array

    def added_to(self, tally: Tally, goal: Goal) -> Tally:
        """The tally with those blocks that were drawn from a fit to the goal itself."""
        for age in range(_WINDOW - 1):
            log_weights = goal.log_gain(self.values[age], goal.level) + self.log_ratios[age, age]
            tally = select(age < self.blocks_at_goal - 1, tally.add(log_weights), tally)
        return tally


def first_learning(task: Task, block: int, proposal: Proposal) -> Learning:
    nominal, zero = task.nominal, jnp.zeros((), int)
    is_latent, unused = nominal._is_standardizable, jnp.full((_WINDOW, block), jnp.nan, task.dtype)
    centre = jnp.zeros(nominal.dimension, nominal.dtype) if is_latent else nominal.mode()
    proposals, draws, log_ratios = copies((proposal, copies(centre, block), unused), _WINDOW)
    memory = _Memory(proposals, draws, unused, log_ratios, zero, zero, zero, unused[0, 0])
    return Learning.at_start(proposal, task, memory)


def unfitted(nominal: Family) -> StandardMixture | Tilted:
    """The nominal, in the form that is to be fitted."""
    if nominal._is_standardizable:
        return StandardMixture.like_nominal(nominal)
    return Tilted(nominal, nominal, jnp.asarray(0.1, nominal.dtype))


def with_modes(nominal: Family, modes: Modes, needs_extremes: Array | None) -> WithModes:
    """The first proposal after a search for design points."""
    share = jnp.where(modes.is_informative, modes.most_share, 0)
    if needs_extremes is None:
        return WithModes(nominal, unfitted(nominal), modes, share)
    # Design points that are too many to list still show the first block where to look.
    share = jnp.where(modes.are_combinations, _SEEDING_SHARE, share)
    extremes = Extremes.exploring(modes.space)
    extreme_share = _EXPLORING_SHARE * needs_extremes.astype(share.dtype)
    return WithModes(nominal, unfitted(nominal), modes, share, extremes, extreme_share)


def learn(learning: Learning, goal: Goal, draws: PyTree, values: Array) -> Learning:
    """Move the level toward the goal, and refit to the latest blocks' samples beyond it."""
    proposal, (memory, parts) = learning.proposal, _remember(learning, draws, values)
    has_modes = isinstance(proposal, WithModes) and proposal.share > 0
    fraction = jnp.where(has_modes, _ELITE_FRACTION_AT_MODES, _ELITE_FRACTION)
    if isinstance(proposal, WithModes) and proposal.modes.space.is_easy_to_fit:
        is_late = (memory.blocks > _WINDOW) & (learning.level > goal.level)
        fraction = jnp.where(is_late, jnp.minimum(fraction, _LATE_ELITE_FRACTION), fraction)
    level = jnp.minimum(goal.next_level(values, fraction, True), learning.level)
    has_arrived = level <= goal.level
    memory = memory.replace(
        blocks_at_goal=jnp.where(has_arrived, memory.blocks_at_goal + 1, 0),
        stalls=jnp.where(has_arrived | (level < learning.level), 0, memory.stalls + 1),
    )
    log_weights = (goal.log_gain(memory.values, level) + _pooled_log_ratio(memory)).ravel()
    samples = effective_size(normalize(log_weights))
    drawn = (jnp.minimum(memory.blocks, _WINDOW) * len(values)).astype(values.dtype)
    memory = memory.replace(log_mean=logsumexp(log_weights) - jnp.log(drawn))
    if isinstance(proposal, WithModes):
        proposal = _with_shares(proposal, parts, goal.log_gain(values, level), memory)

    log_weights = jnp.nan_to_num(log_weights, nan=-jnp.inf, neginf=-jnp.inf)
    heaviest, kept = lax.top_k(log_weights, 3 * len(values) // 2)
    pooled = take(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), memory.draws), kept)
    elites = (heaviest > -jnp.inf).sum().astype(values.dtype)
    weights = temper(heaviest, jnp.where(has_arrived, 0.1, 0.3) * jnp.minimum(elites, len(values)))
    modes_serve = isinstance(proposal, WithModes) and proposal.share > _MINOR_SHARE
    fitted = _fit(proposal, pooled, weights, FitPhase(has_arrived, modes_serve, memory.stalls))

    # Nothing beats the nominal for a goal that is common enough.
    is_common = has_arrived & (memory.blocks == 1) & (samples >= 0.9 * len(values))
    enough = samples >= min(150 + 5 * proposal.nominal.dimension, len(values))
    most_at_goal = _WINDOW + 1
    if isinstance(proposal, WithModes):
        # A first block at design points that are yet to be combined only seems common.
        is_common &= ~proposal._has_extremes
        if proposal.modes.space.is_easy_to_fit:
            # With few inputs, further fits still tame the largest weights.
            most_at_goal += 2
        else:
            # The design points have won most of the draws, so further fits would gain little.
            enough |= proposal.share > 0.8
    is_ready = is_common | (memory.blocks_at_goal >= jnp.where(enough, 2, most_at_goal))
    return Learning(select(is_common | (elites == 0), proposal, fitted), level, is_ready, memory)


def _with_shares(
    proposal: WithModes, parts: PyTree, log_gains: Array, memory: _Memory
) -> WithModes:
    # One block can miss a mode, so until the goal the extremes keep enough draws to find it again.
    least = jnp.where(memory.blocks_at_goal > 1, 0, _EXPLORING_SHARE / 2)
    best = proposal._with_best_shares(parts, log_gains, least.astype(proposal.share.dtype))
    if proposal.extreme_share is None:
        return best
    # The first block was drawn before anything was fitted, and so cannot judge the fits.
    even = proposal.replace(
        share=jnp.minimum(proposal.share, jnp.minimum(proposal.modes.most_share, 0.3)),
        extreme_share=proposal.extreme_share * jnp.where(proposal.share > 0, 2.0, 1.0),
    )
    return select((memory.blocks == 1) & proposal._has_extremes, even, best)


def _remember(learning: Learning, draws: PyTree, values: Array) -> tuple[_Memory, PyTree]:
    """Also the new block's log ratios under each part of its own proposal."""
    memory: _Memory = learning.memory

    def push(old: PyTree, new: PyTree) -> PyTree:
        return jax.tree.map(lambda a, b: jnp.concatenate([b[None], a[:-1]]), old, new)

    proposals, blocks = push(memory.proposals, learning.proposal), push(memory.draws, draws)
    # The table's new row and then the rest of its new column, in one call that is compiled once.
    row, column = np.zeros(_WINDOW, int), np.arange(_WINDOW)
    sources = jax.tree.map(lambda leaf: leaf[np.r_[row, column[1:]]], proposals)
    samples = jax.tree.map(lambda leaf: leaf[np.r_[column, row[1:]]], blocks)
    new, parts = jax.vmap(lambda proposal, block: proposal._with_parts(block))(sources, samples)
    new = new.astype(values.dtype)
    rest = jnp.concatenate([new[_WINDOW:, None], memory.log_ratios[:-1, :-1]], axis=1)
    remembered = memory.replace(
        proposals=proposals,
        draws=blocks,
        values=push(memory.values, values),
        log_ratios=jnp.concatenate([new[None, :_WINDOW], rest]),
        blocks=memory.blocks + 1,
    )
    return remembered, jax.tree.map(lambda leaf: leaf[0], parts)


def _pooled_log_ratio(memory: _Memory) -> Array:
    """Against the mixture of the window's proposals (the balance heuristic), which varies less."""
    used = jnp.arange(_WINDOW) < memory.blocks
    log_densities = jnp.where(used[:, None, None], -memory.log_ratios, -jnp.inf)
    pooled = jnp.log(used.sum(dtype=log_densities.dtype)) - logsumexp(log_densities, axis=0)
    return jnp.where(used[:, None], pooled, -jnp.inf)


def _fit(proposal: Any, draws: PyTree, weights: Array, phase: FitPhase) -> Proposal:
    if isinstance(proposal, WithModes):

        def refitted(extremes: Extremes) -> Extremes:
            points = proposal._to_latent(draws)
            return extremes.fitted(points, weights.astype(points.dtype), phase.has_arrived)

        fitted = _fit(proposal.fitted, draws, weights, phase)
        extremes = proposal.extremes and when(proposal._has_extremes, refitted, proposal.extremes)
        return proposal.replace(fitted=fitted, extremes=extremes)
    weights = weights.astype(proposal.nominal.dtype)
    if isinstance(proposal, Tilted):
        return proposal.replace(other=refit(proposal.other, draws, weights, "previous", 0.8))  # type: ignore[arg-type]
    return proposal.replace(mixture=fit_safe_mixture(proposal.mixture, draws.T, weights, phase))
