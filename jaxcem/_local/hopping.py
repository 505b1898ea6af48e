"""Multistart with monotonic basin hopping (Wales and Doye, 1997; Leary, 2000).

Descents run one after another. A *hop* begins one at a random perturbation of a minimum. A *chain*
of hops keeps the lower of each two minima. When hops keep failing, a fresh sample begins another.
"""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.derivatives import Derivatives
from jaxcem._core.frozen import Frozen, Number, PyTree
from jaxcem._core.lanes import select, when
from jaxcem._core.ravel import copies, same_rows, take
from jaxcem._families.base import chart_size
from jaxcem._local.descent import Descent, Iterate
from jaxcem._local.gauss_newton import GaussNewton
from jaxcem._local.lbfgs import LBFGS
from jaxcem._local.sqp import SQP
from jaxcem._methods.auto.niching import away_from
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.top_candidates import TopCandidates
from jaxcem._numerics import streams
from jaxcem._objective.local_problem import LocalProblem

# A descent that is worse than the best minimum is abandoned when its predicted gain is under this
# share of the difference.
_HOPELESS = 1e-3
# A descent is interrupted after this many attempts, and this many more for each variable. If it
# is the best so far it may be diverging, so it resumes only once in every `_TURNS` descents.
_PATIENCE, _PATIENCE_EACH, _TURNS = 200, 20, 4
# Two minima are the same if they are this near, in widths of the start. A hop has also fallen back
# if its value changes by under this share of `Hops.gap`, or of the chain's distance from the best.
_NEAR, _SAME_SHARE = 1e-4, 1e-2
# A hop's standard deviation, in widths of the start, adapts until this share of hops fall back.
_FIRST_REACH, _LEAST_REACH, _MOST_REACH = 0.3, 1e-4, 3
_REACH_RATE, _FALLING_BACK = 0.3, 0.2
# A chain ends after this many hops in a row with no gain, and one more for each variable.
_FAILURES = 20
# By Boender and Rinnooy Kan's rule (1987), eight starts with one minimum leave no other to expect.
_AGREEING = 7
# Hops are skipped while at least one fresh start in this many finds the best minimum.
_STARTS_A_FIND = 4
# Most fits have one sensible minimum, so they begin as if this many starts had found it already.
_FINDS_ON_TRUST = 2


class Minimum(Frozen):
    x: PyTree
    # +inf if there is none.
    value: Array
    rounding: Array

    def margin(self, rounding: Number = 0) -> Array:
        """The difference within which another value counts as equal."""
        digits = jnp.finfo(self.value.dtype).eps ** (2 / 3) * abs(self.value)
        return jnp.where(self.value < jnp.inf, digits + 16 * (self.rounding + rounding), 0)


class Hops(Frozen):
    descent: Iterate
    # Where the descent began, and whether that was a hop away from `base`.
    origin: PyTree
    is_hop: Array
    # The lowest minimum of this chain, and of the search.
    base: Minimum
    best: Minimum
    # False while no descent has ended at the best point.
    is_settled: Array
    is_interrupted: Array
    descents: Array
    # The chains since the best minimum was found, and those that have ended there.
    chains: Array
    agreeing: Array
    failures: Array
    reach: Array
    # About the least difference between the values of two minima; 0 while only one is known.
    gap: Array

    @property
    def resolution(self) -> Array:
        """What a hop must gain to count. Along a valley with no end, every one gains a little."""
        lag = jnp.nan_to_num(self.base.value - self.best.value, posinf=0)
        return _SAME_SHARE * jnp.maximum(self.gap, lag)

    def starts_suffice(self, on_trust: int = 0) -> Array:
        """Whether fresh starts find the best minimum so often that hops are not worth making."""
        return _STARTS_A_FIND * (self.agreeing + on_trust) > self.chains

    def offered(self, x: PyTree, value: Array) -> Self:
        """With a point that the sampler found. If it is the best, the next descent begins there."""
        leads = value < self.best.value - self.best.margin()
        return self.replace(
            best=select(leads, self.best.replace(x=x, value=value), self.best),
            is_settled=self.is_settled & ~leads,
            is_interrupted=self.is_interrupted & ~leads,
            chains=jnp.where(leads, 0, self.chains),
            agreeing=jnp.where(leads, 0, self.agreeing),
        )


class Hopping:
    """Basin hopping on one problem. `restarts` limits the descents after the first.

    `optima` are those found so far, in a search for several. It `stops` when starts agree.
    """

    def __init__(
        self, local: LocalProblem, restarts: Number, stops: bool, optima: TopCandidates | None
    ) -> None:
        self._local, self._start, self._descent = local, local.start, _descent_for(local)
        self._restarts, self._stops, self._optima = restarts, stops, optima
        self._unit = local.unit
        self._most_failures = _FAILURES + self._start.dimension if optima is None else 1

    def start(self) -> Hops:
        x, zero, no = self._local.x, jnp.int32(0), jnp.asarray(False)
        descent = self._descent.start(self._local.origin)
        none = Minimum(x, descent.value, descent.rounding)
        reach = jnp.asarray(_FIRST_REACH, self._unit.dtype)
        counts = dict.fromkeys(("descents", "chains", "agreeing", "failures"), zero)
        return Hops(descent, x, no, none, none, no, no, **counts, reach=reach, gap=none.rounding)

    def attempt(self, hops: Hops, key: Array, index: Array) -> tuple[Hops, Evaluation]:
        """One evaluation. If it ends a descent, the next is ready to begin."""
        local = self._local.replace(x=hops.origin)
        descent, trial = self._descent.attempt(local, hops.descent)
        hops = hops.replace(descent=descent)
        if self._optima is not None:
            trial = trial.replace(is_optimum=_ends_at(descent, trial.values))

        def ended(hops: Hops) -> Hops:
            return self._next(self._counted(hops), streams.subkey(key, index))

        return when(descent.is_done | self._is_dropped(hops), ended, hops), trial

    def is_finished(self, hops: Hops) -> Array:
        return self._has_enough(hops) & hops.is_settled

    def has_easy_starts(self, hops: Hops) -> Array:
        """Whether this is a fit whose first minimum fresh starts keep finding, and never beat."""
        is_fit = self._local.objective.loss is not None and self._local.is_all_real and self._stops
        # After any hop, or any new best minimum, there are more descents than this.
        is_first = hops.descents <= hops.chains + 1
        return is_fit & is_first & hops.starts_suffice(_FINDS_ON_TRUST)

    def _has_enough(self, hops: Hops) -> Array:
        agrees = (hops.agreeing >= _AGREEING) & self._stops
        if self._restarts is None:
            return agrees
        return agrees | (hops.descents > jnp.asarray(self._restarts).astype(jnp.int32))

    def _is_dropped(self, hops: Hops) -> Array:
        """Whether to abandon the descent: it is too long, or will not beat the best minimum."""
        descent, base, best = hops.descent, hops.base, hops.best
        lag = descent.value - best.value
        to_base = jnp.maximum(abs(descent.value - base.value), hops.resolution)
        lag = jnp.where(hops.is_hop & (descent.value > base.value), to_base, lag)
        is_hopeless = descent.is_feasible & (descent.gain <= _HOPELESS * lag)
        has_arrived = self._is_at(descent, best) | (hops.is_hop & self._is_at(descent, base))
        trails = (descent.value > best.value) | (~descent.is_feasible & (hops.descents > 0))
        is_hopeless &= self._optima is None
        return _is_long(descent) | (trails & (is_hopeless | (has_arrived & hops.is_settled)))

    def _is_at(self, descent: Iterate, minimum: Minimum) -> Array:
        is_near = (abs(descent.point - self._local.point_of(minimum.x)) <= _NEAR * self._unit).all()
        return is_near & (minimum.value < jnp.inf) & (descent.value >= minimum.value)

    def _counted(self, hops: Hops) -> Hops:
        """The minima, counts and hop size, updated for the descent that has just ended."""
        descent, base, best = hops.descent, hops.base, hops.best
        x = self._local.replace(x=hops.origin).candidate(descent.point)
        value = jnp.where(descent.is_feasible, descent.value, jnp.inf)
        found, is_usable = Minimum(x, value, descent.rounding), value < jnp.inf

        def is_same(other: Minimum, margin: Number = 0) -> Array:
            is_level = abs(value - other.value) <= other.margin(descent.rounding) + margin
            return is_usable & (is_level | self._is_at(descent, other))

        is_best, falls_back = is_same(best), hops.is_hop & is_same(base, hops.resolution)
        leads = (value < best.value) & ~is_best
        gains = ~hops.is_hop | ((value < base.value) & ~falls_back)
        # On a plateau every descent ends where it began, which confirms nothing.
        confirms = is_best & gains & hops.is_settled & (descent.attempts > 1)

        gap = abs(value - jnp.where(hops.is_hop, base.value, best.value))
        gap = jnp.where(hops.gap > 0, jnp.minimum(gap, 2 * hops.gap), gap)
        is_other = ~is_best & ~falls_back & jnp.isfinite(gap) & (hops.is_hop | hops.is_settled)
        drift = _REACH_RATE * (falls_back.astype(hops.reach.dtype) - _FALLING_BACK)
        reach = jnp.clip(hops.reach * jnp.exp(drift), _LEAST_REACH, _MOST_REACH)

        # A second minimum shows that hops are needed, so the chain goes on from the lower one.
        is_unexplored = (hops.gap == 0) & is_other & ~leads
        skips_hops = (hops.starts_suffice() & ~is_unexplored) | self.has_easy_starts(hops)
        ends_chain = confirms | (hops.descents == 0) | (~hops.is_hop & ~leads & skips_hops)
        failures = jnp.where(gains, 0, hops.failures + 1)
        began_at_best = same_rows(copies(hops.origin, 1), copies(best.x, 1))[0]
        is_own = leads | (~hops.is_settled & (is_best | began_at_best))
        return hops.replace(
            base=select(is_unexplored, best, select(gains | (value < base.value), found, base)),
            best=select(is_own & is_usable, found, best),
            is_settled=jnp.where(is_own, ~_is_long(descent), hops.is_settled),
            is_interrupted=jnp.where(is_own, _is_long(descent), hops.is_interrupted),
            chains=jnp.where(leads, 0, hops.chains + (~hops.is_hop).astype(jnp.int32)),
            descents=hops.descents + 1,
            agreeing=jnp.where(leads, 0, hops.agreeing + confirms.astype(jnp.int32)),
            failures=jnp.where(ends_chain & self._local.is_all_real, self._most_failures, failures),
            reach=jnp.where(hops.is_hop, reach, hops.reach),
            gap=jnp.where(is_other, gap, hops.gap),
        )

    def _next(self, hops: Hops, key: Array) -> Hops:
        """Begin the next descent: at the best point, with a hop, or at a fresh sample."""
        if isinstance(self._restarts, int) and not self._restarts:
            return self._from(hops, hops.best.x, jnp.asarray(False))
        # A search that has finished must still fill its step, and does so at the best point.
        is_at_best = self._has_enough(hops)
        waits = hops.is_interrupted & (hops.descents % _TURNS != 0)
        is_at_best |= ~hops.is_settled & (hops.best.value < jnp.inf) & ~waits
        is_hop = ~is_at_best & (hops.failures < self._most_failures) & (hops.base.value < jnp.inf)
        if self._optima is None:
            fresh = self._start.sample(streams.subkey(key, 0), 1)
        else:
            fresh = away_from(self._optima, self._start, streams.subkey(key, 0))
        hopped = _hop(self._local.replace(x=hops.base.x), hops.reach, key)
        x = take(select(is_hop, hopped, fresh), jnp.int32(0))
        return self._from(hops, select(is_at_best, hops.best.x, x), is_hop)

    def _from(self, hops: Hops, x: PyTree, is_hop: Array) -> Hops:
        descent = self._descent.start(self._local.point_of(x))
        return hops.replace(descent=descent, origin=x, is_hop=is_hop)


def _is_long(descent: Iterate) -> Array:
    return ~descent.is_done & (descent.attempts > _PATIENCE + _PATIENCE_EACH * len(descent.point))


def _ends_at(descent: Iterate, values: Array) -> Array:
    """Whether the last trial is as good as the minimum. One that never moved is on a plateau."""
    is_level = values <= descent.value + 16 * descent.rounding
    return is_level & descent.is_done & descent.is_feasible & (descent.attempts > 1)


def _descent_for(local: LocalProblem) -> Descent[Any]:
    if local.objective.is_precise or Derivatives.NONE in local.derivatives:
        names = zip(("fn", "constraint", "equality"), local.derivatives, strict=True)
        name = next((name for name, kind in names if kind is Derivatives.NONE), "fn")
        raise TypeError(
            f"the method needs gradients, but JAX cannot differentiate {name}: it is under "
            "on_host, returns integers, or holds an operation with no derivative. Use jaxcem.Auto()"
        )
    if any(local.counts):
        return SQP(local)
    return LBFGS(local) if local.objective.loss is None else GaussNewton(local)


def _hop(base: LocalProblem, reach: Array, key: Array) -> PyTree:
    """A population of one, in which every real variable has moved and a few discrete ones have."""
    start, chart, alone = base.start, base.start.chart(), copies(base.x, 1)
    point, size = base.origin, len(chart.mean)
    z = streams.normal(streams.subkey(key, 1), (1, size), start.dtype)[0]
    chance, length = streams.uniform(streams.subkey(key, 2), (2, size), start.dtype)
    is_rounded = chart.floor > 0
    discrete = is_rounded.sum(dtype=start.dtype) + (start.dimension - size)
    share = 1 / (1 + discrete / 2)

    # Mostly to a neighbouring integer, and sometimes as far as the start is wide.
    cell = jnp.where(is_rounded, base.cells, 1)
    leap = cell * jnp.maximum(chart.std / cell, 1) ** (length**3)
    leap = jnp.where(chance < share, jnp.sign(z) * leap, 0)
    point += jnp.where(is_rounded, leap, reach * chart.std * z)
    # Reflect at the bounds, since clipping would make many hops land on the same point.
    point = 2 * base.clipped(point) - point
    if start.dimension > chart_size(start):
        around = start.blend(start.fit(alone, jnp.ones(1, start.dtype)), 1 - share)
        alone = around.sample(streams.subkey(key, 3), 1)
    return start.from_chart(base.clipped(point)[:, None], alone)
