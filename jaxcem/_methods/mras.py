"""Model reference adaptive search, after Fig. 4 of Fu, Hu and Marcus."""

from collections.abc import Callable, Iterator
from typing import Any

from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree, static
from jaxcem._core.lanes import when
from jaxcem._families.base import Family
from jaxcem._methods.base import Method, rate_at, rate_rules
from jaxcem._methods.parts.reference import first_memory, reference_fit, sample_mixture
from jaxcem._methods.parts.refit import Centering
from jaxcem._methods.parts.threshold import fewest_elites
from jaxcem._methods.state import State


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

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> Any:
        return first_memory(self, family, dtype, growth)

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        return sample_mixture(self, state, key), state

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        adaptive = state.memory.adaptive.add(candidates, scores, state.foreign)
        return when(adaptive.is_complete, self._iterate, state.remembering(adaptive=adaptive))

    def report(self, state: State) -> dict[str, Array]:
        return state.memory.adaptive.report()

    def _iterate(self, state: State) -> State:
        """Steps 2 to 5 of Fig. 4, once step 1 has drawn N candidates."""
        adaptive, family, last = state.memory.adaptive, state.family, state.threshold
        fewest = fewest_elites(self.min_elites, family, self.population)

        # 2 and 3. The ρ-quantile, if it is within ε/2 of the last threshold. Otherwise a lower ρ;
        # otherwise the last threshold, and a larger N.
        bar = last + self.epsilon / 2 * state.ranking.unit(last.dtype)
        following, threshold, _ = adaptive.update(last, bar, fewest, self.growth)

        # 4. Fit to the elites, with the weights S(H(x))^k / sampling density.
        is_elite = (adaptive.pool.scores <= threshold).astype(last.dtype)
        smoothing = rate_at(self.smoothing, state.iterations, family.dtype)
        fit = reference_fit(self, state, is_elite, smoothing)

        # 5. Smooth toward the fit.
        state = state.remembering(adaptive=following, last_fit=fit)
        return state.after_iteration(family.blend(fit, smoothing), threshold)
