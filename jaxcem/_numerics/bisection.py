"""Bisection with a fixed number of steps."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

Bracket = tuple[Array, Array]


def bisect(is_above: Callable[[Array], Array], steps: int, low: Array, high: Array) -> Bracket:
    """The bracket round the point at which `is_above` turns true."""

    def halve(_: int, bracket: Bracket) -> Bracket:
        middle = (bracket[0] + bracket[1]) / 2
        above = is_above(middle)
        return jnp.where(above, bracket[0], middle), jnp.where(above, middle, bracket[1])

    return lax.fori_loop(0, steps, halve, (low, high))
