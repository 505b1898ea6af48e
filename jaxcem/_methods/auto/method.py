"""The default method."""

from typing import Any, ClassVar, Self

from jaxcem._core.frozen import Number
from jaxcem._methods.auto.cma import CMA
from jaxcem._methods.auto.policy import HopsAndLargeRuns
from jaxcem._methods.parts.restart_policy import RestartPolicy
from jaxcem._methods.restarts import Restarts


class Auto(Restarts):
    """The method that needs no tuning: CMA-ES (Hansen, 2016) with restarts.

    It learns correlations in up to 100 dimensions. Discrete variables follow a slow refit. When a
    run converges another starts. A large run has a larger population, which averages over local
    minima and so follows the global trend. A hop is a small, short run from near the best point.
    The kind that leads gets more of the budget.

    Args:
        population: The candidates in one step. The default follows from the search space.
        restarts: The most restarts to make. By default they go on until the target or the budget;
            0 stops as soon as the first run converges.

    Example:
        >>> fn = jaxcem.problems.rosenbrock
        >>> bool(jaxcem.minimize(fn, jnp.zeros(5), key=jax.random.key(0)).value < 1e-8)
        True
    """

    _policy: ClassVar[RestartPolicy] = HopsAndLargeRuns()

    def __init__(self, population: int | None = None, restarts: Number = None) -> None:
        super().__init__(CMA(population), limit=restarts, patience=None)

    def __repr__(self) -> str:
        return f"Auto(population={self.population}, restarts={self.restarts})"

    @property
    def population(self) -> int | None:
        return self.method.population  # type: ignore[attr-defined]

    @property
    def restarts(self) -> Number:
        return self.limit

    def replace(self, **changes: Any) -> Self:
        """A copy with `population` or `restarts` changed."""
        if "population" in changes:
            changes["method"] = CMA(changes.pop("population"))
        if "restarts" in changes:
            changes["limit"] = changes.pop("restarts")
        return super().replace(**changes)
