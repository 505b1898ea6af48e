"""Model reference adaptive search, after Fig. 4 of Fu, Hu and Marcus."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.lanes import select, when
from jaxcem._families.base import Family
from jaxcem._methods.base import Method
from jaxcem._methods.parts.pool import Pool
from jaxcem._methods.parts.refit import Centering, rate_at, rate_rules, weighted_fit
from jaxcem._methods.parts.threshold import AdaptiveThreshold
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.redrawing import redraw_first
from jaxcem._numerics.selection import count
from jaxcem._numerics.streams import Stream
from jaxcem._numerics.weights import as_typical, temper

_DEFAULT_RATE = 1e-4


class ReferenceMemory(Frozen):
    initial: Family
    last_fit: Family
    adaptive: AdaptiveThreshold


class MRAS(Method):
    """Model reference adaptive search: iteration k weights an elite x by S(H(x))^k / density(x).

    H is the objective, and S a decreasing function of it. After Hu, Fu and Marcus (2007), "A Model
    Reference Adaptive Search Method for Global Optimization", as Fig. 4 of Fu, Hu and Marcus,
    "Model-Based Randomized Methods for Global Optimization", states it.

    Args:
        population: The candidates in one step, and the first sample size N.
        elite_fraction: The first ρ. It falls when the threshold can improve no other way.
        smoothing: v, the weight of the new fit: a number or an optax schedule.
        mixing: λ, the share of candidates drawn from the initial distribution.
        growth: α. N grows by this factor when no ρ improves the threshold, and is drawn as the
            next whole number of blocks of `population`.
        epsilon: A threshold is accepted if it is at most ε/2 above the last.
        min_elites: No refit uses fewer. The default is 5 a dimension, up to half the population.
        rate: r in S(y) = exp(-r·y); 1e-4 by default.
        log_reference: Instead of `rate`, a decreasing function that gives log S of an array.
        tempering: Weights are raised to the largest power ≤ 1 that keeps their effective size at
            this share of the elites. 0 gives the published weights, which collapse.
        centering: As for `CE`.

    Examples:
        >>> start = jaxcem.MultivariateNormal(jnp.full(4, 30.0), 500.0)
        >>> result = jaxcem.minimize(
        ...     jaxcem.problems.powell, start, key=jax.random.key(0), method=jaxcem.MRAS()
        ... )
        >>> bool(result.value < 1e-5)
        True
    """

    population: int = static(default=1000)
    elite_fraction: Number = 0.1
    smoothing: Number = 0.7
    mixing: Number = 0.01
    growth: Number = 1.1
    epsilon: Number = 1e-5
    min_elites: Number = None
    rate: Number = None
    log_reference: Callable[[Array], Array] | None = None
    tempering: Number = 0.8
    centering: Centering = "previous"

    def __post_init__(self) -> None:
        if self.log_reference is not None:
            checks.function("log_reference", self.log_reference)
            if self.rate is not None:
                raise ValueError("rate has no effect when log_reference is given; pass only one")
        super().__post_init__()

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.fraction("elite_fraction", self.elite_fraction)
        yield from rate_rules(smoothing=self.smoothing)
        yield checks.fraction("mixing", self.mixing, "[0, 1)")
        yield checks.at_least("growth", self.growth, 1)
        yield checks.at_least("epsilon", self.epsilon, 0)
        yield checks.fraction("tempering", self.tempering, "[0, 1]")
        if self.rate is not None:
            yield checks.at_least("rate", self.rate, 0)
        if self.min_elites is not None:
            yield checks.between("min_elites", self.min_elites, 1, self.population)

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> ReferenceMemory:
        pool = Pool.empty(family, self.population, dtype)
        pool = pool.replace(foreign=jnp.zeros(self.population, bool))
        adaptive = AdaptiveThreshold.start(pool, self.elite_fraction, self._fewest(family), growth)
        return ReferenceMemory(family, family, adaptive)

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        return self._draw_population(state, key), state

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        return self._add(state, candidates, scores, state.foreign)

    def report(self, state: State) -> dict[str, Array]:
        return state.memory.adaptive.report()

    def _draw_population(self, state: State, key: Array, chosen: Array | None = None) -> PyTree:
        # 1. A block from (1 - λ)·current + λ·initial.
        size, mixing, initial = self.population, self.mixing, state.memory.initial
        coins = streams.uniform(streams.subkey(key, Stream.CHOICES), (1, size), mixing.dtype)[0]
        current = state.family._members(streams.subkey(key, Stream.CURRENT_SAMPLE), size, chosen)
        key = streams.subkey(key, Stream.INITIAL_SAMPLE)
        return redraw_first(current, count(coins < mixing), initial._members, key, size, chosen)

    def _fewest(self, family: Family) -> Number:
        default = min(5 * family.dimension, self.population // 2)
        return default if self.min_elites is None else self.min_elites

    def _add(self, state: State, block: PyTree, scores: Array, foreign: Array | None) -> State:
        adaptive = state.memory.adaptive.add(block, scores, foreign)
        return when(adaptive.is_complete, self._iterate, state.remembering(adaptive=adaptive))

    def _iterate(self, state: State) -> State:
        """Steps 2 to 5 of Fig. 4, once step 1 has drawn N candidates."""
        adaptive, fewest, last = state.memory.adaptive, self._fewest(state.family), state.threshold

        # 2 and 3. The ρ-quantile, if it is within ε/2 of the last threshold. Otherwise a lower ρ;
        # otherwise the last threshold, and a larger N.
        bar = last + self.epsilon / 2 * state.ranking.unit(last.dtype)
        following, threshold, _ = adaptive.update(last, bar, fewest, self.growth)
        is_elite = (adaptive.pool.scores <= threshold).astype(last.dtype)
        return self._refit(state, is_elite, threshold).remembering(adaptive=following)

    def _refit(self, state: State, membership: Array, threshold: Array) -> State:
        # 4. Fit to the elites, with the weights S(H(x))^k / sampling density.
        family, pool = state.family, state.memory.adaptive.pool
        elite = (membership > 0) & (pool.scores < jnp.inf)
        elites = count(elite).astype(membership.dtype)
        log_density = jnp.logaddexp(
            jnp.log1p(-self.mixing) + family.log_prob(pool.samples).astype(elites.dtype),
            jnp.log(self.mixing) + state.memory.initial.log_prob(pool.samples).astype(elites.dtype),
        )
        if state.foreign is not None:
            log_density = as_typical(log_density, pool.foreign, elite)
        log_weights = self._log_reference(state, elite) - log_density + jnp.log(membership)
        log_weights = jnp.where(elite & (log_weights < jnp.inf), log_weights, -jnp.inf)
        weights = temper(log_weights, self.tempering * elites)
        smoothing = rate_at(self.smoothing, state.iterations, family.dtype)
        fit = weighted_fit(family, pool.samples, weights, self.centering, smoothing)

        # 5. Smooth toward the fit, or toward the last one if there are too few elites.
        is_enough = (elites >= self._fewest(family)) & (weights.sum() > 0)
        fit = select(is_enough, fit, state.memory.last_fit)
        state = state.remembering(last_fit=fit)
        return state.after_iteration(family.blend(fit, smoothing), threshold)

    def _log_reference(self, state: State, elite: Array) -> Array:
        """k · log S, less a constant that keeps large values from swamping the density."""
        scores = state.memory.adaptive.pool.scores
        if self.log_reference is None:
            rate = _DEFAULT_RATE if self.rate is None else self.rate
            behind = scores - jnp.where(elite, scores, jnp.inf).min()
            log_s = -rate * behind / state.ranking.unit(scores.dtype)
        else:
            log_s = self.log_reference(state.ranking.value(scores)).astype(scores.dtype)
        relative = log_s - jnp.where(elite, log_s, -jnp.inf).max()
        return jnp.maximum(relative, -1e30) * state.iterations.astype(scores.dtype)
