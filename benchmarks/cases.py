"""Searches that jaxcem and evosax can both make, at equal evaluations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import evosax.algorithms
import jax.numpy as jnp
import peers
from jax import Array

import jaxcem

STD, WALL = 2.0, 3.0
STARTS: dict[str, Callable[[Array], Any]] = {
    "Normal": lambda mean: jaxcem.Normal(mean, STD),
    "bounded Normal": lambda mean: jaxcem.Normal(mean, STD, -WALL, WALL),
    "bounded ColoredNormal": lambda mean: jaxcem.ColoredNormal(mean, STD, -WALL, WALL),
    "Uniform": lambda mean: jaxcem.Uniform(mean - WALL, WALL),
    "MultivariateNormal": lambda mean: jaxcem.MultivariateNormal(mean, STD**2),
}


class Case(NamedTuple):
    method: str
    start: str
    peer: str
    # Replications, population and dimension.
    shape: tuple[int, int, int]
    steps: int

    @property
    def labels(self) -> list[str]:
        return [f"`{self.method}`, {self.start}", " × ".join(map(str, self.shape))]

    def ours(self, fn: Callable[[Array], Array], **options: Any) -> Callable[[Array], Any]:
        """All the replications, as a function of one key."""
        count, population, dimension = self.shape
        start = STARTS[self.start](jnp.zeros(dimension))
        options |= {"method": getattr(jaxcem, self.method)(population), "max_steps": self.steps}
        options |= {"replications": None if count == 1 else count}
        return lambda key: jaxcem.minimize(fn, start, key=key, **options)

    def theirs(self, fn: Callable[[Array], Array]) -> Callable[[Array], Any]:
        """One replication. evosax has no bounds, so it searches without them."""
        _, population, dimension = self.shape
        mean = jnp.zeros(dimension)
        strategy = getattr(evosax.algorithms, self.peer)(population_size=population, solution=mean)
        if self.peer == "SimpleES":
            strategy.elite_ratio = 0.1
        return peers.evosax_run(strategy, fn, mean, STD, self.steps)


ON_CPUS = [
    Case("CE", "Normal", "SimpleES", (1024, 256, 20), 20),
    Case("CE", "Normal", "SimpleES", (4096, 64, 4), 20),
    Case("CE", "Normal", "SimpleES", (1, 2000, 20), 200),
    Case("CE", "bounded Normal", "SimpleES", (256, 256, 30), 20),
    Case("CE", "bounded ColoredNormal", "SimpleES", (256, 256, 30), 20),
    Case("CE", "Uniform", "SimpleES", (4096, 64, 4), 20),
    Case("CE", "Normal", "SimpleES", (1, 256, 10_000), 20),
    Case("Auto", "Normal", "Sep_CMA_ES", (1, 64, 5000), 100),
    Case("Auto", "Normal", "CMA_ES", (1, 4096, 20), 100),
    Case("Auto", "MultivariateNormal", "CMA_ES", (256, 256, 20), 20),
    Case("MRAS", "MultivariateNormal", "CMA_ES", (256, 256, 20), 20),
]
