"""Subset simulation as an estimator: a few scout chains to plan by, then the main chains."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Number, static
from jaxcem._core.lanes import select
from jaxcem._families.base import Family
from jaxcem._numerics import streams
from jaxcem._numerics.streams import Stream
from jaxcem._rare.estimators.base import Estimator, Outcome
from jaxcem._rare.estimators.chains import Chains, affordable_length
from jaxcem._rare.goals import Goal, Tail
from jaxcem._rare.latent import LatentSpace
from jaxcem._rare.modes.missed import InitialSample, WideSample
from jaxcem._rare.task import Task

# The scouts take at most this many steps a level, and this share of the budget.
SCOUT_PACE = 7, 0.25


class Sizes(NamedTuple):
    """The evaluations in a block of each stage."""

    initial: int
    scout: int
    chains: int

    @classmethod
    def of(cls, budget: int, chains: int | None = None) -> "Sizes":
        scout, usual = min(max(budget // 250, 4), 512), min(max(budget // 80, 8), 4096)
        return cls(min(SCOUT_PACE[0] * scout, 600), scout, chains or usual)


class SubsetSimulation(Estimator):
    """Subset simulation, which needs no gradients and no proposal.

    Markov chains are held beyond a level, which moves to their best states until it reaches the
    event. It suits many inputs with many ways to fail. The error allows for the chains'
    correlation, within a level and between levels.

    After Au and Beck (2001), "Estimation of Small Failure Probabilities in High Dimensions by
    Subset Simulation".

    Args:
        chains: How many run side by side. The default is an 80th of the budget.
        elite_fraction: The conditional probability of each level, whose samples number
            chains / elite_fraction. By default a small trial run finds what fits the budget.

    Examples:
        >>> weakest, method = jaxcem.Normal(jnp.zeros(20)), jaxcem.SubsetSimulation()
        >>> est = jaxcem.estimate(jnp.max, weakest, 4.0, key=jax.random.key(0), method=method)
        >>> bool(5e-4 < est.probability < 8e-4)  # The truth is 6.3e-4.
        True
    """

    chains: int | None = static(default=None)
    elite_fraction: Number = None

    def __post_init__(self) -> None:
        if self.chains is not None:
            self._set(chains=checks.whole_number("chains", self.chains, 4))
        super().__post_init__()

    def rules(self) -> Iterator[checks.Rule]:
        if self.elite_fraction is not None:
            yield checks.fraction("elite_fraction", self.elite_fraction, "(0, 1)")

    def _check(self, nominal: Family, goal: Goal) -> None:
        if not isinstance(goal, Tail):
            raise ValueError("SubsetSimulation estimates probabilities, and not expectations")
        require_latent("SubsetSimulation", nominal)

    def _block_sizes(self, budget: int) -> tuple[int, ...]:
        budget = checks.whole_number("max_evaluations", budget, max(200, 4 * (self.chains or 0)))
        sizes = Sizes.of(budget, self.chains)
        return sizes.chains, *sizes

    def _begin(self, task: Task, key: Array) -> Outcome:
        sizes = Sizes.of(task.budget, self.chains)
        task, initial = InitialSample.of(task, key, sizes.initial)
        scouts = scout(task, initial, key, sizes.scout, SCOUT_PACE)
        wide = WideSample.of(task, initial, surprisal_by_scouts(scouts))
        spent = sizes.initial + scouts.steps * sizes.scout + wide.evaluations
        found = simulate(task, key, sizes.chains, spent, scouts, self.elite_fraction)
        return found.replace(missed=wide.hidden_from_levels())


def require_latent(name: str, nominal: Family) -> None:
    if obstacles := LatentSpace.obstacles(nominal):
        raise ValueError(
            f"{name} needs inputs that are functions of standard normals, but {obstacles[0]} does "
            "not define from_standard and to_standard"
        )


def scout(task: Task, initial: InitialSample, key: Array, count: int, pace: Any) -> Chains:
    """A few chains, run from the initial sample until they reach the event or use their share."""
    length, most_steps = pace[0], pace[1] * (task.budget / count)
    chains = Chains.start(task, count, 2 * count)

    def wants_more(chains: Chains) -> Array:
        is_done = chains.has_arrived & (chains.steps_at_level >= length)
        return ~is_done & (chains.steps.astype(task.dtype) + 1 <= most_steps)

    chains = chains.with_states(initial.points, initial.values)
    return chains.run(task, streams.subkey(key, Stream.SCOUT), lambda _: length, wants_more)


def surprisal_by_scouts(scouts: Chains) -> Array:
    """-log p by the scouts. If none has failed, a guess beyond the level that they reached."""
    reached = jnp.log(jnp.maximum(scouts.seen, 1)) - scouts.log_probability
    return jnp.where(scouts.failures.count > 0, -scouts.tally.log_mean, 1.3 * reached)


def simulate(
    task: Task, key: Array, count: int, spent: Array, scouts: Chains, elite_fraction: Number = None
) -> Outcome:
    """The main chains, on what is left of the budget. The scouts plan them, and count too."""
    most_steps, surprisal = (task.budget - spent) // count, surprisal_by_scouts(scouts)

    def length(chains: Chains) -> Array:
        if elite_fraction is not None:
            return jnp.round(1 / jnp.asarray(elite_fraction).astype(task.dtype))
        steps = (most_steps - chains.steps).astype(task.dtype) + chains.steps_at_level
        planned = affordable_length(steps, 1.1 * surprisal + chains.log_probability)
        # The scouts may have overestimated p, so half of the steps are kept for further levels.
        return jnp.minimum(planned, steps / 2)

    def wants_more(chains: Chains) -> Array:
        return (chains.steps < most_steps) & ~task.is_precise_enough(chains.tally)

    chains = Chains.start(task, count, task.capacity)
    chains = chains.run(task, streams.subkey(key, Stream.CHAINS), length, wants_more)
    last = jnp.where(chains.failures.count > 0, chains.goal, chains.best.values[0])
    counts_scouts = scouts.has_arrived & (chains.failures.count > 0)
    counts_scouts &= ~task.is_precise_enough(chains.tally)
    return Outcome(
        tally=select(counts_scouts, chains.tally.merged(scouts.tally), chains.tally),
        failures=chains.failures.replace(x=task.space.decode(chains.failures.x)),
        has_invalid_values=chains.has_invalid_values,
        draws=chains.failures.x.sum(axis=1).astype(task.dtype),
        evaluations=spent + chains.steps * count,
        levels=chains.levels.at[chains.depth].set(last),
        iterations=chains.depth + 1,
        limit_state=task.limit_state,
        borderline=chains.borderline / chains.failures_by_root.sum(),
    )
