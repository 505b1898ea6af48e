"""Other libraries, each set up to run as fast as it can."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh, PartitionSpec


def evosax_run(
    strategy: Any, fn: Callable[[Array], Array], mean: Array, std: float, steps: int
) -> Callable[[Array], Array]:
    """One search as a `scan`: a function from a key to the best candidate and its value."""
    params = strategy.default_params.replace(std_init=std)

    def step(state: Any, key: Array) -> tuple[Any, None]:
        population, state = strategy.ask(key, state, params)
        state, _ = strategy.tell(key, population, jax.vmap(fn)(population), state, params)
        return state, None

    def run(key: Array) -> Array:
        state = strategy.init(key, mean, params)
        state = jax.lax.scan(step, state, jax.random.split(key, steps))[0]
        return state.best_solution, state.best_fitness

    return run


def evosax_training(
    name: str,
    loss: Callable[[Any, Array], Array],
    weights: Any,
    key: Array,
    settings: tuple[int, Any, Any],
    marks: int,
    steps: int,
) -> Any:
    """The mean after each of `marks` times `steps`, with Adam and common random numbers."""
    (population, std, rate), kind = (
        settings,
        getattr(importlib.import_module("evosax.algorithms"), name),
    )
    schedule = {"std_schedule": lambda _: std} if name == "Open_ES" else {}
    strategy = kind(population, weights, optimizer=optax.adam(rate), **schedule)
    params = strategy.default_params if schedule else strategy.default_params.replace(std_init=std)

    def step(state: Any, key: Array) -> tuple[Any, None]:
        ask, noise, tell = jax.random.split(key, 3)
        candidates, state = strategy.ask(ask, state, params)
        values = jax.vmap(loss, (0, None))(candidates, noise)
        return strategy.tell(tell, candidates, values, state, params)[0], None

    def to_mark(state: Any, keys: Array) -> tuple[Any, Any]:
        state = jax.lax.scan(step, state, keys)[0]
        return state, strategy.get_mean(state)

    first = strategy.init(key, weights, params)
    return jax.lax.scan(to_mark, first, jax.random.split(key, (marks, steps)))[1]


def batched_variants(
    run: Callable[[Array], Any], count: int, factorises: bool = False
) -> dict[str, Callable[[], Any]]:
    """The ways to run `count` searches, of which the fastest is reported."""
    keys = jax.random.split(jax.random.key(0), count)
    ways = {"jit": (run, keys[0])} if count == 1 else {"vmap": (jax.vmap(run), keys)}
    if count > 1 and jax.device_count() > 1 and count % jax.device_count() == 0:
        mesh, split = Mesh(np.array(jax.devices()), ("runs",)), PartitionSpec("runs")
        # Batched factorisations on every core at once can deadlock jaxlib.
        each = functools.partial(jax.lax.map, run) if factorises else jax.vmap(run)
        sharded = jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        ways["shard_map"] = sharded, keys
    widths = {256: None, 512: {"xla_cpu_prefer_vector_width": 512}}
    if jax.default_backend() != "cpu":
        return {name: functools.partial(jax.jit(way), given) for name, (way, given) in ways.items()}
    return {
        f"{name}, {width} bits": functools.partial(jax.jit(way, compiler_options=options), given)
        for name, (way, given) in ways.items()
        for width, options in widths.items()
    }


def plain_ce(fn: Callable[..., Array], population: int, steps: int) -> Callable[..., Array]:
    """CE as one would write it by hand in JAX, with 10 % elites and a smoothing of 0.7."""

    def run(key: Array, mean: Array, std: Array, *args: Any) -> Array:
        def step(carry: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
            mean, std = carry
            x = mean + std * jax.random.normal(key, (population, len(mean)))
            _, best = jax.lax.top_k(-jax.vmap(lambda x: fn(x, *args))(x), population // 10 + 1)
            return (0.3 * mean + 0.7 * x[best].mean(0), 0.3 * std + 0.7 * x[best].std(0)), None

        return jax.lax.scan(step, (mean, std), jax.random.split(key, steps))[0][0]

    return run


def plain_mppi(
    fn: Callable[..., Array], population: int, steps: int, temperature: float, bound: float
) -> Callable[..., Array]:
    """MPPI as one would write it by hand in JAX, with its plans clipped to ± `bound`."""

    def run(key: Array, mean: Array, std: float, *args: Any) -> Array:
        def step(mean: Array, key: Array) -> tuple[Array, None]:
            x = mean + std * jax.random.normal(key, (population, len(mean)))
            x = jnp.clip(x, -bound, bound)
            return jax.nn.softmax(-jax.vmap(lambda x: fn(x, *args))(x) / temperature) @ x, None

        return jax.lax.scan(step, mean, jax.random.split(key, steps))[0]

    return run


def optimistix_fits(
    residuals: Callable[[Array, Array], Array], start: Array
) -> list[Callable[[Array], Array]]:
    """Levenberg–Marquardt from data to parameters, by QR and by the normal equations."""
    import lineax
    import optimistix

    def fit(linear_solver: Any, data: Array) -> Array:
        # A batch waits for its slowest fit, so tighter limits would only waste the peer's time.
        solver = optimistix.LevenbergMarquardt(1e-3, 1e-3, linear_solver=linear_solver)
        options = {"args": data, "max_steps": 32, "throw": False}
        return optimistix.least_squares(residuals, solver, start, **options).value

    return [functools.partial(fit, way) for way in (lineax.QR(), lineax.Normal(lineax.Cholesky()))]


def pycma_with_restarts(
    fn: Callable[[np.ndarray], Any],
    start: np.ndarray,
    std: float,
    evaluations: int,
    seed: int,
    is_solved: Callable[[float], bool],
) -> tuple[float, int]:
    """pycma with doubling restarts: the best value and the evaluations used.

    `fn` scores a whole population at once, which is the fastest way to feed it.
    """
    import cma

    best, used, population = np.inf, 0, 4 + int(3 * np.log(len(start)))
    while used + population <= evaluations and not is_solved(best):
        options = {"popsize": population, "seed": 1 + seed + 1000 * population, "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(start, std, options)
        while not strategy.stop() and used + population <= evaluations and not is_solved(best):
            candidates = strategy.ask()
            values = np.asarray(fn(np.asarray(candidates)))
            strategy.tell(candidates, values.tolist())
            best, used = min(best, values.min()), used + population
        population *= 2
    return float(best), used


def pypop7(
    name: str,
    fn: Callable[[np.ndarray], float],
    population: int,
    dimension: int,
    steps: int,
    seed: int,
) -> int:
    """One run of pypop7's "MRAS" or "SCEM". Returns the evaluations that it made."""
    # pypop7 uses names that NumPy 2 has dropped.
    vars(np).update(Inf=np.inf, alltrue=np.all)
    module = importlib.import_module(f"pypop7.optimizers.cem.{name.lower()}")
    box = np.full(dimension, 10.0)
    problem = {"fitness_function": fn, "ndim_problem": dimension}
    problem |= {"lower_boundary": -box, "upper_boundary": box}
    options = {"mean": np.zeros(dimension), "sigma": 2.0, "n_individuals": population}
    options |= {"max_function_evaluations": population * steps, "seed_rng": seed, "verbose": 0}
    return getattr(module, name)(problem, options).optimize()["n_function_evaluations"]
