"""Seconds from a fresh process's imports to its first result, beside evosax."""

import functools
import statistics
import subprocess
import sys
from typing import Any

import harness

import cases
import jax
import jax.numpy as jnp
import peers

import jaxcem

FN, ROUNDS = jaxcem.problems.rosenbrock, 3
# So few steps that compiling takes nearly all the time.
CASES = [
    cases.Case(method, "Normal", peer, (count, population, 10), 2)
    for method, peer, population in (("CE", "SimpleES", 256), ("Auto", "CMA_ES", 12))
    for count in (1, 1024)
]


def ours(index: int) -> Any:
    return CASES[index].ours(FN)(jax.random.key(0))


def theirs(index: int) -> Any:
    case = CASES[index]
    variants = peers.batched_variants(case.theirs(FN), case.shape[0])
    return next(iter(variants.values()))()


def mixed(_: int) -> Any:
    def loss(x: dict[str, jax.Array]) -> jax.Array:
        return jnp.log(x["rate"]) ** 2 + x["depth"] + x["kind"] + x["dropout"]

    space = {
        "rate": jaxcem.LogUniform(1e-5, 1.0),
        "depth": jaxcem.Integer(1, 8),
        "kind": jaxcem.Categorical([1, 1, 1]),
        "dropout": jaxcem.Uniform(0.0, 1.0),
    }
    return jaxcem.minimize(loss, space, key=jax.random.key(0), max_steps=2)


def medians(index: int, *names: str) -> list[str]:
    def once(name: str) -> float:
        return float(subprocess.check_output([sys.executable, __file__, name, str(index)]))

    rounds = [[once(name) for name in names] for _ in range(ROUNDS)]
    return [f"{statistics.median(times):.1f}" for times in zip(*rounds, strict=True)]


if __name__ == "__main__":
    if sys.argv[1:]:
        print(harness.seconds(functools.partial(globals()[sys.argv[1]], int(sys.argv[2]))))
    else:
        harness.print_machine()
        rows = [[*case.labels, *medians(i, "ours", "theirs")] for i, case in enumerate(CASES)]
        rows.append(["`Auto`, four kinds of variable", "1 × 32 × 4", *medians(0, "mixed"), "–"])
        harness.print_table(["Search", "Shape", "jaxcem", "evosax"], rows)
