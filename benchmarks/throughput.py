"""Throughput beside other libraries, at equal evaluations."""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

import harness

import jax
import jax.numpy as jnp
import numpy as np
import peers
from evosax.algorithms import CMA_ES, SimpleES

import jaxcem
from jaxcem._numerics.fusion import computed_once
from jaxcem._numerics.streams import subkey

KEY = jax.random.key(0)
# Replications, population, dimension, steps.
SHAPES = [(1024, 256, 20, 20), (4096, 64, 4, 20), (1, 2000, 20, 200)]
FULL_SHAPE = (256, 256, 20, 20)


def search(fn: Any, start: Any, method: jaxcem.Method, count: int, steps: int) -> Callable[[], Any]:
    options = {"max_steps": steps, "tolerance": 0.0, "replications": None if count == 1 else count}

    def run() -> jaxcem.Result:
        return jaxcem.minimize(fn, start, key=KEY, method=method, **options)

    return run


def sampling_and_scoring(
    fn: Any, start: jaxcem.Normal, count: int, population: int, steps: int
) -> Callable[[], Any]:
    """The same draws and evaluations, with nothing learnt from them."""

    def step(_: int, carry: Any) -> Any:
        start, key, total = carry
        candidates = computed_once(start.sample(key, population), key)
        return start, subkey(key, 0), total + jax.vmap(fn, in_axes=1)(candidates.T)

    def run(key: jax.Array, start: jaxcem.Normal) -> jax.Array:
        return jax.lax.fori_loop(0, steps, step, (start, key, jnp.zeros(population)))[2].min()

    if count == 1:
        single = jax.jit(run)
        return lambda: single(KEY, start)
    batched, keys = jaxcem.batch(run, (0, None)), jax.random.split(KEY, count)
    return lambda: batched(keys, start)


def ce(fn: Any) -> None:
    def row(count: int, population: int, dimension: int, steps: int) -> list[str]:
        start = jaxcem.Normal(jnp.zeros(dimension), 2.0)
        ours = search(fn, start, jaxcem.CE(population, 0.1), count, steps)
        floor = sampling_and_scoring(fn, start, count, population, steps)
        strategy = SimpleES(population_size=population, solution=start.mean)
        strategy.elite_ratio = 0.1
        theirs = peers.batched_variants(peers.evosax_run(strategy, fn, start.mean, 2, steps), count)
        times, compiling = harness.interleaved({"ours": ours, "floor": floor, **theirs}, 11)
        assert (ours().evaluations == population * steps).all()
        best, ns = (
            min(theirs, key=times.__getitem__),
            1e9 / (count * population * dimension * steps),
        )
        return [
            f"{count} × {population} × {dimension}",
            *(f"{ns * times[name]:.3g}" for name in ("ours", best)),
            f"{times[best] / times['ours']:.1f}×",
            f"{ns * times['floor']:.3g}",
            f"{times['ours'] / times['floor']:.2f}×",
            f"{compiling['ours']:.1f} s, {compiling[best]:.1f} s",
        ]

    header = ["Shape", "jaxcem", "evosax", "Ratio", "Floor", "Loop / floor", "Compilation"]
    harness.print_table(header, (row(*shape) for shape in SHAPES))


def covariance(fn: Any) -> None:
    count, population, dimension, steps = FULL_SHAPE
    start = jaxcem.MultivariateNormal(jnp.zeros(dimension), 4.0)
    methods = {"MRAS": jaxcem.MRAS(population), "Auto": jaxcem.Auto(population)}
    ours = {name: search(fn, start, method, count, steps) for name, method in methods.items()}
    strategy = CMA_ES(population_size=population, solution=start.mean)
    run = peers.evosax_run(strategy, fn, start.mean, 2.0, steps)
    theirs = peers.batched_variants(run, count, factorises=True)
    times, _ = harness.interleaved({**ours, **theirs}, rounds=11)
    best = min(theirs, key=times.__getitem__)
    times = {**{name: times[name] for name in ours}, f"evosax CMA_ES ({best})": times[best]}
    reference = times[f"evosax CMA_ES ({best})"]

    def rows() -> Iterator[list[str]]:
        if fn is jaxcem.problems.rosenbrock:
            for name in ("MRAS", "SCEM"):
                began = time.perf_counter()
                used = sum(peers.pypop7(name, rosenbrock, *FULL_SHAPE[1:], s) for s in range(4))
                each = (time.perf_counter() - began) / used
                times[f"pypop7 {name}, one core"] = each * count * population * steps
        for name, seconds in times.items():
            yield [
                name,
                f"{1e9 * seconds / np.prod(FULL_SHAPE):.3g}",
                f"{reference / seconds:.2g}×",
            ]

    harness.print_table(["256 × 256 × 20", "ns", "Against evosax"], rows())


def rosenbrock(x: np.ndarray) -> float:
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--function", default="rosenbrock", choices=jaxcem.problems.FUNCTIONS)
    options, parts = harness.chosen([ce, covariance], parser)
    for part in parts:
        part(jaxcem.problems.FUNCTIONS[options.function])
