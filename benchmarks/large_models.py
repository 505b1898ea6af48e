"""Auto on many variables: long rotated axes, a policy under noise, and the surrogate's reach."""

import argparse
import functools
import itertools
from collections.abc import Callable
from typing import Any

import harness

import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax import algorithms
from jax import Array

import jaxcem

DIMENSION, TARGET, MOST_EVALUATIONS = 1000, 1e-6, 2_000_000
# How many times longer than all the others each rotated axis is.
AXES = [100, 100, 100], [10, 30, 100, 300], [1000]
LAYERS, EPISODE, POLICY_STD = (3, 32, 32, 1), 200, 0.1


def long_axes(lengths: list[int], seed: int) -> Callable[[Array], Array]:
    axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(DIMENSION, len(lengths))))[0]

    def quadratic(x: Array) -> Array:
        along = x @ axes
        return jnp.sum((x - axes @ along) ** 2) + jnp.sum((along / np.array(lengths)) ** 2)

    return quadratic


def evosax_search(
    strategy: Any, params: Any, fn: Any, start: Array, key: Array, budget: int
) -> Any:
    """The last state, at the target or the budget. `fn` takes a candidate and a key."""

    def step(carry: Any) -> Any:
        state, (key, ask, noise, tell) = carry[0], jax.random.split(carry[1], 4)
        x, state = strategy.ask(ask, state, params)
        values = jax.vmap(fn)(x, jax.random.split(noise, len(x)))
        return strategy.tell(tell, x, values, state, params)[0], key

    def goes_on(carry: Any) -> Array:
        spent = (carry[0].generation_counter + 1) * strategy.population_size
        return (spent <= budget) & (carry[0].best_fitness > TARGET)

    state = strategy.init(key, start, params)
    return jax.lax.while_loop(goes_on, step, (state, key))[0]


class RankedLMMAES(algorithms.LM_MA_ES):
    """evosax 0.3.2 weighs the samples for its directions in the order drawn, and learns none."""

    def _tell(self, key: Array, population: Array, fitness: Array, state: Any, params: Any) -> Any:
        # By now `fitness` holds each sample's weight.
        return super()._tell(key, population, fitness, state, params.replace(weights=fitness))


def axes(options: argparse.Namespace) -> None:
    """Evaluations to reach 1e-6, from N(0, 9) with σ = 1, in float64."""

    def evaluations(name: str, lengths: list[int], seed: int) -> float:
        fn, key = long_axes(lengths, seed), jax.random.key(seed)
        start = 3 * jax.random.normal(jax.random.fold_in(key, 1), (DIMENSION,))
        if name == "Auto":
            result = jaxcem.minimize(
                fn, start, key=key, target=TARGET, max_evaluations=MOST_EVALUATIONS
            )
            return float(result.evaluations) if result.success else np.inf
        strategy = (RankedLMMAES if "mended" in name else getattr(algorithms, name))(24, start)
        params = strategy.default_params
        state = evosax_search(strategy, params, lambda x, _: fn(x), start, key, MOST_EVALUATIONS)
        return 24.0 * int(state.generation_counter) if state.best_fitness <= TARGET else np.inf

    def cell(name: str, lengths: list[int]) -> str:
        median = np.median([evaluations(name, lengths, seed) for seed in options.seeds])
        return f"{median:,.0f}" if median < np.inf else f"over {MOST_EVALUATIONS:,}"

    names = options.only or ["Auto", "Sep_CMA_ES", "LM_MA_ES", "LM_MA_ES, mended"]
    with jax.enable_x64():
        rows = ([lengths, *(cell(name, lengths) for name in names)] for lengths in AXES)
        harness.print_table(["Lengths of the axes", *names], rows)


def episode_cost(weights: Array, key: Array) -> Array:
    """Gymnasium's Pendulum-v1 from a random state, under a network of 1,217 weights."""
    shapes = [(inputs + 1, outputs) for inputs, outputs in itertools.pairwise(LAYERS)]
    parts = jnp.split(weights, np.cumsum(np.prod(shapes, axis=1))[:-1])
    layers = [(m[:-1].T, m[-1]) for m in map(jnp.reshape, parts, shapes)]

    def torque(signal: Array) -> Array:
        for matrix, bias in layers:
            signal = jnp.tanh(matrix @ signal + bias)
        return 2 * signal[0]

    def step(state: Array, _: None) -> tuple[Array, Array]:
        angle, speed = state
        u = torque(jnp.array([jnp.cos(angle), jnp.sin(angle), speed]))
        cost = ((angle + jnp.pi) % (2 * jnp.pi) - jnp.pi) ** 2 + 0.1 * speed**2 + 0.001 * u**2
        speed = jnp.clip(speed + 0.05 * (15 * jnp.sin(angle) + 3 * u), -8, 8)
        return jnp.array([angle + 0.05 * speed, speed]), cost

    first = jax.random.uniform(key, (2,), minval=-1) * jnp.array([jnp.pi, 1])
    return jax.lax.scan(step, first, length=EPISODE)[1].sum()


def policy(options: argparse.Namespace) -> None:
    """The mean return of the answer over 1,000 new episodes. Each candidate gets one episode."""
    start = jnp.zeros(sum((a + 1) * b for a, b in itertools.pairwise(LAYERS)))
    tests = jax.random.split(jax.random.key(999), 1000)
    true_return = jax.jit(lambda x: -jax.vmap(episode_cost, (None, 0))(x, tests).mean())

    def ours(method: jaxcem.Method, key: Array, budget: int) -> Array:
        search, settings = jaxcem.Normal(start, POLICY_STD), {"method": method, "noisy": True}
        return jaxcem.minimize(episode_cost, search, key=key, max_evaluations=budget, **settings).x

    def theirs(strategy: Any, **changes: float) -> Callable[[Array, int], Array]:
        params = strategy.default_params.replace(**changes)
        search = functools.partial(evosax_search, strategy, params, episode_cost, start)
        return jax.jit(lambda key, budget: search(key, budget).mean)

    def open_es(population: int, rate: float) -> Callable[[Array, int], Array]:
        std = optax.constant_schedule(POLICY_STD)
        return theirs(
            algorithms.Open_ES(population, start, optimizer=optax.adam(rate), std_schedule=std)
        )

    solvers = {
        type(m).__name__: functools.partial(ours, m) for m in (jaxcem.Auto(), jaxcem.SMRAS())
    }
    for size in (32, 128):
        for rate in (0.01, 0.03):
            method = jaxcem.ES(size, learning_rate=rate)
            solvers[f"ES, {size}, {rate}"] = functools.partial(ours, method)
        strategy = algorithms.Sep_CMA_ES(size, start)
        solvers[f"Sep_CMA_ES, {size}"] = theirs(strategy, std_init=POLICY_STD)
        solvers |= {f"Open_ES, {size}, {rate}": open_es(size, rate) for rate in (0.01, 0.03)}

    def cell(name: str, budget: int) -> str:
        returns = [true_return(solvers[name](jax.random.key(s), budget)) for s in options.seeds]
        return f"{np.median(returns):.0f} ({min(returns):.0f} to {max(returns):.0f})"

    names = [name for name in solvers if name.startswith(tuple(options.only or [""]))]
    rows = ([name, *(cell(name, budget) for budget in options.budgets)] for name in names)
    harness.print_table(["Median (range)", *(f"{budget:,}" for budget in options.budgets)], rows)


def surrogate(options: argparse.Namespace) -> None:
    """What a model costs and gains as the dimension grows: Rosenbrock, from N(0, 4) with σ = 1."""

    def search(dimension: int, has_model: bool, seed: int) -> Array:
        start = 2 * jax.random.normal(jax.random.key(seed + 100), (dimension,))
        settings = {"method": jaxcem.Auto(surrogate=has_model), "max_evaluations": 10 * dimension}
        fn = jaxcem.problems.rosenbrock
        return jaxcem.minimize(fn, start, key=jax.random.key(seed), **settings).value

    def row(dimension: int) -> list[object]:
        values = [[search(dimension, has, s) for s in options.seeds] for has in (True, False)]
        took = harness.seconds(lambda: search(dimension, True, 0))
        medians = (f"{np.median(each):,.0f}" for each in values)
        return [dimension, f"{100 * took / dimension:.1f}", *medians]

    header = ["Dimension", "ms a step", "Best value with the model", "Without"]
    harness.print_table(header, map(row, (5, 10, 20, 50, 100)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13, 14, 15])
    parser.add_argument("--budgets", nargs="+", type=int, default=[30_000, 100_000])
    parser.add_argument("--only", nargs="+")
    options, parts = harness.chosen([axes, policy, surrogate], parser)
    for part in parts:
        part(options)
