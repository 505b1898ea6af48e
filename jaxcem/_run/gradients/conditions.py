"""Which conditions of an optimum hold at a result."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._run.objective.landscape import Landscape

# In widths of the start: how near a bound may be holding a coordinate, and how far to probe.
_REACH, _PROBE = 0.05, 0.01


def held_at_bounds(landscape: Landscape) -> tuple[Array, Array]:
    """The coordinates that still press outward when placed exactly on a nearby bound."""
    point, (lower, upper) = landscape.origin, landscape.bounds
    down, up = landscape.pressing(point, landscape.gradient(point), _REACH * landscape.unit)
    for _ in range(2):
        gradient = landscape.gradient(jnp.where(down, lower, jnp.where(up, upper, point)))
        down, up = down & ~(gradient <= 0), up & ~(gradient >= 0)
    movable = landscape.unit > 0
    return (down & movable) | (lower == upper), up & movable


def is_smooth_optimum(landscape: Landscape, free: Array) -> Array:
    """Whether a short step downhill meets neither a kink nor a constraint that holds x back."""
    point, unit = landscape.origin, jnp.where(free, landscape.unit, 0)
    gradient = jnp.where(free, landscape.gradient(point), 0)
    scaled = gradient * unit
    step = -_PROBE * unit * scaled / nonzero(abs(scaled).max(initial=0))
    step = jnp.clip(point + step, *landscape.bounds) - point

    def along(vector: Array) -> Array:
        return matmul(jnp.where(free, vector, 0), step)

    slope = abs(along(gradient))
    change = abs(along(landscape.gradient(point + step) - gradient))
    expected = abs(along(jax.jvp(landscape.gradient, (point,), (step,))[1]))
    stationary = slope <= 0.05 * change
    if landscape.objective.constraints is not None:
        return stationary
    return stationary | (change <= 3 * expected + 1e-3 * slope)
