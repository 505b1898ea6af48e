"""Constrained searches beside pycma, and what their derivatives cost."""

import argparse
import warnings

import harness

import coco
import jax
import numpy as np

import jaxcem

STD, BUDGETS = 2.0, (100, 300, 1000)


def with_auto(fn: coco.Watched, seed: int) -> None:
    method = jaxcem.Auto()
    state = method.init(jaxcem.Normal(fn.problem.initial_solution, STD), jax.random.key(seed))
    while True:
        candidates, state = method.ask(state)
        rows = np.asarray(candidates)
        limits = [fn.problem.constraint(x) for x in rows]
        state = method.tell(state, candidates, [fn(x) for x in rows], limits)


def with_pycma(fn: coco.Watched, seed: int) -> None:
    import cma

    options = {"verbose": -9, "seed": seed + 1, "tolfun": 0, "tolx": 1e-14}
    with warnings.catch_warnings(action="ignore"):
        start, limits = fn.problem.initial_solution, fn.problem.constraint
        cma.fmin_con2(fn, start, STD, limits, options=options, restarts=9)


def targets(options: argparse.Namespace) -> None:
    solvers = {"Auto": with_auto, "fmin_con2": with_pycma}

    def row(dimension: int, name: str) -> list[object]:
        times = [
            coco.hitting_times(solvers[name], "bbob-constrained", dimension, instance, max(BUDGETS))
            for instance in options.instances
        ]
        found = coco.shares(np.array(times), BUDGETS)
        return [dimension, name, *(f"{share:.3f}" for share in found)]

    rows = (row(d, name) for d in options.dimensions for name in options.only or solvers)
    harness.print_table(["Dimension", "Solver", *(f"{b:,}" for b in BUDGETS)], rows)


def gradients(_: argparse.Namespace) -> None:
    """A random quadratic programme in a box, with two equalities and six inequalities."""
    rng = np.random.default_rng(1)
    root, rows = rng.normal(size=(10, 10)), rng.normal(size=(8, 10))
    hessian = root @ root.T / 10 + 0.3 * np.eye(10)
    theta = np.concatenate([3 * rng.normal(size=10), rng.uniform(0.1, 0.6, 8)])

    def row(name: str, **options: object) -> list[str]:
        def output(theta: jax.Array) -> jax.Array:
            result = jaxcem.minimize(
                lambda x: x @ hessian @ x / 2 + theta[:10] @ x,
                jaxcem.Uniform(-np.ones(10), 1.0),
                key=jax.random.key(0),
                equality=lambda x: rows[:2] @ x - theta[10:12],
                constraint=lambda x: rows[2:] @ x - theta[12:],
                **options,
            )
            return result.x.sum()

        value, both = jax.jit(output), jax.jit(jax.value_and_grad(output))
        times, _ = harness.interleaved({"a": lambda: value(theta), "b": lambda: both(theta)}, 25)
        assert np.isfinite(both(theta)[1]).all()
        return [
            name,
            *(f"{1e3 * t:.1f}" for t in times.values()),
            f"{times['b'] / times['a']:.2f}×",
        ]

    cases = {
        "`Auto`, 2,000 evaluations, polished": {"max_evaluations": 2000, "polish": True},
        "`CE`, 30 steps": {"method": jaxcem.CE(), "max_steps": 30},
    }
    header = ["Search", "Solve, ms", "With its gradient, ms", "Ratio"]
    harness.print_table(header, (row(name, **options) for name, options in cases.items()))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dimensions", nargs="+", type=int, default=[5, 10])
    parser.add_argument("--instances", nargs="+", type=int, default=[11])
    parser.add_argument("--only", nargs="+", choices=["Auto", "fmin_con2"])
    arguments, parts = harness.chosen([targets, gradients], parser)
    for part in parts:
        part(arguments)
