"""What gradients, sweeps, uneven runs, progress and Python cost, beside the same work without."""

import argparse
import time
from collections.abc import Callable

import harness

import jax
import jax.numpy as jnp
import numpy as np
import peers
from sweeps import wells

import jaxcem
from jaxcem.problems import rosenbrock

KEY, THETA = jax.random.key(0), jnp.linspace(0.5, 1.5, 20)


def solve(theta: jax.Array, method: jaxcem.Method, key: jax.Array = KEY) -> jaxcem.Result:
    def fn(x: jax.Array, theta: jax.Array) -> jax.Array:
        return jnp.sum(jnp.cosh(x - theta)) + jnp.sum(jnp.diff(x) ** 2)

    start = jaxcem.Normal(jnp.zeros(20), 1.0)
    options = {"max_steps": 50, "tolerance": 0.0}
    return jaxcem.minimize(fn, start, key=key, method=method, args=(theta,), **options)


def row(name: str, base: Callable[[], object], more: Callable[[], object]) -> list[str]:
    times, _ = harness.interleaved({"base": base, "more": more}, rounds=25)
    return [
        name,
        *(f"{1e3 * t:.1f}" for t in times.values()),
        f"{times['more'] / times['base']:.2f}×",
    ]


def gradient(name: str, output: Callable[[jax.Array], jax.Array]) -> list[str]:
    value, both = jax.jit(output), jax.jit(jax.value_and_grad(output))
    return row(name, lambda: value(THETA), lambda: both(THETA))


def sweep() -> list[str]:
    grid = jaxcem.Grid(
        fraction=jnp.linspace(0.05, 0.3, 8),
        smoothing=jnp.linspace(0.3, 1, 8),
        key=jax.random.split(KEY, 16),
    )
    traced = jaxcem.batch(
        lambda fraction, smoothing, key: solve(THETA, jaxcem.CE(64, fraction, smoothing), key).value
    )
    fixed = jaxcem.batch(lambda key: solve(THETA, jaxcem.CE(64, 0.1, 0.7), key).value)
    return row(
        "1,024-point sweep", lambda: fixed(grid.points["key"]), lambda: traced(**grid.points)
    )


def progress(replications: int | None, steps: int) -> list[str]:
    def run(shown: bool) -> Callable[[], object]:
        options = {"max_steps": steps, "replications": replications, "progress": shown}
        options |= {"key": KEY, "method": jaxcem.CE(), "tolerance": 0.0}
        return lambda: jaxcem.minimize(rosenbrock, THETA, **options)

    return row(f"progress, {replications or 1:,} × {steps:,} steps", run(False), run(True))


def features() -> None:
    rows = [
        gradient("implicit gradient", lambda theta: solve(theta, jaxcem.CE()).x.sum()),
        gradient("SoftCE gradient", lambda t: solve(t, jaxcem.SoftCE()).distribution.mean.sum()),
        sweep(),
        progress(None, 10_000),
        progress(None, 40_000),
        progress(1024, 30),
    ]
    harness.print_table(["", "Without, ms", "With, ms", "Ratio"], rows)


def uneven() -> None:
    def compare(count: int, population: int, dimension: int, lean: float) -> list[str]:
        start = jaxcem.Normal(jnp.full(dimension, lean), 1.5)
        options = {"key": KEY, "method": jaxcem.CE(population), "tolerance": 0.0}

        def run(steps: int, target: float, **more: object) -> jaxcem.Result:
            limits = {"max_steps": steps, "target": target}
            return jaxcem.minimize(wells, start, **limits, **{**options, **more})

        target = 0.01 * dimension
        usual = int(np.median(run(100, target, replications=count).steps))
        steps = np.asarray(run(20 * usual, target, replications=count).steps)
        even = round(steps.mean())
        keys = jax.random.split(KEY, count)
        chunked = jaxcem.batch(lambda key: run(20 * usual, target, key=key))
        full = jaxcem.batch(lambda key: run(even, -1.0, key=key))
        times, _ = harness.interleaved(
            {
                "uneven": lambda: run(20 * usual, target, replications=count),
                "even": lambda: run(even, -1.0, replications=count),
                "even chunks": lambda: full(keys),
                "no refill": lambda: chunked(keys),
            }
        )
        needed = min(times["even"], times["even chunks"]) * steps.mean() / even
        return [
            f"{count} × {population} × {dimension}",
            f"{np.mean(steps == 20 * usual):.1%}",
            *(f"{times[name] / needed:.2f}×" for name in ("uneven", "no refill")),
        ]

    cases = [(1024, 256, 20, -0.04), (4096, 64, 4, 0.1), (256, 256, 20, -0.04)]
    header = ["Shape", "Runs 20× longer", "replications=", "batch, with no refill"]
    harness.print_table(header, (compare(*case) for case in cases))


def control() -> None:
    """One step of a pendulum's controller: 256 plans of 30 torques, for 4 iterations."""

    def cost(plan: jax.Array, state: jax.Array) -> jax.Array:
        def swing(state: tuple[jax.Array, ...], torque: jax.Array) -> tuple[object, jax.Array]:
            speed = state[1] + 0.05 * (15 * jnp.sin(state[0]) + 3 * jnp.clip(torque, -2, 2))
            return (state[0] + 0.05 * speed, speed), state[0] ** 2 + 0.1 * speed**2

        return jax.lax.scan(swing, (state[0], state[1]), plan)[1].sum()

    state, start, method = jnp.array([3.0, 0.0]), jaxcem.Normal(jnp.zeros(30)), jaxcem.CE(256)

    def ours(key: jax.Array, start: jaxcem.Normal, state: jax.Array) -> jaxcem.Result:
        return jaxcem.minimize(cost, start, key=key, method=method, args=(state,), max_steps=4)

    compiled = jax.jit(lambda *inputs: ours(*inputs).x)
    runs = {
        "jaxcem": lambda: ours(KEY, start, state).x,
        "jaxcem inside jit": lambda: compiled(KEY, start, state),
    }
    for generator in ("threefry2x32", "rbg"):
        plain, key = jax.jit(peers.plain_ce(cost, 256, 4)), jax.random.key(0, impl=generator)
        runs[f"plain JAX, {generator}"] = lambda f=plain, k=key: f(k, start.mean, start.std, state)

    def repeated(run: Callable[[], object]) -> list[tuple[float, float]]:
        """For each of 100 calls, the seconds until its result is ready and until it returns."""
        times = []
        for _ in range(100):
            began = time.perf_counter()
            pending = run()
            returned = time.perf_counter()
            jax.block_until_ready(pending)
            times.append((time.perf_counter() - began, returned - began))
        return times

    turns = np.array([[repeated(run) for run in runs.values()] for _ in range(20)])
    medians = np.median(turns, axis=(0, 2)) * 1e6
    rows = ([name, *(f"{t:.0f}" for t in pair)] for name, pair in zip(runs, medians, strict=True))
    harness.print_table(["", "µs a step", "µs until the call returns"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for part in harness.chosen([features, uneven, control], parser)[1]:
        part()
