"""The default estimator."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.lanes import select, when
from jaxcem._core.ravel import copies, take
from jaxcem._families.base import Family
from jaxcem._methods.parts.refit import refit
from jaxcem._numerics.weights import effective_size, normalize, temper
from jaxcem._rare.default import Begun
from jaxcem._rare.estimators import Estimator
from jaxcem._rare.extremes import Extremes
from jaxcem._rare.goals import Goal, Tail
from jaxcem._rare.importance import Learning
from jaxcem._rare.latent import LatentSpace
from jaxcem._rare.modes import Modes
from jaxcem._rare.proposals import Proposal, StandardMixture, Tilted, WithModes
from jaxcem._rare.shaping import Stage, fit_safe_mixture
from jaxcem._rare.subset import Sizes
from jaxcem._rare.tally import Tally
from jaxcem._rare.task import Outcome, Task

# A sample from the design points is already where it should be, although at a corner few fail.
_ELITE_FRACTION, _ELITE_FRACTION_AT_MODES = 0.2, 0.05
# A long climb takes larger steps, to leave enough of the budget for the estimate.
_LATE_ELITE_FRACTION = 0.08
# Each fit uses this many of the latest blocks.
_WINDOW = 3
# Design points that earn no more of the draws than this do not describe the event.
_TOKEN_SHARE = 0.4
# Of the first block: the draws at design points that are to be combined, and of the rest, extremes.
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
        """With the blocks that were drawn from a fit to the goal itself."""
        for age in range(_WINDOW - 1):
            log_weights = goal.log_gain(self.values[age], goal.level) + self.log_ratios[age, age]
            tally = select(age < self.blocks_at_goal - 1, tally.add(log_weights), tally)
        return tally


class AdaptiveMixture(Estimator):
    """The default of `estimate` and `expectation`. It has no settings.

    It searches for the likeliest input of each way to fail, and samples about those and from a
    mixture that it fits by cross-entropy. Markov chains check for ways that it has missed, and
    take over where they promise a smaller error.

    The fit follows the multilevel scheme of de Boer, Kroese, Mannor and Rubinstein (2005), "A
    Tutorial on the Cross-Entropy Method", and the chains are those of `SubsetSimulation`.

    Examples:
        >>> inputs, method = jaxcem.Normal(0.0), jaxcem.AdaptiveMixture()
        >>> mean = jaxcem.expectation(jnp.exp, inputs, key=jax.random.key(0), method=method)
        >>> round(float(mean.log_value), 1)  # The mean of a lognormal is exp(1/2).
        0.5
    """

    def plan(self, budget: int) -> tuple[int, int, int]:
        budget = checks.whole_number("max_evaluations", budget, 200)
        block = min(max(budget // 20, 50), int(5 * budget**0.5))
        blocks = budget // block
        return block, min(3 * blocks // 4, 100), blocks

    def begin(self, nominal: Family, block: int, dtype: Any) -> Learning:
        proposal: Proposal = Tilted(nominal, nominal, jnp.asarray(0.1, nominal.dtype))
        if nominal._is_standardizable:
            proposal = StandardMixture.like_nominal(nominal)

        zero, unused = jnp.zeros((), int), jnp.full((_WINDOW, block), jnp.nan, dtype)
        is_latent = isinstance(proposal, StandardMixture)
        centre = jnp.zeros(nominal.dimension, nominal.dtype) if is_latent else nominal.mode()
        first = proposal, copies(centre, block), unused
        proposals, draws, log_ratios = copies(first, _WINDOW)
        memory = _Memory(proposals, draws, unused, log_ratios, zero, zero, zero, unused[0, 0])
        return super().begin(nominal, block, dtype).replace(proposal=proposal, memory=memory)

    def learn(self, learning: Learning, goal: Goal, draws: PyTree, values: Array) -> Learning:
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

        heaviest, kept = lax.top_k(
            jnp.nan_to_num(log_weights, nan=-jnp.inf, neginf=-jnp.inf), 3 * len(values) // 2
        )
        pooled = take(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), memory.draws), kept)
        elites = (heaviest > -jnp.inf).sum().astype(values.dtype)
        weights = temper(
            heaviest, jnp.where(has_arrived, 0.1, 0.3) * jnp.minimum(elites, len(values))
        )
        modes_serve = isinstance(proposal, WithModes) and proposal.share > _TOKEN_SHARE
        fitted = _fit(proposal, pooled, weights, Stage(has_arrived, modes_serve, memory.stalls))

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
                # The fit has had its turn, and the design points do better.
                enough |= proposal.share > 0.8
        is_ready = is_common | (memory.blocks_at_goal >= jnp.where(enough, 2, most_at_goal))
        return Learning(
            select(is_common | (elites == 0), proposal, fitted), level, is_ready, memory
        )

    def public(self, proposal: Proposal) -> Proposal:
        return proposal

    def _block_sizes(self, budget: int) -> tuple[int, ...]:
        return *super()._block_sizes(budget), *Sizes.of(budget)

    def _begin(self, task: Task, key: Array) -> Outcome | Begun:
        if isinstance(task.limit_state.goal, Tail) and not LatentSpace.obstacles(task.nominal):
            return Begun.of(self, task, key)
        return self._run(task, key)

    def _beginning_with(
        self, modes: Modes, task: Task, block: int, needs_extremes: Array | None
    ) -> Learning:
        first = self.begin(task.nominal, block, task.dtype)
        share = jnp.where(modes.is_informative, modes.most_share, 0)
        proposal = WithModes(task.nominal, first.proposal, modes, share)
        if needs_extremes is not None:
            # Design points that are too many to list still show the first block where to look.
            proposal = proposal.replace(
                share=jnp.where(modes.are_combinations, _SEEDING_SHARE, share),
                extremes=Extremes.exploring(modes.space),
                extreme_share=_EXPLORING_SHARE * needs_extremes.astype(share.dtype),
            )
        return first.replace(
            proposal=proposal, memory=first.memory.replace(proposals=copies(proposal, _WINDOW))
        )


def _with_shares(
    proposal: WithModes, parts: PyTree, log_gains: Array, memory: _Memory
) -> WithModes:
    # One block can miss a mode, so until the goal the extremes keep enough draws to find it again.
    least = jnp.where(memory.blocks_at_goal > 1, 0, _EXPLORING_SHARE / 2).astype(
        proposal.share.dtype
    )
    best = proposal._with_best_shares(parts, log_gains, least)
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

    def newest(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[0], tree)

    proposals, blocks = push(memory.proposals, learning.proposal), push(memory.draws, draws)
    # The table's new row and then the rest of its new column, in one call that is compiled once.
    row, column = np.zeros(_WINDOW, int), np.arange(_WINDOW)
    pairs = (
        jax.tree.map(lambda leaf, ages=ages: leaf[ages], tree)
        for tree, ages in ((proposals, np.r_[row, column[1:]]), (blocks, np.r_[column, row[1:]]))
    )
    new, parts = jax.vmap(lambda proposal, block: proposal._with_parts(block))(*pairs)
    new = new.astype(values.dtype)
    rest = jnp.concatenate([new[_WINDOW:, None], memory.log_ratios[:-1, :-1]], axis=1)
    remembered = memory.replace(
        proposals=proposals,
        draws=blocks,
        values=push(memory.values, values),
        log_ratios=jnp.concatenate([new[None, :_WINDOW], rest]),
        blocks=memory.blocks + 1,
    )
    return remembered, newest(parts)


def _pooled_log_ratio(memory: _Memory) -> Array:
    """Against the mixture of the window's proposals, which is steadier than each one's own."""
    used = jnp.arange(_WINDOW) < memory.blocks
    log_densities = jnp.where(used[:, None, None], -memory.log_ratios, -jnp.inf)
    pooled = jnp.log(used.sum(dtype=log_densities.dtype)) - logsumexp(log_densities, axis=0)
    return jnp.where(used[:, None], pooled, -jnp.inf)


def _fit(proposal: Any, draws: PyTree, weights: Array, stage: Stage) -> Proposal:
    if isinstance(proposal, WithModes):

        def refitted(extremes: Extremes) -> Extremes:
            points = proposal._to_latent(draws)
            return extremes.fitted(points, weights.astype(points.dtype), stage.has_arrived)

        return proposal.replace(
            fitted=_fit(proposal.fitted, draws, weights, stage),
            extremes=proposal.extremes
            and when(proposal._has_extremes, refitted, proposal.extremes),
        )
    weights = weights.astype(proposal.nominal.dtype)
    if isinstance(proposal, Tilted):
        return proposal.replace(other=refit(proposal.other, draws, weights, "previous", 0.8))  # type: ignore[arg-type]
    return proposal.replace(mixture=fit_safe_mixture(proposal.mixture, draws.T, weights, stage))
