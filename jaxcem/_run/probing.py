"""Fresh samples round an answer: along each variable, outward, and among its discrete neighbours.

A *line* is one direction from the answer. Where the value changes along it, probes come nearer and
nearer, looking for a lower one. Where it does not, they find the edge of the plateau, and see
whether the value leaves it sharply or only fades out of its rounding.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.frozen import Frozen, Number, static
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import choose, copies
from jaxcem._families.base import CELL_FLOORS, Family, chart_size
from jaxcem._methods import step
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.precise import Precise
from jaxcem._numerics.selection import to_scores
from jaxcem._numerics.streams import Stream
from jaxcem._run.objective.landscape import Landscape

# More variables than this share their lines, and no plateau is looked for.
_MOST_AXES = 128
# Samples of the rounding, and of the discrete variables: so many for each, up to a limit.
_JITTERS, _NEIGHBOURS, _MOST_NEIGHBOURS = 8, 4, 256
# The first probe goes this share of a variable's scale, and each later one this share as far.
_FIRST_STEP, _SHORTENING = 0.1, 1 / 8
# On a plateau, so many probes go outward. Its edge is found to this share of the start's width.
_OUTWARD_TURNS, _EDGE_WIDTH = 3, 1e-3
# An edge is sharp if, three such widths further on, the change is this many times the grain.
_SHARP = 5
# A gain matters above the lesser of these shares of the value and of its rise, but never below the
# third share of the rise, or no value near 0 would be good enough.
_OF_VALUE, _OF_RISE, _NEGLIGIBLE = 1e-4, 1e-3, 1e-12
# In sizes of the start: a variable that has shrunk toward 0, one that has moved, and a far one.
_SHRUNK, _MOVED, FAR = 1e-2, 3, 30
# Three ways to scale up (all, those that moved, and the far against the shrunk), out and back.
_RAYS = 6


class Levels(NamedTuple):
    """Sizes of a change in the value."""

    # What the last digits of the value and of x hide.
    rounding: Array
    # The least change of any variable at its first probes, beyond rounding; 0 if there is none.
    rise: Array
    # The least gain that would matter if there were no rounding.
    worthwhile: Array

    @property
    def tolerance(self) -> Array:
        return jnp.maximum(self.rounding, self.worthwhile)


class Findings(NamedTuple):
    """What the probes showed. Masks have an entry for each variable of the chart."""

    levels: Levels
    is_complete: Array
    # The value does not change with the variable here; and it fades out on one side, or on both.
    is_flat: Array
    has_faded: Array
    is_rounded: Array
    # How far a variable is from 0 in sizes of the start, unless it is flat.
    remoteness: Array
    # The value does not rise further out, though it is another nearer the start.
    runs_away: Array


class _Lines(NamedTuple):
    """An entry for each line. A change is the value less the answer's; NaN counts as +inf."""

    turns: Array
    first_change: Array
    last_change: Array
    # The variable's furthest value that changed nothing, and its nearest that did, if any has.
    inside: Array
    outside: Array
    # 1 once a probe has looked just beyond that edge.
    is_edge_known: Array


class _Survey(NamedTuple):
    state: State
    # The fields of `_Lines` as rows, so that one operation reads or writes them all.
    table: Array
    levels: Levels
    # By axis.
    is_flat: Array
    remoteness: Array
    is_open: Array


class Probes(Frozen):
    """The lines round one answer. They are in this order: jitters, axes, neighbours, rays."""

    landscape: Landscape
    key: Array
    value: Precise
    # Each variable's size, and how far it may be from where the search could settle it.
    scale: Array
    blur: Array
    # The distribution of the discrete neighbours, and a step that reaches the next whole number.
    near: Family
    cell: Array
    batch: int = static()

    @classmethod
    def round(cls, landscape: Landscape, state: State, tolerance: Number, batch: int) -> Self:
        """`tolerance` is the caller's, within which nothing counts as a gain."""
        start, point, unit = landscape.start, landscape.origin, landscape.unit
        (lower, upper), eps = landscape.bounds, float(jnp.finfo(point.dtype).eps)
        scale = jnp.where(unit > 0, jnp.minimum(jnp.maximum(abs(point), unit), upper - lower), 0)
        blur = jnp.maximum(2 * eps * abs(point), 1e-12 * eps * unit)
        blur = jnp.maximum(blur, 0 if tolerance is None else jnp.asarray(tolerance, blur.dtype))
        origin = state.ranking.origin
        value = Precise(state.best_value[None], 0) if origin is None else origin.best
        near = start
        if (discrete := start.dimension - chart_size(start)) > 0:
            best = start.fit(copies(landscape.x, 1), jnp.ones(1, start.dtype))
            near = start.blend(best, 1 - min(1.5 / discrete, 0.7))
        here = start if start._has_even_cells else start.with_chart(point, start.chart().scale)
        cell, key = CELL_FLOORS * here.chart().floor, streams.subkey(state.key, Stream.CHECK)
        return cls(landscape, key, value, scale, jnp.where(unit > 0, blur, 0), near, cell, batch)

    def run(self, state: State, evaluations: Number) -> tuple[State, Findings]:
        """The state with the probes counted and the best of them kept, and what they showed."""
        limit, dtype = state.evaluations + evaluations, state.best_value.dtype

        def goes_on(survey: _Survey) -> Array:
            return survey.is_open.any() & (survey.state.evaluations + self.batch <= limit)

        def probe(survey: _Survey) -> _Survey:
            turns = jnp.where(survey.is_open, _Lines(*survey.table).turns, jnp.inf)
            chosen = jnp.argsort(turns)[: self.batch]
            lines = _Lines(*survey.table[:, chosen])
            evaluation, place = self._evaluated(survey, lines, chosen, goes_on(survey))
            noted = self._noted(survey, lines, chosen, self._change(evaluation), place)
            columns = jnp.where(survey.is_open[chosen], chosen, self._count)
            table = survey.table.at[:, columns].set(jnp.stack(noted), mode="drop")
            return self._surveyed(step.compare(survey.state, evaluation), table)

        table, zero = jnp.zeros((len(_Lines._fields), self._count), dtype), jnp.zeros((), dtype)
        none = jnp.zeros(self._axes, bool)
        first = _Survey(state, table, Levels(zero, zero, zero), none, 0 * self.scale, self._leading)
        end = lax.while_loop(goes_on, probe, varying_like(first, self))
        return end.state, self._findings(end)

    def gain(self, state: State) -> Array:
        """How much lower the state's best value is than the answer's."""
        if state.ranking.origin is None:
            return self.value.words[0] - state.best_value
        return self.value.minus(state.ranking.origin.best)

    @property
    def size(self) -> Array:
        """The answer's absolute value, in the units of the changes."""
        return abs(self.value.words.sum())

    @property
    def _grain(self) -> Array:
        """The change that the value's own last digits hide. Below it, a variable is flat."""
        is_precise, size = self.landscape.objective.is_precise, self.size
        return nonzero(4 * float(np.finfo(float if is_precise else size.dtype).eps) * size)

    @property
    def _count(self) -> int:
        return max(line_count(self.landscape.start), self.batch)

    @property
    def _axes(self) -> int:
        return min(len(self.scale), _MOST_AXES)

    @property
    def _are_axes_shared(self) -> bool:
        return len(self.scale) > _MOST_AXES

    @property
    def _leading(self) -> Array:
        """The lines that go first. The rays wait, since they leave out the flat variables."""
        moves = (self.scale > 0) | (self.cell > 0)
        if self._are_axes_shared:
            moves = jnp.pad(moves, (0, -len(moves) % _MOST_AXES)).reshape(-1, _MOST_AXES).any(0)
        others = np.arange(self._count - _JITTERS - 2 * self._axes)
        jitters = jnp.full(_JITTERS, (self.scale > 0).any())
        return jnp.concatenate([jitters, moves, moves, others < _neighbours(self.landscape.start)])

    def _on_axes(self, table: Array) -> _Lines:
        """The axes' lines, with a row for going up and a row for going down."""
        part = table[:, _JITTERS : _JITTERS + 2 * self._axes]
        return _Lines(*part.reshape(len(table), 2, self._axes))

    def _surveyed(self, state: State, table: Array) -> _Survey:
        lines, axes, point = _Lines(*table), self._on_axes(table), self.landscape.origin
        levels, scale = self._levels(lines, axes), self.scale
        finest = jnp.where(scale > 0, self.blur / nonzero(scale), jnp.inf).astype(table.dtype)
        if self._are_axes_shared:
            is_flat, is_counted, finest = jnp.zeros(_MOST_AXES, bool), scale > 0, finest.min()[None]
        else:
            # A bound that cuts the first step short leaves the question open.
            lower, upper = self.landscape.bounds
            has_room = jnp.stack([upper - point, point - lower]) > _FIRST_STEP * scale[None]
            is_same = (axes.turns > 0) & (abs(axes.first_change) <= self._grain)
            is_flat = (has_room & is_same).any(axis=0) & (scale > 0)
            is_counted = (scale > 0) & ~is_flat
        sizes = nonzero(jnp.maximum(abs(self.landscape.start.chart().mean), self.landscape.unit))
        remoteness = jnp.where(is_counted, abs(point) / sizes, 0)

        comes_nearer = _FIRST_STEP * _SHORTENING**axes.turns > finest[None]
        comes_nearer &= abs(axes.last_change) > levels.tolerance
        has_edge = axes.outside != axes.inside
        goes_out = jnp.where(has_edge, axes.is_edge_known == 0, axes.turns <= _OUTWARD_TURNS)
        is_axis_open = jnp.where(is_flat[None], goes_out, comes_nearer).ravel()
        is_new = self._leading & (lines.turns == 0)
        is_ray = (np.arange(self._count) >= self._count - _RAYS) & (lines.turns == 0)
        is_ray &= (remoteness > FAR).any() & ~is_new.any()
        padding = _JITTERS, self._count - _JITTERS - 2 * self._axes
        is_open = is_new | is_ray | jnp.pad(is_axis_open, padding)
        return _Survey(state, table, levels, is_flat, remoteness, is_open)

    def _levels(self, lines: _Lines, axes: _Lines) -> Levels:
        jitter, changes = abs(lines.first_change[:_JITTERS]), abs(axes.first_change)
        # The third smallest, since an answer may lie beside a jump.
        is_low = (jitter[None] < jitter[:, None]).sum(axis=1) < 3
        noise = jnp.where(is_low & (jitter < jnp.inf), jitter, 0).max()
        rounding = jnp.maximum(4 * noise, self._grain)
        rises = jnp.where(changes < jnp.inf, changes, 0).max(axis=0)
        rise = jnp.where(rises > rounding, rises, jnp.inf).min(initial=jnp.inf)
        rise = jnp.where(rise < jnp.inf, rise, 0)
        worthwhile = jnp.clip(_OF_VALUE * self.size, _NEGLIGIBLE * rise, _OF_RISE * rise)
        return Levels(rounding, rise, worthwhile)

    def _evaluated(
        self, survey: _Survey, lines: _Lines, chosen: Array, is_active: Array
    ) -> tuple[Evaluation, Array]:
        """The next probe of each chosen line, and where it puts that line's variable."""
        landscape, key = self.landscape, streams.subkey(self.key, survey.state.evaluations)
        objective, start = landscape.objective, landscape.start
        candidates, place = copies(landscape.x, self.batch), lines.inside
        is_beyond_axes, is_ray = chosen >= _JITTERS + 2 * self._axes, chosen >= self._count - _RAYS
        if _neighbours(start):
            drawn = self.near.sample(streams.subkey(key, Stream.CHOICES), self.batch)
            candidates = choose(is_beyond_axes & ~is_ray, drawn, candidates)
        if len(point := landscape.origin):
            points, place = self._along_axes(survey, lines, chosen)
            points = jnp.where(is_beyond_axes[None], point[:, None], points)
            points = jnp.where(is_ray[None], self._along_rays(survey.remoteness, chosen), points)
            jitter = 4 * streams.uniform(key, (len(point), self.batch), point.dtype) - 2
            jittered = point[:, None] + jitter * self.blur[:, None]
            points = jnp.where(chosen[None] < _JITTERS, jittered, points)
            points = jnp.clip(points, *(side[:, None] for side in landscape.bounds))
            candidates = start.from_chart(points, candidates)
        candidates = objective.improved(candidates, is_active)
        return objective.evaluate(candidates, is_active=is_active), place

    def _along_axes(self, survey: _Survey, lines: _Lines, chosen: Array) -> tuple[Array, Array]:
        point, axis = self.landscape.origin, (chosen - _JITTERS) % self._axes
        turns, inside, outside = (x.astype(point.dtype) for x in (lines.turns, *lines[3:5]))
        sign = jnp.where(chosen < _JITTERS + self._axes, 1, -1).astype(point.dtype)
        is_moved = np.arange(len(point))[:, None] % _MOST_AXES == axis[None]
        share = _FIRST_STEP * _SHORTENING**turns
        if self._are_axes_shared:
            signs = jnp.sign(streams.normal(self.key, (len(point), 1), point.dtype)) * sign[None]
            steps = signs * (self.scale[:, None] * share[None] + self.cell[:, None])
            return point[:, None] + jnp.where(is_moved, steps, 0), lines.inside

        here, scale, width = point[axis], self.scale[axis], _EDGE_WIDTH * self.landscape.unit[axis]
        # The start comes first, since a variable that has an effect anywhere most likely has there.
        back = sign * (self.landscape.start.chart().mean[axis] - here)
        first = jnp.where(back > 2 * _FIRST_STEP * scale, back, scale)
        outward = here + sign * jnp.where(turns > 1, 3 * abs(inside - here) + scale, first)
        beyond, middle = outside + 3 * sign * width, inside / 2 + outside / 2
        narrowing = jnp.where(self._is_tight(survey, lines, axis), beyond, middle)
        place = jnp.where(outside == inside, outward, narrowing)
        nearer = here + sign * (scale * share + self.cell[axis])
        place = jnp.where(survey.is_flat[axis] & (turns > 0), place, nearer)
        return jnp.where(is_moved, place[None], point[:, None]), place.astype(lines.inside.dtype)

    def _is_tight(self, survey: _Survey, lines: _Lines, axis: Array) -> Array:
        """Whether a plateau's edge lies between two probes that are near enough to each other."""
        unit, gap = self.landscape.unit[axis], abs(lines.outside - lines.inside)
        ulps = 4 * float(jnp.finfo(unit.dtype).eps) * abs(lines.outside)
        width = jnp.maximum(_EDGE_WIDTH * unit.astype(gap.dtype), ulps)
        return survey.is_flat[axis] & (gap > 0) & (gap <= width)

    def _along_rays(self, remoteness: Array, chosen: Array) -> Array:
        point, (lower, upper) = self.landscape.origin, self.landscape.bounds
        # A variable that a bound would stop is not running away.
        further = (1 + _FIRST_STEP) * point
        is_free = (remoteness > 0) & (further > lower) & (further < upper)
        is_back, ray = jnp.divmod(jnp.maximum(chosen - (self._count - _RAYS), 0), _RAYS // 2)
        factors = jnp.where(is_back > 0, 1 / nonzero(remoteness.max()), 1 + _FIRST_STEP)[None]
        least = jnp.array([0, _MOVED, FAR], point.dtype)[ray]
        grown = jnp.where(remoteness[:, None] > least[None], factors, 1)
        factors = jnp.where((ray == 2)[None] & (remoteness < _SHRUNK)[:, None], 1 / factors, grown)
        return point[:, None] * jnp.where(is_free[:, None], factors, 1)

    def _change(self, evaluation: Evaluation) -> Array:
        if evaluation.precise is None:
            change = evaluation.values - self.value.words[0]
        else:
            change = evaluation.precise.minus(self.value, self.value.exponent)
        if (violations := evaluation.violations) is not None:
            # Where a constraint is in the way, a lower value is no gain.
            change = jnp.where(violations <= 0, change, abs(change))
        return to_scores(change)

    def _noted(
        self, survey: _Survey, old: _Lines, chosen: Array, change: Array, place: Array
    ) -> _Lines:
        is_first, is_same = old.turns == 0, abs(change) <= self._grain
        first_change = jnp.where(is_first, change, old.first_change)
        new = old._replace(turns=old.turns + 1, first_change=first_change, last_change=change)
        if self._are_axes_shared or not self._axes:
            return new
        axis = (chosen - _JITTERS) % self._axes
        is_last, has_edge = self._is_tight(survey, old, axis), old.outside != old.inside
        inside = jnp.where(is_first, self.landscape.origin[axis].astype(place.dtype), old.inside)
        return new._replace(
            inside=jnp.where(is_same & ~is_last, place, inside),
            outside=jnp.where(is_last | (is_same & has_edge), old.outside, place),
            is_edge_known=is_last.astype(place.dtype),
        )

    def _findings(self, survey: _Survey) -> Findings:
        levels, lines, axes = survey.levels, _Lines(*survey.table), self._on_axes(survey.table)
        if self._are_axes_shared:
            is_flat = has_faded = is_rounded = jnp.zeros(len(self.scale), bool)
        else:
            is_flat, (lower, upper) = survey.is_flat, self.landscape.bounds
            has_edge = is_flat[None] & (axes.outside != axes.inside)
            is_sharp = (axes.is_edge_known > 0) & (axes.last_change > _SHARP * self._grain)
            fades, falls = has_edge & ~is_sharp, has_edge & (axes.last_change < -self._grain)
            # A plateau that ends only at a bound holds an optimum, to within rounding.
            is_endless = ~has_edge & jnp.isinf(jnp.stack([upper, lower]))
            has_faded = ((is_endless & fades[::-1]) | falls).any(axis=0)
            is_rounded = fades.all(axis=0)
        out, back = lines.first_change[-_RAYS:].reshape(2, -1)
        runs_away = (out <= levels.tolerance) & (abs(back) > 10 * levels.tolerance)
        return Findings(
            levels=levels,
            is_complete=~survey.is_open.any(),
            is_flat=is_flat,
            has_faded=has_faded,
            is_rounded=is_rounded,
            remoteness=survey.remoteness,
            runs_away=runs_away.any() & (lines.turns[-_RAYS:] > 0).all(),
        )


def line_count(start: Family) -> int:
    return _JITTERS + 2 * min(chart_size(start), _MOST_AXES) + _neighbours(start) + _RAYS


def _neighbours(start: Family) -> int:
    return min(_NEIGHBOURS * max(start.dimension - chart_size(start), 0), _MOST_NEIGHBOURS)
