"""Model reference adaptive search, after Fig. 4 of Fu, Hu and Marcus."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcem._families.base import Family
from jaxcem._methods.base import Method, rate_at, rate_rules
from jaxcem._methods.pool import Pool
from jaxcem._methods.refit import CENTERINGS, Centering, weighted_fit
from jaxcem._methods.state import State
from jaxcem._numerics import checks, streams
from jaxcem._numerics.frozen import Frozen, Number, PyTree, static
from jaxcem._numerics.lanes import select, when
from jaxcem._numerics.ravel import choose
from jaxcem._numerics.selection import count, elite_count, kth_smallest
from jaxcem._numerics.weights import temper


class _Memory(Frozen):
    initial: Family
    last_fit: Family
    pool: Pool
    elite_fraction: Array
    sample_size: Array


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
        checks.one_of("centering", self.centering, CENTERINGS)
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
        # Start with enough samples that the first elites can make a fit.
        size = jnp.maximum(self.population, (self._min_elites(family) - 0.5) / self.elite_fraction)
        size = size if growth is None else size * growth
        pool = Pool.empty(family, self.population, dtype)
        return _Memory(family, family, pool, self.elite_fraction, size)

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        # 1. Sample from (1 - λ)·current + λ·initial.
        n = self.population
        coins = streams.uniform(streams.subkey(key, 0), (1, n), self.mixing.dtype)[0]
        initial = state.memory.initial.sample(streams.subkey(key, 1), n)
        current = state.family.sample(streams.subkey(key, 2), n)
        return choose(coins < self.mixing, initial, current), state

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        memory = state.memory.replace(pool=state.memory.pool.add(candidates, scores))
        complete = memory.pool.drawn >= memory.sample_size
        return when(complete, self._iterate, state.replace(memory=memory))

    def report(self, state: State) -> dict[str, Array]:
        memory = state.memory
        return {"elite_fraction": memory.elite_fraction, "sample_size": memory.sample_size}

    def _iterate(self, state: State) -> State:
        memory, family = state.memory, state.family
        pool, fewest = memory.pool, self._min_elites(family)
        usable = pool.scores < jnp.inf

        # 2. The ρ-quantile of the sample.
        rank = jnp.minimum(elite_count(memory.elite_fraction, pool.drawn), self.population)
        quantile = kth_smallest(pool.scores, rank)

        # 3. Accept it if it is no worse than the last; else lower ρ until it is; else raise N.
        passing = usable & (pool.scores <= state.threshold + self.epsilon / 2)
        passed = count(passing).astype(quantile.dtype)
        accept = quantile <= state.threshold + self.epsilon / 2
        # A ρ that left too few elites would stop the refits for good.
        lower_fraction = ~accept & (passed > fewest)
        worst_passing = jnp.where(passing, pool.scores, -jnp.inf).max()
        threshold = jnp.select([accept, lower_fraction], [quantile, worst_passing], state.threshold)
        elite_fraction = jnp.where(lower_fraction, passed / pool.drawn, memory.elite_fraction)
        sample_size = memory.sample_size * jnp.where(accept | lower_fraction, 1, self.growth)

        # 4. With enough elites, fit to them with the weights S(H(x))^k / sampling density.
        elite = usable & (pool.scores <= threshold)
        elites = count(elite).astype(quantile.dtype)
        log_weights = self._log_reference(state, elite) - self._log_density(state, pool.samples)
        log_weights = jnp.where(elite & (log_weights < jnp.inf), log_weights, -jnp.inf)
        weights = temper(log_weights, self.tempering * elites)
        location = rate_at(self.smoothing, state.iterations, family.dtype)
        fit = weighted_fit(family, pool.samples, weights, self.centering, location)
        fit = select((elites >= fewest) & (weights.sum() > 0), fit, memory.last_fit)

        # 5. Smooth toward the latest fit.
        memory = _Memory(memory.initial, fit, pool.emptied(), elite_fraction, sample_size)
        return state.replace(memory=memory).after_iteration(family.blend(fit, location), threshold)

    def _log_reference(self, state: State, elite: Array) -> Array:
        """k · log S, less a constant that keeps large values from swamping the density."""
        scores = state.memory.pool.scores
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

    def _min_elites(self, family: Family) -> Number:
        default = min(5 * family.dimension, self.population // 2)
        return default if self.min_elites is None else self.min_elites
