"""Crude Monte Carlo, sampling from a given proposal, and the multilevel algorithm."""

from collections.abc import Iterator

from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree, static
from jaxcem._families.base import Family
from jaxcem._methods.parts.refit import refit
from jaxcem._numerics.weights import normalize
from jaxcem._rare.estimators.base import Estimator, Learning
from jaxcem._rare.goals import Goal
from jaxcem._rare.proposals.distributions import Proposal, Tilted
from jaxcem._rare.task import Task


class MonteCarlo(Estimator):
    """Crude Monte Carlo: sample the nominal and count.

    Examples:
        >>> inputs, method = jaxcem.Normal(jnp.zeros(4)), jaxcem.MonteCarlo()
        >>> est = jaxcem.estimate(jnp.sum, inputs, 4.0, key=jax.random.key(0), method=method)
        >>> round(float(est.probability), 2)  # Φ(-2) is 0.0228.
        0.02
    """


class GivenProposal(Estimator):
    """Sample from the caller's proposal."""

    proposal: Family | Proposal

    def rules(self) -> Iterator[checks.Rule]:
        yield from self.proposal.rules()

    def _first_learning(self, task: Task, block: int) -> Learning:
        return Learning.at_start(Tilted(task.nominal, self.proposal), task)


class Multilevel(Estimator):
    """The multilevel cross-entropy algorithm, within the nominal's own family.

    Each iteration raises the level to the sample's (1 - ρ) quantile, capped at the target, and
    refits with likelihood-ratio weights. A fresh sample then gives the estimate.

    After de Boer, Kroese, Mannor and Rubinstein (2005), "A Tutorial on the Cross-Entropy Method".

    Args:
        population: N, the samples in one iteration.
        elite_fraction: ρ.
        final_samples: The size of the fresh sample, in whole blocks of N. By default it is all
            that is left of the budget.
        max_levels: Give up raising the level after this many iterations.
        smoothing: The weight of each new fit.

    Examples:
        >>> inputs, method = jaxcem.Normal(jnp.zeros(4)), jaxcem.Multilevel(population=2000)
        >>> est = jaxcem.estimate(jnp.sum, inputs, 10.0, key=jax.random.key(0), method=method)
        >>> f"{est.probability:.0e}"  # Φ(-5) is 2.87e-07.
        '3e-07'
    """

    population: int = static(default=1000)
    elite_fraction: Number = 0.1
    final_samples: int | None = static(default=None)
    max_levels: int = static(default=50)
    smoothing: Number = 1.0

    def __post_init__(self) -> None:
        self._set(population=checks.whole_number("population", self.population, 2))
        self._set(max_levels=checks.whole_number("max_levels", self.max_levels, 1))
        if self.final_samples is not None:
            final = checks.whole_number("final_samples", self.final_samples, self.population)
            self._set(final_samples=final)
        super().__post_init__()

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.fraction("elite_fraction", self.elite_fraction)
        yield checks.fraction("smoothing", self.smoothing)

    def _plan(self, budget: int) -> tuple[int, int, int]:
        budget = checks.whole_number("max_evaluations", budget, 2 * self.population)
        blocks = budget // self.population
        final = blocks if self.final_samples is None else self.final_samples // self.population
        return self.population, min(self.max_levels, blocks - 1), final

    def _first_learning(self, task: Task, block: int) -> Learning:
        return Learning.at_start(Tilted(task.nominal, task.nominal), task)

    def _learn(self, learning: Learning, goal: Goal, draws: PyTree, values: Array) -> Learning:
        proposal = learning.proposal
        level = goal.next_level(values, self.elite_fraction, avoid_ties=False)
        log_ratio = proposal.log_ratio(draws).astype(values.dtype)
        weights = normalize(goal.log_gain(values, level) + log_ratio)
        fitted = refit(proposal.other, draws, weights, "fitted", self.smoothing)
        return Learning(proposal.replace(other=fitted), level, level <= goal.level)
