"""The interface of a local method. A polish runs one descent, and `Auto(gradients=True)` many.

A descent advances by *attempts* of one evaluation each. A line search is just more attempts, so
under `vmap` no replication waits for another's.
"""

import abc
from typing import Generic, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._objective.local_problem import LocalProblem

# The limit on a first step, in widths of the start: about a tenth of a box.
FIRST_RADIUS = 0.3


class Iterate(Frozen):
    """The last accepted point of a descent."""

    point: Array
    # +inf until a point has been accepted.
    value: Array
    is_feasible: Array
    # The gain that the next step is predicted to make, and the rounding error of the value.
    gain: Array
    rounding: Array
    attempts: Array
    is_done: Array


AnIterate = TypeVar("AnIterate", bound=Iterate)


class Descent(abc.ABC, Generic[AnIterate]):
    """A local method in one search space. Its problems may differ in their discrete variables."""

    def __init__(self, local: LocalProblem) -> None:
        self._unit, self._per_unit, self._bounds = local.unit, local.per_unit, local.bounds
        self._eps, self._value_dtype = local.eps, local.objective.dtype

    @abc.abstractmethod
    def start(self, point: Array) -> AnIterate:
        """Its first attempt evaluates this point."""

    @abc.abstractmethod
    def attempt(
        self, local: LocalProblem, old: AnIterate, is_active: Array | bool = True
    ) -> tuple[AnIterate, Evaluation]:
        """One trial, and a new model if it is accepted. The evaluation has one row."""

    def _unevaluated(self, point: Array) -> dict[str, Array]:
        """The fields of `Iterate` at a start."""
        zero, no = jnp.zeros((), self._value_dtype), jnp.asarray(False)
        counts = {"attempts": jnp.int32(0), "is_feasible": no, "is_done": no}
        return {"point": point, "value": zero + jnp.inf, "gain": zero, "rounding": zero, **counts}

    def _is_blocked(self, point: Array, direction: Array) -> Array:
        """Which coordinates are fixed, or would leave the box at once."""
        lower, upper = self._bounds
        leaves = ((direction < 0) & (point <= lower)) | ((direction > 0) & (point >= upper))
        return leaves | (self._unit == 0)

    def _made_finite(self, gradient: Array, value: Array) -> Array:
        """A scaled gradient with which the descent can go on.

        An infinite entry keeps its sign. A NaN becomes 0, which holds its variable, so such a point
        must never be called stationary.
        """
        is_finite = jnp.isfinite(gradient)
        steepest = jnp.where(is_finite, abs(gradient), 0).max()
        steep = jnp.maximum(steepest, jnp.where(value == 0, 1, abs(value)).astype(gradient.dtype))
        is_steep = jnp.isinf(gradient) & (steep < jnp.inf)
        return jnp.where(is_finite, gradient, jnp.where(is_steep, jnp.sign(gradient) * steep, 0))

    def _scaled(self, gradient: Array) -> Array:
        return jnp.where(self._unit > 0, self._unit * gradient, 0)

    def _moves(self, point: Array, step: Array) -> Array:
        """Whether a step changes the point. Floats are dense near 0, so a tiny step is none."""
        is_seen = jnp.clip(point + step, *self._bounds) != point
        return (is_seen & (abs(step) > self._eps**2 * jnp.minimum(self._unit, 1))).any()
