"""Simulated annealing of many cuts at once.

Vertices of one colour share no edge, so a block of them can be updated together. The cuts lie along
the last axis, so that reading one neighbour fills a vector register.
"""

import itertools
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxcem._core.frozen import Frozen
from jaxcem._numerics import streams
from jaxcem._numerics.indexing import at, replaced

# Temperatures, in units of the usual gain of a flip in a random cut. A spin glass freezes near 0.5.
_HOT, _COLD = 0.38, 0.045
# The anneals start between this share of _HOT and all of it. Cool ones refine their first cut.
_LEAST_HEAT = 0.4
# The last sweeps accept only gains.
_GREEDY_SWEEPS = 2
# The shapes that a tile may have: its vertices, and the neighbours of each.
_HEIGHTS, _WIDTHS = [2**power for power in range(10)], [2, 4, 6, 8, 12, 16]
# A tile costs as much as reading so many neighbours, and so does each of its vertices.
_TILE_COST, _VERTEX_COST = 200, 3
# Each tile's random numbers are a window, at a random place, on a table with so many spare rows.
_SPARE_NOISE = 4096


class Annealer(Frozen):
    """The graph in tiles, each of which holds some neighbours of each vertex in a block."""

    # Each vertex's row among the blocks, which are padded to one height; and each row's vertex.
    rows: Array
    vertices: Array
    # Of shape (tiles, neighbours, vertices). Padding has no weight.
    neighbors: Array
    weights: Array
    # Each tile's first row, and whether it is the last of its block.
    starts: Array
    is_last: Array
    hot: Array
    cold: Array

    @classmethod
    def of(cls, graph: sparse.csr_array) -> Self:
        degrees = np.diff(graph.indptr)
        colours = _colours(graph)
        order = np.lexsort((-degrees, colours))
        # Each vertex's rank within its colour, by falling degree.
        ranks = np.arange(len(order)) - np.searchsorted(colours[order], colours[order])

        def tiles_a_block(height: int, width: int) -> np.ndarray:
            return np.maximum(-(-degrees[order[ranks % height == 0]] // width), 1)

        def cost(shape: tuple[int, int]) -> int:
            height, width = shape
            return tiles_a_block(*shape).sum() * (_TILE_COST + height * (width + _VERTEX_COST))

        height, width = min(itertools.product(_HEIGHTS, _WIDTHS), key=cost)
        counts, rows = tiles_a_block(height, width), np.empty(len(order), np.int32)
        rows[order] = (np.cumsum(ranks % height == 0) - 1) * height + ranks % height
        vertices = np.zeros(len(counts) * height, np.int32)
        vertices[rows] = np.arange(len(rows))

        ends, owners = np.cumsum(counts), np.repeat(rows, degrees)
        slots = np.arange(graph.nnz) - np.repeat(graph.indptr[:-1], degrees)
        places = (ends - counts)[owners // height] + slots // width, slots % width, owners % height
        neighbors = np.zeros((ends[-1], width, height), np.int32)
        weights = np.zeros_like(neighbors, np.float32)
        unit = abs(graph.data).max(initial=0) or 1.0
        neighbors[places], weights[places] = rows[graph.indices], graph.data / unit
        starts = np.repeat(np.arange(len(counts), dtype=np.int32) * height, counts)
        is_last = np.isin(np.arange(1, ends[-1] + 1), ends)

        gains = np.sqrt(np.bincount(owners, (graph.data / unit) ** 2))
        small, large = np.quantile(gains[gains > 0], [0.1, 0.75]) if gains.any() else (1.0, 1.0)
        hot, cold = np.float32(_HOT * large), np.float32(_COLD * small)
        fields = rows, vertices, neighbors, weights, starts, is_last, hot, cold
        return cls(*map(jnp.asarray, fields))

    def __call__(self, cuts: Array, key: Array, sweeps: Array) -> Array:
        (tiles, _, height), count = self.neighbors.shape, len(cuts)
        noise = -jnp.log(streams.uniform(key, (_SPARE_NOISE + height, count), jnp.float32))
        hot = self.hot * jnp.linspace(_LEAST_HEAT, 1, count, dtype=jnp.float32)[None]

        def sweep(index: Array, spins: Array) -> Array:
            progress = index.astype(jnp.float32) / jnp.maximum(sweeps, 1).astype(jnp.float32)
            temperatures = jnp.where(index < sweeps, hot * (self.cold / hot) ** progress, 0)
            (draws,) = streams.uniform(streams.subkey(key, index), (1, tiles), jnp.float32)
            return self._swept(spins, temperatures, noise, (draws * _SPARE_NOISE).astype(jnp.int32))

        spins = 2 * cuts.T[self.vertices].astype(jnp.float32) - 1
        spins = lax.fori_loop(0, sweeps + _GREEDY_SWEEPS, sweep, spins)
        return (spins[self.rows].T > 0).astype(jnp.int32)

    def _swept(self, spins: Array, temperatures: Array, noise: Array, windows: Array) -> Array:
        """After Metropolis's rule at every vertex. A flip gains the spin times its field."""
        height = self.neighbors.shape[2]

        def block(array: Array, start: Array) -> Array:
            return lax.dynamic_slice_in_dim(array, start, height, allow_negative_indices=False)

        def update(carry: tuple[Array, Array], tile: tuple[Array, ...]) -> tuple[Any, None]:
            (spins, field), (neighbors, weights, start, is_first, is_last, window) = carry, tile
            # Clearing it here, and not at the end, makes XLA compute the field just once.
            field = jnp.where(is_first, 0, field)
            for column, weight in zip(neighbors, weights, strict=True):
                field += weight[:, None] * at(spins, column)
            own = block(spins, start)
            flips = is_last & (own * field + temperatures * block(noise, window) > 0)
            return (replaced(spins, jnp.where(flips, -own, own), start, 0), field), None

        is_first = jnp.roll(self.is_last, 1)
        tiles = self.neighbors, self.weights, self.starts, is_first, self.is_last, windows
        return lax.scan(update, (spins, jnp.zeros_like(spins[:height])), tiles)[0][0]


def _colours(graph: sparse.csr_array) -> np.ndarray:
    """A greedy colouring, from the highest degree down."""
    colours, bounds = np.full(graph.shape[0], -1), graph.indptr.tolist()
    for vertex in np.argsort(-np.diff(graph.indptr), kind="stable").tolist():
        taken = set(colours[graph.indices[bounds[vertex] : bounds[vertex + 1]]].tolist())
        colours[vertex] = next(itertools.filterfalse(taken.__contains__, itertools.count()))
    return colours
