"""Searching along the floor of a ridge or a narrow valley, where nearly all directions go up.

As in gradient sampling (Burke, Lewis and Overton, 2005), gradients are taken at points all round
the answer. Across a ridge they disagree, and along it they agree. So a direction that goes down by
all of them follows it. A bound or a constraint counts as one more steep wall.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.frozen import Number
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import copies
from jaxcem._methods import step
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import gram_schmidt, matmul, nonzero, row_norms
from jaxcem._verify.gradients import Slopes, has_slopes
from jaxcem._verify.neighbourhood import Neighbourhood

# With more variables, the directions are the gradient and the way from the start.
_MOST_VARIABLES = 128
# With kinks there are several rounds, each sampling further out, and several fits in each.
_ROUNDS, _WIDENING, _FITS = 3, 8, 3
# The steps along each direction, and those that bring each back inside the constraints.
_STEPS, _PROJECTIONS = 8, 5
# A finite difference's step, as a share of the samples' radius. It should seldom cross a kink.
_DIFFERENCE = 1 / 128
# A variable's slopes depend on the others' if they differ from a sum of them by this many floats.
_DEPENDENT = 32


class Ridges(NamedTuple):
    state: State
    rounds: Array
    # For each variable, its least change over its scale, by the first round's gradients.
    least_slopes: Array


class Effort(NamedTuple):
    variables: int
    has_kinks: bool = True
    # If not, a gradient takes an evaluation for each variable.
    has_gradient: bool = True
    # The function takes a multiple of this many candidates.
    width: int = 1

    @property
    def rounds(self) -> int:
        return _ROUNDS if self._is_thorough else 1

    @property
    def fits(self) -> int:
        return _FITS if self._is_thorough else 1

    @property
    def samples(self) -> int:
        if self.variables > _MOST_VARIABLES:
            return 4
        return (4 if self.has_kinks else 1) * self.variables + 6

    @property
    def round_cost(self) -> int:
        each = 1 if self.has_gradient else self.variables + 1
        counts = each * self.samples, (1 + self.fits) * _STEPS
        return sum(count + -count % self.width for count in counts)

    @property
    def _is_thorough(self) -> bool:
        return self.has_kinks and self.variables <= _MOST_VARIABLES


def most_evaluations(variables: int) -> int:
    effort = Effort(variables, has_gradient=variables > _MOST_VARIABLES)
    return effort.rounds * effort.round_cost if variables else 0


def effort_for(around: Neighbourhood, has_gradient: bool) -> Effort | None:
    """`None` if there are no gradients to be had."""
    objective, size = around.local.objective, len(around.scale)
    if not has_gradient and (size > _MOST_VARIABLES or not has_slopes(around.local)):
        return None
    has_kinks = objective.may_have_kinks or objective.is_constrained or not has_gradient
    return Effort(size, has_kinks, has_gradient, objective.value.width)


def follow_ridges(around: Neighbourhood, state: State, effort: Effort, most: Number) -> Ridges:
    """With the evaluations counted and the best kept."""
    local, scale, limit = around.local, around.scale, state.evaluations + most

    def goes_on(old: Ridges) -> Array:
        # A wider round is for kinks that cut a gain short, or for differences lost in rounding.
        is_due = (old.rounds == 0) | (old.state.best_score < state.best_score)
        is_due = (is_due | (not effort.has_gradient)) & (old.rounds < effort.rounds)
        return is_due & (old.state.evaluations + effort.round_cost <= limit)

    def search(old: Ridges) -> Ridges:
        here, is_active = local.replace(x=old.state.best_x), goes_on(old)
        radius = around.shortest * _WIDENING ** old.rounds.astype(scale.dtype)
        radius, key = (
            jnp.minimum(radius, scale / 10),
            streams.subkey(around.key, old.state.evaluations),
        )
        offsets = radius[:, None] * streams.normal(key, (len(scale), effort.samples), scale.dtype)
        spacing = None if effort.has_gradient else _DIFFERENCE * radius
        by, points = (
            Slopes(here, scale, spacing, is_active, around.value),
            here.origin[:, None] + offsets,
        )
        slopes = by.of_values(points)
        least, slopes = abs(slopes).min(axis=1), _with_walls(by, slopes, points)
        if effort.variables > _MOST_VARIABLES:
            travelled = here.origin - here.start.chart().mean
            ways = jnp.stack([-scale * slopes.mean(axis=1), travelled], 1)
        else:
            ways = _directions(slopes, offsets, scale, effort.fits)
        points = _feasible(by, here.origin[:, None] + _steps(around, ways))
        evaluation = around.evaluated(points, copies(here.x, points.shape[1]), None, is_active)
        state = step.compare(old.state, evaluation)
        state = state.replace(evaluations=old.state.evaluations + effort.round_cost)
        return Ridges(state, old.rounds + 1, jnp.where(old.rounds > 0, old.least_slopes, least))

    first = Ridges(state, jnp.int32(0), jnp.zeros_like(scale))
    return lax.while_loop(goes_on, search, varying_like(first, around))


def _with_walls(by: Slopes, slopes: Array, points: Array) -> Array:
    (lower, upper), steep = by.local.bounds, 2 * abs(slopes).max()
    if by.local.objective.is_constrained:
        normals = by.of_violations(points)[1]
        slopes += steep * (normals / nonzero(abs(normals).max()))
    slopes = jnp.where(points > upper[:, None], steep, slopes)
    return jnp.where(points < lower[:, None], -steep, slopes)


def _feasible(by: Slopes, points: Array) -> Array:
    """A step along a curved constraint leaves it, so Newton's steps bring it back inside."""
    if not by.local.objective.is_constrained:
        return points
    lower, upper = (side[:, None] for side in by.local.bounds)

    def projected(_: Any, points: Array) -> Array:
        violations, normals = by.of_violations(points)
        leaves = ((normals > 0) & (points <= lower)) | ((normals < 0) & (points >= upper))
        normals = jnp.where(leaves, 0, normals)
        lengths = nonzero(row_norms(normals.T))
        distances = 1.02 * violations / lengths + 2 * jnp.finfo(points.dtype).eps
        moves = by.scale[:, None] * normals / lengths[None] * distances[None]
        return jnp.clip(points - jnp.where(jnp.isfinite(moves), moves, 0), lower, upper)

    return lax.fori_loop(0, _PROJECTIONS, projected, jnp.clip(points, lower, upper))


def _directions(slopes: Array, offsets: Array, scale: Array, fits: int) -> Array:
    """As columns: the way to where the slopes would cancel, and ways that go down by them all.

    The first fit asks every sample to fall by 1. Each later one leaves out those that fell by more,
    which lets the direction leave some kinks while it keeps to the others.
    """
    least = _DEPENDENT * float(jnp.finfo(slopes.dtype).eps)
    lengths = nonzero(row_norms(slopes))
    rows = jnp.vstack([slopes / lengths[:, None], jnp.ones_like(slopes[:1])])

    def fitted(is_used: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        weights = gram_schmidt(jnp.where(is_used[None], rows, 0), len(slopes), least).inverse[-1]
        shortfalls = 1 + matmul(weights, rows[:-1])
        way = weights * (scale * jnp.where(weights != 0, lengths.max() / lengths, 0))
        return shortfalls > -0.01, (way, shortfalls)

    is_used = varying_like(jnp.ones(slopes.shape[1], bool), slopes)
    ways, shortfalls = lax.scan(fitted, is_used, length=fits)[1]
    # These shares of the samples cancel their slopes, as in Anderson's acceleration.
    shares = shortfalls[0] * jnp.sign(shortfalls[0].sum())
    return jnp.vstack([matmul(offsets, shares), ways]).T


def _steps(around: Neighbourhood, ways: Array) -> Array:
    """A ladder of steps along each column, from the shortest that matters to a whole scale."""
    ways = jnp.where(jnp.isfinite(ways) & (around.scale > 0)[:, None], ways, 0)
    ways /= nonzero(abs(ways).max(axis=0))[None]
    first, last = (
        1 / nonzero((abs(ways) / nonzero(sizes)[:, None]).max(axis=0))
        for sizes in (around.shortest, around.scale)
    )
    heights = np.linspace(0, 1, _STEPS, dtype=ways.dtype)
    lengths = first[:, None] * jnp.maximum(last / first, 1)[:, None] ** heights[None]
    return (ways[:, :, None] * lengths[None]).reshape(len(ways), -1)
