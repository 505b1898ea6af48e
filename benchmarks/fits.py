"""`least_squares` on NIST's regression sets, and on many small fits, beside SciPy. In float64."""

import argparse
import functools
import pathlib
from collections.abc import Callable
from typing import Any

import harness

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from regression_sets import MODELS, RegressionSet

import jaxcem

RUNS, FITS, SCIPY_FITS = 10, 10_000, 1000
TIMES, START = np.linspace(0, 5, 50), np.ones(3)


def nist(options: argparse.Namespace) -> None:
    """A Jacobian counts as an evaluation for each parameter, on both sides."""

    def row(name: str) -> list[str]:
        problem = RegressionSet.read(options.data / "nist", name)
        residuals, cost, key = problem.residuals, 1 + len(problem.certified), jax.random.key(11)
        fits = [
            jaxcem.least_squares(residuals, x, key=key, replications=RUNS) for x in problem.starts
        ]
        fits = jax.tree.map(lambda *parts: np.concatenate(parts), *fits)
        value = abs(fits.value / problem.least - 1)
        errors = abs(fits.parameter_errors / problem.errors - 1).max(axis=1)
        is_certified = fits.success & (value < 1e-6) & (errors < 1e-3)

        tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15) | {"max_nfev": 10_000}
        functions = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
        fn, jacobian = (lambda b, f=f: np.array(f(b)) for f in functions)
        peers = [scipy.optimize.least_squares(fn, x, jacobian, **tight) for x in problem.starts]
        solved = sum(abs(2 * peer.cost / problem.least - 1) < 1e-6 for peer in peers)
        spent = np.median([peer.nfev + (cost - 1) * peer.njev for peer in peers])
        median = np.median(fits.evaluations)
        own = [f"{is_certified.sum()} of {2 * RUNS}", f"{median:,.0f}", f"{cost * median:,.0f}"]
        return [name, *own, f"{solved} of 2", f"{spent:,.0f}"]

    header = ["Set", "Certified", "Evaluations", "With Jacobians", "SciPy", "With Jacobians"]
    harness.print_table(header, map(row, MODELS))


def decays(count: int) -> np.ndarray:
    """Noisy exponential decays over a level, each with 3 parameters and 50 points."""
    rng = np.random.default_rng(0)
    size, rate, level = rng.uniform(0.5, 3, (3, count, 1))
    return size * np.exp(-rate * TIMES) + level + rng.normal(0, 0.05, (count, len(TIMES)))


def misfit(p: Any, y: Any, xp: Any = np) -> Any:
    return p[0] * xp.exp(-p[1] * TIMES) + p[2] - y


def our_fits(restarts: int | None) -> Callable[[jax.Array], jaxcem.Result]:
    def fit(y: jax.Array) -> jaxcem.Result:
        method = jaxcem.Auto(gradients=True, restarts=restarts)
        residuals = functools.partial(misfit, y=y, xp=jnp)
        return jaxcem.least_squares(residuals, START, key=jax.random.key(0), method=method)

    return jax.jit(jaxcem.batch(fit))


def many(options: argparse.Namespace) -> None:
    data = decays(FITS)

    def jacobian(p: np.ndarray, _: np.ndarray) -> np.ndarray:
        decay = np.exp(-p[1] * TIMES)
        return np.stack([decay, -p[0] * TIMES * decay, np.ones_like(TIMES)], axis=1)

    def scipys(method: str) -> np.ndarray:
        fit = functools.partial(scipy.optimize.least_squares, misfit, START, jacobian)
        return np.array([2 * fit(args=(y,), method=method).cost for y in data[:SCIPY_FITS]])

    def ours(restarts: int | None) -> object:
        return functools.partial(our_fits(restarts), jnp.asarray(data))

    own = {"`least_squares`": ours(None), "with `restarts=0`": ours(0)}
    peers = {f'SciPy, "{name}"': functools.partial(scipys, name) for name in ("trf", "lm")}
    seconds, compiling = harness.interleaved(own | peers, rounds=2)
    least, rows = scipys("lm"), []
    for name, run in own.items():
        fits = run()
        assert np.all((fits.value[:SCIPY_FITS] < least * (1 + 1e-6)) | ~fits.success[:SCIPY_FITS])
        rows += [[name, f"{seconds[name]:.2f}", f"{compiling[name]:.0f}", int(fits.success.sum())]]
    rows += [[name, f"{seconds[name] * FITS / SCIPY_FITS:.1f}", "–", "–"] for name in peers]
    harness.print_table([f"{FITS:,} fits", "Seconds", "Compiling", "Successes"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=pathlib.Path, help="the folder that holds nist/")
    options, parts = harness.chosen([nist, many], parser)
    for part in parts:
        part(options)
