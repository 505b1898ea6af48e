"""From the arguments of `minimize` that decide its result, to a `Call`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxcem._core import backend, checks
from jaxcem._core.caching import TreeSpec
from jaxcem._core.frozen import Number
from jaxcem._families.product import as_family
from jaxcem._methods.auto.method import Auto
from jaxcem._methods.hooks import CallDefaults
from jaxcem._minimize.checked_options import NAMES, CallFacts, checked_options
from jaxcem._minimize.given_points import checked_candidates, checked_points
from jaxcem._numerics import streams
from jaxcem._objective.array_likes import with_usable_args
from jaxcem._objective.diagnosis import require_key
from jaxcem._objective.host import Hosting
from jaxcem._objective.problem import Problem, is_vectorized
from jaxcem._search.call import Call
from jaxcem._search.options import Options

_AUTO = Auto()


class Maximized(NamedTuple):
    fn: Callable[..., Any]


class Fitted(NamedTuple):
    """Residuals, and the fields of their `Loss`."""

    fn: Callable[..., Any]
    loss: tuple[str, Number, bool]


def checked_call(
    given: Mapping[str, Any], defaults: CallDefaults | None = None
) -> tuple[Call, Hosting]:
    """From all the arguments of `minimize`, by name. `defaults` are those of a resumed run."""
    fn, incumbent, candidates = given["fn"], given["incumbent"], given["candidates"]
    fn, sign = (fn.fn, -1.0) if isinstance(fn, Maximized) else (fn, 1.0)
    fn, loss = fn if isinstance(fn, Fitted) else (fn, None)
    problem = Problem(fn, *map(given.__getitem__, Problem._fields[1:]))
    problem.check()
    if problem.equality is None and given["equality_tolerance"] is not None:
        raise ValueError("equality_tolerance has no effect without equality")
    family, key = as_family(given["search"]), streams.as_key(given["key"])
    if incumbent is not None:
        incumbent = checked_points("incumbent", incumbent, family, ())
    method = _AUTO if given["method"] is None else given["method"]
    names = frozenset([name for name, value in given.items() if value is not None])
    has_vectorized = any(map(is_vectorized, problem.functions.values()))
    is_staged = not (backend.is_untransformed() or checks.is_eager(()))
    facts = CallFacts(TreeSpec.of(family), sign, loss, defaults, names, has_vectorized, is_staged)
    options = checked_options(facts=facts, method=method, **{name: given[name] for name in NAMES})
    for rule in method._start_rules(family):
        rule.enforce()
    if candidates is not None:
        candidates = checked_candidates(candidates, family, method)
    if given["common_random_numbers"] and is_vectorized(fn):
        raise ValueError(
            "common_random_numbers cannot be used with vectorized: the function gets one key, and "
            "decides for itself what its candidates share"
        )
    hosting = Hosting(problem)
    if "fn" in hosting.hosts:
        _check_python_objective(hosting, options.tree, given["checkpoint"] is not None)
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
