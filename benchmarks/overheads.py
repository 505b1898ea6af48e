"""What gradients and traced hyperparameters cost, each beside the same work without them."""

from collections.abc import Callable

import harness

import jax
import jax.numpy as jnp

import jaxcem

KEY, THETA = jax.random.key(0), jnp.linspace(0.5, 1.5, 20)


def solve(theta: jax.Array, method: jaxcem.Method, key: jax.Array = KEY) -> jaxcem.Result:
    def fn(x: jax.Array, theta: jax.Array) -> jax.Array:
        return jnp.sum(jnp.cosh(x - theta)) + jnp.sum(jnp.diff(x) ** 2)

    start = jaxcem.Normal(jnp.zeros(20), 1.0)
    options = {"max_steps": 50, "tolerance": 0.0}
    return jaxcem.minimize(fn, start, key=key, method=method, args=(theta,), **options)


def row(name: str, base: Callable[[], object], more: Callable[[], object]) -> list[str]:
    times, _ = harness.interleaved({"base": base, "more": more}, rounds=9)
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


if __name__ == "__main__":
    harness.print_machine()
    rows = [
        gradient("implicit gradient", lambda theta: solve(theta, jaxcem.CE()).x.sum()),
        gradient("SoftCE gradient", lambda t: solve(t, jaxcem.SoftCE()).distribution.mean.sum()),
        sweep(),
    ]
    harness.print_table(["", "Without, ms", "With, ms", "Ratio"], rows)
