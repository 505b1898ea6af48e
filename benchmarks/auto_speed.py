"""Auto's time to solve 100 replications of Rosenbrock-20, and its progress in 10,000 dimensions."""

import time

import harness

import jax
import jax.numpy as jnp
import numpy as np
import peers
from evosax.algorithms import CMA_ES

import jaxcem
from jaxcem.problems import rosenbrock, sphere

RUNS, TARGET, BUDGET, STD = 100, 1e-5, 400_000, 500**0.5
# The peers make fewer runs, and their times are scaled up.
PEER_RUNS = 10


def first_mean(key: jax.Array) -> jax.Array:
    return jax.random.uniform(key, (20,), minval=-50, maxval=50)


def with_auto(key: jax.Array) -> jax.Array:
    start = jaxcem.Normal(first_mean(key), STD)
    return jaxcem.minimize(rosenbrock, start, key=key, target=TARGET, max_evaluations=BUDGET).value


def with_evosax(key: jax.Array) -> jax.Array:
    """It has no restarts, so a run ends when it succeeds or has had time to."""
    strategy = CMA_ES(population_size=16, solution=jnp.zeros(20))
    params = strategy.default_params.replace(std_init=STD)

    def step(state: object) -> object:
        step_key = jax.random.fold_in(key, state.generation_counter)
        population, state = strategy.ask(step_key, state, params)
        return strategy.tell(key, population, jax.vmap(rosenbrock)(population), state, params)[0]

    def goes_on(state: object) -> jax.Array:
        return (state.best_fitness > TARGET) & (state.generation_counter < 1600)

    return jax.lax.while_loop(
        goes_on, step, strategy.init(key, first_mean(key), params)
    ).best_fitness


def rosenbrock_in_numpy(x: np.ndarray) -> np.ndarray:
    return np.sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (x[:, :-1] - 1) ** 2, axis=1)


def time_to_solve() -> None:
    keys = jax.random.split(jax.random.key(0), RUNS)
    means = np.asarray(jax.vmap(first_mean)(keys))[:PEER_RUNS]
    variants = peers.batched_variants(with_evosax, PEER_RUNS)
    runs = {
        "Auto": lambda: jaxcem.batch(with_auto)(keys),
        "evosax CMA_ES": variants.get("shard_map", variants["vmap"]),
        "pycma": lambda: [
            peers.pycma_with_restarts(
                rosenbrock_in_numpy, mean, STD, BUDGET, seed, lambda v: v <= TARGET
            )[0]
            for seed, mean in enumerate(means)
        ],
    }

    def row(name: str) -> list[str]:
        run = runs[name]
        if name != "pycma":
            jax.block_until_ready(run())
        began = time.perf_counter()
        values = np.asarray(run())
        seconds = (time.perf_counter() - began) * RUNS / len(values)
        return [name, f"{seconds:.1f}", f"{np.sum(values <= TARGET)} of {len(values)}"]

    harness.print_table(["Rosenbrock-20", f"Seconds for {RUNS} runs", "Solved"], map(row, runs))


def ten_thousand_dimensions() -> None:
    def solve() -> jaxcem.Result:
        return jaxcem.minimize(
            sphere, jnp.ones(10_000), key=jax.random.key(0), max_steps=4000, history=True
        )

    program = jax.jit(solve).lower().compile()
    history = program().history
    rows = (
        [f"{history.evaluations[i]:,}", f"{history.best_value[i]:.4g}"]
        for i in (0, 999, 1999, 2999, 3999)
    )
    harness.print_table(["Evaluations", "Sphere, 10,000-D"], rows)
    print(f"Working memory {program.memory_analysis().temp_size_in_bytes / 1e6:.0f} MB")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    harness.print_machine()
    time_to_solve()
    ten_thousand_dimensions()
