"""`minimize` and `maximize`: check the call, then compile and run it."""

import inspect
import os
from collections.abc import Callable
from typing import Any, Literal, ParamSpec

from jax import Array
from jax.sharding import Mesh

from jaxcem._checkpoints.folder import Folder
from jaxcem._checkpoints.resuming import stored_defaults
from jaxcem._core import backend
from jaxcem._core.frozen import Number, PyTree
from jaxcem._core.sharded_weights import beside_weights
from jaxcem._drivers.devices import Replicas
from jaxcem._drivers.standing_in import standing_in
from jaxcem._methods.base import Method
from jaxcem._methods.es import ES, as_normal
from jaxcem._minimize.checked_call import Maximized, checked_call
from jaxcem._minimize.programs import prepared, solve
from jaxcem._minimize.watching import solve_watched
from jaxcem._objective.risk import Risk
from jaxcem._results.result import Result
from jaxcem._search.call import leaves_candidates_alone
from jaxcem._search.seeded import with_shards_of

P = ParamSpec("P")


def minimize(
    fn: Callable[..., Any],
    search: PyTree,
    *,
    key: Array,
    method: Method | None = None,
    args: tuple[Any, ...] = (),
    max_evaluations: Number = None,
    max_steps: Number = None,
    target: Number = None,
    tolerance: Number = None,
    patience: Number = None,
    constraint: Callable[..., Any] | None = None,
    incumbent: PyTree = None,
    improve: Callable[..., Any] | None = None,
    polish: bool = False,
    noisy: bool = False,
    observations: int = 1,
    common_random_numbers: bool = False,
    evaluation_chunk_size: int | None = None,
    replications: int | None = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    history: bool | Literal["full"] = False,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    has_aux: bool = False,
    top: int | None = None,
    candidates: PyTree = None,
    time_limit: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    equality: Callable[..., Any] | None = None,
    equality_tolerance: Number = None,
    nondifferentiable: Literal["nan", "zero", "smooth"] = "nan",
    separation: Number = None,
    risk: Risk | None = None,
    contest: bool | None = None,
) -> Result:
    """Search for the candidate with the lowest `fn(x, *args)`.

    A pure function, compiled on first use, that works under `jit`, `vmap`, `scan`, `shard_map`
    and `grad`. Calling it again with the same `fn` and new numbers compiles nothing.

    Args:
        fn: The objective for one candidate, in JAX; or one under `vectorized` or `on_host`. NaN
            ranks last.
        search: A family, a pytree of families, or a point to put a unit normal on.
        key: A JAX random key.
        method: The algorithm. The default, `Auto()`, is CMA-ES with restarts. With no `target`,
            it succeeds only at a point that has passed a check, whose evaluations count.
        args: Further arguments for `fn` and the other functions. Numbers and arrays are traced.
        max_evaluations: The most calls of `fn`. With no budget at all, 20,000 a dimension, kept
            between 100,000 and 1,000,000, and at least 100 steps; a hundredth with a surrogate.
            The default method then stops sooner, if its restarts agree.
        max_steps: The most steps.
        target: Stop at a value this good.
        tolerance: Stop when no coordinate's spread exceeds this; 0 never does. By default a run
            stops when floating point can tell its candidates apart no further.
        patience: Stop after this many iterations without a better threshold.
        constraint: `constraint(x, *args)` returns numbers that are all <= 0 where x is feasible.
        incumbent: A known candidate. It costs one evaluation, and the result is never worse.
        improve: `improve(x, *args)` returns a better x. It is applied to every candidate before
            scoring and refitting, and its work is not counted as evaluations.
        polish: End with a descent on the continuous variables, for a smooth `fn`, which follows the
            constraints and gives `result.multipliers`. It has a tenth of the budget, up to 2,000
            evaluations, never makes the result worse, and lets a check of its end set the status.
        noisy: The objective is `fn(x, key, *args)`, and its mean is minimised. The result is the
            recommended point and a fresh estimate, made from a tenth of the budget.
        observations: With `noisy`, the observations averaged for each candidate.
        common_random_numbers: With `noisy`, all candidates of a step get the same keys.
        evaluation_chunk_size: Evaluate this many candidates at a time, to save memory. `ES`, and
            `CE` on a `Normal`, then hold no more candidates than that.
        replications: Run this many independent searches, one for each of
            `jax.random.split(key, replications)`.
        chunk_size: How many replications run at once on a device, as for `batch`.
        mesh: The devices that the replications spread over, as for `batch`. Without replications,
            the population spreads over them.
        history: Record each step. "full" also records the distribution.
        progress: Show a progress bar.
        checkpoint: A folder to save the run in as it goes. The same call again resumes from it,
            and may have a larger budget. This needs Orbax, and cannot be used under `jit` or any
            other transformation.
        has_aux: `fn` returns `(value, aux)`, and `result.aux` is the aux of `result.x`.
        top: Keep this many of the best distinct candidates, in `result.top`.
        candidates: Points, stacked along a leading axis, that replace as many samples of the first
            step. They are scored like the rest, and steer the fit.
        time_limit: Stop after about this many seconds. Not under a transformation.
        callback: Called with the result so far after every step; returning `True` stops the
            search. Not under a transformation.
        equality: `equality(x, *args)` returns numbers that are all 0 where x is feasible.
        equality_tolerance: How far from 0 they may be. The default is 1e-5, or 1e-8 in float64, and
            less for an equality whose terms are much smaller than 1.
        nondifferentiable: The derivative of a result that has none. With "zero" training goes on,
            and `result.differentiable` tells where. "smooth" is the same, but first finds the
            derivative of an optimum on kinks, such as those of `abs` and ReLU. Both refine `x` to
            the optimum nearby, by Newton's steps that are not counted as evaluations.
        separation: Make `top` hold distinct optima, no two nearer than this in x's own units.
            Restarts then begin away from those found, until the budget is spent.
        risk: With `noisy`, what is minimised in place of the mean of a candidate's observations:
            `CVaR(fraction)`, "worst", or a function from their values to one number.
        contest: With `noisy`, whether a last stage chooses `x` and estimates its value afresh.
            Without it `x` is the last step's best, and no success is claimed. With `risk` it
            is left out by default, but for a `target`, an `incumbent` or a method that restarts.

    Examples:
        >>> fn = lambda x, centre: jnp.sum((x - centre) ** 2)
        >>> start = jaxcem.Normal(mean=jnp.zeros(2), std=2.0)
        >>> result = jaxcem.minimize(fn, start, key=jax.random.key(0), args=(3.0,))
        >>> bool(jnp.allclose(result.x, 3.0))
        True
    """
    arguments = dict(locals())
    folder = None if checkpoint is None else Folder(checkpoint)
    call, hosting = checked_call(arguments, stored_defaults(folder))
    family, watching = call.family, (folder, time_limit, callback)
    replicas = Replicas.of(replications, chunk_size, mesh, call)
    if hosting.hosts:
        replicas = replicas.beside_python(mesh)
    keeps_shards = type(method) is ES and replications is None and leaves_candidates_alone(call)
    if keeps_shards:
        devices = beside_weights(replicas.mesh, as_normal(family).mean, call.problem.args)
        replicas = replicas.replace(mesh=devices)

    # A program that calls the host to draw a bar is not kept in JAX 0.10's disk cache.
    if any(option is not None for option in watching) or (progress and backend.is_untransformed()):
        result = hosting.guarded(solve_watched)(call, replicas, hosting, bool(progress), *watching)
    elif hosting.hosts:
        result = hosting.guarded(solve)(call, replicas, bool(progress))
    else:
        with standing_in(call.problem, replicas, lambda: prepared(call)) as (problem, awaited):
            result = awaited(solve(call._replace(problem=problem), replicas, bool(progress)))
    result = hosting.with_aux(result)
    return with_shards_of(as_normal(family), result) if keeps_shards else result


def _twin(function: Callable[P, Result]) -> Callable[P, Result]:
    """`maximize`, with the signature of `minimize` for both people and type checkers."""

    def maximize(fn: Callable[..., Any], *rest: Any, **options: Any) -> Result:
        """The twin of `minimize`. The target, the result and its history keep `fn`'s own sign.

        Examples:
            >>> fn, key = lambda x: 3 - (x - 1) ** 2, jax.random.key(0)
            >>> round(float(jaxcem.maximize(fn, 0.0, key=key, method=jaxcem.CE()).value), 3)
            3.0
        """
        return function(Maximized(fn), *rest, **options)  # type: ignore[arg-type]

    maximize.__qualname__ = "maximize"
    maximize.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return maximize  # type: ignore[return-value]


maximize = _twin(minimize)
