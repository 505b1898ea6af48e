"""An exact line search by bracketing the slope, which keeps digits that the values have lost."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.lanes import varying_like

# Each division makes this many parts. In the first, each part is four times as long as the last.
_PARTS, _DIVISIONS = 8, 7


def first_minimum(
    merit: Callable[[Array], Array], point: Array, step: Array, bounds: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The share of the step that ends just past its first minimum, and the slope's jump there."""
    even = np.linspace(0, 1, _PARTS + 1, dtype=point.dtype)
    growing = np.append(0, 4.0 ** np.arange(1 - _PARTS, 1)).astype(point.dtype)

    def slope(share: Array) -> Array:
        value, slope = jax.jvp(merit, (jnp.clip(point + share * step, *bounds),), (step,))
        return jnp.where(jnp.isfinite(value), slope, jnp.nan).astype(point.dtype)

    def divide(index: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        near, far = old[0]
        shares = near + (far - near) * jnp.where(index == 0, growing, even)
        slopes = jax.vmap(slope)(shares)
        first = jnp.argmax(~(slopes[1:] < 0) | (np.arange(1, _PARTS + 1) == _PARTS))
        return shares[first + np.arange(2)], slopes[first + np.arange(2)]

    whole = jnp.array([0, 1], point.dtype)
    start = varying_like((whole, whole), point, step)
    (near, far), (before, after) = lax.fori_loop(0, _DIVISIONS, divide, start)
    return jnp.where(jnp.isfinite(after), far, near), after - before
