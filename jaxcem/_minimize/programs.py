"""The compiled programs that carry out a call of `minimize`."""

import numpy as np
from jax import Array

from jaxcem._core import backend
from jaxcem._core.compiling import Static, compiled
from jaxcem._core.programs import Deferred
from jaxcem._core.tracing import differentiated_as
from jaxcem._drivers.devices import Replicas
from jaxcem._drivers.job import Job, checked_if_due
from jaxcem._drivers.loop import Loop
from jaxcem._drivers.rounds import Rounds
from jaxcem._drivers.standing_in import Preparation
from jaxcem._families.base import chart_size
from jaxcem._objective.stand_in import Traits
from jaxcem._results.result import Result
from jaxcem._search.call import Call, traced_run
from jaxcem._search.finishing import as_given
from jaxcem._search.options import Options
from jaxcem._search.run import Run
from jaxcem._search.seeded import SeededSearch
from jaxcem._verify.gradients import is_cheap_to_differentiate


@compiled
def prepared(call: Call) -> Preparation:
    """For a search on stand-ins."""
    run = traced_run(call, None)
    if isinstance(run, SeededSearch):
        return Preparation(Static(None), {})
    objective, options, needs = run.objective, run.options, run.options.method.needs(run.family)
    is_cheap = is_cheap_to_differentiate(objective, chart_size(run.family))
    traits = Traits(np.float32(objective.operations), objective.may_have_kinks, is_cheap)
    descends = options.polish or options.loss or needs.gradients or needs.descents
    is_differentiated = bool(descends or objective.is_constrained or is_cheap)
    calls_a_step = len(call.problem.functions) * (run.step_cost if needs.descents else 1)
    calls_out = float(calls_a_step) * options.most_steps(run.step_cost)
    preparation = Preparation.of(call.problem, objective, traits, is_differentiated)
    return preparation._replace(calls_out=calls_out)


def solve(call: Call, replicas: Replicas, progress: bool) -> Result:
    """The search as one program. Outside transformations the check is a second, if it is needed."""
    options = call.options.tree
    if progress or not (_defers_check(options) and backend.is_untransformed()):
        return _whole(call, replicas, progress, is_small=options.is_small)
    result, checked = _up_to_check(call, replicas, is_small=options.is_small)
    return checked_if_due(result, lambda: checked(options.is_small, (call, result)))


def _defers_check(options: Options) -> bool:
    """A short check is not worth a second program, unless the steps are likely to run out first."""
    is_short = options.check is not None and options.check.is_short
    return options.may_skip_check and not (is_short and options.max_steps is None)


@backend.without_nan_checks
@compiled
def _up_to_check(call: Call, replicas: Replicas) -> tuple[Result, Deferred]:
    job = Job.of(traced_run(call, replicas.population_mesh), call.key, replicas)
    carry = job.advance(job.begin(call.key))
    result = job.unchecked(carry)
    return result, Deferred.of(Job.finish, *job.for_check(carry), known=(call, result))


@compiled
def _whole(call: Call, replicas: Replicas, progress: bool) -> Result:
    run = traced_run(call, replicas.population_mesh)
    if not run.options.is_unrolled:
        return Job.of(run, call.key, replicas).solve(call.key, progress)

    def looped(run: Run, key: Array) -> Result:
        return Job.of(run, key, replicas).solve(key, progress)

    def unrolled(run: Run, key: Array) -> Result:
        if not run.options.fixed_steps:
            raise TypeError("to differentiate through the steps, the budget must not be traced")
        run = run.replace(objective=run.objective.replace(is_unrolled=True))
        return as_given(run, replicas.map(Loop(run).unrolled, key))

    return differentiated_as(unrolled, looped)(run, call.key)


@compiled
def in_rounds(call: Call, replicas: Replicas, queueing: Static) -> Rounds:
    """The search as programs that the host runs a round at a time."""
    run = traced_run(call, replicas.population_mesh)
    return Rounds.of(Job.of(run, call.key, replicas, queueing.value), call.key)
