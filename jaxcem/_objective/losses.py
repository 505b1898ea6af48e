"""The losses of a least-squares fit, plain and robust. Each is written as a sum of squares."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, static


def _huber(z: Array) -> Array:
    far = jnp.maximum(z, 1)
    return jnp.where(z > 1, 2 * jax.lax.rsqrt(far) - 1 / far, 1)


def _cauchy(z: Array) -> Array:
    is_small = z < jnp.finfo(z.dtype).eps ** 0.25
    far, near = jnp.where(is_small, 1, z), jnp.where(is_small, z, 0)
    return jnp.where(is_small, 1 - near * (1 / 2 - near * (1 / 3 - near / 4)), jnp.log1p(far) / far)


# For each loss ρ, the ratio ρ(z) / z, where z is a squared residual in units of the scale.
SHARES: dict[str, Callable[[Array], Array] | None] = {
    "squared": None,
    "huber": _huber,
    "soft_l1": lambda z: 2 / (1 + jnp.sqrt(1 + z)),
    "cauchy": _cauchy,
}


class Loss(Frozen):
    """A residual's square, or less where it is large beside the scale."""

    name: str = static()
    scale: Number
    # Whether the residuals are known to have a standard deviation of 1.
    is_standardized: bool = static()

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.positive("loss_scale", self.scale)

    @property
    def is_robust(self) -> bool:
        return SHARES[self.name] is not None

    def total(self, residuals: Array) -> Array:
        return jnp.square(self.roots(residuals)).sum(axis=-1)

    def roots(self, residuals: Array) -> Array:
        """Residuals whose squares are the losses of these."""
        if (share := SHARES[self.name]) is None:
            return residuals
        scale = jnp.asarray(self.scale).astype(residuals.dtype)
        return residuals * jnp.sqrt(share(jnp.square(residuals / scale)))

    def roots_and_derivatives(self, residuals: Array) -> tuple[Array, Array]:
        return jax.jvp(self.roots, (residuals,), (jnp.ones_like(residuals),))

    def influences(self, residuals: Array) -> Array:
        """The influence function: half the derivative of each residual's loss."""
        return jnp.multiply(*self.roots_and_derivatives(residuals))
