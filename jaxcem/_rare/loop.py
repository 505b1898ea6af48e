"""Learn a proposal level by level, then estimate from a fresh sample."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.lanes import varying_like
from jaxcem._families.base import Family
from jaxcem._numerics import streams
from jaxcem._numerics.fusion import computed_once
from jaxcem._rare.estimate import Estimate, Tally
from jaxcem._rare.estimators import Estimator, Learning
from jaxcem._rare.goals import Goal, Tail
from jaxcem._rare.proposals import Proposal
from jaxcem._run.objective.objective import Objective
from jaxcem._run.status import Status


class _Climb(NamedTuple):
    blocks: Array
    learning: Learning
    levels: Array


class _Measurement(NamedTuple):
    blocks: Array
    tally: Tally
    is_spoilt: Array


class Estimation(Frozen):
    """One estimate, all but its key."""

    objective: Objective
    nominal: Family
    goal: Goal
    estimator: Estimator
    relative_error: Number
    budget: int = static()

    def __call__(self, key: Array) -> Estimate:
        block, most_levels, most_final = self.estimator.plan(self.budget)
        dtype, goal = self.objective.dtype, self.goal
        valid = self.nominal.is_valid() & goal.is_valid() & self.estimator.is_valid()
        valid &= self.relative_error >= 0

        if self.objective.is_precise:
            goal = goal.centred()

        def observe(proposal: Proposal, index: Array, is_real: Array) -> tuple[PyTree, Array]:
            block_key = streams.subkey(key, index)
            draws = computed_once(proposal.draw(block_key, block), block_key)
            found = self.objective.evaluate(proposal.decode(draws), is_real=is_real)
            return draws, self.goal.from_precise(found.precise) if found.precise else found.values

        def wants_to_climb(carry: _Climb) -> Array:
            return valid & (carry.blocks < most_levels) & ~carry.learning.is_ready

        def climb(carry: _Climb) -> _Climb:
            index, learning, levels = carry
            # Under `vmap`, a lane that is done still passes through here.
            sample = observe(learning.proposal, index, wants_to_climb(carry))
            learning = self.estimator.learn(learning, goal, *sample)
            return _Climb(index + 1, learning, levels.at[index].set(learning.level))

        zero = jnp.zeros((), int)
        carry = _Climb(
            zero,
            self.estimator.begin(self.nominal, block, dtype),
            jnp.full(most_levels, jnp.nan, dtype),
        )
        if most_levels:
            carry = lax.while_loop(wants_to_climb, climb, varying_like(carry, self, key))
        iterations, learning, levels = carry
        last = jnp.minimum(iterations + most_final, self.budget // block)

        def measure(carry: _Measurement) -> _Measurement:
            index, tally, spoilt = carry
            draws, values = observe(learning.proposal, index, wants_more(carry))
            log_ratio = learning.proposal.log_ratio(draws).astype(dtype)
            tally = tally.add(goal.log_gain(values, goal.level) + log_ratio)
            # Where the nominal cannot go, the function need not be defined.
            invalid = (goal.is_invalid(values) & (log_ratio > -jnp.inf)).any()
            return _Measurement(index + 1, tally, spoilt | invalid)

        def wants_more(carry: _Measurement) -> Array:
            index, tally, _ = carry
            precise = (tally.relative_error < self.relative_error) & _is_sound(tally.status)
            return valid & (index < last) & ~precise

        start = _Measurement(iterations, Tally.empty(dtype), jnp.asarray(False))
        blocks, tally, spoilt = lax.while_loop(wants_more, measure, varying_like(start, self, key))
        status = jnp.where(spoilt, jnp.int32(Status.INVALID_VALUES), tally.status)
        status = jnp.where(valid, status, jnp.int32(Status.INVALID_INPUT))
        log_most = 0.0 if isinstance(goal, Tail) else jnp.inf
        log_value = jnp.where(valid, jnp.minimum(tally.log_mean, log_most), jnp.nan)
        low, high = (jnp.minimum(end, jnp.exp(log_most)) for end in tally.interval)
        return Estimate(
            value=jnp.exp(log_value),
            log_value=log_value,
            relative_error=tally.relative_error,
            interval=(low, high),
            effective_sample_size=tally.effective_size,
            proposal=self.estimator.public(learning.proposal),
            levels=self.objective.sign * (levels + (self.goal.level - goal.level)),
            iterations=iterations,
            evaluations=blocks * block,
            status=status,
            success=_is_sound(status),
        )


def _is_sound(status: Array) -> Array:
    return status == jnp.int32(Status.ESTIMATED)
