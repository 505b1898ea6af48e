"""Candidates that fill a search space, or lie near some given ones."""

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import PyTree
from jaxcem._families.base import Family
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._numerics.streams import Stream

# A uniform variable reaches √3 deviations from its mean.
REACH = 1.75

# A sample near given ones has so many of its choices drawn anew, and at most this share.
_LABELS_REDRAWN, _MOST_REDRAWN = 2, 0.7


def latin_hypercube(start: Family, key: Array, size: int) -> PyTree:
    """Over a box with the start's deviations, and with its choices in their right proportions."""
    design, chart = start._balanced(streams.subkey(key, Stream.CHOICES), size), start.chart()
    if not len(chart.mean):
        return design
    u = streams.stratified(key, (len(chart.mean), size), start.dtype)
    low, high = (
        jnp.clip((side - chart.mean) / nonzero(chart.std), -REACH, REACH)[:, None]
        for side in (chart.lower, chart.upper)
    )
    z = low + u * (high - low)
    offsets = chart.scale[:, None] * z if chart.scale.ndim == 1 else matmul(chart.scale, z)
    return at_chart_points(start, chart.mean[:, None] + offsets, design)


def at_chart_points(start: Family, points: Array, samples: PyTree) -> PyTree:
    chart = start.chart()
    return start.from_chart(jnp.clip(points, chart.lower[:, None], chart.upper[:, None]), samples)


def with_choices_near(start: Family, leaders: PyTree, key: Array, size: int) -> PyTree:
    """Samples whose variables outside the chart are mostly those of the leaders."""
    labels, count = start._labels(leaders).shape
    fit = start.fit(leaders, jnp.full(count, 1 / count, start.dtype))
    return start.blend(fit, 1 - min(_MOST_REDRAWN, _LABELS_REDRAWN / labels)).sample(key, size)
