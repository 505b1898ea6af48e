"""The default method."""

from jaxcem._methods.adaptive import Adaptive
from jaxcem._methods.restarts import Restarts
from jaxcem._numerics.frozen import Number


class Auto(Restarts):
    """The method that needs no tuning.

    A rank-weighted refit about the previous mean that controls its own scale, and learns
    correlations in up to 100 dimensions. Discrete variables follow a slow refit. When a run
    converges, another starts: from the start on twice the sample, or narrowly round the best point.

    Args:
        population: The candidates in one step. The default follows from the search space.
        restarts: The most restarts to make. By default they go on until the target or the budget;
            0 stops as soon as the first run converges.

    Example:
        >>> result = jaxcem.minimize(jaxcem.problems.rosenbrock, jnp.zeros(5), key=jax.random.key(0))
        >>> result.x.round(2).tolist()
        [1.0, 1.0, 1.0, 1.0, 1.0]
    """

    def __init__(self, population: int | None = None, restarts: Number = None) -> None:
        super().__init__(Adaptive(population), limit=restarts, patience=None, local_share=0.2)

    def __repr__(self) -> str:
        return f"Auto(population={self.method.population}, restarts={self.limit})"  # type: ignore[attr-defined]
