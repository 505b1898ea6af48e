"""The default estimator of a probability, stage by stage."""

from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, Number, static
from jaxcem._core.lanes import select
from jaxcem._numerics import streams
from jaxcem._numerics.streams import Stream
from jaxcem._rare.estimators import subset
from jaxcem._rare.estimators.base import Climb, Learning, Measurement, Sampling
from jaxcem._rare.estimators.chains import Chains, affordable_length, can_descend
from jaxcem._rare.modes.design_points import Modes
from jaxcem._rare.modes.missed import Probes, Survey, is_out_of_reach, judged_by_scouts
from jaxcem._rare.modes.search import find_modes
from jaxcem._rare.proposals.distributions import WithModes, mixed
from jaxcem._rare.proposals.extremes import Extremes
from jaxcem._rare.tally import Tally
from jaxcem._rare.task import Outcome, Task

if TYPE_CHECKING:
    from jaxcem._rare.estimators.learning import AdaptiveMixture

# The shares of the budget: the most for finding modes, and the scout's once some are known.
_MODE_SHARE, _CHECK_SHARE = 0.3, 0.1
# An event this likely needs no search for its modes.
_COMMON = 0.4
# Learning ends by this share of the budget, or by the first if chains could take over.
_SHARES_TO_LEARN = 0.55, 0.8
# With few inputs it comes first, so that the scouts need only check it. They get what it leaves.
_SHARES_BEFORE_SCOUTS = 0.65, 0.7
# With no slopes, a mixture is not worth learning on fewer evaluations an input than this.
_EVALUATIONS_AN_INPUT = 100
# The relative error of subset simulation is about this times -log p / √evaluations.
_SUBSET_ERROR = 2.2


class Begun(Frozen):
    """An estimate after its search for modes, which shows whether the rest needs `Extremes`."""

    mixture: "AdaptiveMixture"
    task: Task
    key: Array
    survey: Survey
    is_rare: Array
    modes: Modes
    spent: Array
    has_slopes: bool = static()
    pilot: Number = 0

    @classmethod
    def of(cls, mixture: "AdaptiveMixture", task: Task, key: Array) -> Self:
        sizes = subset.Sizes.of(task.budget)
        task, survey = Survey.of(task, key, sizes.survey)
        is_rare = (survey.values <= task.limit_state.goal.level).mean(dtype=task.dtype) < _COMMON
        only_if_rare = task.replace(is_active=task.is_active & is_rare)
        has_slopes, modes_key = (
            task.limit_state.has_slopes(task.space),
            streams.subkey(key, Stream.MODES),
        )
        modes, spent = _modes(only_if_rare, modes_key, sizes.scout, has_slopes)
        return cls(mixture, task, key, survey, is_rare, modes, spent + sizes.survey, has_slopes)

    @property
    def needs_extremes(self) -> Array | None:
        """`None` if it never could."""
        is_unlisted = self.modes.are_combinations | self.modes.is_empty
        return self.is_rare & is_unlisted if Extremes.suits(self.task.space) else None

    def finished(self, may_need_extremes: bool = True) -> Outcome:
        needs_extremes = self.needs_extremes if may_need_extremes else None
        return _learnt_and_measured(self, needs_extremes).replace(pilot=self.pilot)


def _learnt_and_measured(begun: Begun, needs_extremes: Array | None) -> Outcome:
    mixture, task, key, survey = begun.mixture, begun.task, begun.key, begun.survey
    modes, spent, has_slopes = begun.modes, begun.spent, begun.has_slopes
    sizes, (block, most_levels, _) = subset.Sizes.of(task.budget), mixture.plan(task.budget)
    only_if_rare = task.replace(is_active=task.is_active & begun.is_rare)
    sampling = Sampling(task, streams.subkey(key, Stream.CURRENT_SAMPLE))

    def learnt_within(spent: Array, shares: tuple[Any, Any]) -> Climb:
        """Up to a share of the budget: the first until the event is reached, then the second."""

        def may_go_on(climb: Climb) -> Array:
            share = jnp.where(_has_arrived(climb.learning, task), shares[1], shares[0])
            used = spent + sizes.survey + (climb.blocks + 1) * block
            return used.astype(share.dtype) <= share * task.budget

        first = mixture._beginning_with(modes, task, block, needs_extremes)
        return sampling.climb(mixture.learn, first, block, most_levels, may_go_on)

    by_modes = jnp.where(modes.is_informative, -modes.log_probabilities.max(), jnp.nan)
    by_modes = by_modes.astype(task.dtype)
    if task.space.is_easy_to_fit or not task.space.is_continuous:
        climb = learnt_within(spent, _SHARES_BEFORE_SCOUTS)
        known = jnp.where(modes.is_informative, by_modes, _rarity(climb.learning, task, jnp.nan))
        scouts = _scouts(only_if_rare, survey, key, sizes.scout, known)
    else:
        scouts = _scouts(only_if_rare, survey, key, sizes.scout, by_modes)
        shares = _shares_to_learn(task, modes, _can_simulate(task, scouts))
        climb = learnt_within(spent + scouts.steps * sizes.scout, shares)
    spent += scouts.steps * sizes.scout
    learnt = climb.learning
    nats = _rarity(learnt, task, subset.rarity(scouts))
    probes = Probes.of(task, survey, nats, has_slopes and task.space.is_continuous)
    spent += climb.blocks * block + probes.evaluations
    task = task.replace(limit_state=task.limit_state.replace(grid=probes.grid))

    left = jnp.maximum(task.budget - spent, 1).astype(task.dtype)
    missed, error = _doubts(learnt, scouts, probes, left)
    subset_error = _SUBSET_ERROR * jnp.maximum(nats, 1) / jnp.sqrt(left)
    is_better = (jnp.hypot(missed, error) > subset_error) & can_descend(left / sizes.chains, nats)
    simulates = _can_simulate(task, scouts) & (~_has_arrived(learnt, task) | is_better)

    blocks = jnp.where(simulates, 0, (task.budget - spent) // block)
    measured = sampling.replace(task=task).measure(learnt.proposal, block, climb.blocks, blocks)
    weighted = Outcome(
        **measured._replace(tally=_final_tally(measured, learnt, task)).findings,
        evaluations=spent + measured.blocks * block,
        levels=jnp.pad(
            climb.levels, (0, subset.MOST_LEVELS - most_levels), constant_values=jnp.nan
        ),
        iterations=climb.blocks,
        limit_state=task.limit_state,
        missed=missed,
    )
    weighted = weighted.replace(proposal=learnt.proposal, modes=learnt.proposal._shown(~simulates))
    if not task.space.is_continuous:
        return weighted
    hidden = probes.hidden_from_levels().astype(task.dtype)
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


def _rarity(learnt: Learning, task: Task, otherwise: Any) -> Array:
    """-log p, if the learning has come as far as the event."""
    return jnp.where(_has_arrived(learnt, task), -learnt.memory.log_mean, otherwise)


def _can_simulate(task: Task, scouts: Chains) -> Array:
    """Chains cross the plateaus of discrete inputs too slowly to stand in for a fit."""
    return (scouts.failures.count > 0) & task.space.is_continuous


def _final_tally(measured: Measurement, learnt: Learning, task: Task) -> Tally:
    """The last blocks of a long learning count too. Those of a short one would add more noise."""
    pooled = learnt.memory.added_to(measured.tally, task.limit_state.goal)
    is_short = (2 * measured.tally.count < task.budget) & ~task.is_precise_enough(measured.tally)
    return select(is_short & (measured.failures.count > 0), pooled, measured.tally)


def _modes(task: Task, key: Array, size: int, has_slopes: bool) -> tuple[Modes, Any]:
    space = task.space
    capacity = max(min(task.budget // 20, 8 * space.dimension, 1024), 16)
    if not has_slopes and space.is_continuous:
        return Modes.empty(space, 16), 0
    most_blocks = min(int(_MODE_SHARE * task.budget) // size, 200)
    return find_modes(task, Modes.empty(space, capacity), key, size, most_blocks, has_slopes)


def _shares_to_learn(task: Task, modes: Modes, can_simulate: Array) -> tuple[Array, Array]:
    is_worth_learning = ~modes.is_empty | ~can_simulate
    is_worth_learning |= task.budget >= _EVALUATIONS_AN_INPUT * task.space.dimension
    early = jnp.where(can_simulate & ~modes.is_informative, *_SHARES_TO_LEARN)
    late = _SHARES_TO_LEARN[1]
    return jnp.where(is_worth_learning, early, 0.0), jnp.where(is_worth_learning, late, 0.0)


def _scouts(task: Task, survey: Survey, key: Array, count: int, nats: Array) -> Chains:
    """If -log p is known, and not NaN, the scouts only check what has been found, and hurry."""
    steps = _CHECK_SHARE * task.budget / count
    hurried = jnp.minimum(affordable_length(steps, nats), subset.SCOUT_LENGTH)
    # Beyond this they could not arrive.
    share = jnp.where(nats < 0.8 * steps, 2 * _CHECK_SHARE, 0).astype(task.dtype)
    usual = subset.SCOUT_LENGTH, subset.SCOUT_SHARE
    return subset.scout(
        task, survey, key, count, *select(~jnp.isnan(nats), (hurried, share), usual)
    )


def _doubts(
    learnt: Learning, scouts: Chains, probes: Probes, samples: Array
) -> tuple[Array, Array]:
    """The share of the probability that the proposal seems to miss, and its error on the rest."""
    proposal: WithModes = learnt.proposal
    log_probability, modes, dtype = learnt.memory.log_mean, proposal.modes, samples.dtype

    # One call, since each is compiled apart.
    points = [
        scouts.failures.x,
        modes.points,
        *([] if probes.sighted is None else [probes.sighted]),
    ]
    parts = proposal._log_ratios(proposal._from_latent(jnp.vstack(points)))
    ends = len(points[0]), len(points[0]) + len(points[1])

    def log_ratios(share: Array) -> list[Array]:
        return jnp.split(mixed(share, proposal.extreme_share, *parts).astype(dtype), ends)

    at_scouts, _, at_sighted = log_ratios(proposal.share)
    by_scouts, error = judged_by_scouts(scouts, at_scouts, log_probability, samples)
    # Modes that were never found are covered all the same, if the fit covers those that were.
    at_modes = log_ratios(0 * proposal.share)[1]
    caution = 1 if modes.space.is_easy_to_fit else jnp.where(proposal._has_extremes, 1, 10)
    is_bare = is_out_of_reach(at_modes, log_probability, samples / caution)
    by_search = jnp.where(is_bare, modes.unseen, 0).sum()
    if not modes.space.is_continuous:
        # A combination of known inputs never strays into a group that no search has touched.
        by_search += modes.unseen.sum() * modes.novelty**2
    are_strays = ~proposal._explains(probes.points)
    if probes.sighted is not None:
        # A curved region also fails far from its design point. A slope shows that this is covered.
        is_covered = ~is_out_of_reach(at_sighted, log_probability, samples)
        are_strays &= ~(is_covered & probes.sighted.any(axis=1))
    by_probes = probes.share_of(are_strays)
    return jnp.stack([by_scouts, by_search.astype(dtype), by_probes.astype(dtype)]).max(), error
