"""One call of `minimize`, checked, and the compiled programs that carry it out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.caching import Flattened
from jaxcem._core.compiling import Static, compiled
from jaxcem._core.frozen import PyTree
from jaxcem._core.tracing import differentiated_as
from jaxcem._families.base import Family
from jaxcem._run.drivers.chunks import Replicas
from jaxcem._run.drivers.job import Job
from jaxcem._run.drivers.loop import Loop
from jaxcem._run.drivers.queue import Queueing
from jaxcem._run.drivers.rounds import Rounds
from jaxcem._run.objective.callers import Layout
from jaxcem._run.objective.equalities import with_scaled_tolerance
from jaxcem._run.objective.objective import Objective
from jaxcem._run.objective.problem import Problem
from jaxcem._run.options import Options
from jaxcem._run.result import Result
from jaxcem._run.run import Run


class Call(NamedTuple):
    problem: Problem
    family: Family
    key: Array
    options: Flattened[Options]
    incumbent: PyTree = None
    candidates: PyTree = None


@compiled
def solve(call: Call, replicas: Replicas, progress: bool) -> Result:
    """The whole search as one program."""

    def looped(run: Run, key: Array) -> Result:
        return Job.of(run, key, replicas).solve(key, progress)

    def unrolled(run: Run, key: Array) -> Result:
        if not run.options.fixed_steps:
            raise TypeError("to differentiate through the steps, the budget must not be traced")
        run = run.replace(objective=run.objective.replace(is_unrolled=True))
        return replicas.map(Loop(run).unrolled, key)

    run = _traced(call, replicas)
    is_unrolled = run.options.is_unrolled
    return (differentiated_as(unrolled, looped) if is_unrolled else looped)(run, call.key)


def in_rounds(call: Call, replicas: Replicas, queueing: Queueing | None = None) -> Rounds:
    """The search as programs that the host runs a round at a time."""
    return _in_rounds(call, replicas, Static(queueing))


@compiled
def _in_rounds(call: Call, replicas: Replicas, queueing: Static) -> Rounds:
    return Rounds.of(Job.of(_traced(call, replicas), call.key, replicas, queueing.value), call.key)


def _traced(call: Call, replicas: Replicas) -> Run:
    options = call.options.tree
    layout = Layout(
        population=options.method.block_size(call.family),
        chunk_size=options.evaluation_chunk_size,
        mesh=replicas.population_mesh,
        has_singles=call.incumbent is not None or options.polish or options.noise is not None,
    )
    objective = Objective.of(
        call.problem,
        example=jax.tree.map(jnp.asarray, call.family.mode()),
        others=(call.family, call.key, call.options, call.incumbent, call.candidates),
        layout=layout,
        sign=options.sign,
        noise=options.noise,
        tolerance=options.equality_tolerance,
    )
    if objective.equalities is not None and options.equality_tolerance is None:
        objective = with_scaled_tolerance(objective, call.family, layout.population)
    return Run(objective, call.family, call.incumbent, call.candidates, options)
