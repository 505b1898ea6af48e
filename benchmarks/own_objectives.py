"""A controller on a simulator beside plain JAX, and a Python objective over processes."""

import argparse
import concurrent.futures
import json
import multiprocessing
import pathlib
import time
import types
from collections.abc import Callable
from typing import Any

import harness

import jax
import jax.numpy as jnp
import numpy as np

import jaxcem

NOTEBOOK = pathlib.Path(__file__).parents[1] / "notebooks" / "cart_pole.ipynb"


def cart_pole() -> Any:
    """The simulator and the controller, from the notebook's first two cells of code."""
    cells = [c for c in json.loads(NOTEBOOK.read_text())["cells"] if c["cell_type"] == "code"]
    names: dict[str, Any] = {}
    exec("\n".join("".join(cell["source"]) for cell in cells[:2]), names)
    return types.SimpleNamespace(**names)


def plain_controller(task: Any, has_proposals: bool) -> Callable[..., Any]:
    """CEM as one would write it by hand, with the notebook's samples, elites and warm start."""
    size, times = task.method.population, jnp.arange(float(task.KNOTS))
    elites = int(np.ceil(task.method.elite_fraction * size))

    def control(carry: Any, key: jax.Array) -> Any:
        state, mean, last_plan = carry
        given = jnp.stack([task.policy_plan(state), last_plan]) if has_proposals else None

        def iterate(search: Any, step: Any) -> Any:
            (mean, std), (key, is_first) = search, step
            x = jnp.clip(mean + std * jax.random.normal(key, (size, task.KNOTS)), -1, 1)
            x = x if given is None else jnp.where(is_first, x.at[:2].set(given), x)
            costs, tips = jax.vmap(task.rollout, (0, None))(x, state)
            gains, best = jax.lax.top_k(-costs, elites)
            return (x[best].mean(0), x[best].std(0)), (gains[0], x[best[0]], tips[best])

        steps = jax.random.split(key, task.ITERATIONS), jnp.arange(task.ITERATIONS) == 0
        (mean, _), found = jax.lax.scan(iterate, (mean, task.start.std), steps)
        _, plan, tips = (column[found[0].argmax()] for column in found)
        later = (jnp.interp(times + task.ONE_STEP, times, row) for row in (mean, plan))
        return (task.advance(state, plan[0]), *later), (state, tips if has_proposals else None)

    return control


def bare_controller(task: Any) -> Callable[..., Any]:
    def cost(knots: jax.Array, state: jax.Array) -> jax.Array:
        return task.rollout(knots, state)[0]

    def control(carry: Any, key: jax.Array) -> Any:
        state, search, unused = carry
        options = {"method": task.method, "args": (state,), "max_steps": task.ITERATIONS}
        result = jaxcem.minimize(cost, search, key=key, **options)
        search = jaxcem.shift(result.distribution, task.start, task.ONE_STEP)
        return (task.advance(state, result.x[0]), search, unused), (state, None)

    return control


def control(options: argparse.Namespace) -> None:
    task = cart_pole()
    controllers = {
        "jaxcem": (bare_controller(task), task.start),
        "plain JAX": (plain_controller(task, False), task.start.mean),
        "jaxcem, with proposals and rollouts": (task.control, task.start),
        "plain JAX, with proposals and rollouts": (plain_controller(task, True), task.start.mean),
    }
    keys = jax.random.split(jax.random.key(options.seed), options.starts)

    def first_carry(key: jax.Array, search: Any) -> Any:
        return task.first_state(key), search, task.start.mean

    def outcome(step: Callable[..., Any], search: Any) -> list[str]:
        def episode(key: jax.Array) -> jax.Array:
            return jax.lax.scan(step, first_carry(key, search), jax.random.split(key, 150))[1][0]

        states = jaxcem.batch(episode)(keys)
        costs = jax.vmap(task.cost_of)(states)
        upright = jnp.mean(jnp.cos(states[:, -25:, 1]).min(axis=1) > jnp.cos(0.2))
        return [f"{costs.mean():.3f} ± {costs.std() / len(costs) ** 0.5:.3f}", f"{upright:.0%}"]

    def one_step(step: Callable[..., Any], search: Any) -> Callable[[], Any]:
        compiled, carry = jax.jit(step), first_carry(keys[0], search)
        return lambda key=keys[0]: compiled(carry, key)

    times, _ = harness.interleaved({n: one_step(*c) for n, c in controllers.items()}, rounds=1001)
    rows = ([n, f"{1e3 * times[n]:.2f}", *outcome(*c)] for n, c in controllers.items())
    harness.print_table(["Controller", "ms a step", "Cost of an episode", "Upright"], rows)


def busy_for_20_ms(x: np.ndarray) -> float:
    began = time.process_time()
    while time.process_time() - began < 0.02:
        pass
    return float(x @ x)


def processes(_: argparse.Namespace) -> None:
    def search(fn: Callable[..., Any], executor: Any = None) -> Callable[[], jaxcem.Result]:
        options = {"key": jax.random.key(0), "max_evaluations": 120}
        return lambda: jaxcem.minimize(jaxcem.on_host(fn, executor), jnp.ones(5), **options)

    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        runs = {
            "20 ms, one after another": search(busy_for_20_ms),
            "20 ms, two processes": search(busy_for_20_ms, pool),
            "np.linalg.norm": search(np.linalg.norm),
        }
        times, _ = harness.interleaved(runs)
    rows = ([name, f"{1e3 * seconds / 120:.2f}"] for name, seconds in times.items())
    harness.print_table(["Objective", "ms an evaluation"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=100, help="episodes for each controller")
    parser.add_argument("--seed", type=int, default=1, help="of the starts")
    arguments, parts = harness.chosen([control, processes], parser)
    for part in parts:
        part(arguments)
