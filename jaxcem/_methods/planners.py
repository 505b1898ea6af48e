"""Methods for model-predictive control, which move a plan and keep its noise."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree, static
from jaxcem._core.lanes import select
from jaxcem._core.ravel import choose, column, copies, flat
from jaxcem._families.base import Family, chart_size, mix
from jaxcem._families.product import parts_of
from jaxcem._methods.base import Method
from jaxcem._methods.ce import CE
from jaxcem._methods.hooks import Needs
from jaxcem._methods.parts.refit import refit
from jaxcem._methods.parts.seeded import rows_of
from jaxcem._methods.parts.weighting import Softmax
from jaxcem._methods.state import State
from jaxcem._numerics.moments import deviations
from jaxcem._numerics.selection import lowest, usable_weights


class PredictiveSampling(Method):
    """Try the last plan and noisy copies of it, and move to the best. The spread stays as it began.

    The last plan is the distribution's mode, so a warm start keeps it at no extra cost. A
    normal's samples are clipped to its bounds.

    After Howell et al. (2022), "Predictive Sampling: Real-time Behaviour Synthesis with MuJoCo".

    Args:
        population: The candidates in one step, the last plan among them.

    Examples:
        >>> fn, start = lambda x: (x - 1) ** 2, jaxcem.Normal(1.0, 0.5)
        >>> method = jaxcem.PredictiveSampling(population=8)
        >>> float(jaxcem.minimize(fn, start, key=jax.random.key(0), method=method, max_steps=1).x)
        1.0
    """

    population: int = static(default=32)

    def needs(self, family: Family) -> Needs:
        return super().needs(family)._replace(own_rows=1)

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        (score, index, _), family = lowest(scores, 1), state.family
        best = rows_of(candidates, index[None])
        if chart_size(family) < family.dimension:
            # Choices have no mean to move. Their floor keeps the other choices possible.
            family = refit(family, best, jnp.ones(1, family.dtype), "fitted", 1.0, 0.0)
        family = family._moved_to(family.to_chart(best)[:, 0])
        return state.after_iteration(select(score < jnp.inf, family, state.family), score)

    def _draw_population(self, state: State, key: Array, chosen: Array | None = None) -> PyTree:
        family, size = state.family, self.population
        is_plan = (jnp.arange(size) if chosen is None else chosen) == 0
        drawn = family._clipped(family._without_bounds()._members(key, size, chosen))
        return choose(is_plan, copies(family.mode(), 1), drawn)


class PathIntegral(CE, kw_only=True):
    """What `MPPI` returns."""

    annealing: Number = None
    horizon_annealing: Number = None
    _clips = True

    def rules(self) -> Iterator[checks.Rule]:
        yield from super().rules()
        yield _weighs_all(self.elite_fraction)
        for name in ("annealing", "horizon_annealing"):
            if getattr(self, name) is not None:
                yield checks.fraction(name, getattr(self, name))

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        if "elite_fraction" in changes:
            _weighs_all(changes["elite_fraction"]).enforce()
        return super().replace(**changes)

    def needs(self, family: Family) -> Needs:
        return super().needs(family)._replace(leaves=self.horizon_annealing is not None)

    def has_converged(self, state: State) -> Array:
        # Annealed noise shrinks with each iteration, however good the plan is.
        return super().has_converged(state) & (self.annealing is None)

    @property
    def _anneals(self) -> bool:
        return self.annealing is not None or self.horizon_annealing is not None

    @property
    def _draws_plainly(self) -> bool:
        return super()._draws_plainly and not self._anneals

    def _elite_weights(self, scores: Array, drawn: Number) -> tuple[Array, Array]:
        return super()._elite_weights(scores, drawn) if self.keep else usable_weights(scores)

    def _proposal(self, family: Family, iteration: Array) -> Family:
        if not self._anneals:
            return family
        if not chart_size(family):
            raise ValueError("annealing needs a variable with a deviation, and the search has none")
        chart = family.chart()
        factors = jnp.ones_like(chart.mean)
        if self.annealing is not None:
            factors *= self.annealing.astype(family.dtype) ** iteration.astype(family.dtype)
        if self.horizon_annealing is not None:
            factors *= self.horizon_annealing.astype(family.dtype) ** _rows_to_the_end(family)
        # A flat start has a vast deviation, which would stay flat for many iterations.
        whole = family._deviations()
        annealed = factors * jnp.minimum(whole, chart.upper - chart.lower)
        narrower = family._with_deviations(jnp.where(factors < 1, annealed, whole))
        return self._floored(narrower, family)

    def _refitted(self, family: Family, samples: PyTree, weights: Array, *rates: Array) -> Family:
        fitted = super()._refitted(family, samples, weights, *rates)
        if not any(part._has_bounds for part in parts_of(family)):
            return fitted
        # The fit of a truncated density lies further out than the average does.
        old, weights = family.chart().mean, weights.astype(family.dtype)
        points = jnp.where(weights[None] > 0, family.to_chart(samples), old[:, None])
        return fitted._moved_to(mix(old, deviations(points, weights, old)[0], rates[0]))


def MPPI(
    population: int = 256,
    temperature: Number = 1.0,
    *,
    annealing: Number = None,
    horizon_annealing: Number = None,
    scale_smoothing: Number = None,
    min_std: Number = None,
) -> CE:
    """Model-predictive path integral control (MPPI), as a setting of `CE`.

    Every candidate has the weight exp(-value / temperature). The mean jumps to their weighted
    average, and the spread stays as it began. A normal's samples are clipped to its bounds.

    After Williams et al. (2017), "Information Theoretic MPC for Model-Based Reinforcement
    Learning". The annealing is that of DIAL-MPC (Xue et al., 2024).

    Args:
        population: The candidates in one step.
        temperature: In the objective's own units.
        annealing: Each iteration draws with this share of the noise of the one before.
        horizon_annealing: Each row of a plan has this share of the noise of the row after it.
        scale_smoothing: Learn the spread too, about the previous mean, with this weight for the
            new fit. On a `MultivariateNormal` that is the whole covariance.
        min_std: The least deviation that annealing or learning leaves.

    Examples:
        >>> fn, start = lambda x: (x - 1) ** 2, jaxcem.Normal(0.0, 0.5)
        >>> method = jaxcem.MPPI(population=500, temperature=0.1)
        >>> result = jaxcem.minimize(fn, start, key=jax.random.key(0), method=method, max_steps=5)
        >>> round(float(result.distribution.mean), 1)
        1.0
    """
    learns = scale_smoothing is not None
    if learns and (annealing is not None or horizon_annealing is not None):
        raise ValueError("scale_smoothing cannot be used with annealing: both set the spread")
    return PathIntegral(
        population,
        elite_fraction=1.0,
        smoothing=1.0,
        scale_smoothing=scale_smoothing if learns else 0.0,
        centering="previous" if learns else "fitted",
        weighting=Softmax(temperature),
        min_std=min_std,
        annealing=annealing,
        horizon_annealing=horizon_annealing,
    )


def _weighs_all(fraction: Number) -> checks.Rule:
    allowed = "1, since MPPI weighs every candidate (for fewer, use CE with weighting=Softmax)"
    return checks.Rule("elite_fraction", allowed, lambda v: v == 1, (fraction,))


def _rows_to_the_end(family: Family) -> Array:
    """For each variable of the chart, how many rows of its plan come after it."""

    def of(leaf: Array) -> Array:
        if not leaf.ndim:
            raise ValueError("horizon_annealing needs a leading time axis, got a single number")
        return jnp.broadcast_to(column(jnp.arange(len(leaf))[::-1], leaf), leaf.shape)

    plans = [part.mode() for part in parts_of(family) if chart_size(part)]
    return flat(jax.tree.map(of, plans)).astype(family.dtype)
