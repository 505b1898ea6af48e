"""`sweep` beside `batch`, and at scale; and the Optuna sampler in long studies."""

import argparse
import time
import tracemalloc
from typing import Any

import harness

import jax
import jax.numpy as jnp
import numpy as np

import jaxcem

KEY, REPLICATIONS = jax.random.key(0), 10


def wells(x: jax.Array) -> jax.Array:
    """Most runs reach the target in a few steps; a few settle in a false well and never do."""
    return jnp.minimum(jnp.sum((x - 1) ** 2), jnp.sum((x + 1) ** 2) + 0.2 * len(x))


def calling(population: int, dimension: int, lean: float, steps: int, target: float) -> Any:
    def call(fraction: float, std: float) -> dict[str, Any]:
        start, method = (
            jaxcem.Normal(jnp.full(dimension, lean), std),
            jaxcem.CE(population, fraction),
        )
        limits = {"max_steps": steps, "target": target * dimension, "tolerance": 0.0}
        return {"fn": wells, "search": start, "method": method, **limits}

    return call


def axes(points: int) -> dict[str, np.ndarray]:
    return {"fraction": np.linspace(0.1, 0.2, points // 25), "std": np.linspace(1.3, 1.7, 25)}


def swept(call: Any, points: int) -> jaxcem.Sweep:
    return jaxcem.sweep(call, jaxcem.Grid(**axes(points)), key=KEY, replications=REPLICATIONS)


def batched(call: Any, points: int) -> Any:
    grid = jaxcem.Grid(**axes(points), key=jax.random.split(KEY, REPLICATIONS)).points
    mapped = jaxcem.batch(lambda key, **point: jaxcem.minimize(**call(**point), key=key))
    return lambda: mapped(**grid)


def uneven() -> None:
    def compare(*shape: Any) -> list[str]:
        usual = int(np.median(swept(calling(*shape, 100, 0.01), 100).table()["steps"]))
        call = calling(*shape, 20 * usual, 0.01)
        steps = swept(call, 1000).table()["steps"]
        even = round(steps.mean())
        runs = {
            "sweep": lambda: swept(call, 1000).value,
            "even": batched(calling(*shape, even, -1.0), 1000),
            "batch": batched(call, 1000),
        }
        times, _ = harness.interleaved(runs, 3)
        return [
            f"{shape[0]} × {shape[1]}",
            f"{np.mean(steps == 20 * usual):.1%}",
            f"{times['sweep']:.2f}",
            f"{times['sweep'] / (times['even'] * steps.mean() / even):.2f}×",
            f"{times['batch'] / times['sweep']:.1f}×",
        ]

    header = [
        "Population × dimension",
        "Long runs",
        "Seconds",
        "Over the even batch's",
        "Faster than batch",
    ]
    harness.print_table(header, (compare(*case) for case in [(256, 20, -0.04), (64, 4, 0.1)]))


def scale() -> None:
    call = calling(64, 4, 0.1, 100, 0.01)

    def row(points: int) -> list[str]:
        seconds = np.median([harness.seconds(lambda: swept(call, points).value) for _ in range(3)])
        tracemalloc.start()
        found = swept(call, points)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        results = sum(leaf.nbytes for leaf in jax.tree.leaves(found._parts))
        return [
            f"{points * REPLICATIONS:,}",
            f"{seconds:.2f}",
            *(f"{x / 1e6:.1f}" for x in (results, peak)),
        ]

    swept(call, 100)
    header = ["Runs", "Seconds", "Results, MB", "The host's peak, MB"]
    harness.print_table(header, map(row, (100, 1000, 10_000, 100_000)))


def sampler() -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)

    def row(name: str, is_moving: bool) -> list[str]:
        def objective(trial: optuna.Trial) -> float:
            a = trial.suggest_float("a", 0, 1)
            return (a - 0.3) ** 2 + abs(trial.suggest_float("b", a if is_moving else 0, 1) - 0.8)

        def study_of(trials: int) -> optuna.Study:
            study = optuna.create_study(sampler=jaxcem.optuna.Sampler(0))
            study.optimize(objective, n_trials=trials)
            return study

        studies = study_of(75), study_of(1975)
        runs = {
            str(i): lambda s=s: s.optimize(objective, n_trials=5) for i, s in enumerate(studies)
        }
        short, long = (200 * seconds for seconds in harness.interleaved(runs, 9)[0].values())
        studies[1].sampler, began = jaxcem.optuna.Sampler(0), time.perf_counter()
        studies[1].optimize(objective, n_trials=1)
        joining = time.perf_counter() - began
        return [name, f"{short:.1f}", f"{long:.1f}", f"{long / short:.2f}×", f"{joining:.1f}"]

    header = ["Ranges", "ms at 100 trials", "At 2,000", "Ratio", "Seconds to join at 2,000"]
    harness.print_table(header, (row(*case) for case in [("Fixed", False), ("Moving", True)]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for part in harness.chosen([uneven, scale, sampler], parser)[1]:
        part()
