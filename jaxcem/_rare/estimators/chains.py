"""Subset simulation (Au and Beck, 2001): Markov chains that are held beyond a moving level.

The chains take the steps of Papaioannou et al. (2015), z → ρz + √(1 - ρ²)ε, which leave a standard
normal as it is in any dimension. After some steps, the best states of all seed the next level.
"""

import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, Number
from jaxcem._core.lanes import select, varying_like
from jaxcem._numerics import streams
from jaxcem._numerics.selection import to_scores
from jaxcem._numerics.streams import Stream
from jaxcem._rare.failures import FailureStore
from jaxcem._rare.tally import Tally
from jaxcem._rare.task import Task

MOST_LEVELS = 100
# The step size adapts until this share of the steps is accepted.
_ACCEPTANCE = 0.44
# A level of n steps keeps 1 / n of its states. Fewer steps than this would cost more in all.
_FEWEST_STEPS = 3


class _States(Frozen):
    points: Array
    values: Array
    # Which of the first level's seeds each descends from.
    roots: Array

    def at(self, rows: Array) -> Self:
        return type(self)(self.points[rows], self.values[rows], self.roots[rows])


class Chains(Frozen):
    # The level of the event.
    goal: Array
    current: _States
    # The best states of this level, in order, as many as there are chains.
    best: _States
    # √(1 - ρ²).
    step_size: Array
    # The states lie below this level, which has this probability.
    level: Array
    log_probability: Array
    levels: Array
    depth: Array
    # The states seen at this level, and the independent samples that the first one had.
    seen: Array
    first_seen: Array
    failures_by_root: Array
    # The trials at this level that missed the event by no more than rounding.
    borderline: Array
    failures: FailureStore
    has_invalid_values: Array
    steps: Array

    @classmethod
    def start(cls, task: Task, count: int, capacity: int) -> Self:
        points = jnp.zeros((count, task.space.dimension), task.space.dtype)
        zeros = jnp.zeros(count, task.dtype)
        states = _States(points, zeros + jnp.inf, jnp.zeros(count, jnp.int32))
        return cls(
            goal=task.limit_state.goal.level,
            current=states,
            best=states,
            step_size=jnp.ones((), points.dtype),
            level=states.values[0],
            log_probability=zeros[0],
            levels=jnp.full(MOST_LEVELS, jnp.nan, task.dtype),
            depth=jnp.zeros((), int),
            seen=zeros[0],
            first_seen=zeros[0],
            failures_by_root=zeros,
            borderline=zeros[0],
            failures=FailureStore.empty(points[0], capacity, task.dtype),
            has_invalid_values=jnp.asarray(False),
            steps=jnp.zeros((), int),
        )

    @property
    def count(self) -> int:
        return len(self.best.values)

    @property
    def steps_at_level(self) -> Array:
        return self.seen / self.count

    @property
    def tally(self) -> Tally:
        """Each root's descendants count as one sample, so the error allows for all correlation.

        This is the estimator of Chan and Lai (2013), "A General Theory of Particle Filters".
        """
        counts, is_first = self.failures_by_root, self.depth == 0
        unit = jnp.where(is_first, 1, jnp.maximum(counts.max(), 1))
        sums = jnp.stack([((counts / unit) ** power).sum() for power in (1, 2, 4)])
        weight = unit * self.first_seen / jnp.maximum(self.seen, 1)
        log_unit = self.log_probability + jnp.log(weight)
        return Tally(log_unit, jnp.where(is_first, counts.sum(), sums), self.first_seen)

    @property
    def has_arrived(self) -> Array:
        return self.best.values[-1] <= self.goal

    def level_at(self, log_probability: Array) -> tuple[Array, Array]:
        """The level with this probability, and its place among the best states, from 0 to 1."""
        rank = self.seen * jnp.exp(log_probability - self.log_probability)
        row = jnp.clip(rank, 0, self.count - 1).astype(jnp.int32)
        return self.best.values[row], rank / self.count

    def with_states(self, points: Array, values: Array, roots: Any = 0) -> Self:
        """With more states of this level."""
        values, fails = to_scores(values), values <= self.goal
        roots = jnp.broadcast_to(jnp.asarray(roots, jnp.int32), values.shape)
        pairs = (self.best.points, points), (self.best.values, values), (self.best.roots, roots)
        pooled = _States(*map(jnp.concatenate, pairs))
        seen = self.seen + len(values)
        # Integers add up to the same in any order.
        by_root = jnp.zeros(self.count, jnp.int32).at[roots].add(fails.astype(jnp.int32))
        return self.replace(
            best=pooled.at(lax.top_k(-pooled.values, self.count)[1]),
            seen=seen,
            first_seen=jnp.where(self.depth == 0, seen, self.first_seen),
            failures_by_root=self.failures_by_root + by_root.astype(values.dtype),
            failures=self.failures.add(points, values, jnp.log(fails.astype(values.dtype))),
        )

    def run(
        self,
        task: Task,
        key: Array,
        length: Callable[..., Number],
        wants_more: Callable[..., Array],
    ) -> Self:
        """Both functions take the chains. `length` gives the steps to take at their level."""

        def goes_on(chains: Self) -> Array:
            return task.is_active & wants_more(chains)

        def step(chains: Self) -> Self:
            own_key = streams.subkey(key, chains.steps)
            moved = chains._at_next_level(streams.subkey(own_key, Stream.CHOICES), length(chains))
            return moved._stepped(task, own_key, goes_on(chains))

        return lax.while_loop(goes_on, step, varying_like(self, task, key))

    def _stepped(self, task: Task, key: Array, is_active: Array) -> Self:
        old, size, is_first = self.current, self.step_size, self.depth == 0
        noise = streams.normal(key, old.points.shape, size.dtype)
        trials = jnp.sqrt(1 - size**2) * old.points + size * noise
        inputs = task.space.decode(trials)
        values, is_borderline = task.limit_state.values_and_borderline(inputs, is_active)
        is_accepted = is_first | (values < self.level)
        points = jnp.where(is_accepted[:, None], trials, old.points)
        current = _States(points, jnp.where(is_accepted, values, old.values), old.roots)
        growth = jnp.exp(0.7 * (is_accepted.mean(dtype=size.dtype) - _ACCEPTANCE))
        moved = self.replace(
            borderline=self.borderline + is_borderline.sum(dtype=values.dtype),
            current=current,
            step_size=jnp.minimum(size * growth, 1),
            has_invalid_values=self.has_invalid_values | jnp.isnan(values).any(),
            steps=self.steps + 1,
        )
        return moved.with_states(points, current.values, old.roots)

    def _at_next_level(self, key: Array, length: Number) -> Self:
        """At the next level, if this one has had its steps."""
        level, count, steps = self.best.values[-1], self.count, self.steps_at_level
        survivors = (self.best.values < level).sum(dtype=steps.dtype)
        # On a plateau few states are strictly better, so more steps are taken to find them.
        is_due = (steps >= length) & (survivors >= 2) & (3 * survivors * steps >= count * length)
        is_due &= ~self.has_arrived & (self.depth < len(self.levels) - 1)

        places = jnp.arange(count, dtype=steps.dtype) + streams.uniform(key, (1, 1), steps.dtype)[0]
        rows = jnp.minimum(places * survivors / count, survivors - 1).astype(jnp.int32)
        seeds = self.best.at(rows)
        seeded = self.replace(
            current=seeds.replace(roots=jnp.where(self.depth == 0, rows, seeds.roots)),
            best=self.best.replace(values=jnp.full_like(seeds.values, jnp.inf)),
            step_size=0.8 * self.step_size,
            level=level,
            log_probability=self.log_probability + jnp.log(survivors / self.seen),
            levels=self.levels.at[self.depth].set(level),
            depth=self.depth + 1,
            seen=0 * self.seen,
            failures_by_root=0 * self.failures_by_root,
            borderline=0 * self.borderline,
            failures=self.failures.cleared(),
        )
        return select(is_due, seeded, self)


def affordable_length(steps: Number, surprisal: Array) -> Array:
    """The steps a level with which `steps` in all lower the log probability by `surprisal`."""
    # A level of n steps gains log n, so this nearly solves n / log n = rate.
    rate = jnp.maximum(steps / jnp.maximum(surprisal, 1), jnp.e)
    return jnp.maximum(rate * jnp.log(rate * jnp.log(rate)), _FEWEST_STEPS)


def can_descend(steps: Number, surprisal: Array) -> Array:
    """Whether so many steps, in the shortest levels, lower the log probability by `surprisal`."""
    return steps * math.log(_FEWEST_STEPS) / _FEWEST_STEPS >= surprisal
