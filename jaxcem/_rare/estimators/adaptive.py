"""The default estimator, stage by stage: find modes, scout, learn, check and measure."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, static
from jaxcem._core.lanes import select
from jaxcem._numerics import streams
from jaxcem._numerics.streams import Stream
from jaxcem._rare.estimators import base, subset
from jaxcem._rare.estimators.base import Estimator, Learning, Outcome
from jaxcem._rare.estimators.chains import MOST_LEVELS, Chains, affordable_length, can_descend
from jaxcem._rare.estimators.learning import first_learning, learn, unfitted, with_modes
from jaxcem._rare.goals import Tail
from jaxcem._rare.latent import LatentSpace
from jaxcem._rare.modes.design_points import Modes
from jaxcem._rare.modes.missed import InitialSample, WideSample, is_out_of_reach, judged_by_scouts
from jaxcem._rare.modes.search import find_modes
from jaxcem._rare.proposals.distributions import WithModes, mixed
from jaxcem._rare.proposals.extremes import Extremes
from jaxcem._rare.tally import Tally
from jaxcem._rare.task import Task

# Shares of the budget: the most for finding modes, and the scouts' once some modes are known.
_MODE_SHARE, _CHECK_SHARE = 0.3, 0.1
# An event this likely needs no search for its modes.
_COMMON = 0.4
# Learning ends by the second share of the budget, or by the first if chains could take over.
_SHARES_TO_LEARN = 0.55, 0.8
# With few inputs learning comes first, within these shares, and the scouts only check it.
_SHARES_BEFORE_SCOUTS = 0.65, 0.7
# With no gradients, a mixture is not worth learning on fewer evaluations per input than this.
_EVALUATIONS_AN_INPUT = 100
# The relative error of subset simulation is about this times -log p / √evaluations.
_SUBSET_ERROR = 2.2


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

    def _plan(self, budget: int) -> tuple[int, int, int]:
        budget = checks.whole_number("max_evaluations", budget, 200)
        block = min(max(budget // 20, 50), int(5 * budget**0.5))
        blocks = budget // block
        return block, min(3 * blocks // 4, 100), blocks

    def _first_learning(self, task: Task, block: int) -> Learning:
        return first_learning(task, block, unfitted(task.nominal))

    _learn = staticmethod(learn)

    def _block_sizes(self, budget: int) -> tuple[int, ...]:
        return *super()._block_sizes(budget), *subset.Sizes.of(budget)

    def _begin(self, task: Task, key: Array) -> "Outcome | AfterModeSearch":
        if not isinstance(task.limit_state.goal, Tail) or LatentSpace.obstacles(task.nominal):
            return self._importance_sampling(task, key)
        sizes = subset.Sizes.of(task.budget)
        task, initial = InitialSample.of(task, key, sizes.initial)
        is_rare = (initial.values <= task.limit_state.goal.level).mean(dtype=task.dtype) < _COMMON
        only_if_rare = task.replace(is_active=task.is_active & is_rare)
        has_gradients = task.limit_state.has_gradients(task.space)
        modes, spent = _modes(only_if_rare, key, sizes.scout, has_gradients)
        spent += sizes.initial
        return AfterModeSearch(self, task, key, initial, is_rare, modes, spent, has_gradients)


class AfterModeSearch(Frozen):
    """An estimate after its search for modes, which shows whether the rest needs `Extremes`."""

    estimator: AdaptiveMixture
    task: Task
    key: Array
    initial: InitialSample
    is_rare: Array
    modes: Modes
    spent: Array
    has_gradients: bool = static()
    pilot: Number = 0

    @property
    def needs_extremes(self) -> Array | None:
        """`None` if inputs of this number never do."""
        is_unlisted = self.modes.are_combinations | self.modes.is_empty
        return self.is_rare & is_unlisted if Extremes.suits(self.task.space) else None

    def finished(self, may_need_extremes: bool = True) -> Outcome:
        needs_extremes = self.needs_extremes if may_need_extremes else None
        return _learnt_and_measured(self, needs_extremes).replace(pilot=self.pilot)


def _learnt_and_measured(stage: AfterModeSearch, needs_extremes: Array | None) -> Outcome:
    task, key, modes, spent = stage.task, stage.key, stage.modes, stage.spent
    block, most_levels, _ = stage.estimator._plan(task.budget)
    sizes, sampling_key = subset.Sizes.of(task.budget), streams.subkey(key, Stream.CURRENT_SAMPLE)
    only_if_rare = task.replace(is_active=task.is_active & stage.is_rare)

    def learnt_within(spent: Array, shares: tuple[Any, Any]) -> base.Climb:
        """Up to a share of the budget: the first until the event is reached, then the second."""

        def may_go_on(climb: base.Climb) -> Array:
            share = jnp.where(_has_arrived(climb.learning, task), shares[1], shares[0])
            used = spent + sizes.initial + (climb.blocks + 1) * block
            return used.astype(share.dtype) <= share * task.budget

        first = first_learning(task, block, with_modes(task.nominal, modes, needs_extremes))
        return base.climb_levels(task, sampling_key, learn, first, block, most_levels, may_go_on)

    by_modes = jnp.where(modes.is_informative, -modes.log_probabilities.max(), jnp.nan)
    by_modes = by_modes.astype(task.dtype)
    if task.space.is_easy_to_fit or not task.space.is_continuous:
        climb = learnt_within(spent, _SHARES_BEFORE_SCOUTS)
        known = jnp.where(modes.is_informative, by_modes, _surprisal(climb.learning, task, jnp.nan))
        scouts = _scouts(only_if_rare, stage.initial, key, sizes.scout, known)
    else:
        scouts = _scouts(only_if_rare, stage.initial, key, sizes.scout, by_modes)
        shares = _shares_to_learn(task, modes, _can_simulate(task, scouts))
        climb = learnt_within(spent + scouts.steps * sizes.scout, shares)
    spent += scouts.steps * sizes.scout
    learnt = climb.learning
    surprisal = _surprisal(learnt, task, subset.surprisal_by_scouts(scouts))
    has_tangents = stage.has_gradients and task.space.is_continuous
    wide = WideSample.of(task, stage.initial, surprisal, has_tangents)
    spent += climb.blocks * block + wide.evaluations
    task = task.replace(limit_state=task.limit_state.replace(grid=wide.grid))

    left = jnp.maximum(task.budget - spent, 1).astype(task.dtype)
    missed, error = _missed_and_error(learnt, scouts, wide, left)
    subset_error = _SUBSET_ERROR * jnp.maximum(surprisal, 1) / jnp.sqrt(left)
    is_better = jnp.hypot(missed, error) > subset_error
    is_better &= can_descend(left / sizes.chains, surprisal)
    simulates = _can_simulate(task, scouts) & (~_has_arrived(learnt, task) | is_better)

    blocks = jnp.where(simulates, 0, (task.budget - spent) // block)
    measured = base.measure(task, sampling_key, climb, block, blocks, spent)
    weighted = measured.replace(
        tally=_final_tally(measured, learnt, task),
        levels=jnp.pad(climb.levels, (0, MOST_LEVELS - most_levels), constant_values=jnp.nan),
        modes=learnt.proposal._shown(~simulates),
        missed=missed,
    )
    if not task.space.is_continuous:
        return weighted
    hidden = wide.hidden_from_levels().astype(task.dtype)
    return weighted.replace(fallback=_Simulation(simulates, task, key, spent, scouts, hidden))


class _Simulation(Frozen):
    """Subset simulation on what is left of the budget, in place of the weighted sample."""

    is_chosen: Array
    task: Task
    key: Array
    spent: Array
    scouts: Chains
    missed: Array

    def instead_of(self, weighted: Outcome) -> Outcome:
        task = self.task.replace(is_active=self.task.is_active & self.is_chosen)
        chains = subset.Sizes.of(task.budget).chains
        simulated = subset.simulate(task, self.key, chains, self.spent, self.scouts)
        shared = {name: getattr(weighted, name) for name in ("proposal", "modes", "pilot")}
        return select(self.is_chosen, simulated.replace(missed=self.missed, **shared), weighted)


def _has_arrived(learnt: Learning, task: Task) -> Array:
    return learnt.level <= task.limit_state.goal.level


def _surprisal(learnt: Learning, task: Task, otherwise: Any) -> Array:
    """-log p, if the learning has come as far as the event."""
    return jnp.where(_has_arrived(learnt, task), -learnt.memory.log_mean, otherwise)


def _can_simulate(task: Task, scouts: Chains) -> Array:
    """Chains cross the plateaus of discrete inputs too slowly to stand in for a fit."""
    return (scouts.failures.count > 0) & task.space.is_continuous


def _final_tally(measured: Outcome, learnt: Learning, task: Task) -> Tally:
    """If learning took most of the budget, its last blocks count too. Else they add only noise."""
    pooled = learnt.memory.added_to(measured.tally, task.limit_state.goal)
    is_short = (2 * measured.tally.count < task.budget) & ~task.is_precise_enough(measured.tally)
    return select(is_short & (measured.failures.count > 0), pooled, measured.tally)


def _modes(task: Task, key: Array, size: int, has_gradients: bool) -> tuple[Modes, Any]:
    space = task.space
    capacity = max(min(task.budget // 20, 8 * space.dimension, 1024), 16)
    if not has_gradients and space.is_continuous:
        return Modes.empty(space, 16), 0
    most_blocks = min(int(_MODE_SHARE * task.budget) // size, 200)
    key = streams.subkey(key, Stream.MODES)
    return find_modes(task, Modes.empty(space, capacity), key, size, most_blocks, has_gradients)


def _shares_to_learn(task: Task, modes: Modes, can_simulate: Array) -> tuple[Array, Array]:
    is_worth_learning = ~modes.is_empty | ~can_simulate
    is_worth_learning |= task.budget >= _EVALUATIONS_AN_INPUT * task.space.dimension
    early = jnp.where(can_simulate & ~modes.is_informative, *_SHARES_TO_LEARN)
    late = _SHARES_TO_LEARN[1]
    return jnp.where(is_worth_learning, early, 0.0), jnp.where(is_worth_learning, late, 0.0)


def _scouts(task: Task, initial: InitialSample, key: Array, count: int, surprisal: Array) -> Chains:
    """If -log p is known, and not NaN, the scouts only check what has been found, and hurry."""
    steps = _CHECK_SHARE * task.budget / count
    hurried = jnp.minimum(affordable_length(steps, surprisal), subset.SCOUT_PACE[0])
    # For a rarer event than this they could not arrive, and so get no budget.
    share = jnp.where(surprisal < 0.8 * steps, 2 * _CHECK_SHARE, 0).astype(task.dtype)
    pace = select(~jnp.isnan(surprisal), (hurried, share), subset.SCOUT_PACE)
    return subset.scout(task, initial, key, count, pace)


def _missed_and_error(
    learnt: Learning, scouts: Chains, wide: WideSample, samples: Array
) -> tuple[Array, Array]:
    """The share of the probability that the proposal seems to miss, and its error on the rest."""
    proposal: WithModes = learnt.proposal
    log_mean, modes, dtype = learnt.memory.log_mean, proposal.modes, samples.dtype

    # All the points go through one call, since each call would be compiled separately.
    points = [x for x in (scouts.failures.x, modes.points, wide.tangent_points) if x is not None]
    parts = proposal._log_ratios(proposal._from_latent(jnp.vstack(points)))
    ends = len(points[0]), len(points[0]) + len(points[1])

    def log_ratios(share: Array) -> list[Array]:
        return jnp.split(mixed(share, proposal.extreme_share, parts).astype(dtype), ends)

    at_scouts, _, at_tangents = log_ratios(proposal.share)
    by_scouts, error = judged_by_scouts(scouts.failures, scouts.tally, at_scouts, log_mean, samples)
    # If the fit alone covers the modes that were found, it is taken to cover those that were not.
    at_modes = log_ratios(0 * proposal.share)[1]
    caution = 1 if modes.space.is_easy_to_fit else jnp.where(proposal._has_extremes, 1, 10)
    is_uncovered = is_out_of_reach(at_modes, log_mean, samples / caution)
    by_search = jnp.where(is_uncovered, modes.unseen, 0).sum()
    if not modes.space.is_continuous:
        # A combination of known inputs never reaches a group that no search has touched.
        by_search += modes.unseen.sum() * modes.novelty**2
    are_strays = ~proposal._explains(wide.points)
    if wide.tangent_points is not None:
        # A curved region also fails far from its design point. Its tangent shows where it belongs.
        is_covered = ~is_out_of_reach(at_tangents, log_mean, samples)
        are_strays &= ~(is_covered & wide.tangent_points.any(axis=1))
    shares = by_scouts, by_search, wide.share_of(are_strays)
    return jnp.stack([share.astype(dtype) for share in shares]).max(), error
