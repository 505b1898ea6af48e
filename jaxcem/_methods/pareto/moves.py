"""How a step's candidates are made from points of the archive."""

import enum
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import PyTree
from jaxcem._core.ravel import choose, take
from jaxcem._families.base import CELL_FLOORS, Family, chart_size
from jaxcem._methods.pareto.archive import ParetoArchive
from jaxcem._methods.parts.drawing import at_chart_points, with_choices_near
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import matmul, nonzero, row_norms
from jaxcem._numerics.streams import Stream
from jaxcem._numerics.weights import choose_by_inversion

# A parent is the best for a random weighting with this chance, and otherwise wins a tournament.
_GREEDY = 0.95
# So many of the weightings are sums, which favour progress. Tchebycheff's reach concave parts too.
_SUMMED = 0.8
_NEIGHBOURS = 8
# The odds of choosing a variable by its spread, and not evenly.
_BY_SPREAD = 0.35
# A uniform variable's range, in deviations.
_WIDTH = 12**0.5


class Move(enum.IntEnum):
    # One variable changes.
    COORDINATE = 0
    # Some variables take about the values of another point.
    CROSSOVER = 1
    # A step like those between the parent's neighbours on the front.
    NEIGHBOURLY = 2
    # A step in any direction; with gradients, one that lowers every objective.
    FREE = 3


# A jump in one variable, long enough to leave a local minimum. It has no odds, but a fixed share.
JUMP = -1


class Parents(NamedTuple):
    """For each candidate of a step. Arrays have the candidates as their last axis."""

    # In the archive.
    places: Array
    x: PyTree
    mates: PyTree
    # The neighbours' offsets from their mean, in the chart.
    deviations: Array
    # Of each variable in the chart, to be the one that changes.
    chances: Array
    # In the chart, of length 1 in widths of the start.
    descents: Array | None

    @classmethod
    def of(cls, archive: ParetoArchive, start: Family, key: Array, size: int) -> Self:
        rows, points = archive.rows, archive.scaled(archive.rows.values)
        (objectives, count), violations = points.shape, rows.violations
        u = streams.uniform(key, (objectives + 5, size), points.dtype)
        weights = (-jnp.log(u[5:])) ** 1.5
        weights = weights / weights.sum(axis=0, keepdims=True) + 1e-3
        scores = (points[:, :, None] / weights[:, None]).max(axis=0)
        scores = jnp.where((u[4] < _SUMMED)[None], matmul(points.T, weights), scores)
        best = jnp.where(archive.is_leading[:, None], scores, jnp.inf).argmin(axis=0)
        trio = (u[:3] * count).astype(jnp.int32)
        standing = jnp.where(violations > 0, 2 + violations, 1 - archive.is_leading.astype(u.dtype))
        mates = jnp.take_along_axis(trio, standing[trio].argmin(axis=0)[None], axis=0)[0]
        index = jnp.where(u[3] < _GREEDY, best.astype(jnp.int32), mates)

        # The nearest of each of some groups are nearly the nearest of all, and need no sort.
        apart = jnp.sum((points[:, :, None] - points[:, index][:, None]) ** 2, axis=0)
        apart += jnp.where(violations > 0, 1e3, 0)[:, None].astype(apart.dtype)
        apart = jnp.pad(apart, ((0, -count % _NEIGHBOURS), (0, 0)), constant_values=jnp.inf)
        nearest = apart.reshape(-1, _NEIGHBOURS, size).argmin(axis=0)
        near = start.to_chart(rows.x)[:, _NEIGHBOURS * nearest + jnp.arange(_NEIGHBOURS)[:, None]]
        x, deviations = take(rows.x, index), near - near.mean(axis=1, keepdims=True)
        # The variables that differ most along the front are those that can extend it.
        spreads = (start.to_chart(x).std(axis=1) / nonzero(start.chart().std)) ** 2
        is_free = (start.chart().std > 0).astype(spreads.dtype)
        chances = is_free / nonzero(is_free.sum()) + _BY_SPREAD * spreads / nonzero(spreads.sum())
        descents = None
        if rows.jacobians is not None:
            slopes = jnp.nan_to_num(rows.jacobians[index], posinf=0, neginf=0)
            descents = jax.vmap(_descent, (None, 0, 1), 1)(start, slopes, start.to_chart(x))
        return cls(index, x, take(rows.x, jnp.roll(mates, 1)), deviations, chances, descents)

    def after(self, count: int) -> Self:
        """Without those of the first candidates."""
        places, x, mates = jax.tree.map(lambda rows: rows[count:], self[:3])
        deviations, descents = jax.tree.map(
            lambda columns: columns[..., count:], (self.deviations, self.descents)
        )
        return type(self)(places, x, mates, deviations, self.chances, descents)

    def moved(self, start: Family, x: PyTree, moves: Array, key: Array) -> PyTree:
        """One try from each of `x`, which are the parents or earlier tries."""
        dimension, size = chart_size(start), len(moves)
        u = streams.uniform(key, (4 + dimension, size), start.dtype)
        points, labels = start.to_chart(x), len(start._labels(x))
        is_relabelled = u[2] < labels / (labels + dimension) * (1 if labels else 0)
        if labels:
            partners = choose(moves == Move.CROSSOVER, self.mates, x)
            x = choose(is_relabelled, _relabelled(start, x, partners, key), x)
        if not dimension:
            return x
        chart = start.chart()
        width, cell = _WIDTH * chart.std[:, None], CELL_FLOORS * chart.floor[:, None]
        noise = streams.subkey(key, Stream.NOISE)
        z, mixing = jnp.split(
            streams.normal(noise, (dimension + _NEIGHBOURS, size), u.dtype), [dimension]
        )
        length, anew = u[:1], u[4:]
        variable = choose_by_inversion(self.chances[:, None], u[1:2], axis=0)
        is_chosen, is_jump = jnp.arange(dimension)[:, None] == variable[None], moves[None] == JUMP
        nearby = jnp.where(is_jump, 0.2 * 0.15**length, 0.1 * 0.01**length) * z * width
        nearby = jnp.copysign(jnp.maximum(abs(nearby), cell), z)
        anywhere = chart.mean[:, None] + (anew - 0.5) * width - points
        is_taken = is_chosen | (anew < 0.1 + 0.6 * length)
        free = z if self.descents is None else self.descents
        steps = (
            jnp.where(is_chosen, jnp.where(is_jump & (length < 0.15), anywhere, nearby), 0),
            jnp.where(is_taken, (start.to_chart(self.mates) - points) * (1 + 0.15 * z), 0),
            0.1 * 10**length * jnp.sum(self.deviations * mixing[None], axis=1) / _NEIGHBOURS**0.5,
            0.2 * 0.01**length * free * width * (1 if self.descents is None else 4),
        )
        step = jnp.select([moves[None] <= move for move in Move], steps)
        # Half of the tries with new choices keep their numbers.
        return at_chart_points(start, points + jnp.where(is_relabelled & (u[3] < 0.5), 0, step), x)


def _relabelled(start: Family, x: PyTree, partners: PyTree, key: Array) -> PyTree:
    """For each pair, a sample whose choices are mostly one's or the other's."""

    def near(index: Array, *pair: PyTree) -> PyTree:
        both = jax.tree.map(lambda *leaves: jnp.stack(leaves), *pair)
        own = streams.subkey(streams.subkey(key, Stream.CHOICES), index)
        return jax.tree.map(lambda leaf: leaf[0], with_choices_near(start, both, own, 1))

    return jax.vmap(near)(jnp.arange(len(jax.tree.leaves(x)[0])), x, partners)


def _descent(start: Family, jacobian: Array, point: Array) -> Array:
    """Minus the shortest mixture of the unit gradients, by Frank and Wolfe's method."""
    chart = start.chart()
    slopes = jacobian * chart.std[None]
    is_held = ((point <= chart.lower)[None] & (slopes > 0)) | (
        (point >= chart.upper)[None] & (slopes < 0)
    )
    slopes = jnp.where(is_held, 0, slopes)
    slopes /= nonzero(row_norms(slopes))[:, None]

    def shorter(_: Array, mixture: Array) -> Array:
        toward = slopes[matmul(slopes, mixture).argmin()] - mixture
        share = -matmul(mixture, toward) / nonzero(matmul(toward, toward))
        return mixture + jnp.clip(share, 0, 1) * toward

    mixture = jax.lax.fori_loop(0, 2 * len(slopes), shorter, slopes.mean(axis=0))
    return -mixture / nonzero(row_norms(mixture))
