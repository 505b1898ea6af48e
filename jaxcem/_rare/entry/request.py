"""A call of `estimate`, `expectation` or `quantile`: checked, compiled and run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import backend, checks
from jaxcem._core.backend import require_cpu
from jaxcem._core.caching import TreeSpec
from jaxcem._core.checks import as_count
from jaxcem._core.compiling import compiled
from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.programs import Deferred
from jaxcem._drivers.devices import Replicas
from jaxcem._drivers.progress import close_after
from jaxcem._drivers.standing_in import Preparation, standing_in
from jaxcem._families.base import Family
from jaxcem._families.joining import Joining, joining_of
from jaxcem._families.product import as_distribution
from jaxcem._numerics import streams
from jaxcem._objective.array_likes import with_usable_args
from jaxcem._objective.callers import Layout
from jaxcem._objective.host import Hosting
from jaxcem._objective.objective import Objective
from jaxcem._objective.problem import Problem
from jaxcem._objective.stand_in import Traits
from jaxcem._rare.entry.estimation import Estimation
from jaxcem._rare.entry.quantile import QuantileEstimation, pilot_plan
from jaxcem._rare.estimators.adaptive import AdaptiveMixture, AfterModeSearch
from jaxcem._rare.estimators.base import Estimator, Outcome
from jaxcem._rare.estimators.classic import GivenProposal
from jaxcem._rare.goals import Goal
from jaxcem._rare.limit_state import LimitState
from jaxcem._rare.proposals.distributions import Proposal
from jaxcem._rare.proposals.joined import as_given
from jaxcem._rare.task import Task

# Up to this many evaluations × inputs, compiling takes longer than running.
_SMALL_ESTIMATE = 2**22
# Inputs with no more arrays of parameters than this compile quickly enough unmerged.
_FEW_ARRAYS = 40


class Request(Frozen):
    nominal: PyTree
    goal: Goal
    # 1 if low values are the rare ones, and else -1.
    sign: float = static()
    method: Any
    budget: int = static()
    progress: bool = static()
    relative_error: Number = None
    # It is moved into the method.
    proposal: PyTree = None
    system: str | None = static(default=None)
    keep: int = static(default=1)
    # For `quantile`, whose level is not known.
    probability: Number = None

    def __post_init__(self) -> None:
        nominal, method = as_distribution("nominal", self.nominal), self.method
        if self.proposal is not None:
            if method is not None:
                raise ValueError("method has no effect when a proposal is given; pass only one")
            method = GivenProposal(_as_proposal(self.proposal, nominal))
        method = AdaptiveMixture() if method is None else method
        if not isinstance(method, Estimator):
            raise TypeError(
                f"method must be an estimator, such as jaxcem.Multilevel(), got {method!r}"
            )
        method._check(nominal, self.goal)
        checks.one_of("progress", self.progress, (False, True))
        if self.progress:
            require_cpu("progress=True")
        if self.relative_error is None:
            self._set(relative_error=0.0)
        else:
            checks.positive("relative_error", self.relative_error).enforce()
        budget = checks.whole_number("max_evaluations", self.budget, 2)
        budget = as_count("max_evaluations", budget, 2)
        self._set(nominal=nominal, method=method, proposal=None, budget=budget)

    def run(
        self, problem: Problem, key: Array, count: int | None, chunk_size: int | None, mesh: Any
    ) -> Any:
        problem.check()
        hosting = Hosting(problem)
        inputs = with_usable_args(hosting.problem, self.nominal), self, streams.as_key(key)
        replicas = Replicas.of(count, chunk_size, mesh, inputs)
        replicas = replicas.beside_python(mesh) if hosting.hosts else replicas
        if hosting.hosts:
            return hosting.guarded(_answer)(*inputs, replicas)
        with standing_in(inputs[0], replicas, lambda: _prepared(*inputs, replicas)) as chosen:
            problem, awaited = chosen
            return awaited(_answer(problem, *inputs[1:], replicas))

    @property
    def joining(self) -> Joining | None:
        """How to merge many families into a few. A given proposal draws them unmerged."""
        is_given = isinstance(self.method, GivenProposal)
        has_many = len(jax.tree.leaves(self.nominal)) > _FEW_ARRAYS
        return joining_of(TreeSpec.of(self.nominal)) if has_many and not is_given else None


def _answer(problem: Problem, request: Request, key: Array, replicas: Replicas) -> Any:
    """One program. A lone estimate outside transformations compiles only the stages it takes."""
    is_lone = replicas.count is None and isinstance(request.method, AdaptiveMixture)
    if not (is_lone and backend.is_untransformed()):
        return _whole(problem, request, key, replicas)
    nominal = joining.blank if (joining := request.joining) else request.nominal
    is_small = request.budget * nominal.dimension <= _SMALL_ESTIMATE
    run = _whole if request.progress else _in_stages
    return run(problem, request, key, replicas, is_small=is_small)


@compiled
def _prepared(problem: Problem, request: Request, key: Array, replicas: Replicas) -> Preparation:
    objective = _estimation(problem, request, key, replicas).task.limit_state.objective
    traits = Traits(np.float32(objective.operations), objective.may_have_kinks, True)
    blocks = request.budget / min(request.method._block_sizes(request.budget))
    return Preparation.of(problem, objective, traits, True)._replace(calls_out=blocks)


@compiled
def _whole(problem: Problem, request: Request, key: Array, replicas: Replicas) -> Any:
    found: Any = replicas.map(_estimation(problem, request, key, replicas), key)
    if request.progress:
        close_after(found.evaluations)
    return as_given(request.joining, found)


class _Fork(NamedTuple):
    """A branch that Python takes. Each side is an answer, or a stage yet to be compiled."""

    condition: Array
    if_true: Any
    if_false: Any


@backend.without_nan_checks
def _in_stages(*call: Any, is_small: bool) -> Any:
    found = _first_stage(*call, is_small=is_small)
    while isinstance(found, _Fork):
        found = found.if_true if jax.device_get(found.condition) else found.if_false
        found = found(is_small) if isinstance(found, Deferred) else found
    return found


@compiled
def _first_stage(problem: Problem, request: Request, key: Array, replicas: Replicas) -> Any:
    one, joining = _estimation(problem, request, key, replicas), request.joining

    def answer(one: Any, outcome: Outcome) -> Any:
        return as_given(joining, one.answer(outcome))

    def up_to_fallback(one: Any, outcome: Outcome) -> Any:
        found = answer(one, outcome.replace(fallback=None))
        if outcome.fallback is None:
            return found
        return _Fork(outcome.fallback.is_chosen, Deferred.of(answer, one, outcome), found)

    def rest(extremes: bool) -> Deferred:
        return Deferred.of(lambda one, at: up_to_fallback(one, at.finished(extremes)), one, stage)

    stage = one.begin(key)
    if not isinstance(stage, AfterModeSearch) or (needs_extremes := stage.needs_extremes) is None:
        return up_to_fallback(one, stage.finished())
    return _Fork(needs_extremes, rest(True), rest(False))


def _estimation(problem: Problem, request: Request, key: Array, replicas: Replicas) -> Estimation:
    goal, method, budget, joining = request.goal, request.method, request.budget, request.joining
    nominal = joining.joined(request.nominal) if joining else request.nominal
    chains, steps = (0, 0) if request.probability is None else pilot_plan(budget)
    block, *others = method._block_sizes(budget - chains * steps)
    objective = Objective.of(
        problem,
        nominal.mode(),
        (request, key),
        Layout(block, mesh=replicas.population_mesh, others=(*others, chains or block)),
        sign=request.sign,
        margins=None if request.system is None else jnp.shape(goal.level),
        joining=joining,
    )
    level = jnp.asarray(goal.level).astype(objective.dtype)
    error = jnp.asarray(request.relative_error).astype(objective.dtype)
    progress = (budget, replicas.count or 1) if request.progress else None
    limit_state = LimitState(objective, goal.replace(level=level), request.system, None, progress)
    is_valid = nominal.is_valid() & goal.is_valid() & method.is_valid() & (error >= 0)
    task = Task(limit_state, nominal, error, is_valid, budget, request.keep)
    if request.probability is None:
        return Estimation(task, method, request.keep)
    probability = jnp.asarray(request.probability).astype(objective.dtype)
    task = task.replace(is_active=is_valid & (probability > 0) & (probability < 1))
    rest = task.replace(budget=budget - chains * steps)
    return QuantileEstimation(rest, method, request.keep, probability, task)


def _as_proposal(proposal: PyTree, nominal: Family) -> Family | Proposal:
    given = proposal if isinstance(proposal, Proposal) else as_distribution("proposal", proposal)

    def shapes(distribution: Family | Proposal) -> PyTree:
        drawn = jax.eval_shape(lambda each: each.sample(jax.random.key(0), 1), distribution)
        return jax.tree.map(lambda x: x.shape[1:], drawn)

    if (found := shapes(given)) != (wanted := shapes(nominal)):
        raise ValueError(f"proposal must draw inputs of the shape {wanted}, got {found}")
    return given
