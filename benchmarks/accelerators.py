"""What a step would do on an H100, beside evosax. It needs no GPU, and measures no time."""

import functools
from typing import Any

import harness

import cases
import jax
import jax.numpy as jnp
import peers
import programs
from training_tasks import regression

import jaxcem

KEY = jax.random.key(0)
FN = programs.marked(jaxcem.problems.rosenbrock)


def counts(text: str, loop: int = 0) -> list[str]:
    step = programs.Program(text).step(loop)
    return [str(step.launches), str(step.waits), f"{step.megabytes:.3g}", str(step.stride or "–")]


def row(case: cases.Case) -> list[str]:
    count, one = case.shape[0], case.theirs(FN)
    theirs = one if count == 1 else lambda key: jax.vmap(one)(jax.random.split(key, count))
    found = [
        counts(programs.compiled_for(programs.h100(), f, KEY)) for f in (case.ours(FN), theirs)
    ]
    return [*case.labels, *found[0], f"`{case.peer}`", *found[1][:3]]


def network_rows() -> list[list[str]]:
    """A million weights, and 128 candidates of 8 rows."""
    start, loss, x = regression(1024, 8)
    fn = programs.marked(lambda weights, _=None: loss(weights, x))

    def ours(rank: int | None, weights: Any) -> jaxcem.Result:
        options = {"key": KEY, "method": jaxcem.ES(128, rank=rank), "max_steps": 96}
        return jaxcem.minimize(fn, jaxcem.Normal(weights, 0.01), **options)

    searches = {
        "`ES(rank=1)`": functools.partial(ours, 1),
        "`Open_ES`": lambda w: peers.evosax_training(
            "Open_ES", fn, w, KEY, (128, 0.01, 0.01), 1, 96
        ),
    }
    compiled = functools.partial(programs.compiled_for, programs.h100())
    return [
        [name, *counts(compiled(f, jax.eval_shape(start, KEY)))] for name, f in searches.items()
    ]


def estimate(key: jax.Array) -> jaxcem.Estimate:
    nominal = jaxcem.Normal(jnp.zeros(12))
    return jaxcem.estimate(programs.marked(jnp.sum), nominal, 15.0, key=key, replications=64)


if __name__ == "__main__":
    harness.print_machine()
    columns = ["Launches", "Waits", "MB"]
    header = ["Search", "Shape", *columns, "Steps a reading", "evosax", *columns]
    harness.print_table(header, map(row, cases.ON_ACCELERATORS))
    harness.print_table(["A million weights", *columns, "Steps a reading"], network_rows())
    text = programs.compiled_for(programs.h100(), estimate, KEY)
    stages = ["finding modes", "learning", "scouting", "measuring", "subset simulation"]
    rows = [[name, *counts(text, loop)] for loop, name in enumerate(stages)]
    harness.print_table(["A block of `estimate`", *columns, "Blocks a reading"], rows)
