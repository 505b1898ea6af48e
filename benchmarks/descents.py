"""`Auto` on other people's problems, with gradients and without, beside SciPy. All in float64.

A value with its gradient counts as three evaluations, on both sides.
"""

import argparse
import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any

import harness

import jax
import jax.numpy as jnp
import numpy as np
import published
import scipy.optimize

import jaxcem

jax.config.update("jax_enable_x64", True)
GRADIENT = 3
WITH_GRADIENTS = jaxcem.Auto(gradients=True)


class Ended(Exception):
    """The target is met, or the budget is spent."""


class Tally:
    """The evaluations of one of SciPy's runs."""

    def __init__(self, problem: published.Problem) -> None:
        self.problem, self.spent, self.is_solved = problem, 0, False

    def count(self, x: np.ndarray, value: float, cost: int) -> None:
        self.spent += cost
        limits = self.problem.constraint
        self.is_solved = value <= self.problem.target and (limits is None or max(limits(x)) <= 0)
        if self.is_solved or self.spent >= self.problem.budget:
            raise Ended


def basin_hopping(problem: published.Problem, seed: int) -> Tally:
    """With no bounds, which is quicker on the clusters than within them."""
    tally, rng, both = Tally(problem), np.random.default_rng(seed), _with_gradient(problem.fn)

    def fn(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(np.asarray, both(x))
        tally.count(x, value, GRADIENT)
        return value, gradient

    start, local = rng.uniform(problem.lower, problem.upper), {"method": "L-BFGS-B", "jac": True}
    with contextlib.suppress(Ended):
        scipy.optimize.basinhopping(fn, start, niter=10**9, minimizer_kwargs=local, rng=rng)
    return tally


def differential_evolution(problem: published.Problem, seed: int) -> Tally:
    """Restarted whenever it converges."""
    tally, rng, compiled = Tally(problem), np.random.default_rng(seed), _compiled(problem.fn)

    def fn(x: np.ndarray) -> float:
        tally.count(x, value := float(compiled(x)), 1)
        return value

    def limits(x: np.ndarray) -> Any:
        # SciPy skips the objective where this fails, but the point has still been tried.
        if max(found := problem.constraint(x)) > 0:
            tally.count(x, np.inf, 1)
        return found

    options = {
        "bounds": np.transpose([problem.lower, problem.upper]),
        "integrality": np.arange(len(problem.lower)) < problem.integers,
        "constraints": [scipy.optimize.NonlinearConstraint(limits, -np.inf, 0)]
        * (problem.constraint is not None),
    }
    with contextlib.suppress(Ended):
        while True:
            scipy.optimize.differential_evolution(fn, tol=1e-8, polish=False, rng=rng, **options)
    return tally


_compiled = functools.cache(jax.jit)
_with_gradient = functools.cache(lambda fn: jax.jit(jax.value_and_grad(fn)))


def cell(solved: Any, spent: Any) -> str:
    """The runs solved, and all runs' evaluations for each success."""
    count = int(np.sum(solved))
    return f"{count} of {len(solved)}" + (f"; {np.sum(spent) / count:,.0f}" if count else "")


def ours(problem: published.Problem, method: Any, runs: int, seed: int) -> tuple[str, float]:
    """The cell and the seconds, compiling included."""
    has_gradients, began = method is WITH_GRADIENTS, time.perf_counter()
    options = {"key": jax.random.key(seed), "replications": runs, "history": has_gradients}
    # Were every evaluation to come with a gradient, it would still be within the budget.
    budget = problem.budget // GRADIENT if has_gradients else problem.budget
    found = jax.block_until_ready(problem.solve(method=method, max_evaluations=budget, **options))
    seconds = time.perf_counter() - began
    gradients = found.history.details["gradients"][:, -1] if has_gradients else 0
    return cell(found.success, found.evaluations + (GRADIENT - 1) * gradients), seconds


def theirs(problem: published.Problem, peer: Callable[..., Tally], runs: int) -> tuple[str, float]:
    began = time.perf_counter()
    tallies = [peer(problem, seed) for seed in range(runs)]
    seconds = time.perf_counter() - began
    return cell([t.is_solved for t in tallies], [t.spent for t in tallies]), seconds


def clusters(options: argparse.Namespace) -> None:
    def row(name: str, problem: published.Problem) -> list[str]:
        own, seconds = ours(problem, WITH_GRADIENTS, 64, options.seed)
        other, their_seconds = theirs(problem, basin_hopping, 10)
        return [name, own, f"{seconds:.0f}", other, f"{6.4 * their_seconds:.0f}"]

    header = ["Cluster", "`Auto(gradients=True)`", "Seconds", "`basinhopping`", "Seconds for 64"]
    harness.print_table(header, (row(*pair) for pair in published.CLUSTERS.items()))


def _beside_evolution(problems: dict[str, published.Problem], seed: int) -> None:
    def row(name: str, problem: published.Problem) -> list[str]:
        is_real = problem.integers < len(problem.lower)
        plain = ours(problem, None, 40, seed)[0]
        descending = ours(problem, WITH_GRADIENTS, 40, seed)[0] if is_real else "–"
        return [name, plain, descending, theirs(problem, differential_evolution, 10)[0]]

    header = ["Problem", "`Auto()`", "`Auto(gradients=True)`", "`differential_evolution`"]
    harness.print_table(header, (row(*pair) for pair in problems.items()))


def designs(options: argparse.Namespace) -> None:
    _beside_evolution(published.DESIGNS, options.seed)


def others(options: argparse.Namespace) -> None:
    _beside_evolution(published.OTHERS, options.seed)


def misleading(options: argparse.Namespace) -> None:
    """Here a value with its gradient counts as one, as it does in a result."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
    functions = {
        "Rastrigin": jaxcem.problems.rastrigin,
        "Rastrigin, rotated": lambda x: jaxcem.problems.rastrigin(turn @ x),
        "Staircase": lambda x: jnp.sum(jnp.floor(10 * abs(x))),
    }

    def solved(fn: Callable[..., Any], method: Any) -> str:
        start, key = jaxcem.Normal(jnp.full(10, 3.3), 2.0), jax.random.key(options.seed)
        found = jaxcem.minimize(fn, start, key=key, method=method, target=1e-6, replications=40)
        return cell(found.success, found.evaluations)

    rows = ([name, solved(fn, None), solved(fn, WITH_GRADIENTS)] for name, fn in functions.items())
    harness.print_table(["10 variables", "`Auto()`", "`Auto(gradients=True)`"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=11)
    options, parts = harness.chosen([clusters, designs, others, misleading], parser)
    for part in parts:
        part(options)
