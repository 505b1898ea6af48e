"""`estimate`, `expectation` and `quantile`."""

from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree
from jaxcem._families.parameters import as_array
from jaxcem._numerics.precise import Precise
from jaxcem._objective.problem import Problem
from jaxcem._rare.entry.request import Request
from jaxcem._rare.estimators.base import Estimator
from jaxcem._rare.estimators.subset import require_latent
from jaxcem._rare.goals import Mean, Tail
from jaxcem._rare.results import Estimate, Quantile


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
    system: Literal["series", "parallel"] | None = None,
    keep: int = 256,
    progress: bool = False,
) -> Estimate:
    """The probability that `fn(X, *args)` is at least `level`, or at most it, for X ~ nominal.

    The probability has derivatives with respect to the nominal's parameters, the level and `args`.

    Args:
        fn: A function of one input, in JAX; or one under `vectorized` or `on_host`.
        nominal: A family, or a pytree of independent families.
        level: Where the event begins. It is traced, so one program serves any level.
        key: A JAX random key.
        tail: "upper" for fn >= level, "lower" for fn <= level.
        method: `AdaptiveMixture()` by default, or `SubsetSimulation()`, `Multilevel(...)` or
            `MonteCarlo()`.
        args: Further arguments for `fn`.
        max_evaluations: The most calls of `fn`, for learning and estimating together.
        relative_error: Stop once the relative error is below this.
        proposal: Learn nothing, and sample from this: an earlier `Estimate.proposal`, or a family.
        replications: Make this many independent estimates, as `minimize` does.
        chunk_size: As for `minimize`.
        mesh: As for `minimize`.
        system: `fn` returns several margins, in any units, and `level` may give one for each.
            A "series" system fails if any margin meets its level, and a "parallel" one if all do.
        keep: The samples in `Estimate.failures`.
        progress: Show a progress bar.

    Examples:
        >>> est = jaxcem.estimate(jnp.sum, jaxcem.Normal(jnp.zeros(4)), 10.0, key=jax.random.key(0))
        >>> f"{est.probability:.1e}"  # Φ(-5) is 2.87e-07
        '2.9e-07'
    """
    checks.one_of("system", system, (None, "series", "parallel"))
    sign, keep = _sign(tail), checks.whole_number("keep", keep, 1)
    level = as_array("level", level) if isinstance(level, list | tuple) else level
    checks.finite("level", level).enforce()
    if jnp.ndim(level) > (system is not None):
        raise ValueError(
            f"level must be one number, or with system one for each margin, got {level}; sweep it "
            "with jaxcem.batch"
        )
    goal = Tail(sign * jnp.asarray(level, float))
    if checks.is_concrete(level):
        # With all its digits, for values that have more than the working type.
        goal = goal.replace(precise=Precise.of(sign * np.asarray(level, float), np.float32))
    options = method, max_evaluations, progress, relative_error, proposal
    request = Request(nominal, goal, sign, *options, system=system, keep=keep)
    return request.run(Problem(fn, args), key, replications, chunk_size, mesh)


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
    progress: bool = False,
) -> Estimate:
    """E[fn(X, *args)] for a non-negative `fn`, as `Estimate.value`. Arguments are `estimate`'s.

    The proposal is fitted to fn × the nominal density, so `fn` must be positive somewhere that
    early samples can reach. For an indicator of a rare event, use `estimate`.

    Examples:
        >>> fn = lambda x: jnp.exp(5 * x)
        >>> mean = jaxcem.expectation(fn, jaxcem.Normal(0.0), key=jax.random.key(0))
        >>> round(float(mean.log_value), 1)
        12.5
    """
    options = method, max_evaluations, progress, relative_error, proposal
    request = Request(nominal, Mean(), -1.0, *options)
    return request.run(Problem(fn, args), key, replications, chunk_size, mesh)


def quantile(
    fn: Callable[..., Any],
    nominal: PyTree,
    probability: Number,
    *,
    key: Array,
    tail: Literal["upper", "lower"] = "upper",
    method: Estimator | None = None,
    args: tuple[Any, ...] = (),
    max_evaluations: int = 100_000,
    replications: int | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Quantile:
    """The level that `fn(X, *args)` reaches with this probability, and its mean beyond that level.

    They are also called the value at risk (VaR) and the conditional value at risk (CVaR).
    `probability` is the tail's own, so 0.01 gives the 99 % VaR. The other arguments are
    `estimate`'s.

    Examples:
        >>> inputs = jaxcem.Normal(jnp.zeros(4))
        >>> found = jaxcem.quantile(jnp.sum, inputs, 1e-6, key=jax.random.key(0))
        >>> f"{found.value:.1f} {found.mean_beyond:.1f}"
        '9.5 9.9'
    """
    checks.fraction("probability", probability, "(0, 1)").enforce()
    if jnp.shape(probability) != ():
        raise ValueError(f"probability must be one number, got {probability}; use jaxcem.batch")
    request = Request(nominal, Tail(0.0), _sign(tail), method, max_evaluations, progress)
    require_latent("quantile", request.nominal)
    request = request.replace(probability=probability)
    return request.run(Problem(fn, args), key, replications, chunk_size, mesh)


def _sign(tail: str) -> float:
    checks.one_of("tail", tail, ("upper", "lower"))
    return -1.0 if tail == "upper" else 1.0
