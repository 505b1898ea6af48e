"""Derivatives of optima that lie on kinks: their errors, their cost, and training through them."""

import argparse
import json
import pathlib
from typing import Any

import harness

import jax
import jax.numpy as jnp
import kinked_problems as problems
import numpy as np

import jaxcem

NOTEBOOK = pathlib.Path(__file__).parents[1] / "notebooks" / "relu_dynamics.ipynb"
CONVEX = {"Lasso": problems.lasso(), "Hinge": problems.hinge(), "Quantile": problems.quantile()}


def relative_errors(found: Any, exact: Any) -> np.ndarray:
    return np.linalg.norm(found - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))


def convex(count: int = 1000) -> None:
    def row(name: str, problem: problems.Kinked) -> list[Any]:
        rng = np.random.default_rng(100)
        cases = [[np.float32(a) for a in problem.draw(rng)] for _ in range(count)]
        exact = np.array([problem.exact(*(np.float64(a) for a in case))[1] for case in cases])
        widths = np.float32(10 ** rng.uniform(0, 3, count))
        keys = jax.random.split(jax.random.key(0), count)

        def jacobians(mode: str) -> tuple[np.ndarray, Any]:
            def solve(theta: Any, data: Any, width: Any, key: Any) -> Any:
                start = jaxcem.Normal(jnp.zeros(problem.dimension), width)
                options = {"method": jaxcem.Auto(restarts=0), "max_evaluations": 30_000}
                result = jaxcem.minimize(
                    problem.fn,
                    start,
                    key=key,
                    args=(theta, data),
                    nondifferentiable=mode,
                    **options,
                )
                return result.x, result.differentiable

            each = jaxcem.batch(jax.jacrev(solve, has_aux=True))
            found, exists = each(*map(np.array, zip(*cases, strict=True)), widths, keys)
            return relative_errors(np.asarray(found), exact), np.asarray(exists)

        plain, (errors, exists) = jacobians("nan")[0], jacobians("smooth")
        counts = np.isnan(plain), plain > 0.05, errors <= 0.05, ~exists, exists & (errors > 0.05)
        return [name, *(int(mask.sum()) for mask in counts), f"{np.median(errors):.0e}"]

    header = [
        "Problem",
        "Default: NaN",
        "Wrong",
        "Smooth: right",
        "Flagged",
        "Wrong",
        "Median error",
    ]
    harness.print_table(header, (row(*item) for item in CONVEX.items()))


def relu(count: int = 64) -> None:
    rng, keys = np.random.default_rng(100), jax.random.split(jax.random.key(0), count)
    networks = [problems.relu_network(rng) for _ in range(count)]
    weights = jax.tree.map(lambda *each: np.float32(each), *networks)
    states = np.float32(rng.normal(size=(count, problems.STATES)))

    def plan(state: Any, weights: Any, key: Any, mode: str = "nan") -> Any:
        options = {"method": jaxcem.CE(128, centering="previous"), "max_steps": 60, "key": key}
        start, args = jaxcem.Normal(jnp.zeros(problems.HORIZON), 1.0), (state, weights)
        return jaxcem.minimize(
            problems.plan_cost, start, args=args, nondifferentiable=mode, **options
        ).x

    def exactly(state: Any, weights: Any, near: Any, std: float) -> Any:
        options = {"method": jaxcem.Auto(32, restarts=0), "max_steps": 600, "target": -1.0}
        start, args = jaxcem.Normal(near, std), (state, weights)
        return jaxcem.minimize(problems.plan_cost, start, key=keys[0], args=args, **options).x

    solve = jax.jit(jax.vmap(plan))
    plans = np.float64(solve(states, weights, keys))
    with jax.enable_x64(True):
        at, wide = jax.jit(jax.vmap(exactly, (0, 0, 0, None))), jax.tree.map(np.float64, weights)
        optima = at(np.float64(states), wide, plans, 1e-3)
        moves = 1e-4 * np.eye(problems.STATES)
        sides = [[at(states + s * h, wide, optima, 1e-4) for h in moves] for s in (1, -1)]
        exact = np.moveaxis(np.subtract(*np.array(sides)), 0, -1) / 2e-4

    found = jax.jit(jax.vmap(jax.jacrev(lambda *a: plan(*a, "smooth"))))(states, weights, keys)
    errors = relative_errors(np.asarray(found), exact)
    trained = jax.jit(jax.vmap(jax.grad(lambda *a: plan(*a, "smooth")[0], (0, 1))))
    runs = {"solve": solve, "gradient": trained}
    times, _ = harness.interleaved(
        {n: lambda f=f: f(states, weights, keys) for n, f in runs.items()}
    )
    cells = (
        f"{np.median(errors):.2%}",
        (errors > 0.1).sum(),
        f"{times['gradient'] / times['solve']:.1f}",
    )
    harness.print_table(
        ["Median error", f"Above 10 %, of {count}", "Times the solve's time"], [cells]
    )


def training(seconds: float = 12) -> None:
    """The notebook's race, on networks that its settings were not chosen on."""
    cells = [c for c in json.loads(NOTEBOOK.read_text())["cells"] if c["cell_type"] == "code"]
    book: dict[str, Any] = {}
    exec("\n".join("".join(cell["source"]) for cell in cells[:-1]), book)
    planners = {"smooth": book["smooth"]}
    planners |= {f"`SoftCE` {n} × {k}": book["soft"](n, k) for n, k in ((64, 20), (128, 30))}

    def row(seed: int, is_rough: bool) -> list[Any]:
        keys = jax.random.split(jax.random.key(seed), 3)
        true, other = book["network"](keys[0]), book["network"](keys[1])
        rough = [w + 0.1 * error for w, error in zip(true, other, strict=True)]
        first, rate = (rough, 0.005) if is_rough else ([*other[:2], 0.1 * other[2]], 0.03)
        data = book["demonstrations"](true, keys[2])
        ends = (book["train"](one, first, *data, rate, seconds)[-1][1] for one in planners.values())
        return ["10 % off" if is_rough else "Random", seed, *(f"{end:.4f}" for end in ends)]

    rows = (row(seed, is_rough) for is_rough in (True, False) for seed in range(4, 8))
    harness.print_table(["First weights", "Seed", *planners], rows)


if __name__ == "__main__":
    for part in harness.chosen(
        [convex, relu, training], argparse.ArgumentParser(description=__doc__)
    )[1]:
        part()
