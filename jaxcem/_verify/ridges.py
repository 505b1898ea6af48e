"""Gradient sampling (Burke, Lewis and Overton, 2005), to follow a ridge from the answer.

On a ridge of kinks, or in a narrow valley, nearly every direction goes up. Gradients taken all
round the answer disagree across the ridge and agree along it, so a direction that descends by all
of them follows it. A bound or a constraint counts as one more steep wall.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.frozen import Number
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import copies
from jaxcem._local.jacobian import ScaledColumns
from jaxcem._methods import step
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import matmul, nonzero, row_norms
from jaxcem._verify.gradients import Gradients, has_movable_variables
from jaxcem._verify.neighbourhood import Neighbourhood

# With more variables, the only directions tried are the gradient and the way from the start.
_MOST_VARIABLES = 128
# With kinks there are several rounds, each this much wider, and each fits several directions.
_ROUNDS, _WIDENING, _FITS = 3, 8, 3
# The step sizes tried along each direction, and the projections of each onto the constraints.
_STEPS, _PROJECTIONS = 8, 5
# A finite difference's step, as a share of the samples' radius. It should seldom cross a kink.
_DIFFERENCE = 1 / 128


class Ridges(NamedTuple):
    state: State
    rounds: Array
    # The least size of each entry of the scaled gradient, over the first round's samples.
    least_gradient: Array


class Effort(NamedTuple):
    rounds: int
    fits: int
    samples: int
    round_cost: int
    has_gradient: bool

    @classmethod
    def of(cls, variables: int, has_kinks: bool, has_gradient: bool, width: int = 1) -> "Effort":
        """The function takes a multiple of `width` candidates."""
        is_small = variables <= _MOST_VARIABLES
        rounds, fits = (_ROUNDS, _FITS) if has_kinks and is_small else (1, 1)
        samples = (4 if has_kinks else 1) * variables + 6 if is_small else 4
        counts = samples * (1 if has_gradient else variables + 1), (1 + fits) * _STEPS
        return cls(rounds, fits, samples, sum(n + -n % width for n in counts), has_gradient)


def most_evaluations(variables: int) -> int:
    effort = Effort.of(variables, True, has_gradient=variables > _MOST_VARIABLES)
    return effort.rounds * effort.round_cost if variables else 0


def effort_for(around: Neighbourhood, has_gradient: bool) -> Effort | None:
    """`None` if neither JAX nor finite differences can give gradients."""
    objective, size = around.local.objective, len(around.scale)
    if not has_gradient and (size > _MOST_VARIABLES or not has_movable_variables(around.local)):
        return None
    has_kinks = objective.may_have_kinks or objective.is_constrained or not has_gradient
    return Effort.of(size, has_kinks, has_gradient, objective.value.width)


def follow_ridges(around: Neighbourhood, state: State, effort: Effort, most: Number) -> Ridges:
    """In at most so many evaluations. The state counts them, and keeps the best point."""
    local, scale, limit = around.local, around.scale, state.evaluations + most

    def goes_on(old: Ridges) -> Array:
        # Widen only after a gain, which kinks may have cut short, or if differences may round to 0.
        is_due = (old.rounds == 0) | (old.state.best_score < state.best_score)
        is_due = (is_due | (not effort.has_gradient)) & (old.rounds < effort.rounds)
        return is_due & (old.state.evaluations + effort.round_cost <= limit)

    def search(old: Ridges) -> Ridges:
        here, is_active = local.replace(x=old.state.best_x), goes_on(old)
        radius = around.shortest_step * _WIDENING ** old.rounds.astype(scale.dtype)
        radius = jnp.minimum(radius, scale / 10)
        key = streams.subkey(around.key, old.state.evaluations)
        offsets = radius[:, None] * streams.normal(key, (len(scale), effort.samples), scale.dtype)
        spacing = None if effort.has_gradient else _DIFFERENCE * radius
        source = Gradients(here, scale, spacing, is_active, around.value)
        gradients = source.of_values(points := here.origin[:, None] + offsets)
        least, gradients = abs(gradients).min(axis=1), _with_walls(source, gradients, points)
        if len(scale) > _MOST_VARIABLES:
            travelled = here.origin - here.start.chart().mean
            ways = jnp.stack([-scale * gradients.mean(axis=1), travelled], 1)
        else:
            ways = _directions(gradients, offsets, scale, effort.fits)
        points = _feasible(source, here.origin[:, None] + _steps(around, ways))
        evaluation = around.evaluated(points, copies(here.x, points.shape[1]), None, is_active)
        state = step.compare(old.state, evaluation)
        state = state.replace(evaluations=old.state.evaluations + effort.round_cost)
        return Ridges(state, old.rounds + 1, jnp.where(old.rounds > 0, old.least_gradient, least))

    first = Ridges(state, jnp.int32(0), jnp.zeros_like(scale))
    return lax.while_loop(goes_on, search, varying_like(first, around))


def _with_walls(source: Gradients, gradients: Array, points: Array) -> Array:
    (lower, upper), steep = source.local.bounds, 2 * abs(gradients).max()
    if source.local.objective.is_constrained:
        normals = source.of_violations(points)[1]
        gradients += steep * (normals / nonzero(abs(normals).max()))
    gradients = jnp.where(points > upper[:, None], steep, gradients)
    return jnp.where(points < lower[:, None], -steep, gradients)


def _feasible(source: Gradients, points: Array) -> Array:
    """A step along a curved constraint leaves it, so Newton's steps project it back."""
    if not source.local.objective.is_constrained:
        return points
    lower, upper = (side[:, None] for side in source.local.bounds)

    def projected(_: Any, points: Array) -> Array:
        violations, normals = source.of_violations(points)
        leaves = ((normals > 0) & (points <= lower)) | ((normals < 0) & (points >= upper))
        normals = jnp.where(leaves, 0, normals)
        lengths = nonzero(row_norms(normals.T))
        distances = 1.02 * violations / lengths + 2 * source.local.eps
        moves = source.scale[:, None] * normals / lengths[None] * distances[None]
        return jnp.clip(points - jnp.where(jnp.isfinite(moves), moves, 0), lower, upper)

    return lax.fori_loop(0, _PROJECTIONS, projected, jnp.clip(points, lower, upper))


def _directions(gradients: Array, offsets: Array, scale: Array, fits: int) -> Array:
    """As columns: the way to where the gradients cancel, and directions that descend by them all.

    The first least-squares fit asks for a slope of -1 at every sample. Each later one leaves out
    the samples that fell faster, so the direction can leave some kinks and keep to the others.
    """
    rows, lengths = ScaledColumns.of(gradients)

    def fitted(is_used: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        used = ScaledColumns(jnp.where(is_used[None], rows, 0), lengths)
        weights = used.factored(is_used.astype(rows.dtype)).inverse[-1]
        shortfalls = 1 + matmul(weights, rows)
        way = weights * (scale * jnp.where(weights != 0, lengths.max() / nonzero(lengths), 0))
        return shortfalls > -0.01, (way, shortfalls)

    is_used = varying_like(jnp.ones(gradients.shape[1], bool), gradients)
    ways, shortfalls = lax.scan(fitted, is_used, length=fits)[1]
    # With these weights the samples' gradients cancel, as in Anderson's acceleration.
    shares = shortfalls[0] * jnp.sign(shortfalls[0].sum())
    return jnp.vstack([matmul(offsets, shares), ways]).T


def _steps(around: Neighbourhood, ways: Array) -> Array:
    """A ladder of steps along each column, from the shortest that matters to a whole scale."""
    ways = jnp.where(jnp.isfinite(ways) & (around.scale > 0)[:, None], ways, 0)
    ways /= nonzero(abs(ways).max(axis=0))[None]
    first, last = (
        1 / nonzero((abs(ways) / nonzero(sizes)[:, None]).max(axis=0))
        for sizes in (around.shortest_step, around.scale)
    )
    heights = np.linspace(0, 1, _STEPS, dtype=ways.dtype)
    lengths = first[:, None] * jnp.maximum(last / first, 1)[:, None] ** heights[None]
    return (ways[:, :, None] * lengths[None]).reshape(len(ways), -1)
