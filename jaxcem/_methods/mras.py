"""Model reference adaptive search, after Fig. 4 of Fu, Hu and Marcus."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.lanes import select, when
from jaxcem._families.base import Family
from jaxcem._methods.base import Method, rate_at, rate_rules
from jaxcem._methods.parts.pool import Pool
from jaxcem._methods.parts.refit import Centering, weighted_fit
from jaxcem._methods.parts.threshold import Ratchet, fewest_elites
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.redrawing import redraw_first
from jaxcem._numerics.selection import count
from jaxcem._numerics.weights import temper


class _Memory(Frozen):
    initial: Family
    last_fit: Family
    ratchet: Ratchet
    # For subclasses.
    extra: Any = None


class MRAS(Method):
    """Model reference adaptive search: iteration k weights an elite x by S(H(x))^k / density(x).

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

    Example:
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

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> _Memory:
        pool = Pool.empty(family, self.population, dtype)
        fewest = fewest_elites(self.min_elites, family, self.population)
        return _Memory(family, family, Ratchet.start(pool, self.elite_fraction, fewest, growth))

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        # 1. Sample from (1 - λ)·current + λ·initial.
        n = self.population
        coins = streams.uniform(streams.subkey(key, 0), (1, n), self.mixing.dtype)[0]
        current = state.family.sample(streams.subkey(key, 2), n)
        draw, redrawn = state.memory.initial.sample, count(coins < self.mixing)
        return redraw_first(current, redrawn, draw, streams.subkey(key, 1)), state

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        ratchet = state.memory.ratchet.add(candidates, scores)
        return when(ratchet.is_complete, self._iterate, state.remembering(ratchet=ratchet))

    def report(self, state: State) -> dict[str, Array]:
        return state.memory.ratchet.report()

    def _iterate(self, state: State) -> State:
        # 2 and 3. A threshold no worse than the last, by a smaller ρ or a larger N if need be.
        fewest = fewest_elites(self.min_elites, state.family, self.population)
        bar, scores = state.threshold + self.epsilon / 2, state.memory.ratchet.pool.scores
        ratchet, threshold, _ = state.memory.ratchet.turn(state.threshold, bar, fewest, self.growth)
        membership = (scores <= threshold).astype(scores.dtype)
        return self._refit(state.remembering(ratchet=ratchet), membership, threshold)

    def _refit(self, state: State, membership: Array, threshold: Array) -> State:
        family, pool = state.family, state.memory.ratchet.pool

        # 4. With enough elites, fit to them with the weights S(H(x))^k / sampling density.
        elite = (membership > 0) & (pool.scores < jnp.inf)
        elites = count(elite).astype(threshold.dtype)
        log_weights = self._log_reference(state, elite) - self._log_density(state, pool.samples)
        log_weights += jnp.log(membership)
        log_weights = jnp.where(elite & (log_weights < jnp.inf), log_weights, -jnp.inf)
        weights = temper(log_weights, self.tempering * elites)
        location = rate_at(self.smoothing, state.iterations, family.dtype)
        fit = weighted_fit(family, pool.samples, weights, self.centering, location)
        enough = elites >= fewest_elites(self.min_elites, family, self.population)
        fit = select(enough & (weights.sum() > 0), fit, state.memory.last_fit)

        # 5. Smooth toward the latest fit.
        return state.remembering(last_fit=fit).after_iteration(
            family.blend(fit, location), threshold
        )

    def _log_reference(self, state: State, elite: Array) -> Array:
        """k · log S, less a constant that keeps large values from swamping the density."""
        scores = state.memory.ratchet.pool.scores
        if self.log_reference is None:
            log_s = -(1e-4 if self.rate is None else self.rate) * scores
        else:
            log_s = self.log_reference(scores).astype(scores.dtype)
        relative = log_s - jnp.where(elite, log_s, -jnp.inf).max()
        return jnp.maximum(relative, -1e30) * state.iterations.astype(scores.dtype)

    def _log_density(self, state: State, samples: PyTree) -> Array:
        dtype = self.mixing.dtype
        return jnp.logaddexp(
            jnp.log1p(-self.mixing) + state.family.log_prob(samples).astype(dtype),
            jnp.log(self.mixing) + state.memory.initial.log_prob(samples).astype(dtype),
        )
