"""A few steps down the mean of a noisy objective, by parabolas along the axes.

A search ranks single values, so it favours a wide or skewed noise that is often lucky. Means do
not. The points of a step share their keys, which cancels whatever noise they have in common.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Number, PyTree
from jaxcem._core.lanes import varying_like
from jaxcem._methods.parts.ranking import Ranking
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import nonzero
from jaxcem._run.objective.landscape import Landscape

_STEPS, _MOST_AXES = 4, 16
# With fewer observations of each point, their error is too uncertain to judge by.
_FEWEST_OBSERVATIONS = 8
# The first probes are this share of the start's width away, and no step is over so many times that.
_FIRST_WIDTH, _LONGEST_STEP = 0.25, 8
# A difference counts as real at this many standard errors.
_SIGNIFICANT = 2.5


class MeanDescent(NamedTuple):
    point: Array
    widths: Array
    evaluations: Array
    # For each variable, the gain that the last step's probes showed beyond doubt.
    gains: Array


def descend_mean(landscape: Landscape, ranking: Ranking, key: Array, most: Number) -> MeanDescent:
    """From the landscape's candidate, in at most so many evaluations."""
    objective, origin, (lower, upper) = landscape.objective, landscape.origin, landscape.bounds
    count = min(len(origin), _MOST_AXES)
    each = jnp.asarray(most // (_STEPS * (2 * count + 1)))
    each = jnp.where(each >= _FEWEST_OBSERVATIONS, each, 0)

    def step(index: Array, old: MeanDescent) -> MeanDescent:
        axes = (index * count + jnp.arange(count)) % len(origin)
        here, width = old.point[axes], old.widths[axes]
        # Beside a bound, both probes go the other way.
        up = jnp.where(here + width <= upper[axes], width, -2 * width)
        down = jnp.where(here - width >= lower[axes], -width, 2 * width)
        along = jax.nn.one_hot(axes, len(origin), dtype=origin.dtype)
        offsets = jnp.vstack([0 * along[:1], up[:, None] * along, down[:, None] * along])
        points = jnp.clip(old.point[None] + offsets, lower[None], upper[None])
        candidates = objective.improved(jax.vmap(landscape.candidate)(points), each > 0)

        def summary(scores: Array) -> Array:
            """Each probe's rise over the centre, and then the parabolas' slopes over a width."""
            rises = (scores[1:] - scores[0]).astype(origin.dtype).reshape(2, count)
            slopes = rises[0] * (down / nonzero(abs(up)) * jnp.sign(up))
            slopes -= rises[1] * (up / nonzero(abs(down)) * jnp.sign(down))
            return jnp.vstack([rises, slopes * width / jnp.where(width > 0, down - up, 1)])

        own_key = streams.subkey(key, index)
        means, errors = _observed(landscape, ranking, candidates, summary, own_key, each)
        is_open = jnp.ones((2, count), bool)
        if (limits := objective.constraint_values(candidates, each > 0)) is not None:
            is_open = (limits[1:] <= 0).all(axis=1).reshape(2, count)

        slope, reach = means[2], up / nonzero(width)
        curvature = 2 * (means[0] - slope * reach) / nonzero(reach**2)
        length = -slope / jnp.maximum(curvature, nonzero(abs(slope) / _LONGEST_STEP))
        is_allowed = jnp.where(length * up > 0, is_open[0], is_open[1])
        length = jnp.where((abs(slope) > _SIGNIFICANT * errors[2]) & is_allowed, length, 0)
        gains = jnp.where(is_open, -means[:2] - _SIGNIFICANT * errors[:2], 0).max(axis=0)
        narrower = width * jnp.clip(2 * abs(length), 0.5, 1)
        return MeanDescent(
            point=jnp.clip(old.point.at[axes].add(length * width), lower, upper),
            widths=old.widths.at[axes].set(jnp.where(length != 0, narrower, width)),
            evaluations=old.evaluations + each * len(points),
            gains=jnp.zeros_like(origin).at[axes].set(jnp.where(gains > 0, gains, 0)),
        )

    widths = jnp.minimum(_FIRST_WIDTH * landscape.unit, (upper - lower) / 4)
    first = MeanDescent(origin, widths, 0 * each, jnp.zeros_like(origin))
    return lax.fori_loop(0, _STEPS, step, varying_like(first, landscape, ranking, key))


def _observed(
    landscape: Landscape,
    ranking: Ranking,
    candidates: PyTree,
    summary: Callable[[Array], Array],
    key: Array,
    count: Array,
) -> tuple[Array, Array]:
    """The mean of a summary of the candidates' scores under so many keys, and its error."""

    def scored(x: PyTree, index: Array) -> Array:
        value, precise, _ = landscape.objective.observe(x, key, index, index < count)
        return value if ranking.origin is None or precise is None else ranking.origin.score(precise)

    def add(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, mean, deviation = carry
        gap, size = summary(jax.vmap(scored, (0, None))(candidates, index)) - mean, index + 1
        share = 1 / size.astype(mean.dtype)
        # Welford's update. A norm stays in range where a sum of squares would not.
        return size, mean + share * gap, jnp.hypot(deviation, jnp.sqrt(1 - share) * gap)

    rows = len(jax.tree.leaves(candidates)[0])
    zeros = jnp.zeros_like(summary(jnp.zeros(rows, landscape.objective.dtype)))
    first = varying_like((0 * count, zeros, zeros), candidates, landscape, ranking, key)
    _, mean, deviation = lax.while_loop(lambda carry: carry[0] < count, add, first)
    return mean, deviation / jnp.maximum(count - 1, 1).astype(mean.dtype)
