"""The adaptive methods against the claims made for them, and all methods on kinds of problem."""

import argparse
from collections.abc import Iterator
from typing import Any

import harness

import jax
import jax.numpy as jnp
import numpy as np

import jaxcem
from jaxcem import problems

KEY = jax.random.key(0)


def xvce() -> None:
    """100 runs in float64 from random means: on Hartmann 6, as in the paper, and on others."""
    fractions = (0.02, 0.05, 0.1, 0.15)

    def row(name: str, population: int, steps: int) -> list[str]:
        fn = problems.FUNCTIONS[name]
        (lower, upper), shape = fn.domain, (min(fn.dimension, 6),)

        def one(method: jaxcem.Method, key: jax.Array) -> jax.Array:
            mean = jax.random.uniform(key, shape, minval=lower, maxval=upper)
            start = jaxcem.Normal(mean, (upper - lower) / 2, lower, upper)
            return jaxcem.minimize(fn, start, key=key, method=method, max_steps=steps).value

        methods: list[jaxcem.Method] = [jaxcem.CE(population, kappa, 1.0) for kappa in fractions]
        methods += [jaxcem.XVCE(population, capacity=population * steps)]
        run = jaxcem.batch(one, (None, 0))
        gaps = (np.asarray(run(m, jax.random.split(KEY, 100))) - fn.optimum for m in methods)
        return [
            f"{name}, {population} × {steps}",
            *(f"{np.median(gap):.1e} [{np.sum(gap > 0.1)}]" for gap in gaps),
        ]

    others = ("sphere", "ackley", "griewank", "rastrigin", "rosenbrock", "shekel")
    cases = [("hartmann6", 50, 50), ("hartmann6", 100, 30), *((name, 50, 50) for name in others)]
    header = ["Median gap [runs above 0.1]", *(f"CE {kappa:.0%}" for kappa in fractions), "XVCE"]
    with jax.enable_x64(True):
        harness.print_table(header, (row(*case) for case in cases))


def two_blocks() -> problems.MaxCut:
    """Two blocks of 200 vertices, whose best cut is 40,000."""
    inside = np.triu(np.random.default_rng(0).uniform(size=(400, 400)), 1)
    side = np.arange(400) < 200
    return problems.MaxCut(np.where(side[:, None] == side[None, :], inside + inside.T, 1.0))


def cost(
    run: Any, fn: Any, start: Any, target: float, method: jaxcem.Method, **options: Any
) -> str:
    """The median evaluations of the runs that reached the target, and how many of 20 did."""
    result = run(fn, start, key=KEY, method=method, target=target, replications=20, **options)
    used = np.asarray(result.evaluations)[np.asarray(result.success)]
    return f"{np.median(used):,.0f} [{len(used)}]" if len(used) else "[0]"


def face() -> None:
    """The same 100 elites: CE from 1,000 samples, FACE from blocks of 250."""
    cut, wide = two_blocks(), jaxcem.Normal(jnp.full(20, 10.0), 500**0.5)
    cases = {
        "max-cut": (jaxcem.maximize, cut, cut.start(), 39_999.5),
        "trigonometric": (jaxcem.minimize, problems.trigonometric, wide, 1 + 1e-5),
        "griewank": (jaxcem.minimize, problems.griewank, wide, 1e-5),
    }
    methods = jaxcem.CE(1000), jaxcem.FACE(250, elites=100, max_sample_size=10_000)
    rows = ([name, *(cost(*case, m) for m in methods)] for name, case in cases.items())
    harness.print_table(["Evaluations [solved of 20]", "CE", "FACE"], rows)


def smras() -> None:
    """The inventory problem: 100 runs of 100,000 observations."""
    start = jaxcem.Normal([1000.0, 2000.0], 1000.0, 0.0, [2000.0, 4000.0])

    def row(method: jaxcem.Method) -> list[str]:
        result = jaxcem.minimize(
            problems.inventory, start, key=KEY, method=method, noisy=True, replications=100
        )
        true = np.asarray(jax.vmap(problems.inventory_cost)(result.x))
        z = (np.asarray(result.value) - true) / np.asarray(result.standard_error)
        return [
            type(method).__name__,
            str(np.sum(true < 1.01 * 740.9)),
            f"{z.mean():.2f}",
            f"{z.std():.2f}",
        ]

    header = ["Method", "Within 1 %", "Mean of error / standard error", "Its deviation"]
    harness.print_table(header, map(row, (jaxcem.SMRAS(), jaxcem.CE(), jaxcem.Auto())))


def kinds() -> None:
    """Every method at its defaults."""
    weights = jnp.arange(1.0, 61)
    cases = {
        "smooth, 5-D": (problems.sphere, jaxcem.Normal(jnp.ones(5), 2.0), 1e-6),
        "far from the start, 5-D": (problems.sphere, jaxcem.Normal(jnp.full(5, 50.0), 1.0), 1e-6),
        "curved valley, 5-D": (problems.rosenbrock, jaxcem.Normal(jnp.zeros(5), 2.0), 1e-4),
        "many local minima, 5-D": (problems.rastrigin, jaxcem.Normal(jnp.full(5, 2.0), 4.0), 1e-4),
        "60 weighted bits": (lambda x: weights @ x, jaxcem.Bernoulli(jnp.full(60, 0.5)), 0.0),
    }
    methods = jaxcem.Auto(), jaxcem.CE(), jaxcem.MRAS(), jaxcem.FACE(), jaxcem.XVCE()

    def rows() -> Iterator[list[str]]:
        for name, case in cases.items():
            yield [
                name,
                *(
                    cost(
                        jaxcem.minimize,
                        *case,
                        m,
                        max_steps=200 if isinstance(m, jaxcem.XVCE) else None,
                        max_evaluations=100_000,
                    )
                    for m in methods
                ),
            ]

    harness.print_table(
        ["Evaluations [solved of 20]", *(type(m).__name__ for m in methods)], rows()
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for part in harness.chosen([xvce, face, smras, kinds], parser)[1]:
        part()
