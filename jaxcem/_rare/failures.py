"""The samples that met the event."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.ravel import choose, copies, take
from jaxcem._numerics.weights import normalize


class Failures(Frozen):
    """Weighted samples of the inputs, given that the event happens.

    Attributes:
        x: Inputs, stacked along a leading axis.
        value: The function's value at each.
        weights: They sum to 1. If few samples met the event, the last rows repeat the first, with
            a weight of 0.
    """

    x: PyTree
    value: Array
    weights: Array


class FailureStore(Frozen):
    """The first samples that have any weight, and the weighted mean value of them all."""

    x: PyTree
    values: Array
    log_weights: Array
    count: Array
    log_total: Array
    mean: Array

    @classmethod
    def empty(cls, example: PyTree, capacity: int, dtype: Any) -> Self:
        x = copies(example, capacity)
        zeros = jnp.zeros(capacity, dtype)
        return cls(x, zeros, zeros - jnp.inf, jnp.int32(0), zeros[0] - jnp.inf, zeros[0])

    def add(self, x: PyTree, values: Array, log_weights: Array) -> Self:
        counts = log_weights > -jnp.inf
        log_weights, capacity = jnp.where(counts, log_weights, -jnp.inf), len(self.values)
        rows = jnp.where(counts, self.count + jnp.cumsum(counts, dtype=jnp.int32) - 1, capacity)
        x, kept_values, kept_log_weights = jax.tree.map(
            lambda old, new: old.at[rows].set(new, mode="drop"),
            (self.x, self.values, self.log_weights),
            (x, values, log_weights),
        )
        log_total = jnp.logaddexp(self.log_total, jax.nn.logsumexp(log_weights))
        # The mean starts at the first value, so that rounding in the weights scales no offset.
        is_first = (self.count == 0) & jnp.isfinite(kept_values[0])
        mean = jnp.where(is_first, kept_values[0], self.mean)
        shifts = jnp.where(counts, jnp.exp(log_weights - log_total) * (values - mean), 0)
        count = jnp.minimum(self.count + counts.sum(dtype=jnp.int32), capacity)
        return type(self)(x, kept_values, kept_log_weights, count, log_total, mean + shifts.sum())

    def cleared(self) -> Self:
        """The inputs and values stay, with no weight, so that `select` need not copy them."""
        empty = self.empty(None, len(self.values), self.values.dtype)
        return empty.replace(x=self.x, values=self.values)

    def first(self, count: int | None = None) -> Failures:
        log_weights = self.log_weights[:count]
        rows = jax.tree.map(lambda leaf: leaf[:count], (self.x, self.values))
        x, values = choose(log_weights > -jnp.inf, rows, take(rows, jnp.zeros(1, int)))
        return Failures(x, values, normalize(log_weights))

    def leading(self, level: Array, count: int) -> Failures:
        """The first `count` at this level or beyond, led by one that is exactly at it."""
        log_weights = jnp.where(self.values <= level, self.log_weights, -jnp.inf)
        is_first = jnp.arange(len(log_weights)) == jnp.argmax(self.values == level)
        order = jnp.argsort(jnp.where(is_first, 0, jnp.where(log_weights > -jnp.inf, 1, 2)))[:count]
        x, values, log_weights = take((self.x, self.values, log_weights), order)
        return self.replace(x=x, values=values, log_weights=log_weights).first()
