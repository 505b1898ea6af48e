"""The volume that points dominate below a reference point, and each point's own part of it.

Points are the columns of an array, with a row for each objective, all to be minimised.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.lanes import varying_like
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import nonzero

# The directions over which a volume in more than three objectives is averaged.
_DIRECTIONS = 2**16


def hypervolume(points: Array, reference: Array) -> Array:
    """Exact for up to three objectives. A column of NaN counts for nothing."""
    depths = reference[:, None] - points
    depths = jnp.where((depths > 0).all(axis=0, keepdims=True), depths, 0)
    spans = depths.max(axis=1)
    depths /= nonzero(spans)[:, None]
    return (_swept(depths) if len(points) <= 3 else _averaged(depths)) * spans.prod()


def _swept(depths: Array) -> Array:
    """The volume of boxes from the origin to each column, slab by slab."""
    x, y, *z = depths[:, jnp.argsort(-depths[0])]
    floors = jnp.sort(z[0]) if z else jnp.ones(1, x.dtype)
    heights = lax.cummax(jnp.where(z[0][None] >= floors[:, None], y[None], 0) if z else y[None], 1)
    areas = jnp.sum(heights * -jnp.diff(x, append=0.0)[None], axis=1)
    return jnp.sum(areas * jnp.diff(floors, prepend=0.0))


def _averaged(depths: Array) -> Array:
    """The same by Monte Carlo: the boxes' reach along rays to the far faces of the unit cube."""
    count = len(depths)
    ends = streams.uniform(jax.random.key(0), (count, _DIRECTIONS), depths.dtype)
    ends /= ends.max(axis=0, keepdims=True)

    def further(reach: Array, corner: Array) -> tuple[Array, None]:
        return jnp.maximum(reach, (corner[:, None] / ends).min(axis=0)), None

    reach, _ = lax.scan(further, varying_like(jnp.zeros_like(ends[0]), depths), depths.T)
    return jnp.mean(reach**count)


def contributions(points: Array, reference: float) -> Callable[[Array], Array]:
    """A function from a mask of points, of which none dominates another, to what each alone adds.

    In more than three objectives it is a stand-in: how far each leads its closest rival.
    """
    if len(points) == 3:
        return _exclusive_volumes(points, reference)
    ahead = [row[:, None] - row[None, :] for row in points]

    def areas(among: Array) -> Array:
        gaps = (jnp.where(among[:, None] & (gap > 0), gap, math.inf).min(axis=0) for gap in ahead)
        width, height = map(jnp.minimum, gaps, reference - points)
        return width * height

    def leads(among: Array) -> Array:
        # Li, Yang and Liu (2014), "Shift-Based Density Estimation".
        squares: Any = sum(jnp.maximum(gap, 0) ** 2 for gap in ahead)
        is_rival = among[:, None] & ~jnp.eye(len(among), dtype=bool)
        return jnp.where(is_rival, squares, math.inf).min(axis=0)

    return areas if len(points) == 2 else leads


def _exclusive_volumes(points: Array, reference: float) -> Callable[[Array], Array]:
    """In each slab of z, a sweep along x keeps the two lowest y. One point owns their gap."""
    order = jnp.argsort(points[0])
    (x, y, z), places = jnp.minimum(points, reference)[:, order], jnp.argsort(order)
    floors = jnp.sort(z)
    widths, thicknesses = (jnp.diff(side, append=reference) for side in (x, floors))

    def swept(lowest: tuple[Array, Array], point: tuple[Array, ...]) -> Any:
        (least, second), own = lowest, jnp.where(point[1] <= floors, point[0], reference)
        lowest = jnp.minimum(least, own), jnp.minimum(second, jnp.maximum(least, own))
        return lowest, ((lowest[1] - lowest[0]) * point[2] * thicknesses, own < least)

    def gathered(owned: Array, cells: tuple[Array, Array]) -> tuple[Array, Array]:
        owned += cells[0]
        return jnp.where(cells[1], 0, owned), jnp.where(cells[1], owned, 0)

    def volumes(among: Array) -> Array:
        top = varying_like(jnp.full_like(floors, reference), among)
        _, cells = lax.scan(swept, (top, top), (jnp.where(among[order], y, reference), z, widths))
        return lax.scan(gathered, 0 * top, cells, reverse=True)[1].sum(axis=1)[places]

    return volumes
