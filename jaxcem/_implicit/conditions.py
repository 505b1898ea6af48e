"""The conditions that hold at an optimum, and the directions that they leave open."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._core.tracing import moving_with
from jaxcem._numerics.operators import Product, ScaledJacobian, pseudo_inverse
from jaxcem._objective.local_problem import LocalProblem


class Conditions(Frozen):
    """The constraints and bounds that hold the optimum."""

    multipliers: Array
    active: Array
    at_lower: Array
    at_upper: Array
    free: Array
    # Whether an optimum was reached, and whether its curvature settled on the way there.
    is_optimal: Array
    is_isolated: Array
    # How much the gradient jumps at a kink that is in the way, per width of the start.
    jump: Array

    @classmethod
    def none(cls, local: LocalProblem) -> Self:
        point = local.origin
        limits, unheld = local.constraints(point), jnp.zeros(len(point), bool)
        idle, no = (jnp.zeros_like(limits), jnp.zeros(len(limits), bool)), jnp.asarray(False)
        return cls(*idle, unheld, unheld, local.unit > 0, no, no, jnp.zeros((), point.dtype))

    @property
    def is_smooth(self) -> Array:
        """Whether at least the value has a derivative."""
        return self.is_optimal & (self.jump == 0)

    @property
    def known_jump(self) -> Array:
        """0 where the gradient is NaN on the kink, so that its jump has no size."""
        return jnp.where(self.jump < jnp.inf, self.jump, 0)

    def holding(self, local: LocalProblem, multipliers: Array, bound_multipliers: Array) -> Self:
        """With the constraints and bounds that have these multipliers."""
        movable, (lower, upper) = local.unit > 0, local.bounds
        at_lower = (movable & (bound_multipliers < 0)) | (lower == upper)
        at_upper = movable & (bound_multipliers > 0)
        active = local.are_equalities | (multipliers > 0)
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
    def of(cls, local: LocalProblem, conditions: Conditions) -> Self:
        unit = jnp.where(conditions.free, local.unit, 0)
        _, change = jax.linearize(lambda p: local.held(p, conditions.active), local.origin)
        rows = ScaledJacobian.of(lambda v: change(unit * v), unit, len(conditions.active))
        return cls(rows, pseudo_inverse(lambda v: rows.times(rows.transposed(v)), rows.lengths))

    def across(self, changes: Array) -> Array:
        """The shortest step that changes the scaled rows by so much."""
        step = self.rows.transposed(self.gram_inverse(changes))
        # The Gram matrix has lost half the digits, which a second pass wins back.
        return step + self.rows.transposed(self.gram_inverse(changes - self.rows.times(step)))

    def along(self, vector: Array) -> Array:
        return vector - self.across(self.rows.times(vector))


def hair(local: LocalProblem, point: Array) -> Array:
    """About the least by which each coordinate can change."""
    eps = float(jnp.finfo(point.dtype).eps)
    return eps * jnp.maximum(abs(point), eps * local.unit)


def inner_bounds(local: LocalProblem) -> tuple[Array, Array]:
    """A hair inside, since a kink or an infinite slope on a bound is no part of the problem."""
    lower, upper = local.bounds
    has_room = (local.unit > 0) & (lower < upper)
    below, above = (
        jnp.where(has_room & jnp.isfinite(side), hair(local, side), 0) for side in (lower, upper)
    )
    return lower + below, upper - above


def moved_to(local: LocalProblem, point: Array) -> LocalProblem:
    return local.replace(x=local.candidate(jnp.clip(point, *inner_bounds(local))))


def on_bounds(local: LocalProblem, conditions: Conditions, point: Array) -> Array:
    """The point, with each held coordinate on its bound."""
    lower, upper = local.bounds
    return jnp.where(conditions.at_lower, lower, jnp.where(conditions.at_upper, upper, point))


def following_bounds(local: LocalProblem, conditions: Conditions, point: Array) -> Array:
    """The same point, whose held coordinates move as their bounds do."""
    return moving_with(point, on_bounds(local, conditions, jnp.zeros_like(point)))


def violations(local: LocalProblem, limits: Array) -> Array:
    return jnp.where(local.are_equalities, abs(limits), jnp.maximum(limits, 0))


def constraint_lengths(local: LocalProblem) -> Array:
    """How much each changes over a width of the start."""
    limits, change = jax.linearize(local.constraints, point := local.origin)
    return ScaledJacobian.of(lambda v: change(local.unit * v), point, len(limits)).lengths
