"""One call of `minimize`, checked, and the compiled programs that carry it out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import backend
from jaxcem._core.caching import Flattened
from jaxcem._core.compiling import Deferred, Static, compiled
from jaxcem._core.frozen import PyTree
from jaxcem._core.tracing import differentiated_as
from jaxcem._drivers.chunks import Replicas
from jaxcem._drivers.job import Job, awaits_check
from jaxcem._drivers.loop import Loop
from jaxcem._drivers.queue import Queueing
from jaxcem._drivers.rounds import Rounds
from jaxcem._families.base import Family
from jaxcem._objective.callers import Layout
from jaxcem._objective.equalities import with_scaled_tolerance
from jaxcem._objective.host import Hosted
from jaxcem._objective.objective import Objective
from jaxcem._objective.problem import Problem
from jaxcem._objective.seeded_caller import chunk_layout
from jaxcem._objective.wrappers import is_vectorized
from jaxcem._results.result import Result
from jaxcem._search.finishing import as_given
from jaxcem._search.hybrid import HybridSearch
from jaxcem._search.options import Options
from jaxcem._search.run import Run
from jaxcem._search.seeded import (
    SeededSearch,
    is_seeded_search,
    on_sharded_weights,
    seeded_population,
)


class Call(NamedTuple):
    problem: Problem
    family: Family
    key: Array
    options: Flattened[Options]
    incumbent: PyTree = None
    candidates: PyTree = None


def solve(call: Call, replicas: Replicas, progress: bool) -> Result:
    """The search as one program. Outside transformations the check is a second, if it is needed."""
    options = call.options.tree
    if progress or not (_defers_check(options) and backend.is_untransformed()):
        return _whole(call, replicas, progress, is_small=options.is_small)
    result, checked = _up_to_check(call, replicas, is_small=options.is_small)
    return checked(options.is_small, (call, result)) if awaits_check(result) else result


def _defers_check(options: Options) -> bool:
    """A short check is not worth a second program, unless the steps are likely to run out first."""
    is_short = options.check is not None and options.check.is_short
    return options.may_skip_check and not (is_short and options.max_steps is None)


@backend.without_nan_checks
@compiled
def _up_to_check(call: Call, replicas: Replicas) -> tuple[Result, Deferred]:
    job = Job.of(traced_run(call, replicas), call.key, replicas)
    carry = job.advance(job.begin(call.key))
    result = job.unchecked(carry)
    return result, Deferred.of(Job.finish, *job.for_check(carry), known=(call, result))


@compiled
def _whole(call: Call, replicas: Replicas, progress: bool) -> Result:
    def looped(run: Run, key: Array) -> Result:
        return Job.of(run, key, replicas).solve(key, progress)

    def unrolled(run: Run, key: Array) -> Result:
        if not run.options.fixed_steps:
            raise TypeError("to differentiate through the steps, the budget must not be traced")
        run = run.replace(objective=run.objective.replace(is_unrolled=True))
        return as_given(run, replicas.map(Loop(run).unrolled, key))

    run = traced_run(call, replicas)
    is_unrolled = run.options.is_unrolled
    return (differentiated_as(unrolled, looped) if is_unrolled else looped)(run, call.key)


def in_rounds(call: Call, replicas: Replicas, queueing: Queueing | None = None) -> Rounds:
    """The search as programs that the host runs a round at a time."""
    return _in_rounds(call, replicas, Static(queueing))


@compiled
def _in_rounds(call: Call, replicas: Replicas, queueing: Static) -> Rounds:
    return Rounds.of(
        Job.of(traced_run(call, replicas), call.key, replicas, queueing.value), call.key
    )


def traced_run(call: Call, replicas: Replicas) -> Run:
    options, family, points = call.options.tree, call.family, [call.incumbent, call.candidates]
    if joining := options.joining:
        family = joining.joined(family)
        points = [None if x is None else joining.joined_points(x) for x in points]
    method, chunk_size, mesh = (
        options.method,
        options.evaluation_chunk_size,
        replicas.population_mesh,
    )
    descends, functions = method.needs(family).descents, call.problem.functions.values()
    if is_seeded := is_seeded_search(method, family, chunk_size) and leaves_candidates_alone(call):
        seeded = seeded_population(method, family, call.key, mesh)
        layout = chunk_layout(seeded, chunk_size, any(map(is_vectorized, functions)))
    else:
        layout = Layout(method.block_size(family), chunk_size, mesh)
    has_last_stage = options.polish or options.has_contest or options.loss is not None
    layout = layout._replace(has_singles=call.incumbent is not None or descends or has_last_stage)
    example = jax.tree.map(jnp.asarray, family.mode())
    objective = Objective.of(
        on_sharded_weights(call.problem, mesh),
        example=joining.split_points(example) if joining else example,
        others=(family, call.key, options, points),
        layout=layout,
        sign=options.sign,
        noise=options.noise,
        tolerance=options.equality_tolerance,
        loss=options.loss,
    )
    objective = objective.on_joined(joining) if joining else objective
    if objective.equalities is not None and options.equality_tolerance is None:
        objective = with_scaled_tolerance(objective, family, layout.population)
    parts = objective, family, points[0], points[1], options
    if is_seeded:
        return SeededSearch(*parts, layout.chunk_size, mesh)
    return (HybridSearch if descends else Run)(*parts)


def leaves_candidates_alone(call: Call) -> bool:
    """Whether they stay as they were drawn, and on the device, so that seeds can stand for them."""
    is_hosted = any(isinstance(f, Hosted) for f in call.problem.functions.values())
    return call.candidates is None and call.problem.improve is None and not is_hosted
