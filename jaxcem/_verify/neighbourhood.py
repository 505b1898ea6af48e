"""The neighbourhood of an answer, which both checks share.

It fixes which distances count as near and which changes of value matter, both relative to the
problem's own scales, and it makes and evaluates probes.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import jaxprs
from jaxcem._core.frozen import Frozen, Number, PyTree
from jaxcem._core.ravel import choose, column, copies
from jaxcem._families.base import Family, chart_size, has_real_variables
from jaxcem._families.product import parts_of
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.precise import Precise
from jaxcem._numerics.selection import to_scores
from jaxcem._numerics.streams import Stream
from jaxcem._objective.local_problem import LocalProblem

# A jitter is a probe so near the answer that only rounding changes its value.
JITTERS = 8
# A gain matters if it exceeds this share of the value, or this share of `ValueScales.rise`.
_OF_VALUE, _OF_RISE = 1e-4, 1e-3
# But it must exceed this share of the rise, or no value near 0 would ever be good enough.
_NEGLIGIBLE = 1e-12
# A start is very wide beyond this many times a variable's magnitude, or 1.
_WIDE = 100
# The ladder of step sizes is geometric, and runs between these shares of a variable's scale.
_SHORTEST, _LONGEST = 3e-4, 0.5
RUNGS = 6


class ValueScales(NamedTuple):
    """The sizes against which a change of value is judged."""

    # The change that rounding the value and x can cause.
    rounding: Array
    # The least change, above rounding, from moving one variable by a tenth of its scale; or 0.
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
    # Each variable's typical size, and the least distance that the search could resolve in it.
    scale: Array
    resolution: Array
    # The step to the next integer, or 0 for a real variable.
    cell: Array

    @classmethod
    def of(cls, local: LocalProblem, state: State, tolerance: Number) -> Self:
        """`tolerance` is the user's, on x. Nothing nearer than that counts as another point."""
        point, unit, (lower, upper) = local.origin, local.unit, local.bounds
        scale = jnp.where(unit > 0, jnp.minimum(jnp.maximum(abs(point), unit), upper - lower), 0)
        least = jnp.maximum(2 * local.eps * abs(point), 1e-12 * local.eps * unit)
        least = jnp.maximum(least, 0 if tolerance is None else jnp.asarray(tolerance, least.dtype))
        origin, key = state.ranking.origin, streams.subkey(state._key, Stream.CHECK)
        value = Precise(state.best_value[None], 0) if origin is None else origin.best
        return cls(local, key, value, scale, jnp.where(unit > 0, least, 0), local.cells)

    @property
    def size(self) -> Array:
        """The answer's absolute value, in the units of the changes."""
        return abs(self.value.words.sum())

    @property
    def value_rounding(self) -> Array:
        """A few ulps of the value. A variable that changes it by less is *flat*."""
        is_precise, size = self.local.objective.is_precise, self.size
        return nonzero(4 * float(np.finfo(float if is_precise else size.dtype).eps) * size)

    @property
    def shortest_step(self) -> Array:
        """An optimum nearer than this counts as found. A very wide start does not lengthen it."""
        return jnp.maximum(_SHORTEST * self._natural_scale, 4 * self.resolution)

    @property
    def _natural_scale(self) -> Array:
        """The scale, but no more than the variable's own magnitude, or 1."""
        size = jnp.minimum(self.local.unit, jnp.maximum(abs(self.local.origin), 1))
        return jnp.minimum(size, self.scale)

    def step_sizes(self, heights: Array) -> Array:
        """A column for each height on the ladder, from 0 for the shortest steps to 1."""
        ratio = jnp.maximum(_LONGEST * self.scale / nonzero(self.shortest_step), 1)
        return self.shortest_step[:, None] * jnp.exp(jnp.log(ratio)[:, None] * heights[None])

    @property
    def may_be_random(self) -> bool:
        """Whether the value comes from Python, which could give another at the same point."""
        objective = self.local.objective
        program = objective.value.program
        is_python = program is None or jaxprs.has_callback(program[0].jaxpr)
        return is_python and objective.improve is None

    @property
    def signs(self) -> Array:
        """A fixed column of random signs, for a probe that moves several variables."""
        return jnp.sign(streams.normal(self.key, (len(self.scale), 1), self.scale.dtype))

    def scattered(self, key: Array, radii: Array, count: int) -> Array:
        """Columns of steps, drawn uniformly within twice the radii."""
        return (4 * streams.uniform(key, (len(radii), count), radii.dtype) - 2) * radii

    def evaluated(
        self, points: Array, candidates: PyTree, is_repeat: Array | None, is_active: Any
    ) -> Evaluation:
        """Evaluate the candidates at these points, and the answer itself where `is_repeat`."""
        local = self.local
        if len(points):
            candidates = local.start.from_chart(local.clipped(points), candidates)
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
            # An infeasible probe is no gain, even if its value is lower.
            change = jnp.where(violations <= 0, change, abs(change))
        return to_scores(change)

    def gain(self, state: State) -> Array:
        """How much lower the state's best value is than the answer's."""
        if state.ranking.origin is None:
            return self.value.words[0] - state.best_value
        return self.value.minus(state.ranking.origin.best)

    def moved(self, state: State) -> Array:
        """How far the state's best point is from the answer, in each variable's scale."""
        distances = abs(self.local.point_of(state.best_x) - self.local.origin)
        return distances / nonzero(self.scale + self.cell)

    def value_scales(self, jitters: Array, axes: Array) -> ValueScales:
        """From the changes at the jitters, and a tenth of a scale up and down each axis."""
        jitters, axes = abs(jitters), abs(axes)
        # The third smallest, since the answer may lie beside a discontinuity.
        is_low = (jitters[None] < jitters[:, None]).sum(axis=1) < 3
        noise = jnp.where(is_low & (jitters < jnp.inf), jitters, 0).max()
        rounding = jnp.maximum(4 * noise, self.value_rounding)
        rises = jnp.where(axes < jnp.inf, axes, 0).max(axis=0)
        rise = jnp.where(rises > rounding, rises, jnp.inf).min(initial=jnp.inf)
        rise = jnp.where(rise < jnp.inf, rise, 0)
        # A very wide start inflates the rise, by up to the square of its excess width.
        shares = jnp.where(self.scale > 0, _WIDE * self._natural_scale / nonzero(self.scale), 1)
        share = shares.min(initial=1).astype(rise.dtype)
        negligible = rise * share * share * _NEGLIGIBLE
        worthwhile = jnp.clip(_OF_VALUE * self.size, negligible, _OF_RISE * rise)
        return ValueScales(rounding, rise, worthwhile)

    def is_noisy(self, repeated: Array, scales: ValueScales) -> Array:
        """Whether evaluating the answer again changed it by more than reordering a sum would."""
        if not self.may_be_random:
            return jnp.asarray(False)
        least = jnp.maximum(_OF_RISE * scales.rise, 16 * jnp.finfo(jnp.float32).eps * self.size)
        # A trial that failed the second time says nothing.
        return (abs(repeated) > least) & (repeated < jnp.inf)


def unordered_count(start: Family) -> int:
    """The number of variables outside the chart, such as categories."""
    return max(start.dimension - chart_size(start), 0)


def has_uncharted_reals(start: Family) -> bool:
    return any(has_real_variables(part) and not chart_size(part) for part in parts_of(start))


def neighbours(local: LocalProblem, key: Array, ways: Array) -> PyTree:
    """Candidates that differ from x in the variables outside the chart, one for each way.

    The first ways each change one variable, and later ones are random draws near x.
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
