"""`ES` beside evosax's `Open_ES` and `PGPE`: a step's time and memory, and what training gives."""

import argparse
import functools
import itertools
import resource
from collections.abc import Callable
from typing import Any

import harness

import jax
import jax.numpy as jnp
import numpy as np
import peers
from jax import Array
from matplotlib import pyplot
from training_tasks import TASKS, Task, our_steps, regression

import jaxcem

KEY, SEEDS, MARKS = jax.random.key(0), range(11, 31), 10
RANKS = {"`ES(rank=1)`": 1, "`ES`": None}
PEERS = "Open_ES", "PGPE"


def their_steps(loss: Callable[..., Array], name: str, population: int, steps: int) -> Any:
    def search(weights: Any, x: Array) -> Any:
        fn, settings = lambda w, _: loss(w, x), (population, 0.01, 0.003)
        return peers.evosax_training(name, fn, weights, KEY, settings, 1, steps)

    return jax.jit(search)


def steps(_: argparse.Namespace) -> None:
    """A million weights. Each call takes a few steps, and includes setting up."""
    start, loss, x = regression(1024, 16)
    weights, rows = start(KEY), jnp.tile(x, (1024, 1))
    few = {name: their_steps(loss, name, 128, 3) for name in PEERS}
    few["`ES`"] = our_steps(loss, jaxcem.ES(128), 3)
    many = {n: our_steps(loss, jaxcem.ES(n, rank=1), 20) for n in (128, 1024)}
    runs = {f"{name}, 128 × 8": (run, x[:8], 3) for name, run in few.items()} | {
        "`ES(rank=1)`, 128 × 8": (many[128], x[:8], 20),
        "`ES(rank=1)`, 1,024 × 16": (many[1024], x, 20),
        "The plain model, 16,384 rows": (jax.jit(loss), rows, 1),
    }
    calls = {name: functools.partial(run, weights, x) for name, (run, x, _) in runs.items()}
    times = harness.interleaved(calls, rounds=5)[0]
    table = ([name, f"{1e3 * times[name] / count:,.0f}"] for name, (*_, count) in runs.items())
    harness.print_table(["Candidates × rows", "ms a step"], table)


def memory(_: argparse.Namespace) -> None:
    start, loss, x = regression(1730, 8)
    methods = {name: jaxcem.ES(4096, rank=rank) for name, rank in RANKS.items()}
    searches = {n: our_steps(loss, m, 9) for n, m in (methods | {"`CE`": jaxcem.CE(4096)}).items()}
    searches["Open_ES"] = their_steps(loss, "Open_ES", 4096, 9)

    def row(name: str) -> list[str]:
        program = searches[name].lower(jax.eval_shape(start, KEY), x).compile()
        return [name, f"{program.memory_analysis().temp_size_in_bytes / 1e9:.2f}"]

    harness.print_table(["3 million weights, 4,096 candidates", "GB"], map(row, searches))
    start, loss, x = regression(10_000, 8)
    run = functools.partial(our_steps(loss, jaxcem.ES(128, rank=1), 1), start(KEY), x)
    seconds = harness.interleaved({"": run}, rounds=1)[0][""]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"100 million weights, 128 × 8: {seconds:.1f} s for a call of one step, {peak:.1f} GB\n")


def trainer(task: Task, name: str, population: int) -> Callable[[Array, float, float], Any]:
    """A function that gives the mean after each tenth of the budget."""
    between = task.budget // population // MARKS

    def train(key: Array, std: Array, rate: Array) -> Any:
        weights = task.start(jax.random.fold_in(key, 1))
        if name not in RANKS:
            settings = population, std, rate
            return peers.evosax_training(name, task.loss, weights, key, settings, MARKS, between)
        method = jaxcem.ES(population, rank=RANKS[name], learning_rate=rate)
        options = {"noisy": True, "common_random_numbers": True, "history": "full"}
        options |= {"key": key, "method": method, "max_steps": MARKS * between}
        history = jaxcem.minimize(task.loss, jaxcem.Normal(weights, std), **options).history
        return jax.tree.map(lambda leaf: leaf[between - 1 :: between], history.distribution.mean)

    return jax.jit(train)


def curves(task: Task, name: str) -> tuple[tuple[Any, ...], np.ndarray, float]:
    """The best of eight settings on seed 0, its quality on other seeds, and its seconds."""
    trainers = {population: trainer(task, name, population) for population in (32, 128)}
    qualities = jax.jit(functools.partial(jax.lax.map, task.quality))

    def trained(seed: int, population: int, *numbers: float) -> Any:
        return trainers[population](jax.random.key(seed), *numbers)

    grid = itertools.product(trainers, task.stds, task.rates)
    best = max(grid, key=lambda settings: np.mean(qualities(trained(0, *settings))[-3:]))
    runs, seconds = [], []
    for seed in SEEDS:
        seconds.append(harness.seconds(lambda s=seed: runs.append(trained(s, *best)) or runs))
    return best, np.array(list(map(qualities, runs))), float(np.median(seconds))


def training(options: argparse.Namespace) -> None:
    figure, axes = pyplot.subplots(2, len(TASKS), figsize=(11, 6), layout="constrained")
    shares = np.arange(1, MARKS + 1) / MARKS

    def row(title: str, task: Task, panels: Any, name: str) -> list[str]:
        best, found, seconds = curves(task, name)
        for panel, unit, end in zip(
            panels, ("evaluations", "seconds"), (task.budget, seconds), strict=True
        ):
            panel.plot(shares * end, np.median(found, axis=0), label=name.strip("`"))
            panel.fill_between(shares * end, found.min(axis=0), found.max(axis=0), alpha=0.12)
            panel.set(xlabel=unit, ylabel=task.measure)
            panel.locator_params(nbins=5)
        panels[0].set_title(title)
        last = found[:, -1]
        quality = f"{np.median(last):.3g} ({last.min():.3g} to {last.max():.3g})"
        return [title, name, ", ".join(map(str, best)), quality, f"{seconds:.1f}"]

    tasks = [
        (title, make(), panels) for (title, make), panels in zip(TASKS.items(), axes.T, strict=True)
    ]
    rows = (row(*task, name) for task in tasks for name in (*RANKS, *PEERS))
    harness.print_table(["Task", "Method", "Population, σ, rate", "Quality", "Seconds"], rows)
    axes[0, 0].legend()
    figure.savefig(options.plot, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="networks.png")
    options, parts = harness.chosen([steps, memory, training], parser)
    for part in parts:
        part(options)
