"""How far `success` can be trusted, and how often a solved run is refused, on others' problems."""

import argparse
import collections
import pathlib
from collections.abc import Iterator
from typing import Any

import harness

import jax
import jax.numpy as jnp
import numpy as np
from regression_sets import MODELS, RegressionSet

import jaxcem

SEEDS, DTYPES = 5, (np.float64, np.float32)
# A value counts as the least within this share. A variable has run away at this many times the
# largest of its start, the start's width and its certified value.
CLOSE, FAR = 1e-3, 1e3


def _searched(fn: Any, start: jaxcem.Normal, seed: int, *args: Any) -> jaxcem.Result:
    key = jax.random.key(seed)
    return jax.device_get(jaxcem.minimize(fn, start, key=key, args=args, replications=SEEDS))


def _fits(data: RegressionSet, dtype: Any, seed: int) -> Iterator[list[str]]:
    """For each run, the columns that it counts toward."""
    fn = data.sum_of_squares
    for point in data.starts.astype(dtype):
        for std in (1.0, abs(point)):
            with jax.enable_x64(dtype is np.float64):
                result = _searched(fn, jaxcem.Normal(point, std), seed)
            before, after = data.descended(result.x).T
            is_solved = before <= (1 + CLOSE) * data.least
            sizes = np.maximum(np.maximum(abs(point), std), abs(data.certified))
            is_far = (abs(result.x) > FAR * sizes).any(axis=1)
            columns = {
                "Solved": is_solved,
                "And a success": is_solved & result.success,
                "Other successes": ~is_solved & result.success,
                "A descent improves": result.success & (after < (1 - CLOSE) * before),
                "Ran away": result.success & is_far & ~is_solved,
            }
            for run, status in enumerate(result.status):
                names = [name for name, applies in columns.items() if applies[run]]
                yield ["Runs", jaxcem.Status(status).name, *names]


def nist(options: argparse.Namespace) -> None:
    """Both starts of each set, as a bare point and with each variable's own size as its width."""
    header = [
        "Runs",
        "Solved",
        "And a success",
        "Other successes",
        "A descent improves",
        "Ran away",
    ]
    header += ["NOT_OPTIMAL", "RAN_AWAY", "PLATEAU", "ROUNDED", "MAX_EVALUATIONS"]

    def rows() -> Iterator[list[Any]]:
        for dtype in DTYPES:
            total: collections.Counter[str] = collections.Counter()
            for name in MODELS:
                runs = _fits(RegressionSet.read(options.data / "nist", name), dtype, options.seed)
                counts = collections.Counter(column for run in runs for column in run)
                total += counts
                yield [f"{name}, {dtype.__name__}", *(counts[column] for column in header)]
                jax.clear_caches()
            yield [f"All, {dtype.__name__}", *(total[column] for column in header)]

    harness.print_table(["Set", *header], rows())


def bbob(options: argparse.Namespace) -> None:
    """evosax's version of the suite, which has derivatives. Its instances shift the least value."""
    from evosax.problems import BBOBProblem
    from evosax.problems.bbob.bbob_fns import bbob_fns

    size, seeds = options.dimension, (options.seed, options.seed + 1)
    instances = {seed: BBOBProblem(num_dims=size, seed=seed)._params for seed in seeds}

    def counts(name: str, dtype: Any) -> tuple[int, int, set[str]]:
        def fn(x: jax.Array, optimum: jax.Array, least: jax.Array, *turns: jax.Array) -> jax.Array:
            return sum(bbob_fns[name](x, optimum, *turns, size)) + least

        solved = successes = 0
        refusals = set()
        for seed, held in instances.items():
            with jax.enable_x64(dtype is np.float64):
                args = [jnp.asarray(a, dtype) for a in (held.x_opt, held.f_opt, held.R, held.Q)]
                result = _searched(fn, jaxcem.Normal(np.zeros(size, dtype), 2.0), seed, *args)
            least = dtype(held.f_opt)
            is_solved = result.value - least <= max(1e-8, 10 * np.spacing(abs(least)))
            solved += is_solved.sum()
            successes += (is_solved & result.success).sum()
            refusals |= {jaxcem.Status(s).name for s in result.status[is_solved & ~result.success]}
        jax.clear_caches()
        return solved, successes, refusals

    def rows() -> Iterator[list[Any]]:
        for dtype in DTYPES:
            total = np.zeros(2, int)
            for name in bbob_fns:
                solved, successes, refusals = counts(name, dtype)
                total += solved, successes
                yield [
                    f"{name}, {dtype.__name__}",
                    2 * SEEDS,
                    solved,
                    successes,
                    " ".join(refusals),
                ]
            yield [f"All, {dtype.__name__}", 2 * SEEDS * len(bbob_fns), *total, ""]

    harness.print_table(["Function", "Runs", "Solved", "And a success", "Or else"], rows())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=pathlib.Path, help="the folder that holds nist/")
    parser.add_argument("--dimension", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    options, parts = harness.chosen([nist, bbob], parser)
    if nist in parts and options.data is None:
        parser.error("nist needs --data")
    for part in parts:
        part(options)
