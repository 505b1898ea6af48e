"""The neighbourhood of an answer: how far is near, and which changes of value matter there."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import jaxprs
from jaxcem._core.frozen import Frozen, Number, PyTree
from jaxcem._core.ravel import choose, column, copies
from jaxcem._families.base import CELL_FLOORS, Family, chart_size, has_real_variables
from jaxcem._families.product import parts_of
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.precise import Precise
from jaxcem._numerics.selection import to_scores
from jaxcem._numerics.streams import Stream
from jaxcem._objective.local_problem import LocalProblem

# Probes so near the answer that only rounding changes their values.
JITTERS = 8
# A gain matters above the lesser of these shares of the value and of its rise, but never below the
# third share of the rise, or no value near 0 would be good enough.
_OF_VALUE, _OF_RISE, _NEGLIGIBLE = 1e-4, 1e-3, 1e-12
# A ladder of step sizes runs between these shares of a variable's scale.
_SHORTEST, _LONGEST = 3e-4, 0.5
RUNGS = 6


class Levels(NamedTuple):
    """Sizes of a change in the value."""

    # What the last digits of the value and of x hide.
    rounding: Array
    # The least change of any variable over a tenth of its scale; 0 if none is beyond rounding.
    rise: Array
    # The least gain that would matter if there were no rounding.
    worthwhile: Array

    @property
    def tolerance(self) -> Array:
        return jnp.maximum(self.rounding, self.worthwhile)


class Neighbourhood(Frozen):
    """A *change* is a probe's value less the answer's; NaN counts as +inf."""

    local: LocalProblem
    key: Array
    value: Precise
    # Each variable's size, and how far it may be from where the search could settle it.
    scale: Array
    blur: Array
    # A step that reaches the next whole number.
    cell: Array

    @classmethod
    def round(cls, local: LocalProblem, state: State, tolerance: Number) -> Self:
        """`tolerance` is the caller's, within which nothing counts as a gain."""
        point, unit = local.origin, local.unit
        (lower, upper), eps = local.bounds, float(jnp.finfo(point.dtype).eps)
        scale = jnp.where(unit > 0, jnp.minimum(jnp.maximum(abs(point), unit), upper - lower), 0)
        blur = jnp.maximum(2 * eps * abs(point), 1e-12 * eps * unit)
        blur = jnp.maximum(blur, 0 if tolerance is None else jnp.asarray(tolerance, blur.dtype))
        origin = state.ranking.origin
        value = Precise(state.best_value[None], 0) if origin is None else origin.best
        key, blur = streams.subkey(state._key, Stream.CHECK), jnp.where(unit > 0, blur, 0)
        return cls(local, key, value, scale, blur, cells(local))

    @property
    def size(self) -> Array:
        """The answer's absolute value, in the units of the changes."""
        return abs(self.value.words.sum())

    @property
    def grain(self) -> Array:
        """The change that the value's own last digits hide. Below it, a variable is flat."""
        is_precise, size = self.local.objective.is_precise, self.size
        return nonzero(4 * float(np.finfo(float if is_precise else size.dtype).eps) * size)

    @property
    def shortest(self) -> Array:
        """An optimum nearer than this counts as found. A vast start does not lengthen it."""
        size = jnp.minimum(self.local.unit, jnp.maximum(abs(self.local.origin), 1))
        return jnp.maximum(_SHORTEST * jnp.minimum(size, self.scale), 4 * self.blur)

    def step_sizes(self, heights: Array) -> Array:
        """A column for each height on the ladder, from 0 for the shortest steps to 1."""
        ratio = jnp.maximum(_LONGEST * self.scale / nonzero(self.shortest), 1)
        return self.shortest[:, None] * jnp.exp(jnp.log(ratio)[:, None] * heights[None])

    @property
    def may_be_random(self) -> bool:
        """Whether the value comes from Python, which could give another at the same point."""
        objective = self.local.objective
        program = objective.value.program
        is_python = program is None or jaxprs.has_callback(program[0].jaxpr)
        return is_python and objective.improve is None

    def jittered(self, key: Array, count: int) -> Array:
        point = self.local.origin
        jitter = 4 * streams.uniform(key, (len(point), count), point.dtype) - 2
        return point[:, None] + jitter * self.blur[:, None]

    def evaluated(
        self, points: Array, candidates: PyTree, is_repeat: Array | None, is_active: Any
    ) -> Evaluation:
        """Of the candidates, moved to these points of the chart within its bounds."""
        local = self.local
        if len(points):
            points = jnp.clip(points, *(side[:, None] for side in local.bounds))
            candidates = local.start.from_chart(points, candidates)
        if is_repeat is not None and self.may_be_random:
            candidates = choose(is_repeat, copies(local.x, 1), candidates)
        candidates = local.objective.improved(candidates, is_active)
        return local.objective.evaluate(candidates, is_active=is_active)

    def changes(self, evaluation: Evaluation) -> Array:
        if evaluation.precise is None:
            change = evaluation.values - self.value.words[0]
        else:
            change = evaluation.precise.minus(self.value, self.value.exponent)
        if (violations := evaluation.violations) is not None:
            # Where a constraint is in the way, a lower value is no gain.
            change = jnp.where(violations <= 0, change, abs(change))
        return to_scores(change)

    def gain(self, state: State) -> Array:
        """How much lower the state's best value is than the answer's."""
        if state.ranking.origin is None:
            return self.value.words[0] - state.best_value
        return self.value.minus(state.ranking.origin.best)

    def levels(self, jitters: Array, axes: Array) -> Levels:
        """From the jitters' changes, and those up and down each axis by a tenth of its scale."""
        jitters, axes = abs(jitters), abs(axes)
        # The third smallest, since an answer may lie beside a jump.
        is_low = (jitters[None] < jitters[:, None]).sum(axis=1) < 3
        noise = jnp.where(is_low & (jitters < jnp.inf), jitters, 0).max()
        rounding = jnp.maximum(4 * noise, self.grain)
        rises = jnp.where(axes < jnp.inf, axes, 0).max(axis=0)
        rise = jnp.where(rises > rounding, rises, jnp.inf).min(initial=jnp.inf)
        rise = jnp.where(rise < jnp.inf, rise, 0)
        worthwhile = jnp.clip(_OF_VALUE * self.size, _NEGLIGIBLE * rise, _OF_RISE * rise)
        return Levels(rounding, rise, worthwhile)

    def is_noisy(self, repeated: Array, levels: Levels) -> Array:
        """Whether the change at the answer itself is more than a sum in another order explains."""
        if not self.may_be_random:
            return jnp.asarray(False)
        least = jnp.maximum(_OF_RISE * levels.rise, 16 * jnp.finfo(jnp.float32).eps * self.size)
        # A trial that failed the second time says nothing.
        return (abs(repeated) > least) & (repeated < jnp.inf)


def cells(local: LocalProblem) -> Array:
    """For each variable of the chart, a step to the next whole number; 0 if it is real."""
    start = local.start
    if not start._has_even_cells:
        start = start.with_chart(local.origin, start.chart().scale)
    return CELL_FLOORS * start.chart().floor


def unordered_count(start: Family) -> int:
    """The variables outside the chart."""
    return max(start.dimension - chart_size(start), 0)


def has_uncharted_reals(start: Family) -> bool:
    return any(has_real_variables(part) and not chart_size(part) for part in parts_of(start))


def neighbours(local: LocalProblem, key: Array, ways: Array) -> PyTree:
    """Candidates that differ from x in the variables outside the chart, one for each way.

    The first ways each change one variable, and the others are random.
    """
    start, count = local.start, len(ways)
    centres = copies(local.x, count)
    best = start.fit(copies(local.x, 1), jnp.ones(1, start.dtype))
    drawn = start.blend(best, 1 - min(1.5 / unordered_count(start), 0.7)).sample(key, count)

    def where_possible(is_wanted: Array, wanted: PyTree, others: PyTree) -> PyTree:
        return choose(is_wanted & (start.log_prob(wanted) > -jnp.inf), wanted, others)

    if has_uncharted_reals(start):
        shares = jnp.asarray(np.geomspace(_SHORTEST, _LONGEST, RUNGS))[ways % RUNGS]

        def moved(is_real: bool, x: Array, a: Array, b: Array) -> Array:
            return x + column(shares, x).astype(x.dtype) * (a - b) if is_real else x

        pair = (start.sample(streams.subkey(key, side), count) for side in range(2))
        scattered = jax.tree.map(moved, start._continuous(), centres, *pair)
        drawn = where_possible(ways % (RUNGS + 1) > 0, scattered, drawn)
    if start._change_count:
        drawn = where_possible(ways < start._change_count, start._changed(centres, ways), drawn)
    return drawn
