"""Seconds to the answer after an edit of the objective, in a new process, and for a repeated call.

With `--against FOLDER`, a checkout of another version takes turns with this one.
"""

import argparse
import json
import os
import pathlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcem

HERE, ORIGIN = pathlib.Path(__file__).resolve(), np.zeros(5, np.float32)
TIMES = np.linspace(0, 5, 50, dtype=np.float32)
READINGS = 2 * np.exp(-0.7 * TIMES) + 0.5 + 0.02 * np.sin(37 * TIMES)
# Each function has two versions: before an edit, and after it.
COSTS = [lambda x: jnp.sum((x - 2) ** 2), lambda x: jnp.sum(jnp.exp(x) - 2 * x)]
ON_DICTS = [lambda x, cost=cost: cost(jnp.append(x["a"], x["b"])) for cost in COSTS]
RESIDUALS = [
    lambda p: p[0] * jnp.exp(-p[1] * TIMES) + p[2] - READINGS,
    lambda p: p[0] / (1 + p[1] * TIMES**2) + p[2] - READINGS,
]
LOSSES = [lambda x: x.sum(), lambda x: x.sum() + jnp.tanh(x[0] * x[1])]


def ball(x: jax.Array) -> jax.Array:
    return jnp.sum(x**2) - 1


def box() -> dict[str, jaxcem.Family]:
    return {"a": jaxcem.Uniform(ORIGIN[:2] - 3, 3.0), "b": jaxcem.Uniform(-3.0, 3.0)}


CALLS: dict[str, Callable[[int, jax.Array], Any]] = {
    "The default": lambda v, key: jaxcem.minimize(COSTS[v], ORIGIN, key=key),
    "A dict in a box": lambda v, key: jaxcem.minimize(ON_DICTS[v], box(), key=key),
    "Constrained and polished": lambda v, key: jaxcem.minimize(
        COSTS[v], ORIGIN, key=key, constraint=ball, polish=True
    ),
    "A fit": lambda v, key: jaxcem.least_squares(RESIDUALS[v], ORIGIN[:3] + 1, key=key),
    "An estimate": lambda v, key: jaxcem.estimate(LOSSES[v], jaxcem.Normal(ORIGIN), 9.0, key=key),
    "A million steps": lambda v, key: jaxcem.minimize(COSTS[v], ORIGIN, key=key, max_steps=10**6),
}


def measure(name: str, versions: list[int]) -> None:
    """Imports, and the start of JAX's backend, are left out."""
    key, times = jax.block_until_ready(jax.random.key(0)), []
    for version in versions:
        began = time.perf_counter()
        jax.block_until_ready(CALLS[name](version, key))
        times.append(time.perf_counter() - began)
    print(json.dumps(times))


def in_new_process(name: str, checkout: pathlib.Path, versions: str, cache: str = "") -> Any:
    settings = {"PYTHONPATH": str(checkout), "JAX_LOGGING_LEVEL": "CRITICAL"}
    settings |= {"JAX_ENABLE_COMPILATION_CACHE": str(bool(cache)).lower()}
    settings |= {"JAX_COMPILATION_CACHE_DIR": cache}
    settings |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.2"}
    line = [sys.executable, HERE, name, "--measure", versions]
    return json.loads(subprocess.check_output(line, env=os.environ | settings))


def figures(name: str, checkout: pathlib.Path) -> list[float]:
    if name == "A million steps":
        return in_new_process(name, checkout, "0")
    first, edited, *repeats = in_new_process(name, checkout, "0" + 11 * "1")
    with tempfile.TemporaryDirectory() as cache:
        _, (cached,) = (in_new_process(name, checkout, version, cache) for version in "01")
    return [first, edited, cached, repeats[-1]]


def row(name: str, other: pathlib.Path | None) -> list[str]:
    ours = figures(name, HERE.parents[1])
    shares = np.divide(ours, figures(name, other)) if other else [None] * len(ours)
    cells = zip(ours, shares, strict=True)
    return [name, *(f"{time:.2g}" + (f" ({share:.2f})" if share else "") for time, share in cells)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CALLS))
    parser.add_argument("--against", type=pathlib.Path, metavar="FOLDER")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        measure(options.names[0], list(map(int, options.measure)))
    else:
        # Importing it sets up more devices than a user's process has.
        import harness

        harness.print_machine()
        header = ["Call", "First", "After an edit", "New process, cache on disk", "Tenth repeat"]
        harness.print_table(header, (row(name, options.against) for name in options.names or CALLS))
