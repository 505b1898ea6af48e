"""One run of `Auto`: CMA-ES on the family's chart, and a slow refit of any other variables."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.lanes import select, when
from jaxcem._core.ravel import same_rows, take, to_columns, to_rows
from jaxcem._families.base import Chart, Family, chart_size
from jaxcem._methods.auto.box import BoxTransform
from jaxcem._methods.auto.gaussian import Gaussian, effective_mass, rank_weights
from jaxcem._methods.auto.noise import LEAST_POPULATION, NoiseControl, with_repeat
from jaxcem._methods.auto.scales import MOST_CORRELATED, first_scale
from jaxcem._methods.base import Method
from jaxcem._methods.hooks import CallDefaults, Needs
from jaxcem._methods.parts.pool import blank_columns
from jaxcem._methods.parts.refit import refit
from jaxcem._methods.parts.scores import Score
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.selection import argmin, weights_by_rank
from jaxcem._numerics.streams import Stream

# A run starts at least this many ulps wide, or a coordinate far from 0 might never move.
_LEAST_ULPS = 16
# The widest deviation reported, in widths of the box. At 0.29 a truncated normal's is infinite.
_WIDEST_SHOWN = 0.275
# Under noise the width drifts at random, and is held this much further from where the mirror
# images of a box would cancel the gradient.
_NOISY_NARROWING = 0.35
_LEAST_DEFAULT, _ENOUGH_STEPS = 8, 40


class ChartSearch(Frozen):
    """The search over the chart, and the last candidates (as columns) with their z."""

    gaussian: Gaussian
    box: BoxTransform
    floor: Array
    asked: PyTree
    z: Any

    @property
    def centre(self) -> Array:
        """The mean, inside the box."""
        return self.box.into_box(self.gaussian.mean[:, None])[:, 0]


class CMAMemory(Frozen):
    charted: ChartSearch | None
    blocks: Array
    blocks_done: Array
    # The worst score that has had weight in this iteration.
    worst_elite: Score
    noise: NoiseControl | None = None


class CMA(Method):
    """Variables in the family's chart follow a `Gaussian`; the rest, a smoothed refit."""

    population: int | None = static(default=None)
    # Under a surrogate, `population` counts only the candidates that are evaluated in a step.
    is_screened: bool = static(default=False)
    is_noisy: bool = static(default=False)
    # The default population, where the budget calls for a smaller one than usual.
    affordable: int | None = static(default=None)
    # Whether the restarts round this method stop once they agree.
    seeks_agreement: bool = static(default=False)

    def is_screened_on(self, family: Family) -> bool:
        return self.is_screened and family.dimension <= MOST_CORRELATED

    @property
    def screened_step(self) -> int:
        # Under noise it takes several values to tell that a target has been met.
        return self.population or (4 if self.is_noisy else 1)

    def block_size(self, family: Family) -> int:
        if self.is_screened_on(family):
            # Predictions are free, so the population is larger than Hansen's (48), in whole steps.
            wanted, step = 1.5 * (4 + 3 * math.log(family.dimension)), self.screened_step
            return step * max(math.ceil(wanted / step), 2)
        if self.population is not None and self.population > 1:
            return self.population
        return self.affordable or _usual_population(family)

    def needs(self, family: Family) -> Needs:
        return Needs(asked_order=True, few_evaluations=self.is_screened_on(family), check=True)

    def _with_defaults(self, defaults: CallDefaults, family: Family) -> Self:
        is_chosen = self.population is not None or self.is_screened_on(family)
        return self.replace(
            affordable=None if is_chosen else defaults.affordable,
            is_noisy=self.is_noisy or defaults.is_noisy,
            seeks_agreement=defaults.is_open_ended,
        )

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> CMAMemory:
        blocks = jnp.round(1.0 if growth is None else growth).astype(family.dtype)
        charted = self._begin_charted(family, blocks) if chart_size(family) else None
        none_yet = jnp.full((), -jnp.inf, dtype)
        noise = NoiseControl.start(blocks) if self._repeats_on(family) else None
        return CMAMemory(charted, blocks, jnp.zeros_like(blocks), none_yet, noise)

    def _repeats_on(self, family: Family) -> bool:
        has_room = chart_size(family) > 0 and self.block_size(family) >= LEAST_POPULATION
        return self.is_noisy and has_room and not self.is_screened_on(family)

    def _begin_charted(self, family: Family, blocks: Array) -> ChartSearch:
        chart, size = family.chart(), self.block_size(family)
        gaussian = Gaussian.start(chart.mean, first_scale(chart.scale), _free(chart), size, blocks)
        least = _LEAST_ULPS * jnp.finfo(family.dtype).eps * abs(chart.mean)
        gaussian = gaussian.clamped(least, jnp.inf)
        if len(chart.mean) > MOST_CORRELATED:
            # In many dimensions a path of zeros would narrow the start for hundreds of steps.
            # Its signs are scrambled, so that it points neither with nor against the first moves.
            signs = jnp.sign(streams.normal(jax.random.key(0), (len(chart.mean), 1), family.dtype))
            gaussian = gaussian.replace(p_sigma=gaussian.free * signs[:, 0])
        margin = jnp.minimum((chart.upper - chart.lower) / 20, gaussian.scale.std / 5)
        margin = jnp.where(chart.floor > 0, 0, margin)
        box = BoxTransform(chart.lower[:, None], chart.upper[:, None], margin[:, None])
        mean = box.out_of_box(chart.mean[:, None], chart.mean[:, None])[:, 0]
        blank, z = blank_columns(family, size), jnp.zeros((len(mean), size), family.dtype)
        return ChartSearch(gaussian.replace(mean=mean), box, chart.floor, blank, z)

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        family, charted = state.family, state.memory.charted
        candidates = family.sample(streams.subkey(key, Stream.CHOICES), self.block_size(family))
        if charted is None:
            return candidates, state
        z = streams.normal(key, (len(charted.floor), self.block_size(family)), family.dtype)  # (38)
        z *= charted.gaussian.free[:, None]
        if state.memory.noise is not None:
            candidates, z = with_repeat(candidates, z.shape[1]), with_repeat(z.T, z.shape[1]).T
        candidates = family.from_chart(charted.box.into_box(charted.gaussian.colour(z)), candidates)
        charted = charted.replace(asked=to_columns(candidates), z=z)
        return candidates, state.remembering(charted=charted)

    def adopt(self, state: State, candidates: PyTree) -> State:
        charted = state.memory.charted
        if charted is None:
            return state
        charted = charted.replace(z=_whitened(charted, state, candidates))
        return state.remembering(charted=charted)

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        family, memory, tables = state.family, state.memory, rank_weights(len(scores))
        better, worse = weights_by_rank(scores, tables, family.dtype)
        better = jnp.where(scores < jnp.inf, better, 0)
        usable = better.sum() > 0
        better /= jnp.where(usable, better.sum(), 1)
        if state.foreign is not None:
            # That a point from elsewhere is poor says nothing against this distribution's shape.
            worse = jnp.where(state.foreign, 0, worse)
        worst_elite = jnp.where(better > 0, scores, memory.worst_elite).max()
        pull = better
        if (noise := memory.noise) is not None:
            # Stepping away from the worse half as well averages noise over twice as many values.
            # Its weights mirror the better half's, so that uneven noise does not bias the step.
            (mirrored,) = weights_by_rank(scores, [tables[0][::-1]], family.dtype)
            weights = jnp.stack([better, worse, jnp.where(worse > 0, mirrored, 0)])
            noise, (better, worse, mirrored) = noise.add_block(candidates, scores, weights)
            pull = (better - noise.severity * mirrored) / jnp.hypot(1, noise.severity)

        if _uncharted(family):
            family = refit(family, candidates, better, "previous", self._smoothing(state))
        if (charted := memory.charted) is not None:
            gaussian = charted.gaussian.add_block(charted.z, pull, better, worse)
            charted = charted.replace(gaussian=gaussian)
        memory = memory.replace(
            charted=charted,
            blocks_done=memory.blocks_done + 1,
            worst_elite=jnp.maximum(memory.worst_elite, worst_elite),
            noise=noise,
        )
        updated = state.replace(family=family, memory=memory)
        updated = select(memory.blocks_done >= memory.blocks, self._iterate(updated), updated)
        if (charted := updated.memory.charted) is not None:
            if state.foreign is not None:
                charted = _recentred_on_foreign(charted, state, candidates, scores)
            family = _as_family(charted, family)
            updated = updated.remembering(charted=charted).replace(family=family)
        return select(usable, updated, state)

    def has_converged(self, state: State) -> Array:
        drawn = self.block_size(state.family) * state.memory.blocks
        patience = 40 + 100 * free_dimension(state.family, state.memory) / drawn
        has_ended = super().has_converged(state)
        if (noise := state.memory.noise) is not None:
            # Under noise the threshold stalls long before the mean does.
            patience *= 1 + 4 * noise.severity
            has_ended |= noise.is_exhausted
        return has_ended | (state.convergence.stalled_iterations.astype(drawn.dtype) >= patience)

    @property
    def _least_population(self) -> int:
        return 1 if self.is_screened else 2

    def _between_steps(self, state: State) -> State:
        charted = state.memory.charted
        return state.remembering(charted=charted and charted.replace(asked=None, z=None))

    def _iterate(self, state: State) -> State:
        memory = state.memory
        if (charted := memory.charted) is not None:
            width = (charted.box.upper - charted.box.lower)[:, 0]
            # Wider than the box, the mirror images overlap; wider than the cap, sums overflow.
            share = 0.5 if memory.noise is None else 0.5 - _NOISY_NARROWING * memory.noise.severity
            widest = jnp.minimum(share * width, 1e-6 * jnp.finfo(width.dtype).max)
            floor = charted.floor if state.family._has_even_cells else state.family.chart().floor
            gaussian = charted.gaussian.step(memory.noise and memory.noise.severity)
            if memory.noise is not None:
                widening = gaussian.log_width() - charted.gaussian.log_width()
                noise, factor = memory.noise.after_iteration(widening, state.steps)
                gaussian = gaussian.resized(self.block_size(state.family), noise.blocks, factor)
                memory = memory.replace(noise=noise, blocks=noise.blocks)
            charted = charted.replace(gaussian=gaussian.clamped(floor, widest))
        none_yet = jnp.full_like(memory.worst_elite, -jnp.inf)
        fresh = memory.replace(
            charted=charted, blocks_done=jnp.zeros_like(memory.blocks), worst_elite=none_yet
        )
        return state.replace(memory=fresh).after_iteration(state.family, memory.worst_elite)

    def _smoothing(self, state: State) -> Array:
        """The rate for variables outside the chart: low enough that selection outweighs drift."""
        # A small budget cannot wait for that, so its smaller steps keep the usual weight.
        size = _usual_population(state.family) if self.affordable else self.block_size(state.family)
        mass = effective_mass(size)
        inertia = 10 * jnp.sqrt(free_dimension(state.family, state.memory) + 8)
        return mass / (mass + inertia * state.memory.blocks)


def free_dimension(family: Family, memory: CMAMemory) -> Array:
    """The number of variables, less those that are held fixed."""
    held = 0 if memory.charted is None else (1 - memory.charted.gaussian.free).sum()
    return jnp.maximum(jnp.asarray(family.dimension - held, family.dtype), 1)


def affordable_population(family: Family, budget: int | None) -> int | None:
    """The usual population, halved until the budget allows enough steps; `None` if it does."""
    if budget is None:
        return None
    size = usual = _usual_population(family)
    while size > _LEAST_DEFAULT and size * _ENOUGH_STEPS > budget:
        size = max(4 * math.ceil(size / 8), _LEAST_DEFAULT)
    return size if size < usual else None


def _usual_population(family: Family) -> int:
    if _uncharted(family):
        return 32 if chart_size(family) else 64
    # Hansen's (48), rounded up to a multiple of 4 for the vector units.
    return max(_LEAST_DEFAULT, 4 * math.ceil(1 + 0.75 * math.log(chart_size(family))))


def _uncharted(family: Family) -> int:
    return max(family.dimension - chart_size(family), 0)


def _free(chart: Chart) -> Array:
    """A rounded variable has room to move only in a box of more than one cell."""
    least_width = (chart.floor > 0).astype(chart.floor.dtype)
    return (chart.std > 0) & (chart.upper - chart.lower > least_width)


def _as_family(charted: ChartSearch, family: Family) -> Family:
    """The member of the family that shows where the search is."""
    box, gaussian = charted.box, charted.gaussian
    widest = _WIDEST_SHOWN * (box.upper - box.lower)[:, 0]
    if jax.eval_shape(type(family).chart, family).scale.ndim == 1:
        return family.with_chart(charted.centre, jnp.minimum(gaussian.scale.std, widest))
    return family.with_chart(charted.centre, gaussian.clamped(0, widest).scale.array)


def _recentred_on_foreign(
    charted: ChartSearch, state: State, candidates: PyTree, scores: Array
) -> ChartSearch:
    """Centred on a foreign point that is the best yet, if it lies beyond the reach of a step."""
    assert state.foreign is not None
    index, before = argmin(scores), state.memory.charted.gaussian
    point = _in_chart(state, take(candidates, index[None]))
    unfolded = charted.box.out_of_box(point, before.mean[:, None])
    leads = state.foreign[index] & (scores[index] <= state.best_score) & jnp.isfinite(point).all()
    moves = leads & before.is_remote(unfolded)[0] & (before.free > 0)
    mean = jnp.where(moves, unfolded[:, 0], charted.gaussian.mean)
    return charted.replace(gaussian=charted.gaussian.replace(mean=mean))


def is_remote(state: State, candidates: PyTree) -> Array:
    """Which candidates lie beyond the reach of a step."""
    if (charted := state.memory.charted) is None:
        return jnp.zeros(len(jax.tree.leaves(candidates)[0]), bool)
    points = charted.box.out_of_box(_in_chart(state, candidates), charted.gaussian.mean[:, None])
    return charted.gaussian.is_remote(points)


def _in_chart(state: State, candidates: PyTree) -> Array:
    centre = state.memory.charted.centre[:, None]
    return state.family._nearest_equivalent(state.family.to_chart(candidates), centre)


def _whitened(charted: ChartSearch, state: State, candidates: PyTree) -> Array:
    """The z that was drawn for each candidate, or a new one where it has since been changed."""
    points = _in_chart(state, candidates)
    changed = ~same_rows(candidates, to_rows(charted.asked))
    if state.foreign is not None:
        changed |= state.foreign
    # No z leads outside the box, so a candidate moved there stands for the one that was drawn.
    changed &= ((points >= charted.box.lower) & (points <= charted.box.upper)).all(axis=0)

    def recover(z: Array) -> Array:
        unfolded = charted.box.out_of_box(points, charted.gaussian.mean[:, None])
        return jnp.where(changed[None, :], charted.gaussian.whiten(unfolded), z)

    return when(changed.any(), recover, charted.z)
