"""The conditions that hold at an optimum, and the directions that they leave open."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._numerics.operators import Product, ScaledJacobian, pseudo_inverse
from jaxcem._run.objective.landscape import Landscape


class Conditions(Frozen):
    """The constraints and bounds that hold the optimum."""

    multipliers: Array
    active: Array
    at_lower: Array
    at_upper: Array
    free: Array
    # Whether x is near enough to feasible, with no constraint in the way unseen.
    is_sound: Array
    # How much the gradient jumps at a kink that is in the way, per width of the start.
    jump: Array
    # How far the optimum is from x, in x's own units.
    gap: Array

    @property
    def is_smooth(self) -> Array:
        """Whether at least the value has a derivative."""
        return self.is_sound & (self.jump == 0)

    @property
    def known_jump(self) -> Array:
        """0 where the gradient is NaN on the kink, so that its jump has no size."""
        return jnp.where(self.jump < jnp.inf, self.jump, 0)

    def holding(self, landscape: Landscape, multipliers: Array, bound_multipliers: Array) -> Self:
        """With the constraints and bounds that have these multipliers."""
        movable, (lower, upper) = landscape.unit > 0, landscape.bounds
        at_lower = (movable & (bound_multipliers < 0)) | (lower == upper)
        at_upper = movable & (bound_multipliers > 0)
        active = landscape.are_equalities | (multipliers > 0)
        return self.replace(
            multipliers=jnp.where(active, multipliers, 0),
            active=active,
            at_lower=at_lower,
            at_upper=at_upper,
            free=movable & ~at_lower & ~at_upper,
        )


class Tangents(NamedTuple):
    """The directions, in widths of the start, in which no active constraint changes."""

    rows: ScaledJacobian
    gram_inverse: Product

    @classmethod
    def of(cls, landscape: Landscape, conditions: Conditions) -> Self:
        unit = jnp.where(conditions.free, landscape.unit, 0)
        _, change = jax.linearize(lambda p: landscape.held(p, conditions.active), landscape.origin)
        rows = ScaledJacobian.of(lambda v: change(unit * v), unit, len(conditions.active))
        return cls(rows, pseudo_inverse(lambda v: rows.times(rows.transposed(v)), rows.lengths))

    def across(self, changes: Array) -> Array:
        """The shortest step that changes the scaled rows by so much."""
        step = self.rows.transposed(self.gram_inverse(changes))
        # The Gram matrix has lost half the digits, which a second pass wins back.
        return step + self.rows.transposed(self.gram_inverse(changes - self.rows.times(step)))

    def along(self, vector: Array) -> Array:
        return vector - self.across(self.rows.times(vector))
