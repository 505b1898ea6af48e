"""What an estimator is given, and what it hands back."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.lanes import varying_like
from jaxcem._families.base import Family
from jaxcem._rare.failures import FailureStore
from jaxcem._rare.latent import LatentSpace
from jaxcem._rare.limit_state import LimitState
from jaxcem._rare.modes.design_points import Modes
from jaxcem._rare.tally import Tally
from jaxcem._results.status import Status


class Task(Frozen):
    limit_state: LimitState
    nominal: Family
    relative_error: Number
    # False if some traced input is out of range. Nothing is then evaluated.
    is_active: Array
    budget: int = static()
    # The failure samples to store.
    capacity: int = static()

    @property
    def dtype(self) -> Any:
        return self.limit_state.objective.dtype

    @property
    def space(self) -> LatentSpace:
        space = LatentSpace.of(self.nominal)
        assert space is not None
        return space

    def margins_and_slopes(
        self, points: Array, has_slopes: bool, is_active: Array
    ) -> tuple[Array, Array]:
        """How far each latent point's value is from failing, and the gradient of that."""

        def margins_at(points: Array) -> Array:
            values = self.limit_state.values(self.space.decode(points), is_active)
            return values - self.limit_state.goal.level

        if not has_slopes:
            return margins_at(points), jnp.zeros_like(points)
        margins, pull_back = jax.vjp(margins_at, points)
        slopes = pull_back(varying_like(jnp.ones_like(margins), margins))[0]
        return margins, jnp.where(self.space.is_discrete[None], 0, slopes)

    def no_failures(self) -> FailureStore:
        example = jax.tree.map(jnp.asarray, self.nominal.mode())
        return FailureStore.empty(example, self.capacity, self.dtype)

    def is_precise_enough(self, tally: Tally) -> Array:
        is_sound = tally.status == jnp.int32(Status.ESTIMATED)
        return (tally.relative_error < self.relative_error) & is_sound


class Outcome(Frozen):
    tally: Tally
    failures: FailureStore
    # Whether the function gave a value that it must not.
    is_spoilt: Array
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
    # Another way to the same end, which the estimator may have chosen and has not yet taken.
    fallback: Any = None
    # Evaluations made before the estimator began.
    pilot: Number = 0

    def finished(self) -> "Outcome":
        """It has nothing left to do but its fallback, unlike a `Begun` estimate."""
        return self

    def completed(self) -> "Outcome":
        return (
            self if self.fallback is None else self.fallback.instead_of(self.replace(fallback=None))
        )
