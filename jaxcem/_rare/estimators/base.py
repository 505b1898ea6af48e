"""What estimators share: learning a proposal level by level, and measuring with a fresh sample."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxcem._core.frozen import Frozen, Number, PyTree
from jaxcem._core.lanes import varying_like
from jaxcem._families.base import Family
from jaxcem._families.product import as_search
from jaxcem._numerics import streams
from jaxcem._numerics.fusion import computed_once
from jaxcem._rare.failures import FailureStore
from jaxcem._rare.goals import Goal
from jaxcem._rare.limit_state import LimitState
from jaxcem._rare.modes.design_points import Modes
from jaxcem._rare.proposals.distributions import Proposal, Untilted
from jaxcem._rare.tally import Tally
from jaxcem._rare.task import Task


class Learning(Frozen):
    """The proposal after some levels, the last of them, and whether it is ready to use."""

    proposal: Any
    level: Array
    is_ready: Array
    memory: Any = None

    @classmethod
    def at_start(cls, proposal: Proposal, task: Task, memory: Any = None) -> Self:
        return cls(proposal, jnp.full((), jnp.inf, task.dtype), jnp.asarray(False), memory)


class Climb(NamedTuple):
    """The blocks spent on learning, what was learnt, and the level of each block."""

    blocks: Array
    learning: Learning
    levels: Array


class Outcome(Frozen):
    """What an estimator hands back."""

    tally: Tally
    failures: FailureStore
    has_invalid_values: Array
    # For each stored failure, a number that only its copies share: chains repeat their states.
    draws: Array
    evaluations: Array
    levels: Array
    iterations: Array
    # With the units that the estimator chose.
    limit_state: LimitState
    proposal: PyTree = None
    modes: Modes | None = None
    # The share of the probability that seems to lie where the samples did not go.
    missed: Number = 0.0
    # The weight of the samples that missed the event by no more than rounding, over the event's.
    borderline: Number = 0.0
    # Subset simulation, which the default may have chosen instead and has not yet run.
    fallback: Any = None
    # Evaluations made before the estimator began.
    pilot: Number = 0

    def finished(self) -> "Outcome":
        """Itself: unlike the default's first stage, it has only its fallback left to run."""
        return self

    def completed(self) -> "Outcome":
        own = self.replace(fallback=None)
        return own if self.fallback is None else self.fallback.instead_of(own)


class Estimator(Frozen):
    """Sampling in blocks of one size: from the nominal, unless a subclass learns a proposal."""

    def _plan(self, budget: int) -> tuple[int, int, int]:
        """The draws in a block, and the most blocks to learn from and to estimate from."""
        blocks = -(-budget // 4096)
        return budget // blocks, 0, blocks

    def _first_learning(self, task: Task, block: int) -> Learning:
        return Learning.at_start(Untilted(task.nominal, task.nominal), task)

    def _learn(self, learning: Learning, goal: Goal, draws: PyTree, values: Array) -> Learning:
        return learning

    def _check(self, nominal: Family, goal: Goal) -> None:
        """Refuse what this estimator cannot do."""

    def _block_sizes(self, budget: int) -> tuple[int, ...]:
        """Every size of population that the function is called on."""
        return self._plan(budget)[:1]

    def _begin(self, task: Task, key: Array) -> Any:
        """An `Outcome`, or else a first stage whose `finished` gives one."""
        found = self._importance_sampling(task, key)
        return found.replace(proposal=as_search(found.proposal.other))

    def _importance_sampling(self, task: Task, key: Array) -> Outcome:
        block, most_levels, most_final = self._plan(task.budget)
        blocks, spent = task.budget // block, 0
        if task.limit_state.system is not None and 0 < most_levels < blocks:
            sample = task.nominal.sample(streams.subkey(key, blocks), block)
            task, _ = task.with_units_from(sample)
            blocks, spent, most_levels = blocks - 1, block, min(most_levels, blocks - 2)
        first = self._first_learning(task, block)
        climb = climb_levels(task, key, self._learn, first, block, most_levels)
        most = jnp.minimum(most_final, blocks - climb.blocks)
        return measure(task, key, climb, block, most, spent + climb.blocks * block)


def climb_levels(
    task: Task,
    key: Array,
    learn: Callable[[Learning, Goal, PyTree, Array], Learning],
    first: Learning,
    block: int,
    most_levels: int,
    may_go_on: Callable[[Climb], Any] = lambda _: True,
) -> Climb:
    def wants_more(climb: Climb) -> Array:
        is_due = (climb.blocks < most_levels) & ~climb.learning.is_ready
        return task.is_active & is_due & may_go_on(climb)

    def step(climb: Climb) -> Climb:
        index, learning, levels = climb
        draws, x = _draw_block(learning.proposal, key, block, index)
        # Under `vmap`, a lane that is done still passes through here.
        values = task.limit_state.values(x, wants_more(climb))
        learning = learn(learning, task.limit_state.goal, draws, values)
        return Climb(index + 1, learning, levels.at[index].set(learning.level))

    start = Climb(jnp.zeros((), int), first, jnp.full(most_levels, jnp.nan, task.dtype))
    if not most_levels:
        return start
    return lax.while_loop(wants_more, step, varying_like(start, task, key))


def measure(task: Task, key: Array, climb: Climb, block: int, most: Array, spent: Array) -> Outcome:
    """Estimate from at most `most` fresh blocks of the learnt proposal."""
    proposal, goal = climb.learning.proposal, task.limit_state.goal

    def wants_more(carry: tuple[Any, ...]) -> Array:
        blocks, tally = carry[:2]
        return task.is_active & (blocks < most) & ~task.is_precise_enough(tally)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        blocks, tally, failures, has_invalid_values, log_borderline = carry
        draws, x = _draw_block(proposal, key, block, climb.blocks + blocks)
        values, is_borderline = task.limit_state.values_and_borderline(x, wants_more(carry))
        log_ratio = proposal.log_ratio(draws).astype(task.dtype)
        log_weights = goal.log_gain(values, goal.level) + log_ratio
        # Where the nominal cannot go, the function need not be defined.
        has_invalid_values |= (goal.is_invalid(values) & (log_ratio > -jnp.inf)).any()
        log_added = logsumexp(jnp.where(is_borderline, log_ratio, -jnp.inf))
        tally, failures = tally.add(log_weights), failures.add(x, values, log_weights)
        log_borderline = jnp.logaddexp(log_borderline, log_added)
        return blocks + 1, tally, failures, has_invalid_values, log_borderline

    tally, example = Tally.empty(task.dtype), jax.tree.map(jnp.asarray, task.nominal.mode())
    failures = FailureStore.empty(example, task.capacity, task.dtype)
    start = 0 * climb.blocks, tally, failures, jnp.asarray(False), tally.log_unit
    end = lax.while_loop(wants_more, step, varying_like(start, task, key, proposal))
    blocks, tally, failures, has_invalid_values, log_borderline = end
    return Outcome(
        tally=tally,
        failures=failures,
        has_invalid_values=has_invalid_values,
        draws=jnp.arange(task.capacity, dtype=task.dtype),
        evaluations=spent + blocks * block,
        levels=climb.levels,
        iterations=climb.blocks,
        limit_state=task.limit_state,
        proposal=proposal,
        borderline=jnp.exp(log_borderline - failures.log_total),
    )


def _draw_block(proposal: Proposal, key: Array, size: int, index: Array) -> tuple[PyTree, PyTree]:
    """The draws of the block with this number, and the inputs that they stand for."""
    key = streams.subkey(key, index)
    draws = computed_once(proposal.draw(key, size), key)
    return draws, proposal.decode(draws)
