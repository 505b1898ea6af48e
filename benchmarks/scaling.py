"""Time and memory as replications, population and dimension grow, on whatever devices JAX finds."""

import argparse
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import harness

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxcem

STEPS = 10
# Replications, population and dimension.
SERIES = {
    "replications": [(count, 256, 20) for count in (100, 1000, 10_000, 100_000)],
    "population": [(None, size, 20) for size in (1000, 10_000, 100_000, 1_000_000)],
    "dimension": [(None, 256, size) for size in (100, 1000, 10_000, 100_000)],
}


class Cost(NamedTuple):
    seconds: float
    # What the compiled program allocates on one device, and the most that the process ever held.
    program_mb: float
    process_mb: float
    machine: str


def measure(count: int | None, population: int, dimension: int) -> Cost:
    mesh = jax.make_mesh((jax.device_count(),), ("runs",)) if count else None

    def solve(key: jax.Array, start: jaxcem.Normal) -> jaxcem.Result:
        options = {"max_steps": STEPS, "tolerance": 0.0, "replications": count, "mesh": mesh}
        fn = jaxcem.problems.rosenbrock
        return jaxcem.minimize(fn, start, key=key, method=jaxcem.CE(population), **options)

    inputs = jax.random.key(0), jaxcem.Normal(jnp.zeros(dimension), 2.0)
    program = jax.jit(solve).lower(*inputs).compile()
    times, _ = harness.interleaved({"solve": lambda: program(*inputs)}, rounds=3)
    memory = program.memory_analysis()
    allocated = memory.temp_size_in_bytes + memory.output_size_in_bytes
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return Cost(times["solve"], allocated / 1e6, peak / 1e6, harness.machine())


def draw(costs: dict[tuple[int | None, int, int], Cost], path: str) -> None:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for ax, field in zip(figure.subplots(1, 2), ("seconds", "program_mb"), strict=True):
        for index, (name, shapes) in enumerate(SERIES.items()):
            sizes = [shape[index] for shape in shapes]
            values = [getattr(costs[shape], field) for shape in shapes]
            ax.loglog(sizes, values, "o-", color=f"C{index}", label=name)
            linear = [values[0] * size / sizes[0] for size in sizes]
            ax.loglog(sizes, linear, ":", color=f"C{index}")
        ax.set(xlabel="size (dotted: in proportion)")
        ax.set(ylabel=f"seconds for {STEPS} steps" if field == "seconds" else "MB on a device")
    ax.legend()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="FILE")
    options = parser.parse_args()
    # A process for each, so that its peak memory is its own.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        shapes = [shape for series in SERIES.values() for shape in series]
        costs = {shape: pool.submit(measure, *shape).result() for shape in shapes}
    print(costs[shapes[0]].machine, end="\n\n")
    rows = (
        [
            " × ".join(f"{n or 1:,}" for n in shape),
            f"{c.seconds:.3g}",
            f"{c.program_mb:.3g}",
            f"{c.process_mb:.0f}",
        ]
        for shape, c in costs.items()
    )
    harness.print_table(["Shape", "Seconds", "Program, MB", "Process peak, MB"], rows)
    if options.plot:
        draw(costs, options.plot)
