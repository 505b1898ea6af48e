"""`least_squares` on NIST's regression sets, and on many small fits, beside SciPy. In float64."""

import argparse
import functools
import pathlib

import harness

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from regression_sets import MODELS, RegressionSet

import jaxcem

jax.config.update("jax_enable_x64", True)
RUNS, FITS, SCIPY_FITS = 10, 10_000, 1000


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


def many(options: argparse.Namespace) -> None:
    """An exponential decay over a level, with 3 parameters and 50 points."""
    rng, times, start = np.random.default_rng(0), np.linspace(0, 5, 50), np.ones(3)
    size, rate, level = rng.uniform(0.5, 3, (3, FITS, 1))
    data = size * np.exp(-rate * times) + level + rng.normal(0, 0.05, (FITS, 50))

    def residuals(p: np.ndarray, y: np.ndarray, xp: object = np) -> np.ndarray:
        return p[0] * xp.exp(-p[1] * times) + p[2] - y

    def jacobian(p: np.ndarray, _: np.ndarray) -> np.ndarray:
        decay = np.exp(-p[1] * times)
        return np.stack([decay, -p[0] * times * decay, np.ones_like(times)], axis=1)

    def scipys(method: str) -> np.ndarray:
        fit = functools.partial(scipy.optimize.least_squares, residuals, start, jacobian)
        return np.array([2 * fit(args=(y,), method=method).cost for y in data[:SCIPY_FITS]])

    def ours(restarts: int | None) -> object:
        def fit(y: jax.Array) -> jaxcem.Result:
            method = jaxcem.Auto(gradients=True, restarts=restarts)
            misfit = functools.partial(residuals, y=y, xp=jnp)
            return jaxcem.least_squares(misfit, start, key=jax.random.key(0), method=method)

        return functools.partial(jax.jit(jaxcem.batch(fit)), jnp.asarray(data))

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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=pathlib.Path, help="the folder that holds nist/")
    options, parts = harness.chosen([nist, many], parser)
    for part in parts:
        part(options)
