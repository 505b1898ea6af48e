"""The restarts of a search for several optima, which begin away from those that it has found."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import select
from jaxcem._core.ravel import take
from jaxcem._families.base import Family
from jaxcem._methods.parts.leaders import Leaders
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.streams import Stream

# The furthest of many samples would always lie in a corner.
_SAMPLES = 3
# A run is narrow, to stay in the basin where it begins. Its width lies between these shares of the
# start's, evenly in the logarithm.
_NARROWEST, _WIDEST = 0.01, 0.3


def away_from(leaders: Leaders, start: Family, key: Array) -> PyTree:
    """A sample of the start that tends to lie far from the leaders, as a population of one."""
    samples = start.sample(key, _SAMPLES)
    return take(samples, jnp.argmax(leaders.nearest(samples))[None])


def next_run(state: State) -> tuple[Family, Array, Any]:
    """Whenever the count of runs has doubled, one large run looks for the best optimum instead."""
    assert state.leaders is not None
    start, key = state.memory.start, streams.subkey(state.key, Stream.RESTART)
    centre = away_from(state.leaders, start, streams.subkey(key, Stream.CHOICES))
    width = _WIDEST * (_NARROWEST / _WIDEST) ** streams.uniform(key, (1, 1), start.dtype)[0, 0]
    narrow = start.blend(start.fit(centre, jnp.ones(1, start.dtype)), 1 - width)
    narrow = narrow.with_chart(start.to_chart(centre)[:, 0], width * start.chart().scale)
    runs = state.memory.restarts + 1
    is_large = (runs >= 4) & (runs.astype(jnp.int32) & (runs - 1).astype(jnp.int32) == 0)
    return select(is_large, start, narrow), jnp.where(is_large, runs / 2, 1), state.memory.plan
