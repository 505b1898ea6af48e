"""Importance sampling: learn a proposal level by level, then estimate from a fresh sample."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.lanes import varying_like
from jaxcem._numerics import streams
from jaxcem._numerics.fusion import computed_once
from jaxcem._rare.failures import FailureStore
from jaxcem._rare.goals import Goal
from jaxcem._rare.proposals.distributions import Proposal
from jaxcem._rare.tally import Tally
from jaxcem._rare.task import Task


class Learning(Frozen):
    """The proposal after some levels, the last of them, and whether it is ready to use."""

    proposal: Any
    level: Array
    is_ready: Array
    memory: Any = None


class Climb(NamedTuple):
    blocks: Array
    learning: Learning
    levels: Array


class Measurement(NamedTuple):
    blocks: Array
    tally: Tally
    failures: FailureStore
    is_spoilt: Array
    # The log of the total weight that misses the event by no more than rounding.
    log_borderline: Array

    @property
    def findings(self) -> dict[str, Any]:
        """The fields that it gives to an `Outcome`."""
        borderline = jnp.exp(self.log_borderline - self.failures.log_total)
        shared = {name: getattr(self, name) for name in ("tally", "failures", "is_spoilt")}
        draws = jnp.arange(len(self.failures.values), dtype=self.failures.values.dtype)
        return {**shared, "borderline": borderline, "draws": draws}


class Sampling(Frozen):
    """Blocks of one size. Each has a number, which gives it its key."""

    task: Task
    key: Array

    def climb(
        self,
        learn: Callable[[Learning, Goal, PyTree, Array], Learning],
        learning: Learning,
        block: int,
        most_levels: int,
        may_go_on: Callable[[Climb], Any] = lambda _: True,
    ) -> Climb:
        def wants_more(climb: Climb) -> Array:
            is_due = (climb.blocks < most_levels) & ~climb.learning.is_ready
            return self.task.is_active & is_due & may_go_on(climb)

        def step(climb: Climb) -> Climb:
            index, learning, levels = climb
            # Under `vmap`, a lane that is done still passes through here.
            draws, x = self._drawn(learning.proposal, block, index)
            values = self.task.limit_state.values(x, wants_more(climb))
            learning = learn(learning, self.task.limit_state.goal, draws, values)
            return Climb(index + 1, learning, levels.at[index].set(learning.level))

        start = Climb(jnp.zeros((), int), learning, jnp.full(most_levels, jnp.nan, self.task.dtype))
        return lax.while_loop(wants_more, step, varying_like(start, self)) if most_levels else start

    def measure(self, proposal: Proposal, block: int, first: Array, most: Array) -> Measurement:
        """From at most so many blocks, numbered from `first`."""
        task, goal = self.task, self.task.limit_state.goal

        def wants_more(done: Measurement) -> Array:
            return task.is_active & (done.blocks < most) & ~task.is_precise_enough(done.tally)

        def step(done: Measurement) -> Measurement:
            draws, x = self._drawn(proposal, block, first + done.blocks)
            values, is_borderline = task.limit_state.values_and_borderline(x, wants_more(done))
            log_ratio = proposal.log_ratio(draws).astype(task.dtype)
            log_weights = goal.log_gain(values, goal.level) + log_ratio
            # Where the nominal cannot go, the function need not be defined.
            is_spoilt = (goal.is_invalid(values) & (log_ratio > -jnp.inf)).any()
            log_borderline = logsumexp(jnp.where(is_borderline, log_ratio, -jnp.inf))
            return Measurement(
                done.blocks + 1,
                done.tally.add(log_weights),
                done.failures.add(x, values, log_weights),
                done.is_spoilt | is_spoilt,
                jnp.logaddexp(done.log_borderline, log_borderline),
            )

        tally, no = Tally.empty(task.dtype), jnp.asarray(False)
        start = Measurement(0 * first, tally, task.no_failures(), no, tally.log_unit)
        return lax.while_loop(wants_more, step, varying_like(start, self, proposal))

    def _drawn(self, proposal: Proposal, block: int, index: Array) -> tuple[PyTree, PyTree]:
        """A block's draws, and the inputs that they stand for."""
        key = streams.subkey(self.key, index)
        draws = computed_once(proposal.draw(key, block), key)
        return draws, proposal.decode(draws)
