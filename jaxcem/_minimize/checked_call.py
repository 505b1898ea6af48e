"""From the arguments of `minimize` that decide its result, to a `Call`."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jaxcem._core import backend, checks
from jaxcem._core.caching import TreeSpec
from jaxcem._core.frozen import Number, PyTree
from jaxcem._families.product import as_family
from jaxcem._methods.auto.method import Auto
from jaxcem._methods.base import Method
from jaxcem._minimize.given_points import checked_candidates, checked_points
from jaxcem._numerics import streams
from jaxcem._objective.array_likes import with_usable_args
from jaxcem._objective.diagnosis import require_key
from jaxcem._objective.host import Hosting
from jaxcem._objective.problem import Problem
from jaxcem._objective.wrappers import is_vectorized
from jaxcem._search.call import Call
from jaxcem._search.options import Options, checked_options

_AUTO = Auto()


class Maximized(NamedTuple):
    fn: Callable[..., Any]


class Fitted(NamedTuple):
    """Residuals, and the fields of their `Loss`."""

    fn: Callable[..., Any]
    loss: tuple[str, Number, bool]


def checked_call(
    fn: Any,
    search: PyTree,
    *,
    key: Array,
    method: Method | None,
    args: tuple[Any, ...],
    constraint: Callable[..., Any] | None,
    improve: Callable[..., Any] | None,
    has_aux: bool,
    equality: Callable[..., Any] | None,
    incumbent: PyTree,
    candidates: PyTree,
    is_saved: bool,
    **settings: Any,
) -> tuple[Call, Hosting]:
    """The `settings` go to `checked_options`."""
    fn, sign = (fn.fn, -1.0) if isinstance(fn, Maximized) else (fn, 1.0)
    fn, loss = fn if isinstance(fn, Fitted) else (fn, None)
    problem = Problem(fn, args, constraint, improve, has_aux, equality)
    problem.check()
    if equality is None and settings["equality_tolerance"] is not None:
        raise ValueError("equality_tolerance has no effect without equality")
    family, key = as_family(search), streams.as_key(key)
    if incumbent is not None:
        incumbent = checked_points("incumbent", incumbent, family, ())
    method = _AUTO if method is None else method
    options = checked_options(
        method=method,
        search=TreeSpec.of(family),
        has_incumbent=incumbent is not None,
        is_staged=not (backend.is_untransformed() or checks.is_eager(())),
        is_vectorized=any(map(is_vectorized, problem.functions.values())),
        has_improve=improve is not None,
        is_constrained=constraint is not None or equality is not None,
        sign=sign,
        loss=loss,
        **settings,
    )
    for rule in method._start_rules(family):
        rule.enforce()
    if candidates is not None:
        candidates = checked_candidates(candidates, family, method)
    if settings["common_random_numbers"] and is_vectorized(fn):
        raise ValueError(
            "common_random_numbers cannot be used with vectorized: the function gets one key, and "
            "decides for itself what its candidates share"
        )
    hosting = Hosting(problem)
    if "fn" in hosting.hosts:
        _check_python_objective(hosting, options.tree, is_saved)
    problem = with_usable_args(hosting.problem, family, options.tree.noise is not None)
    return Call(problem, family, key, options, incumbent, candidates), hosting


def _check_python_objective(hosting: Hosting, options: Options, is_saved: bool) -> None:
    if options.noise is not None:
        require_key(hosting.given.fn, hosting.given.args)
    if options.polish or options.nondifferentiable != "nan":
        name = "polish" if options.polish else "nondifferentiable"
        raise ValueError(f"{name} needs derivatives, so it cannot be used with on_host")
    if hosting.given.has_aux and (is_saved or not hosting.is_eager):
        place = "checkpoint" if is_saved else "jit, vmap or grad"
        raise ValueError(f"has_aux with on_host keeps Python objects, which {place} cannot hold")
