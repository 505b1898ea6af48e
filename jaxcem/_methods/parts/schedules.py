"""A schedule for smoothing that can be swept."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number


class DynamicSmoothing(Frozen):
    """The schedule β - β(1 - 1/t)^q of Kroese, Porotsky and Rubinstein, for iterations t = 1, 2, …

    As `scale_smoothing` it makes the spread shrink polynomially, not exponentially. Unlike an
    optax schedule it is a pytree, so `beta` and `power` can be swept.

    Examples:
        >>> method = jaxcem.CE(smoothing=0.8, scale_smoothing=jaxcem.DynamicSmoothing())
    """

    beta: Number = 0.7
    power: Number = 5.0

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.fraction("beta", self.beta)
        yield checks.positive("power", self.power)

    def __call__(self, count: Number) -> Array:
        beta = jnp.asarray(self.beta) * 1.0
        t = jnp.asarray(count).astype(beta.dtype) + 1
        return beta - beta * (1 - 1 / t) ** self.power
