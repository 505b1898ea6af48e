"""The Karush–Kuhn–Tucker (KKT) conditions: the active set, its multipliers and its null space."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._core.tracing import moving_with
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.operators import Product, ScaledJacobian, pseudo_inverse, tabulated
from jaxcem._numerics.quadratic import Limits
from jaxcem._objective.local_problem import LocalProblem


class Conditions(Frozen):
    """Which constraints and bounds are active at a point, and what is known of the point."""

    multipliers: Array
    active: Array
    at_lower: Array
    at_upper: Array
    free: Array
    # Whether an optimum was reached, and whether it is a strict one with a steady Hessian.
    is_optimal: Array
    is_isolated: Array
    # The jump in the scaled gradient at a kink that the steps could not pass; 0 if there is none.
    jump: Array

    @classmethod
    def none(cls, local: LocalProblem) -> Self:
        point = local.origin
        values, unheld = local.constraints(point), jnp.zeros(len(point), bool)
        idle, no = (jnp.zeros_like(values), jnp.zeros(len(values), bool)), jnp.asarray(False)
        return cls(*idle, unheld, unheld, local.unit > 0, no, no, jnp.zeros((), point.dtype))

    @property
    def is_smooth(self) -> Array:
        """Whether at least the value has a derivative."""
        return self.is_optimal & (self.jump == 0)

    @property
    def known_jump(self) -> Array:
        """0 where the gradient is NaN on the kink, so that its jump has no size."""
        return jnp.where(self.jump < jnp.inf, self.jump, 0)

    def has_active_set_of(self, other: Self) -> Array:
        return (self.free == other.free).all() & (self.active == other.active).all()

    def gradient(self, local: LocalProblem, point: Array) -> Array:
        """Of the Lagrangian."""
        return jax.grad(local.lagrangian)(point, self.multipliers, self.active)

    def scaled_gradient(self, local: LocalProblem, point: Array) -> Array:
        return jnp.where((unit := local.unit) > 0, unit * self.gradient(local, point), 0)

    def hessian(self, local: LocalProblem, moves: Array) -> tuple[Product, Array]:
        """The Lagrangian's scaled Hessian at x, in the variables that move, and each row's size."""
        point, unit = local.origin, jnp.where(moves, local.unit, 0)
        _, product = jax.linearize(lambda p: self.gradient(local, p), point)
        return tabulated(lambda v: jnp.where(moves, unit * product(unit * v), 0), point)

    def holding(self, local: LocalProblem, multipliers: Array, bound_multipliers: Array) -> Self:
        """With the active set that these multipliers imply."""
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


class TangentSpace(NamedTuple):
    """The scaled directions in which no active constraint changes."""

    rows: ScaledJacobian
    gram_inverse: Product

    @classmethod
    def of(cls, local: LocalProblem, conditions: Conditions) -> Self:
        unit = jnp.where(conditions.free, local.unit, 0)
        _, change = jax.linearize(lambda p: local.active_values(p, conditions.active), local.origin)
        rows = ScaledJacobian.of(lambda v: change(unit * v), unit, len(conditions.active))
        return cls(rows, pseudo_inverse(lambda v: rows.times(rows.transposed(v)), rows.lengths))

    def across(self, changes: Array) -> Array:
        """The shortest step that changes the scaled rows by so much."""
        step = self.rows.transposed(self.gram_inverse(changes))
        # The Gram matrix has lost half the digits, which a second pass wins back.
        return step + self.rows.transposed(self.gram_inverse(changes - self.rows.times(step)))

    def along(self, vector: Array) -> Array:
        return vector - self.across(self.rows.times(vector))


def ulp(local: LocalProblem, point: Array) -> Array:
    """About the least by which each coordinate can change. Near 0 it follows the start's width."""
    return local.eps * jnp.maximum(abs(point), local.eps * local.unit)


def inner_bounds(local: LocalProblem) -> tuple[Array, Array]:
    """An ulp inside, since a kink or an infinite derivative on a bound is of no concern."""
    lower, upper = local.bounds
    has_room = (local.unit > 0) & (lower < upper)
    below, above = (
        jnp.where(has_room & jnp.isfinite(side), ulp(local, side), 0) for side in (lower, upper)
    )
    return lower + below, upper - above


def moved_to(local: LocalProblem, point: Array) -> LocalProblem:
    return local.replace(x=local.candidate(jnp.clip(point, *inner_bounds(local))))


def on_bounds(local: LocalProblem, conditions: Conditions, point: Array) -> Array:
    """The point, with each coordinate whose bound is active put on that bound."""
    lower, upper = local.bounds
    return jnp.where(conditions.at_lower, lower, jnp.where(conditions.at_upper, upper, point))


def following_bounds(local: LocalProblem, conditions: Conditions, point: Array) -> Array:
    """The same point, in which a coordinate on an active bound has that bound's derivative."""
    return moving_with(point, on_bounds(local, conditions, jnp.zeros_like(point)))


def violations(local: LocalProblem, values: Array) -> Array:
    return jnp.where(local.are_equalities, abs(values), jnp.maximum(values, 0))


def step_limits(
    local: LocalProblem, point: Array, values: Array, reach: Array
) -> tuple[Limits, Limits]:
    """For a step in units of `reach`: from constraints with these values, and from the bounds."""
    room = (jnp.where(local.unit > 0, (side - point) / nonzero(reach), 0) for side in local.bounds)
    return Limits(jnp.where(local.are_equalities, -values, -jnp.inf), -values), Limits(*room)
