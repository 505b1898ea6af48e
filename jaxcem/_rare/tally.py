"""Sums of importance weights, and the error that they imply."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._numerics.linalg import nonzero

Z_95 = 1.959964
# The effective sample sizes of the mean and of its variance must reach one of these pairs.
_ENOUGH = ((30, 6.0), (300, 2.5))
_POWERS = 1, 2, 4


class Tally(Frozen):
    """The sums of w, w² and w⁴, in units of the largest weight so far."""

    log_unit: Array
    sums: Array
    count: Array

    @classmethod
    def empty(cls, dtype: Any) -> Self:
        return cls(jnp.full((), -jnp.inf, dtype), jnp.zeros(3, dtype), jnp.zeros((), dtype))

    def add(self, log_weights: Array) -> Self:
        log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
        log_unit, powers = log_weights.max(), jnp.array(_POWERS, log_weights.dtype)
        sums = jnp.exp(powers[:, None] * (log_weights - _origin(log_unit))[None, :]).sum(axis=1)
        return self.merged(type(self)(log_unit, sums, jnp.asarray(len(log_weights), sums.dtype)))

    def merged(self, other: Self) -> Self:
        log_unit = jnp.maximum(self.log_unit, other.log_unit)
        powers, origin = jnp.array(_POWERS, log_unit.dtype), _origin(log_unit)
        sums = sum(part.sums * jnp.exp(powers * (part.log_unit - origin)) for part in (self, other))
        return self.replace(log_unit=log_unit, sums=sums, count=self.count + other.count)

    @property
    def log_mean(self) -> Array:
        return self.log_unit + jnp.log(self.sums[0] / jnp.maximum(self.count, 1))

    @property
    def effective_size(self) -> Array:
        return self.sums[0] ** 2 / nonzero(self.sums[1])

    @property
    def relative_error(self) -> Array:
        variance = jnp.maximum(self.count / self.effective_size - 1, 0) / (self.count - 1)
        return jnp.where(self.sums[0] > 0, jnp.sqrt(variance), jnp.inf)

    def interval(self, log_mean: Array) -> tuple[Array, Array]:
        """Symmetric in the logarithm, and never narrower than the rule of three gives."""
        reach = jnp.maximum(Z_95 * self.relative_error, 3 / self.count)
        low, high = (jnp.exp(log_mean + side * reach) for side in (-1, 1))
        return jnp.where(self.sums[0] > 0, low, 0), jnp.where(self.sums[0] > 0, high, jnp.inf)

    @property
    def is_reliable(self) -> Array:
        """Whether enough samples stand behind both the mean and its error."""
        behind_variance = self.sums[1] ** 2 / nonzero(self.sums[2])
        sizes = jnp.stack([self.effective_size, behind_variance])
        return (sizes[None, :] >= jnp.array(_ENOUGH, sizes.dtype)).all(axis=1).any()


def _origin(log_unit: Array) -> Array:
    """While every weight is 0, any unit will do."""
    return jnp.where(log_unit > -jnp.inf, log_unit, 0)
