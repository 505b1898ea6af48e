"""The restarts of a search for several optima, which begin away from those that it has found."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import select
from jaxcem._core.ravel import take, to_rows
from jaxcem._families.base import Family
from jaxcem._methods.parts.top_candidates import TopCandidates
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.streams import Stream

# The furthest of many samples would always lie in a corner.
_SAMPLES = 3
# A run is narrow, to stay in the basin where it begins. Its width is log-uniform between these
# shares of the start's.
_NARROWEST, _WIDEST = 0.01, 0.3
# A run has found an old optimum again once it lies within this share of the separation from it. A
# large run must come nearer, since it may yet find a better optimum beside that one.
_SAME, _SAME_IF_LARGE = 0.2, 0.1
# The runs before the first large one: if every place is filled, and if optima are still wanted.
_FIRST_LARGE = 4, 32


def away_from(optima: TopCandidates, start: Family, key: Array) -> PyTree:
    """A sample of the start that tends to lie far from the optima, as a population of one."""
    samples = start.sample(key, _SAMPLES)
    return take(samples, jnp.argmax(optima.nearest(samples))[None])


def centred_on(point: PyTree, start: Family, width: Array) -> Family:
    """The start at a share of its width, round a population of one. Its choices narrow too."""
    near = start.blend(start.fit(point, jnp.ones(1, start.dtype)), 1 - jnp.minimum(width, 1))
    return near.with_chart(start.to_chart(point)[:, 0], width * start.chart().scale)


def revisits_an_optimum(state: State) -> Array:
    """Whether the run has closed in on a known optimum, which is not worth refining again.

    A run that is merely worse than the best goes on, since it may find another wanted optimum.
    """
    assert state.leaders is not None
    if (charted := state.memory.inner.charted) is None:
        return jnp.asarray(False)
    trails = state.memory.run_score > state.best_score
    share = jnp.where(state.memory.inner.blocks > 1, _SAME_IF_LARGE, _SAME)
    return trails & state.leaders.surround_an_optimum(to_rows(charted.asked), share)


def next_run(state: State) -> tuple[Family, Array, Any]:
    """Whenever the count of runs has doubled, one large run looks for the best optimum instead."""
    assert state.leaders is not None
    start, key = state.memory.start, streams.subkey(state._key, Stream.RESTART)
    centre = away_from(state.leaders, start, streams.subkey(key, Stream.CHOICES))
    width = _WIDEST * (_NARROWEST / _WIDEST) ** streams.uniform(key, (1, 1), start.dtype)[0, 0]
    narrow = centred_on(centre, start, width)
    runs = state.memory.restarts + 1
    first = jnp.where((state.leaders.violations < jnp.inf).all(), *_FIRST_LARGE)
    is_power_of_two = runs.astype(jnp.int32) & (runs - 1).astype(jnp.int32) == 0
    is_large = (runs >= first.astype(runs.dtype)) & is_power_of_two
    return select(is_large, start, narrow), jnp.where(is_large, runs / 2, 1), state.memory.plan
