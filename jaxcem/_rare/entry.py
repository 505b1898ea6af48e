"""`estimate` and `expectation`: check the call, then compile and run it."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxcem._core import checks
from jaxcem._core.compiling import Static, compiled
from jaxcem._core.frozen import Number, PyTree
from jaxcem._families.base import Family
from jaxcem._families.product import as_family
from jaxcem._numerics import streams
from jaxcem._numerics.precise import Precise
from jaxcem._rare.adaptive import AdaptiveMixture
from jaxcem._rare.estimate import Estimate
from jaxcem._rare.estimators import Estimator, Given
from jaxcem._rare.goals import Goal, Mean, Tail
from jaxcem._rare.loop import Estimation
from jaxcem._rare.proposals import Proposal
from jaxcem._run.drivers.chunks import Replicas
from jaxcem._run.objective.callers import Layout
from jaxcem._run.objective.host import Hosting
from jaxcem._run.objective.objective import Objective
from jaxcem._run.objective.problem import Problem
from jaxcem._run.options import as_count


def estimate(
    fn: Callable[..., Any],
    nominal: PyTree,
    level: Number,
    *,
    key: Array,
    tail: Literal["upper", "lower"] = "upper",
    method: Estimator | None = None,
    args: tuple[Any, ...] = (),
    max_evaluations: int = 100_000,
    relative_error: Number = None,
    proposal: PyTree = None,
    replications: int | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """The probability that `fn(X, *args)` is at least `level`, or at most it, for X ~ nominal.

    Args:
        fn: A function of one input, in JAX; or one under `vectorized` or `on_host`.
        nominal: A family, or a pytree of independent families.
        level: Where the event begins. It is traced, so one program serves any level.
        key: A JAX random key.
        tail: "upper" for fn >= level, "lower" for fn <= level.
        method: `AdaptiveMixture()` by default, or `Multilevel(...)` or `MonteCarlo()`.
        args: Further arguments for `fn`.
        max_evaluations: The most calls of `fn`, for learning and estimating together.
        relative_error: Stop once the relative error is below this.
        proposal: Learn nothing, and sample from this: an earlier `Estimate.proposal`, or a family.
        replications: Make this many independent estimates, as `minimize` does.
        chunk_size: As for `minimize`.
        mesh: As for `minimize`.

    Example:
        >>> est = jaxcem.estimate(jnp.sum, jaxcem.Normal(jnp.zeros(4)), 10.0, key=jax.random.key(0))
        >>> f"{est.probability:.1e}"  # Φ(-5) is 2.87e-07
        '2.9e-07'
    """
    checks.one_of("tail", tail, ("upper", "lower"))
    checks.finite("level", level).enforce()
    if jnp.shape(level) != ():
        raise ValueError(f"level must be one number, got {level}; sweep it with jaxcem.batch")
    sign = -1.0 if tail == "upper" else 1.0
    options = (method, max_evaluations, relative_error, proposal, replications, chunk_size, mesh)
    goal = Tail(sign * jnp.asarray(level, float))
    if checks.is_concrete(level):
        # With all its digits, for values that have more than the working type.
        goal = goal.replace(precise=Precise.of(sign * np.asarray(level, float), np.float32))
    return _checked(Problem(fn, args), sign, nominal, goal, key, *options)


def expectation(
    fn: Callable[..., Any],
    nominal: PyTree,
    *,
    key: Array,
    method: Estimator | None = None,
    args: tuple[Any, ...] = (),
    max_evaluations: int = 100_000,
    relative_error: Number = None,
    proposal: PyTree = None,
    replications: int | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Estimate:
    """E[fn(X, *args)] for a non-negative `fn`, as `Estimate.value`. Arguments are `estimate`'s.

    The proposal is fitted to fn × the nominal density, so `fn` must be positive somewhere that
    early samples can reach. For an indicator of a rare event, use `estimate`.

    Example:
        >>> fn = lambda x: jnp.exp(5 * x)
        >>> mean = jaxcem.expectation(fn, jaxcem.Normal(0.0), key=jax.random.key(0))
        >>> round(float(mean.log_value), 1)
        12.5
    """
    options = (method, max_evaluations, relative_error, proposal, replications, chunk_size, mesh)
    return _checked(Problem(fn, args), -1.0, nominal, Mean(0.0), key, *options)


def _checked(
    problem: Problem,
    sign: float,
    nominal: PyTree,
    goal: Goal,
    key: Array,
    method: Estimator | None,
    max_evaluations: int,
    relative_error: Number,
    proposal: PyTree,
    *batching: Any,
) -> Estimate:
    problem.check()
    family = _as_distribution("nominal", nominal)
    if proposal is not None:
        if method is not None:
            raise ValueError("method has no effect when a proposal is given; pass only one")
        given = (
            proposal if isinstance(proposal, Proposal) else _as_distribution("proposal", proposal)
        )
        found, wanted = (
            jax.tree.map(
                lambda x: x.shape[1:],
                jax.eval_shape(lambda d: d.sample(jax.random.key(0), 1), each),
            )
            for each in (given, family)
        )
        if found != wanted:
            raise ValueError(f"proposal must draw inputs of the shape {wanted}, got {found}")
        method = Given(given)
    method = AdaptiveMixture() if method is None else method
    if not isinstance(method, Estimator):
        raise TypeError(f"method must be an estimator, such as jaxcem.Multilevel(), got {method!r}")
    if relative_error is not None:
        checks.positive("relative_error", relative_error).enforce()
    budget = as_count(
        "max_evaluations", checks.whole_number("max_evaluations", max_evaluations, 2), 2
    )
    error = 0.0 if relative_error is None else relative_error
    hosting = Hosting(problem)
    inputs = (hosting.problem, family, goal, method, error, streams.as_key(key))
    count, chunk_size, mesh = batching
    replicas = Replicas.of(count, chunk_size, mesh, inputs)
    replicas = replicas.beside_python(mesh) if hosting.hosts else replicas
    return hosting.run(lambda: _run(*inputs, Static(sign), Static(budget), replicas))


def _as_distribution(name: str, tree: PyTree) -> Family:
    parts = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Family))
    if not any(isinstance(part, Family) for part in parts):
        raise TypeError(f"{name} must be a family or a pytree of families, got {tree!r}")
    return as_family(tree)


@compiled
def _run(
    problem: Problem,
    nominal: Family,
    goal: Goal,
    method: Estimator,
    relative_error: Number,
    key: Array,
    sign: Static,
    budget: Static,
    replicas: Replicas,
) -> Estimate:
    example = jax.tree.map(jnp.asarray, nominal.mode())
    others = (nominal, goal, method, relative_error, key)
    layout = Layout(method.plan(budget.value)[0], mesh=replicas.population_mesh)
    objective = Objective.of(problem, example, others, layout, sign=sign.value)
    level, error = (jnp.asarray(x).astype(objective.dtype) for x in (goal.level, relative_error))
    estimation = Estimation(
        objective, nominal, goal.replace(level=level), method, error, budget.value
    )
    return replicas.map(_without_gradients(estimation), key)


@jax.custom_jvp
def _without_gradients(estimation: Estimation) -> Estimation:
    return estimation


@_without_gradients.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "estimates have no gradients; differentiate your own weighted sample from Estimate.proposal"
    )
