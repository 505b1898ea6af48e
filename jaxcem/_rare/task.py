"""What an estimator is given."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.lanes import varying_like
from jaxcem._families.base import Family
from jaxcem._rare.latent import LatentSpace
from jaxcem._rare.limit_state import LimitState
from jaxcem._rare.tally import Tally


class Task(Frozen):
    limit_state: LimitState
    nominal: Family
    relative_error: Number
    # False if some traced input is out of range. Nothing is then evaluated.
    is_active: Array
    budget: int = static()
    # How many failures to store.
    capacity: int = static()

    @property
    def dtype(self) -> Any:
        return self.limit_state.objective.dtype

    @property
    def space(self) -> LatentSpace:
        return LatentSpace.of(self.nominal)

    def margins_and_gradients(
        self, points: Array, has_gradients: bool, is_active: Array
    ) -> tuple[Array, Array]:
        """How far each latent point's value is from failing, and the gradient of that."""

        def margins_at(points: Array) -> Array:
            values = self.limit_state.values(self.space.decode(points), is_active)
            return values - self.limit_state.goal.level

        if not has_gradients:
            return margins_at(points), jnp.zeros_like(points)
        margins, pull_back = jax.vjp(margins_at, points)
        gradients = pull_back(varying_like(jnp.ones_like(margins), margins))[0]
        return margins, jnp.where(self.space.is_discrete[None], 0, gradients)

    def with_units_from(self, inputs: PyTree) -> tuple[Self, Array]:
        limit_state, values = self.limit_state.with_units_from(inputs, self.is_active)
        return self.replace(limit_state=limit_state), values

    def is_precise_enough(self, tally: Tally) -> Array:
        return (tally.relative_error < self.relative_error) & tally.is_reliable
