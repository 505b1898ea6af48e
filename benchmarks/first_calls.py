"""The calls whose first answers are timed, and whose kernels the tests count.

Each entry does its imports, and returns the call.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcem

ORIGIN, ROSENBROCK = np.zeros(10, np.float32), jaxcem.problems.rosenbrock
# Too few for a search to settle, so that it needs no check.
SHORT = 20


def search(**options: Any) -> jaxcem.Result:
    options = {"key": jax.random.key(0)} | options
    return jaxcem.minimize(ROSENBROCK, jaxcem.Normal(ORIGIN, 2.0), **options)


@jax.jit
def under_jit(seed: int) -> jaxcem.Result:
    return search(key=jax.random.key(seed))


def in_a_ball(radius: Any = 2.0) -> jaxcem.Result:
    return jaxcem.minimize(
        lambda x, _: ROSENBROCK(x),
        jaxcem.Uniform(ORIGIN - 2, 2.0),
        key=jax.random.key(0),
        args=(radius,),
        constraint=lambda x, radius: jnp.sum(x**2) - radius**2,
        polish=True,
        max_evaluations=20_000,
    )


def gradient() -> Array:
    return jax.grad(lambda radius: in_a_ball(radius).x.sum())(2.0)


def squares(x: Any) -> Array:
    return sum(jnp.sum((leaf.astype(jnp.float32) - 0.3) ** 2) for leaf in jax.tree.leaves(x))


def surrogate(population: int = 1) -> jaxcem.Result:
    space = {
        "rate": jaxcem.LogUniform(1e-5, 1.0),
        "depth": jaxcem.Integer(1, 8),
        "kind": jaxcem.Categorical([1, 1, 1]),
        "dropout": jaxcem.Uniform(0.0, 1.0),
    }
    method = jaxcem.Auto(population, surrogate=True)
    return jaxcem.minimize(squares, space, key=jax.random.key(0), method=method, max_evaluations=60)


def seven_trials() -> Callable[[], Any]:
    import optuna

    import jaxcem.optuna

    def objective(trial: optuna.Trial) -> float:
        rate, depth = trial.suggest_float("rate", 1e-5, 1, log=True), trial.suggest_int("n", 1, 8)
        kind, dropout = trial.suggest_categorical("kind", [0, 1, 2]), trial.suggest_float("p", 0, 1)
        return math.log(rate) ** 2 + depth + kind + dropout

    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=jaxcem.optuna.Sampler(seed=0))
    return partial(study.optimize, objective, n_trials=7)


def front() -> Any:
    start, key = jaxcem.Normal(ORIGIN, 2.0), jax.random.key(0)
    return jaxcem.pareto(lambda x: (ROSENBROCK(x), jnp.sum(x**2)), start, key=key)


def rare(function: Callable[..., Any], given: float) -> Any:
    return function(jnp.sum, jaxcem.Normal(ORIGIN), given, key=jax.random.key(0))


def four_kinds(parts: int, shape: tuple[int, ...]) -> jaxcem.Result:
    kinds = (
        lambda: jaxcem.Uniform(np.zeros(shape), 1.0),
        lambda: jaxcem.LogUniform(np.full(shape, 1e-3), 1.0),
        lambda: jaxcem.Integer(np.zeros(shape, int), 8),
        lambda: jaxcem.Normal(np.zeros(shape), 1.0),
    )
    space = {f"x{index}": kinds[index % 4]() for index in range(parts)}
    return jaxcem.minimize(squares, space, key=jax.random.key(0), max_steps=SHORT)


def model(leaves: int, is_flat: bool = False) -> jaxcem.Result:
    weights = [np.zeros((5,) if index % 2 else (5, 3), np.float32) for index in range(leaves)]
    mean = np.concatenate([leaf.ravel() for leaf in weights]) if is_flat else weights
    return jaxcem.minimize(squares, jaxcem.Normal(mean), key=jax.random.key(0), max_steps=SHORT)


def evosax(count: int) -> Callable[[], Any]:
    import peers
    from evosax.algorithms import CMA_ES

    def call() -> Any:
        mean = jnp.asarray(ORIGIN)
        run = peers.evosax_run(CMA_ES(12, mean), ROSENBROCK, mean, 2.0, SHORT)
        return next(iter(peers.batched_variants(run, count).values()))()

    return call


def _plain(function: Callable[..., Any], *args: Any, **named: Any) -> Callable[[], Any]:
    return lambda: partial(function, *args, **named)


CALLS: dict[str, Callable[[], Callable[[], Any]]] = {
    "CE": _plain(search, method=jaxcem.CE(256)),
    "CE, 100 steps": _plain(search, method=jaxcem.CE(256, smoothing=0.2), max_steps=100),
    "Auto": _plain(search),
    "Auto, short": _plain(search, max_steps=SHORT),
    "Auto, target": _plain(search, target=1e-6),
    "Auto, gradients": lambda: partial(search, method=jaxcem.Auto(gradients=True)),
    "Auto, jit": _plain(under_jit, 0),
    "Auto, 1,024 short runs": _plain(search, max_steps=SHORT, replications=1024),
    "evosax": partial(evosax, 1),
    "evosax, 1,024 runs": partial(evosax, 1024),
    "Constraint and polish": _plain(in_a_ball),
    "Its gradient": _plain(gradient),
    "Surrogate": _plain(surrogate),
    "Surrogate, rounds": _plain(surrogate, 8),
    "Optuna": seven_trials,
    "pareto": _plain(front),
    "estimate": _plain(rare, jaxcem.estimate, 12.0),
    "quantile": _plain(rare, jaxcem.quantile, 1e-5),
    "4 vectors": _plain(four_kinds, 4, (25,)),
    "100 scalars": _plain(four_kinds, 100, ()),
    "1 leaf": _plain(model, 200, is_flat=True),
    "200 leaves": _plain(model, 200),
    "1,000 leaves": _plain(model, 1000),
}
# These are compared with other rows.
UNCOMPARED = {"Auto, gradients", "pareto", "evosax", "evosax, 1,024 runs", *list(CALLS)[-5:]}
