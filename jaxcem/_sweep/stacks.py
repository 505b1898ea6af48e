"""Traced functions that differ only in their numbers, as one function of those that differ.

A Python number that a function closes over is a literal in its jaxpr. It has been through Python's
arithmetic by then, so making an input of it changes no result.
"""

import functools
import re
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxcem._core import jaxprs, lazy
from jaxcem._core.frozen import PyTree, flatten
from jaxcem._core.rewriting import same_or, within
from jaxcem._core.snapshots import digest_of_array
from jaxcem._core.tracing import Traced, trace
from jaxcem._objective.host_caller import calls_host
from jaxcem._sweep.grid import stack


class Stack:
    """Pytrees of arrays and `Traced` functions that have one `form_of`, for a point each."""

    def __init__(self, first: PyTree) -> None:
        self._first = first
        self._types = [aval for _, aval in _numbers(first)]
        # For each number its distinct values, and for each point the digests of its own.
        self._values: list[dict[bytes, Any]] = [{} for _ in self._types]
        self._digests: dict[int, list[bytes]] = {}

    def add(self, point: int, tree: PyTree) -> None:
        digests = self._digests[point] = []
        for values, (number, _) in zip(self._values, _numbers(tree), strict=True):
            digests.append(digest_of_array(number))
            values.setdefault(digests[-1], number)

    @property
    def points(self) -> np.ndarray:
        return np.array(sorted(self._digests))

    @functools.cached_property
    def _varying(self) -> list[int]:
        return [place for place, values in enumerate(self._values) if len(values) > 1]

    @functools.cached_property
    def _tables(self) -> list[tuple[Any, np.ndarray]]:
        """For each number that varies: its values, and the row of each point's."""
        tables = []
        for place in self._varying:
            rows = {digest: row for row, digest in enumerate(self._values[place])}
            by_point = np.array([rows[self._digests[point][place]] for point in self.points])
            tables.append((stack(*self._values[place].values()), by_point))
        return tables

    @property
    def example(self) -> list[Any]:
        types = (self._types[place] for place in self._varying)
        return [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]

    def rows(self, points: np.ndarray) -> list[Any]:
        """The numbers that vary, with a row for each of these points."""
        places = np.searchsorted(self.points, points)
        return [values[by_point[places]] for values, by_point in self._tables]

    def tree(self, *varying: Array) -> PyTree:
        """The tree that has these numbers."""
        given = dict(zip(self._varying, varying, strict=True))
        supply = map(given.get, range(len(self._types)))

        def number(old: Any, aval: Any = None) -> Any:
            return old if (new := next(supply)) is None else new

        def part(old: Any) -> Any:
            if not isinstance(old, Traced):
                return number(old)
            constants, jaxpr = list(map(number, old.constants)), _with_literals(old.jaxpr, number)
            if jaxpr is old.jaxpr:
                return old.replace(constants=constants)
            inputs = jaxprs.signature(jaxpr)[0]
            new, _ = trace(lambda *args: lazy.evaluated(jaxpr, [*constants, *args]), *inputs)
            return new.replace(structure=old.structure)

        return jax.tree.map(part, self._first, is_leaf=_is_traced)


def form_of(tree: PyTree) -> Hashable:
    """The same for trees that differ only in their numbers."""
    parts, structure = flatten(tree, is_leaf=_is_traced)
    functions = tuple((_blanked(x.jaxpr)[0], x.structure) for x in parts if _is_traced(x))
    return structure, functions, tuple(aval for _, aval in _numbers(tree))


def identity_of(traced: Traced) -> Hashable:
    """The same for functions that compute the same from their constants and arguments."""
    if jaxprs.has_callback(traced.jaxpr) and not calls_host(traced.jaxpr):
        # A digest does not tell one Python function from another.
        return object()
    return _digest(traced.jaxpr), traced.structure


def _digest(jaxpr: Any) -> Hashable:
    return repr(jaxprs.signature(jaxpr)), jaxprs.digest([(jaxpr, ())], _described)


def _described(part: Any) -> str:
    if isinstance(part, np.ndarray | Array):
        return f"{part.dtype}{part.shape}{digest_of_array(part).hex()}"
    return type(part).__name__ if callable(part) else re.sub(r" at 0x\w+", "", repr(part))


def _is_traced(node: Any) -> bool:
    return isinstance(node, Traced)


def _numbers(tree: PyTree) -> list[tuple[Any, Any]]:
    """Arrays, constants and literals, each with its type."""
    numbers = []
    for part in jax.tree.leaves(tree, is_leaf=_is_traced):
        numbers += [(leaf, jax.typeof(leaf)) for leaf in jax.tree.leaves(part)]
        numbers += _blanked(part.jaxpr)[1] if _is_traced(part) else []
    return numbers


@functools.lru_cache(maxsize=64)
def _blanked(jaxpr: Any) -> tuple[Hashable, list[tuple[Any, Any]]]:
    """A digest of all but the literals; and those."""
    literals = []

    def blank(value: Any, aval: Any) -> Any:
        literals.append(
            (value if isinstance(value, Array) else np.asarray(value, aval.dtype), aval)
        )
        return np.zeros((), bool)

    return _digest(_with_literals(jaxpr, blank)), literals


def _with_literals(jaxpr: Any, change: Callable[[Any, Any], Any]) -> Any:
    """With those changed that `lazy.evaluated` can reach. If none is, it is the same object."""

    def atom(old: Any) -> Any:
        if not isinstance(old, Literal) or (new := change(old.val, old.aval)) is old.val:
            return old
        return Literal(new, old.aval)

    def parameter(old: Any) -> Any:
        if type(old) is tuple:
            return same_or(old, tuple(map(parameter, old)))
        if not hasattr(old, "eqns"):
            return old
        closed = within(old, lambda inner: _with_literals(inner, change))
        constants = getattr(old, "consts", ())
        changed = same_or(constants, [change(x, jax.typeof(x)) for x in constants])
        return closed if changed is constants else closed.replace(consts=changed)

    def equation(old: Any) -> Any:
        operands, params = same_or(old.invars, list(map(atom, old.invars))), old.params
        if lazy.can_be_entered(old):
            new = {name: parameter(params[name]) for name in sorted(params)}
            params = params if all(new[name] is params[name] for name in new) else new
        is_same = operands is old.invars and params is old.params
        return old if is_same else old.replace(invars=operands, params=params)

    equations = same_or(jaxpr.eqns, list(map(equation, jaxpr.eqns)))
    outputs = same_or(jaxpr.outvars, list(map(atom, jaxpr.outvars)))
    is_same = equations is jaxpr.eqns and outputs is jaxpr.outvars
    return jaxpr if is_same else jaxpr.replace(eqns=equations, outvars=outputs)
