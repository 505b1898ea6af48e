"""A response-surface descent on the mean of a noisy objective, by a parabola along each axis.

A search ranks single values, so it favours places where wide or skewed noise is often lucky. Means
have no such bias. Each stage uses common random numbers, which cancel the noise that its points
share. Where noise remains, the probes go further out until the mean's curvature is significant.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.frozen import Number, PyTree
from jaxcem._core.lanes import select, varying_like
from jaxcem._core.ravel import copies, join, take
from jaxcem._families.base import Family, chart_size
from jaxcem._methods.parts.ranking import Ranking
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._numerics.streams import Stream
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._verify.neighbourhood import neighbours, unordered_count
from jaxcem._verify.noise.parabolas import Parabolas, least_step

# Each stage's share of the observations. The first ones only have to find the widths.
_SHARES = np.array([1, 1, 1, 1, 6, 6])
# A stage follows a slope only if it is this many times the significance threshold. Early stages are
# cautious because their steps are long. Late ones are bold because no other follows.
_CAUTION = np.array([1.4, 1.4, 1.4, 1.4, 0.75, 0.75])
# The most axes, which further variables share, and the most discrete neighbours in a stage.
_MOST_AXES = 16
# With fewer observations of each point, the standard errors are too uncertain to use.
_FEWEST_OBSERVATIONS = 4
# The first probes are this share of the start's width away. Later ones change by this factor.
_FIRST_WIDTH, _WIDENING = 0.25, 2.5
# A difference counts as significant at this many standard errors, and as exact at this many.
_SIGNIFICANT, _EXACT = 2.5, 12
# A gain below this share of the least rise at the first probes does not matter.
_OF_RISE = 1e-4


class MeanDescent(NamedTuple):
    x: PyTree
    evaluations: Array
    # A lower confidence bound on the last stage's gain, and which variables of the chart it moved.
    gain: Array
    has_moved: Array
    # The distance of the next probes, and the size of a gain that does not matter.
    widths: Array
    negligible: Array


def least_evaluations(start: Family) -> int:
    """Enough for the last two stages."""
    return int(_SHARES[-2:].sum()) * _FEWEST_OBSERVATIONS * _points(start)


def descend_mean(local: LocalProblem, state: State, most: Number) -> MeanDescent:
    """From `local.x`, in at most so many evaluations; in none if they are few."""
    observations = jnp.asarray(most // _points(local.start))
    # The early stages are left out where they would have too few observations.
    later = np.cumsum(_SHARES[::-1])[::-1]
    is_made = observations * _SHARES // later >= _FEWEST_OBSERVATIONS
    first = jnp.where(is_made.any(), jnp.argmax(is_made), len(_SHARES))
    counts = observations * _SHARES // jnp.asarray(later).at[first].get(mode="clip")

    def stage(carry: tuple[Array, MeanDescent]) -> tuple[Array, MeanDescent]:
        index, old = carry
        # Under `vmap`, a lane that has ended still passes through here.
        count = counts.at[index].get(mode="fill", fill_value=0)
        own_key = streams.subkey(streams.subkey(state._key, Stream.CHECK), index)
        here = _Stage(local.replace(x=old.x), state.ranking, own_key, index, count)
        new = here.after(old)
        return index + 1, new._replace(negligible=select(index > first, old, new).negligible)

    zero, widths = jnp.zeros((), local.objective.dtype), local.start.chart().std
    start = MeanDescent(local.x, 0 * observations, zero, widths < 0, _FIRST_WIDTH * widths, zero)
    carry = varying_like((first, start), local, state)
    return lax.while_loop(lambda carry: carry[0] < len(_SHARES), stage, carry)[1]


def _axes(start: Family) -> int:
    return min(chart_size(start), _MOST_AXES)


def _neighbours(start: Family) -> int:
    return min(4 * unordered_count(start), _MOST_AXES)


def _points(start: Family) -> int:
    """A stage's points: the centre and its probes; then the centre again, and the step's end."""
    return 1 + 2 * _axes(start) + _neighbours(start) + 2


class _Stage(NamedTuple):
    """Probe near a centre, step to the model's minimum, and test that step on new observations."""

    local: LocalProblem
    ranking: Ranking
    key: Array
    turn: Array
    observations: Array

    def after(self, old: MeanDescent) -> MeanDescent:
        local, start, is_active = self.local, self.local.start, self.observations > 0
        objective, axes, point = local.objective, _axes(start), local.origin
        along, reach, widths = self._directions(old.widths)
        points = point[None] + jnp.vstack([0 * point, along, reach[:, None] * along])
        candidates = jax.vmap(local.candidate)(jax.vmap(local.clipped)(points))
        if count := _neighbours(start):
            ways = (self.turn * count + jnp.arange(count)) % max(start._change_count, count)
            drawn = neighbours(local, streams.subkey(self.key, 0), ways)
            candidates = join(candidates, start.from_chart(copies(point, count).T, drawn))
        candidates = objective.improved(candidates, is_active)
        constraints = objective.constraint_values(candidates, is_active)

        def summary(scores: Array) -> tuple[Array, Parabolas]:
            rises = scores[1:] - scores[0]
            return rises, Parabolas.through(rises[: 2 * axes].astype(point.dtype), reach)

        (rises, means), (margins, errors) = self._observed(candidates, summary, 1)
        is_feasible = True if constraints is None else (constraints[1:] <= 0).all(axis=1)
        gains = jnp.where(is_feasible & (rises < -margins), -rises - margins, 0)
        base, step = local.x, jnp.zeros(axes, point.dtype)
        caution = jnp.asarray(_CAUTION, point.dtype)[self.turn]
        slopes = jnp.where(abs(means.slopes) > caution * errors.slopes, means.slopes, 0)
        # A curvature that is lost in noise must not lengthen the step.
        model = Parabolas(slopes, jnp.fmax(means.curvatures, errors.curvatures))
        if count:
            best = take(candidates, 1 + 2 * axes + jnp.argmax(gains[2 * axes :]))
            base = select(gains[2 * axes :].max() > 0, best, base)
        if axes:
            probed = None if constraints is None else constraints[: 1 + 2 * axes]
            step = least_step(local.replace(x=base), along, reach, model, probed, is_active)
        end = local.replace(x=base).candidate(local.clipped(point + matmul(step, along)))
        end, gain, is_worse = self._compared(end, model.rise(step))

        is_bent = means.curvatures > errors.curvatures
        is_exact = _SIGNIFICANT * means.curvatures > _EXACT * errors.curvatures
        factors = jnp.where(is_exact, jnp.clip(2 * abs(step), 0.5, 1), 1)
        factors = jnp.where(is_bent & (abs(step) < _WIDENING), factors, _WIDENING)
        is_misleading = ~jnp.isfinite(means.curvatures) | (is_worse & (step != 0))
        factors = jnp.where(is_misleading, 1 / _WIDENING, factors)
        on_axes = abs(rises[: 2 * axes]).reshape(2, axes).max(axis=0)
        rise = jnp.where(on_axes > 0, on_axes, jnp.inf).min(initial=jnp.inf)
        is_on_axis = (along != 0).astype(point.dtype)
        return MeanDescent(
            x=select(is_worse, local.x, end),
            evaluations=old.evaluations + self.observations * _points(start),
            gain=jnp.maximum(gains.max(), gain),
            has_moved=matmul(abs(step), is_on_axis) > 0,
            widths=widths * matmul(factors, is_on_axis),
            negligible=jnp.where(rise < jnp.inf, _OF_RISE * rise, 0),
        )

    def _directions(self, widths: Array) -> tuple[Array, Array, Array]:
        """A row for each axis's first probe; the multiple of it that is the second; the widths."""
        point, (lower, upper) = self.local.origin, self.local.bounds
        room, cell = jnp.minimum(upper - point, point - lower), self.local.cells
        widths = jnp.minimum(widths, (upper - lower) / 3)
        widths = jnp.where(2 * room >= widths, jnp.minimum(widths, room), widths)
        widths = jnp.where(cell > 0, cell * jnp.maximum(widths // nonzero(cell), 1), widths)
        signs = jnp.sign(streams.normal(self.key, (1, len(point)), point.dtype)[0])
        inward = jnp.where(upper - point > point - lower, 1, -1).astype(point.dtype)
        axes = _axes(self.local.start)
        is_moved = np.arange(len(point))[None] % _MOST_AXES == np.arange(axes)[:, None]
        along = jnp.where(is_moved, (jnp.where(room < 2 * widths, inward, signs) * widths)[None], 0)
        # Beside a bound, both probes go the same way.
        is_beside = (is_moved & (room < widths)[None]).any(axis=1)
        return along, jnp.where(is_beside, 2, -1).astype(point.dtype), widths

    def _compared(self, end: PyTree, expected: Array) -> tuple[PyTree, Array, Array]:
        """The end after `improve`, a lower bound on its gain, and whether to reject the step."""
        objective, is_active = self.local.objective, self.observations > 0
        alone = objective.improved(copies(end, 1), is_active)
        pair = join(copies(self.local.x, 1), alone)
        rise, margin = self._observed(pair, lambda scores: scores[1] - scores[0], 2)
        # The probes support the step, so only a rise that contradicts their model rejects it.
        is_worse = ~((rise <= 0) | (rise - expected.astype(rise.dtype) <= margin))
        if (constraints := objective.constraint_values(alone, is_active)) is not None:
            is_worse |= ~(constraints <= 0).all()
        gain = jnp.where(~is_worse & (rise < -margin), -rise - margin, 0)
        return take(alone, jnp.int32(0)), gain, is_worse

    def _observed(
        self, candidates: PyTree, summary: Callable[[Array], PyTree], stream: int
    ) -> tuple[PyTree, PyTree]:
        """The mean of a summary of the candidates' scores, and its threshold of significance."""
        objective, origin, count = self.local.objective, self.ranking.origin, self.observations
        key = streams.subkey(self.key, stream)

        def scored(x: PyTree, index: Array) -> Array:
            value, precise, _ = objective.observe(x, key, index, index < count)
            return value if origin is None or precise is None else origin.score(precise)

        def add(carry: tuple[Array, PyTree, PyTree]) -> tuple[Array, PyTree, PyTree]:
            index, means, deviations = carry
            new = summary(jax.vmap(scored, (0, None))(candidates, index))
            gaps = jax.tree.map(jnp.subtract, new, means)

            def share(gap: Array) -> Array:
                return 1 / (index + 1).astype(gap.dtype)

            # Welford's update. A norm stays in range where a sum of squares would not.
            means = jax.tree.map(lambda mean, gap: mean + share(gap) * gap, means, gaps)
            parts = jax.tree.map(lambda gap: jnp.sqrt(1 - share(gap)) * gap, gaps)
            return index + 1, means, jax.tree.map(jnp.hypot, deviations, parts)

        def significant(deviation: Array) -> Array:
            spare = jnp.maximum(count - 1, 1).astype(deviation.dtype)
            # Roughly Student's t, since the standard error is itself estimated.
            return _SIGNIFICANT * (1 + 2 / spare) * deviation / spare

        rows = len(jax.tree.leaves(candidates)[0])
        zeros = jax.tree.map(jnp.zeros_like, summary(jnp.zeros(rows, objective.dtype)))
        first = varying_like((0 * count, zeros, zeros), candidates, self.local, self.ranking, key)
        _, means, deviations = lax.while_loop(lambda carry: carry[0] < count, add, first)
        return means, jax.tree.map(significant, deviations)
