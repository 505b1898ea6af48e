"""A derivative-free coordinate search from the answer, which looks for a lower value or a plateau.

A *line* is one direction from the answer. If the value changes along it, the probes come ever
nearer. If it does not, they bisect for the edge of the plateau. A sharp edge is a true flat floor,
as of a hinge. A gradual one means that the variable's effect has only *faded* below rounding.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.frozen import Frozen, Number, static
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import choose, copies
from jaxcem._families.base import Family, chart_size
from jaxcem._methods import step
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.streams import Stream
from jaxcem._verify.neighbourhood import (
    JITTERS,
    Neighbourhood,
    ValueScales,
    has_uncharted_reals,
    neighbours,
    unordered_count,
)
from jaxcem._verify.rays import FAR, along_rays, ray_count

# With more variables than axes, those most likely to be flat get their own, and the others share.
MOST_AXES, _OWN_AXES = 128, 64
# Probes of the variables outside the chart: this many for each, up to a limit.
_NEIGHBOURS, _MOST_NEIGHBOURS = 4, 256
# The first probe goes this share of a variable's scale, and each later one this share as far.
_FIRST_STEP, _SHORTENING = 0.1, 1 / 8
# This many probes look for a plateau's edge, which is then found to this share of a start's width.
_OUTWARD_TURNS, _EDGE_WIDTH = 3, 1e-3
# An edge is sharp if, three such widths further on, the change is this many times the rounding.
_SHARP = 5


class Findings(NamedTuple):
    """What the probes showed. Masks have an entry for each variable of the chart."""

    scales: ValueScales
    is_complete: Array
    is_noisy: Array
    # The variable has no effect here; its effect has faded on one side; it has on both.
    is_flat: Array
    has_faded: Array
    is_rounded: Array
    # A variable's distance from 0, as a multiple of its size at the start; 0 if it is flat.
    remoteness: Array
    # The value does not rise further out along a ray, though it differs nearer the start.
    runs_away: Array
    # A far answer has the same value however it is scaled.
    is_scale_free: Array


class _Lines(NamedTuple):
    """An entry for each line. A change is the value less the answer's; NaN counts as +inf."""

    turns: Array
    first_change: Array
    last_change: Array
    # The variable's furthest place that left the value unchanged, and its nearest that did not.
    inside: Array
    outside: Array
    # 1 once a probe has looked just beyond that edge.
    is_edge_known: Array


class _Survey(NamedTuple):
    state: State
    # The fields of `_Lines` as rows, so that one operation reads or writes them all.
    table: Array
    scales: ValueScales
    # By axis.
    is_flat: Array
    remoteness: Array
    is_open: Array


class LineProbes(Frozen):
    """The lines round one answer. They are in this order: jitters, axes, neighbours, rays."""

    around: Neighbourhood
    # Where axes are shared: the variables, from the one most likely to be flat.
    order: Array | None
    batch: int = static()

    @classmethod
    def of(cls, around: Neighbourhood, gradient: Array | None, batch: int) -> Self:
        """`gradient` is the scaled one beside the answer, if it is known."""
        local, scale = around.local, around.scale
        if len(scale) <= MOST_AXES:
            return cls(around, None, batch)
        moved = abs(local.origin - local.start.chart().mean) / nonzero(local.unit)
        # A derivative of exactly 0 more often belongs to an unused variable than to a faded one.
        sizes = 0 * scale if gradient is None else abs(gradient)
        sizes = jnp.where(sizes == 0, around.value_rounding.astype(scale.dtype), sizes)
        return cls(around, jnp.lexsort((-moved, jnp.where(scale > 0, sizes, jnp.inf))), batch)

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
            noted = self._noted(survey, lines, chosen, self.around.changes(evaluation), place)
            columns = jnp.where(survey.is_open[chosen], chosen, self._count)
            table = survey.table.at[:, columns].set(jnp.stack(noted), mode="drop")
            return self._surveyed(step.compare(survey.state, evaluation), table)

        table, zero = jnp.zeros((len(_Lines._fields), self._count), dtype), jnp.zeros((), dtype)
        none, remoteness = jnp.zeros(self._axes, bool), 0 * self.around.scale
        scales = ValueScales(zero, zero, zero)
        first = _Survey(state, table, scales, none, remoteness, self._leading)
        end = lax.while_loop(goes_on, probe, varying_like(first, self))
        return end.state, self._findings(end)

    @property
    def _count(self) -> int:
        return max(line_count(self.around.local.start) + self._rays, self.batch)

    @property
    def _axes(self) -> int:
        return min(len(self.around.scale), MOST_AXES)

    @property
    def _rays(self) -> int:
        return 2 * ray_count(len(self.around.scale))

    @property
    def _is_own(self) -> np.ndarray:
        """Which axes have a single variable."""
        return np.arange(self._axes) < (self._axes if self.order is None else _OWN_AXES)

    @property
    def _axis_of_each(self) -> Array | np.ndarray:
        places = np.arange(len(self.around.scale))
        if self.order is None:
            return places
        axes = np.where(places < _OWN_AXES, places, _OWN_AXES + places % (MOST_AXES - _OWN_AXES))
        return jnp.zeros_like(self.order).at[self.order].set(axes)

    def _by_axis(self, values: Array) -> Array:
        """For each axis, the entry of its first variable."""
        return values if self.order is None else values[self.order[:MOST_AXES]]

    def _by_variable(self, is_marked: Array) -> Array:
        return is_marked if self.order is None else is_marked[self._axis_of_each]

    @property
    def _leading(self) -> Array:
        """The lines that go first. The rays wait, since they leave out the flat variables."""
        around = self.around
        moves = self._by_axis((around.scale > 0) | (around.cell > 0)) | ~self._is_own
        others = np.arange(self._count - JITTERS - 2 * self._axes)
        jitters = jnp.full(JITTERS, (around.scale > 0).any() | around.may_be_random)
        is_neighbour = others < _neighbours(around.local.start)
        return jnp.concatenate([jitters, moves, moves, is_neighbour])

    def _on_axes(self, table: Array) -> _Lines:
        """The axes' lines, with a row for going up and a row for going down."""
        part = table[:, JITTERS : JITTERS + 2 * self._axes]
        return _Lines(*part.reshape(len(table), 2, self._axes))

    def _surveyed(self, state: State, table: Array) -> _Survey:
        """What the table shows so far, and which lines need another probe."""
        around, lines, axes = self.around, _Lines(*table), self._on_axes(table)
        local, scale = around.local, around.scale
        point, (lower, upper) = local.origin, local.bounds
        scales = around.value_scales(lines.first_change[:JITTERS], axes.first_change)
        finest = jnp.where(scale > 0, around.resolution / nonzero(scale), jnp.inf)
        finest = jnp.where(self._is_own, self._by_axis(finest), finest.min(initial=jnp.inf))
        # A probe that a bound has clipped cannot show that a variable is flat.
        rooms = (room > _FIRST_STEP * scale for room in (upper - point, point - lower))
        is_same = (axes.turns > 0) & (abs(axes.first_change) <= around.value_rounding)
        is_flat = (jnp.stack([self._by_axis(room) for room in rooms]) & is_same).any(axis=0)
        is_flat &= self._by_axis(scale > 0) & self._is_own
        sizes = nonzero(jnp.maximum(abs(local.start.chart().mean), local.unit))
        remoteness = jnp.where((scale > 0) & ~self._by_variable(is_flat), abs(point) / sizes, 0)

        comes_nearer = _FIRST_STEP * _SHORTENING**axes.turns > finest[None].astype(table.dtype)
        comes_nearer &= abs(axes.last_change) > scales.tolerance
        has_edge = axes.outside != axes.inside
        goes_out = jnp.where(has_edge, axes.is_edge_known == 0, axes.turns <= _OUTWARD_TURNS)
        is_axis_open = jnp.where(is_flat[None], goes_out, comes_nearer).ravel()
        is_new = self._leading & (lines.turns == 0)
        is_ray = (np.arange(self._count) >= self._count - self._rays) & (lines.turns == 0)
        is_ray &= (remoteness > FAR).any() & ~is_new.any()
        padding = JITTERS, self._count - JITTERS - 2 * self._axes
        is_open = is_new | is_ray | jnp.pad(is_axis_open, padding)
        return _Survey(state, table, scales, is_flat, remoteness, is_open)

    def _evaluated(
        self, survey: _Survey, lines: _Lines, chosen: Array, is_active: Array
    ) -> tuple[Evaluation, Array]:
        """The next probe of each chosen line, and where it puts that line's variable."""
        around, local = self.around, self.around.local
        key, point = streams.subkey(around.key, survey.state.evaluations), local.origin
        candidates, place, points = copies(local.x, self.batch), lines.inside, point[:, None]
        is_beyond_axes, ray = chosen >= JITTERS + 2 * self._axes, chosen + self._rays - self._count
        if _neighbours(local.start):
            ways, own_key = chosen - JITTERS - 2 * self._axes, streams.subkey(key, Stream.CHOICES)
            drawn = neighbours(local, own_key, ways)
            candidates = choose(is_beyond_axes & (ray < 0), drawn, candidates)
        if len(point):
            points, place = self._along_axes(survey, lines, chosen)
            points = jnp.where(is_beyond_axes[None], point[:, None], points)
            rays = along_rays(local, survey.remoteness, jnp.maximum(ray, 0))
            points = jnp.where(ray[None] >= 0, rays, points)
            jitters = point[:, None] + around.scattered(key, around.resolution[:, None], self.batch)
            points = jnp.where(chosen[None] < JITTERS, jitters, points)
        return around.evaluated(points, candidates, chosen == 0, is_active), place

    def _along_axes(self, survey: _Survey, lines: _Lines, chosen: Array) -> tuple[Array, Array]:
        around, local = self.around, self.around.local
        point, axis = local.origin, (chosen - JITTERS) % self._axes
        turns, inside, outside = (x.astype(point.dtype) for x in (lines.turns, *lines[3:5]))
        sign = jnp.where(chosen < JITTERS + self._axes, 1, -1).astype(point.dtype)
        share = _FIRST_STEP * _SHORTENING**turns
        by_variable = point, around.scale, around.cell, local.unit, local.start.chart().mean
        here, scale, cell, unit, centre = (self._by_axis(values)[axis] for values in by_variable)
        # On a plateau, try the start first: the variable is most likely to have an effect there.
        back = sign * (centre - here)
        first = jnp.where(back > 2 * _FIRST_STEP * scale, back, scale)
        outward = here + sign * jnp.where(turns > 1, 3 * abs(inside - here) + scale, first)
        beyond, middle = outside + 3 * sign * _EDGE_WIDTH * unit, inside / 2 + outside / 2
        narrowing = jnp.where(self._is_tight(survey, lines, axis), beyond, middle)
        place = jnp.where(outside == inside, outward, narrowing)
        nearer = here + sign * (scale * share + cell)
        place = jnp.where(survey.is_flat[axis] & (turns > 0), place, nearer)
        moved = place[None]
        if self.order is not None:
            steps = around.scale[:, None] * share[None] + around.cell[:, None]
            steps *= around.signs * sign[None]
            moved = jnp.where(axis[None] < _OWN_AXES, moved, point[:, None] + steps)
        is_moved = self._axis_of_each[:, None] == axis[None]
        return jnp.where(is_moved, moved, point[:, None]), place.astype(lines.inside.dtype)

    def _is_tight(self, survey: _Survey, lines: _Lines, axis: Array) -> Array:
        """Whether a plateau's edge lies between two probes that are near enough to each other."""
        unit = self._by_axis(self.around.local.unit)[axis]
        gap = abs(lines.outside - lines.inside)
        ulps = 4 * self.around.local.eps * abs(lines.outside)
        width = jnp.maximum(_EDGE_WIDTH * unit.astype(gap.dtype), ulps)
        return survey.is_flat[axis] & (gap > 0) & (gap <= width)

    def _noted(
        self, survey: _Survey, old: _Lines, chosen: Array, change: Array, place: Array
    ) -> _Lines:
        is_first, is_same = old.turns == 0, abs(change) <= self.around.value_rounding
        first_change = jnp.where(is_first, change, old.first_change)
        new = old._replace(turns=old.turns + 1, first_change=first_change, last_change=change)
        if not self._axes:
            return new
        axis, origin = (chosen - JITTERS) % self._axes, self._by_axis(self.around.local.origin)
        is_last, has_edge = self._is_tight(survey, old, axis), old.outside != old.inside
        inside = jnp.where(is_first, origin[axis].astype(place.dtype), old.inside)
        return new._replace(
            inside=jnp.where(is_same & ~is_last, place, inside),
            outside=jnp.where(is_last | (is_same & has_edge), old.outside, place),
            is_edge_known=is_last.astype(place.dtype),
        )

    def _findings(self, survey: _Survey) -> Findings:
        scales, lines, axes = survey.scales, _Lines(*survey.table), self._on_axes(survey.table)
        rounding = self.around.value_rounding
        lower, upper = map(self._by_axis, self.around.local.bounds)
        has_edge = survey.is_flat[None] & (axes.outside != axes.inside)
        is_sharp = (axes.is_edge_known > 0) & (axes.last_change > _SHARP * rounding)
        fades, falls = has_edge & ~is_sharp, has_edge & (axes.last_change < -rounding)
        # A plateau that ends only at a bound holds an optimum, to within rounding.
        is_endless = ~has_edge & jnp.isinf(jnp.stack([upper, lower]))
        out, back = lines.first_change[-self._rays :].reshape(2, -1)
        runs_away = (out <= scales.tolerance) & (abs(back) > 10 * scales.tolerance)
        has_rays = (lines.turns[-self._rays :] > 0).all()
        return Findings(
            scales=scales,
            is_complete=~survey.is_open.any(),
            is_noisy=self.around.is_noisy(lines.first_change[0], scales),
            is_flat=self._by_variable(survey.is_flat),
            has_faded=self._by_variable(((is_endless & fades[::-1]) | falls).any(axis=0)),
            is_rounded=self._by_variable(fades.all(axis=0)),
            remoteness=survey.remoteness,
            runs_away=has_rays & runs_away.any(),
            is_scale_free=has_rays & (abs(out[0]) + abs(back[0]) <= scales.tolerance),
        )


def line_count(start: Family) -> int:
    """All but the rays."""
    return JITTERS + 2 * min(chart_size(start), MOST_AXES) + _neighbours(start)


def _neighbours(start: Family) -> int:
    least = _MOST_NEIGHBOURS // 4 if has_uncharted_reals(start) else 0
    return int(np.clip(_NEIGHBOURS * unordered_count(start), least, _MOST_NEIGHBOURS))
