"""CE beside evosax's SimpleES, at equal evaluations: `python benchmarks/throughput.py [NAME]`."""

import sys

import harness

import jax
import jax.numpy as jnp
import peers
from evosax.algorithms import SimpleES

import jaxcem

# Replications, population, dimension, steps.
SHAPES = [(1024, 256, 20, 20), (4096, 64, 4, 20), (1, 2000, 20, 200)]


def compare(name: str, count: int, population: int, dimension: int, steps: int) -> list[str]:
    fn, mean = jaxcem.problems.FUNCTIONS[name], jnp.zeros(dimension)
    start, key = jaxcem.Normal(mean, 2.0), jax.random.key(0)
    replications = None if count == 1 else count

    def ours() -> jaxcem.Result:
        method = jaxcem.CE(population, elite_fraction=0.1)
        return jaxcem.minimize(
            fn,
            start,
            key=key,
            method=method,
            max_steps=steps,
            tolerance=0.0,
            replications=replications,
        )

    strategy = SimpleES(population_size=population, solution=mean)
    strategy.elite_ratio = 0.1
    theirs = peers.batched_variants(peers.evosax_run(strategy, fn, mean, 2.0, steps), count)
    times, compiling = harness.interleaved({"jaxcem": ours, **theirs})
    assert (ours().evaluations == population * steps).all()
    best = min(theirs, key=times.__getitem__)
    coordinates = count * population * dimension * steps
    return [
        f"{count} × {population} × {dimension}",
        f"{1e9 * times['jaxcem'] / coordinates:.2f}",
        f"{1e9 * times[best] / coordinates:.1f} ({best})",
        f"{times[best] / times['jaxcem']:.1f}×",
        f"{compiling['jaxcem']:.1f} s, {compiling[best]:.1f} s",
    ]


if __name__ == "__main__":
    harness.print_machine()
    name = sys.argv[1] if len(sys.argv) > 1 else "rosenbrock"
    harness.print_table(
        ["Shape", "jaxcem, ns", "evosax, ns", "Ratio", "Compilation"],
        (compare(name, *shape) for shape in SHAPES),
    )
