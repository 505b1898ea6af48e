"""What a step would do on an H100, beside evosax. It needs no GPU, and measures no time."""

import harness

import cases
import jax
import jax.numpy as jnp
import programs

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


def estimate(key: jax.Array) -> jaxcem.Estimate:
    nominal = jaxcem.Normal(jnp.zeros(12))
    return jaxcem.estimate(programs.marked(jnp.sum), nominal, 15.0, key=key, replications=64)


if __name__ == "__main__":
    harness.print_machine()
    columns = ["Launches", "Waits", "MB"]
    header = ["Search", "Shape", *columns, "Steps a reading", "evosax", *columns]
    harness.print_table(header, map(row, cases.ON_ACCELERATORS))
    text = programs.compiled_for(programs.h100(), estimate, KEY)
    stages = ["finding modes", "learning", "scouting", "measuring", "subset simulation"]
    rows = [[name, *counts(text, loop)] for loop, name in enumerate(stages)]
    harness.print_table(["A block of `estimate`", *columns, "Blocks a reading"], rows)
