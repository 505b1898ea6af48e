"""`pareto`: several objectives, through the machinery of `minimize`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree
from jaxcem._core.ravel import is_float, size_of, unravel
from jaxcem._families.base import has_real_variables
from jaxcem._families.product import as_family
from jaxcem._methods.pareto.method import Pareto
from jaxcem._minimize.entry import minimize
from jaxcem._objective.problem import OnHost, Vectorized, is_vectorized
from jaxcem._results.front import Front
from jaxcem._results.result import Result

# The options of `minimize` that mean the same for a front.
_PASSED_ON = (
    "max_steps",
    "candidates",
    "improve",
    "evaluation_chunk_size",
    "chunk_size",
    "mesh",
    "progress",
    "checkpoint",
    "time_limit",
    "callback",
)
# A step compares every pair of points.
_MOST_POINTS = 2000


class _WithOutput(NamedTuple):
    """It returns its values twice: to be ranked as floats, and to be kept as they are."""

    fn: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return 2 * (self.fn(*args),)


def pareto(
    fn: Callable[..., Any],
    search: PyTree,
    *,
    key: Array,
    size: int = 100,
    max_evaluations: Number = 10_000,
    args: tuple[Any, ...] = (),
    constraint: Callable[..., Any] | None = None,
    gradients: bool = False,
    replications: int | None = None,
    population: int = 20,
    objectives: int | None = None,
    **options: Any,
) -> Front:
    """Search for the best trade-offs between two or more objectives, which are all minimised.

    A pure function that works under `jit` and `vmap`. It has no derivatives.

    Args:
        fn: `fn(x, *args)` returns a vector or a pytree of values. It may be under `vectorized` or
            `on_host`. A candidate with a NaN or an infinite value ranks last.
        search: A family, a pytree of families, or a point to put a unit normal on.
        key: A JAX random key.
        size: The most points to return, up to 2,000.
        max_evaluations: The most calls of `fn`.
        args: Further arguments for `fn` and `constraint`.
        constraint: `constraint(x, *args)` returns numbers that are all <= 0 where x is feasible.
        gradients: Also move downhill in all objectives at once. The values with their gradients
            count as one evaluation.
        replications: Run this many independent searches.
        population: The candidates in one step, up to 2,000.
        objectives: Under `on_host`, how many values `fn` returns. Without it, one evaluation of the
            budget is spent to find out.
        **options: As for `minimize`: `max_steps`, `candidates`, `improve`, `evaluation_chunk_size`,
            `chunk_size`, `mesh`, `progress`, `checkpoint`, `time_limit`, and `callback`, which
            gets the front so far.

    Examples:
        >>> fn = lambda x: {"near 0": x**2, "near 1": (x - 1) ** 2}
        >>> front = jaxcem.pareto(fn, 5.0, key=jax.random.key(0), max_evaluations=2000)
        >>> round(abs(float(front.x.min())), 1), round(float(front.x.max()), 1)
        (0.0, 1.0)
    """
    checks.function("fn", fn)
    checks.one_of("gradients", gradients, (False, True))
    if refused := sorted(options.keys() - set(_PASSED_ON)):
        raise TypeError(f"pareto does not take {refused[0]}; it takes {', '.join(_PASSED_ON)}")
    size, population = _count("size", size, 1), _count("population", population, 2)
    is_hosted = isinstance(fn, OnHost)
    if gradients and (is_hosted or not has_real_variables(as_family(search))):
        raise ValueError("gradients=True needs a real variable, and cannot be used with on_host")
    like, probes = None, 0
    if not is_hosted:
        if objectives is not None:
            raise ValueError("objectives has no effect without on_host")
        fn = _with_output(fn)
    elif objectives is None:
        like, probes = _first_output(fn, search, args), 1
        objectives = size_of(like)
        max_evaluations = None if max_evaluations is None else max_evaluations - probes
    else:
        objectives = checks.whole_number("objectives", objectives, 2)
    as_front = functools.partial(_as_front, like=like, probes=probes)
    if (callback := options.get("callback")) is not None:
        checks.function("callback", callback)
        options["callback"] = lambda so_far: callback(as_front(so_far))
    result = minimize(
        fn,
        search,
        key=key,
        method=Pareto(population, size, gradients, objectives),
        args=args,
        max_evaluations=max_evaluations,
        tolerance=0.0,
        constraint=constraint,
        replications=replications,
        has_aux=objectives is None,
        **options,
    )
    return as_front(result)


def _count(name: str, given: int, least: int) -> int:
    if (count := checks.whole_number(name, given, least)) > _MOST_POINTS:
        raise ValueError(f"{name} must be at most {_MOST_POINTS:,}, got {count:,}")
    return count


def _with_output(fn: Any) -> Any:
    return Vectorized(_with_output(fn.fn)) if isinstance(fn, Vectorized) else _WithOutput(fn)


def _first_output(fn: Callable[..., Any], search: PyTree, args: tuple[Any, ...]) -> PyTree:
    """Zeros shaped like what a Python function returns, at the middle of the search space."""
    remedy = "pass objectives=, the number of values that fn returns"
    if not checks.is_concrete((search, args)):
        raise TypeError(f"fn cannot be tried in Python while search or args are traced; {remedy}")
    with jax.ensure_compile_time_eval():
        x = jax.tree.map(np.array, as_family(search).mode())
    is_batch = is_vectorized(fn)
    output = fn(jax.tree.map(lambda leaf: leaf[None], x) if is_batch else x, *args)
    if type(output) is list:
        output = np.array(output, float)
    like = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)[is_batch:]), output)
    if size_of(like) < 2:
        raise ValueError(
            f"fn must return two or more values, got {output!r}. For one, use jaxcem.minimize. If "
            f"that call only failed, {remedy}"
        )
    return like


@functools.partial(jax.jit, static_argnames="probes")
def _as_front(result: Result, like: PyTree, probes: int) -> Front:
    top: Any = result.top
    values, valid = top.value if top.aux is None else top.aux, top.feasible
    if like is not None:
        values = unravel(jnp.moveaxis(values, -1, 0), like, values.dtype)

    def blanked(leaf: Array) -> Array:
        mask = valid.reshape(valid.shape + (1,) * (leaf.ndim - valid.ndim))
        return jnp.where(mask, leaf, jnp.nan) if is_float(leaf) else leaf

    # One call told the number of objectives for all the replications.
    extra = probes * (jnp.arange(result.steps.size) == 0).reshape(result.steps.shape).astype(int)
    counts = result.steps, result.evaluations + extra
    return Front(top.x, jax.tree.map(blanked, values), valid, result.status, *counts)
