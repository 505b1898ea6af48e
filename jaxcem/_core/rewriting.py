"""A user's traced function, edited for an accelerator. The function itself is traced only once."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import linear_util
from jax.extend.core import Var

from jaxcem._core import jaxprs

_PRODUCTS = ("dot_general", "conv_general_dilated", "ragged_dot_general")
_FULL = lax.Precision.HIGHEST, lax.Precision.HIGHEST
_SINGLE = np.dtype(np.float32), np.dtype(np.complex64)
# Unrolling may add this many equations to a function, which take a few seconds to compile.
_MOST_ADDED = 800
# A loop that must stay gains little more from a longer body.
_LONGEST_BODY = 25

# From an equation to its new parameters.
_Edit = Callable[[Any], dict[str, Any]]


def _remembered(rewrite: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """One jaxpr always gives the same object, since JAX's caches are keyed by identity."""
    known: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    @functools.wraps(rewrite)
    def rewritten(jaxpr: Any) -> Any:
        if jaxpr not in known:
            new = rewrite(jaxpr)
            # A value that is its own key would never be freed.
            known[jaxpr] = None if new is jaxpr else new
        return jaxpr if known[jaxpr] is None else known[jaxpr]

    return rewritten


@_remembered
def at_full_precision(jaxpr: Any) -> Any:
    """With true float32 in each product for which the user has chosen no precision.

    By default a GPU multiplies matrices with three digits, and `vmap` makes matrices of vectors.
    """

    def edit(equation: Any) -> dict[str, Any]:
        if equation.primitive.name in _PRODUCTS and equation.params["precision"] is None:
            is_single = any(atom.aval.dtype in _SINGLE for atom in equation.invars)
            return {"precision": _FULL} if is_single else {}
        # Custom derivative rules are traced only when they are needed.
        rules = equation.params.items() if equation.primitive.name.startswith("custom_") else ()
        return {
            name: linear_util.transformation2(_precisely)(rule)
            for name, rule in rules
            if isinstance(rule, linear_util.WrappedFun)
        }

    return _edited(jaxpr, edit, at_full_precision)


def _precisely(rule: Callable[..., Any], *args: Any) -> Any:
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        return rule(*args)


@_remembered
def unrolled(jaxpr: Any) -> Any:
    """With short, cheap scans written out: each turn of a loop costs a GPU several launches."""
    room = _MOST_ADDED

    def edit(equation: Any) -> dict[str, Any]:
        nonlocal room
        if equation.primitive.name != "scan" or equation.params["unroll"] != 1:
            return {}
        body, length = equation.params["jaxpr"].jaxpr, equation.params["length"]
        size = max(jaxprs.equations(body), 1)
        # A body with a loop of its own is left to unroll that.
        if jaxprs.cost(body)[0] > size:
            return {}
        most = 1 + room // size
        turns = length if length <= most else _divisor(length, min(most, _LONGEST_BODY))
        # What is left over after the last whole turn is written out too.
        room -= size * max(turns - 1 + length % max(turns, 1), 0)
        return {"unroll": turns, "jaxpr": _with_stored_outputs(equation)} if turns > 1 else {}

    def within_room(part: Any) -> Any:
        return _edited(part, edit, within_room)

    return jaxpr if jaxprs.has_callback(jaxpr) else within_room(jaxpr)


def _with_stored_outputs(scan: Any) -> Any:
    """Its body. XLA would otherwise compile all earlier turns again for each turn's output."""
    closed = scan.params["jaxpr"]
    equations, outputs = list(closed.jaxpr.eqns), list(closed.jaxpr.outvars)
    for place, (own, stacked) in enumerate(zip(outputs, scan.outvars, strict=True)):
        if own.aval.ndim < stacked.aval.ndim:
            outputs[place] = Var(own.aval)
            wiring = {"invars": [own], "outvars": [outputs[place]]}
            equations.append(
                scan.replace(primitive=lax.optimization_barrier_p, params={}, **wiring)
            )
    return within(closed, lambda body: body.replace(eqns=equations, outvars=outputs))


def _divisor(length: int, most: int) -> int:
    """The most turns at a time whose remainder fits too."""
    return max((n for n in range(2, most + 1) if n + length % n <= most), default=1)


def _edited(jaxpr: Any, edit: _Edit, inner: Callable[[Any], Any]) -> Any:
    """`inner` rewrites the jaxprs inside it. What does not change keeps its identity."""

    def parameter(value: Any) -> Any:
        if isinstance(value, tuple):
            return same_or(value, getattr(value, "_make", tuple)(map(parameter, value)))
        return within(value, inner) if hasattr(value, "eqns") else value

    def rewritten(equation: Any) -> Any:
        # A kernel of the user's own is left as it was written.
        if "pallas" in equation.primitive.name:
            return equation
        own, old = edit(equation), equation.params
        new = {name: parameter(value) for name, value in old.items()} | own
        is_same = all(new[name] is old[name] for name in new)
        return equation if is_same else equation.replace(params=new)

    equations = same_or(jaxpr.eqns, list(map(rewritten, jaxpr.eqns)))
    return jaxpr if equations is jaxpr.eqns else jaxpr.replace(eqns=equations)


def within(node: Any, change: Callable[[Any], Any]) -> Any:
    """Older versions of JAX wrap a jaxpr with its constants."""
    inner = getattr(node, "jaxpr", node)
    new = change(inner)
    return new if inner is node else node if new is inner else node.replace(jaxpr=new)


def same_or(old: Any, new: Any) -> Any:
    """The new sequence, or the old one if they hold the very same objects."""
    return old if all(a is b for a, b in zip(old, new, strict=True)) else new
