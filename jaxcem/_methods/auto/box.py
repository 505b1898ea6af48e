"""A smooth map from all of space into a box.

Space is mirrored at the walls, and a parabola rounds each fold. An optimum on a wall becomes an
ordinary smooth minimum, which a Gaussian search closes in on from both sides.
"""

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen
from jaxcem._numerics.linalg import nonzero


class BoxTransform(Frozen):
    """Columns (d, 1): the box, and how far on either side of a wall the rounding reaches."""

    lower: Array
    upper: Array
    margin: Array

    def into_box(self, points: Array) -> Array:
        y, _ = self._mirrored(points)
        (low, high), curve = self._folds, nonzero(4 * self.margin)
        x = jnp.where(y < self.lower + self.margin, self.lower + (y - low) / curve * (y - low), y)
        x = jnp.where(y > self.upper - self.margin, self.upper - (high - y) / curve * (high - y), x)
        return jnp.clip(x, self.lower, self.upper)

    def out_of_box(self, x: Array, near: Array) -> Array:
        """The point that maps to x, in the same mirror image of the box as `near`."""
        x, reach = jnp.clip(x, self.lower, self.upper), 2 * jnp.sqrt(self.margin)
        low, high = self._folds
        y = jnp.where(x < self.lower + self.margin, low + reach * jnp.sqrt(x - self.lower), x)
        y = jnp.where(x > self.upper - self.margin, high - reach * jnp.sqrt(self.upper - x), y)
        image, flipped = self._mirrored(near)
        return jnp.where(flipped, near + image - y, y + (near - image))

    @property
    def _folds(self) -> tuple[Array, Array]:
        return self.lower - self.margin, self.upper + self.margin

    def _mirrored(self, points: Array) -> tuple[Array, Array]:
        """The mirror image between the folds, and whether it is reversed."""
        low, high = self._folds
        below, outside = points < low, (points < low) | (points > high)
        width = nonzero(jnp.minimum(high - low, jnp.finfo(points.dtype).max / 4))
        beyond = jnp.where(outside, jnp.where(below, low - points, points - high), 0)
        beyond -= 2 * width * jnp.floor(beyond / (2 * width))
        inward = jnp.minimum(beyond, 2 * width - beyond)
        image = jnp.where(outside, jnp.where(below, low + inward, high - inward), points)
        return image, outside & (beyond <= width)
