"""A problem whose optimum is on kinks, restated as a smooth one with more constraints.

Smooth pieces of the objective meet at the kinks, and the optimum stays where their values are
equal. JAX gives each piece's derivatives at a point just inside it.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._numerics.linalg import matmul
from jaxcem._objective.local_problem import LocalProblem


class Kinks(NamedTuple):
    """The pieces that meet at `anchor`."""

    anchor: Array
    # Points inside the pieces, and what curvature adds to the gradient on the way to each.
    points: Array
    trends: Array
    # The rows of `points` whose pieces are independent, beginning with row 0.
    chosen: Array
    # A row for each kink: the combination of those pieces' Lagrangians that is constant along it.
    mixing: Array
    # Of the user's constraints.
    multipliers: Array
    # The greatest jump between the pieces' scaled gradients, and the least that can be detected.
    jump: Array
    least: Array


class Pieces(LocalProblem, kw_only=True):
    """The objective is the first piece. After the constraints comes a kink for each variable."""

    kinks: Kinks

    @classmethod
    def of(cls, local: LocalProblem, kinks: Kinks) -> Self:
        return cls(**vars(local), kinks=kinks)

    def __call__(self, point: Array) -> Array:
        value = self._whole(self._inside(point, 0))
        return value - self._excess(point, 0).astype(value.dtype)

    def active_values(self, point: Array, active: Array) -> Array:
        own, kinks = jnp.split(active, [len(self.kinks.multipliers)])
        gaps = matmul(self.kinks.mixing, self.lagrangians(point, self.kinks.chosen))
        values = self._whole.active_values(self._inside(point, 0), own)
        return jnp.concatenate([values, jnp.where(kinks, gaps, 0)])

    def lagrangians(self, point: Array, rows: Array) -> Array:
        """Of the pieces that these points stand for."""

        def one(row: Array) -> Array:
            return self._lagrangian(self._inside(point, row)) - self._excess(point, row)

        return jax.vmap(one)(rows)

    def _inside(self, point: Array, row: Array | int) -> Array:
        return self.kinks.points[row] + (point - self.kinks.anchor)

    def _excess(self, point: Array, row: Array | int) -> Array:
        """What a piece's value gains, to first order, from being taken beside the anchor."""
        inside, anchor = self.kinks.points[row], self.kinks.anchor
        rise = jax.jvp(self._lagrangian, (inside,), (inside - anchor,))[1]
        return rise + matmul(self.kinks.trends[row], point - anchor)

    def _lagrangian(self, point: Array) -> Array:
        multipliers = self.kinks.multipliers
        return self._whole.lagrangian(point, multipliers, multipliers != 0).astype(point.dtype)

    @property
    def _whole(self) -> LocalProblem:
        return LocalProblem(**{name: getattr(self, name) for name in LocalProblem._fields})
