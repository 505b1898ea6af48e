"""From a jaxpr to arrays of nodes, one equation at a time."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from jaxcem._core import jaxprs
from jaxcem._core.derivatives import can_trace
from jaxcem._kernels import control_flow, indexing, instructions, places, reductions
from jaxcem._kernels.elements import Elements, Outside, Site, Unrolling
from jaxcem._kernels.expansions import EXPANSIONS
from jaxcem._kernels.graph import CHEAP, DTYPES, Node, NoKernel, ThreadGraph, TooLong
from jaxcem._kernels.places import Index
from jaxcem._kernels.tables import Tables

# A thread treats a key as its words.
_KEYS = ("random_wrap", "random_unwrap")
_UNCHANGED = ("copy", "name", "optimization_barrier", "stage", "stop_gradient")
_CALLS = (*jaxprs.CALLS, "custom_vmap_call", "eval_jaxpr")
# JAX's own composite operations, which carry their expansions.
_HIGH_LEVEL = "call_hi_primitive"
_CHEAP = {*CHEAP, "select_n", "convert_element_type", "concatenate", "stack"}
# A thread repeats up to this many cheap operations on shared arrays, which spares XLA a launch.
_MOST_REPEATED = 4
_MOST_EQUATIONS = 20_000


class Translation:
    """Of one function, with one choice of the loops to write out."""

    def __init__(self, graph: ThreadGraph, unrolling: Unrolling) -> None:
        self.graph, self.tables = graph, Tables()
        self.top = Site(graph, unrolling, self._translated)
        # The operations that XLA would make for one call.
        self.operations = 0
        # The arrays whose values have become part of the graph.
        self.known: list[np.ndarray] = []
        self._equations = 0

    def argument(self, number: int, aval: Any) -> Elements:
        """One of the kernel's inputs, from which only the kernel may compute."""
        return self._table(self.tables.given(number), aval)

    def shared(self, number: int, value: Any) -> Elements:
        """An input that the function closes over."""
        return self._shared(self.tables.given(number), value, jax.typeof(value))

    def _constant(self, value: Any, aval: Any) -> Elements:
        return self._shared(self.tables.constant(value), value, aval, is_literal=not aval.shape)

    def _shared(self, slot: int, value: Any, aval: Any, is_literal: bool = False) -> Elements:
        table = self._table(slot, aval)
        # Known integers fix the elements that they index. An array of floats stays in memory.
        is_integer = any(jnp.issubdtype(aval.dtype, kind) for kind in (np.integer, np.bool_))
        is_known = (is_literal or is_integer) and not isinstance(value, jax.core.Tracer)

        @functools.cache
        def values() -> Any:
            self.known.append(known := np.asarray(value))
            return known

        def element(index: Index) -> Node:
            if is_known and places.is_fixed(index):
                return self.graph.constant(values()[index], aval.dtype)
            return table.at(index)

        return Elements(self.graph, aval.shape, aval.dtype, element, Outside(slot, 0, is_known))

    def _table(self, slot: int, aval: Any) -> Elements:
        def element(index: Index) -> Node:
            place = places.as_node(self.graph, places.raveled(index, aval.shape))
            return self.graph.load(slot, place, aval.dtype)

        return self.top.array(aval, element)

    def _translated(self, site: Site, closed: Any, operands: Sequence[Elements]) -> list[Elements]:
        jaxpr = getattr(closed, "jaxpr", closed)
        if len(operands) < len(jaxpr.constvars) + len(jaxpr.invars):
            pairs = zip(closed.consts, jaxpr.constvars, strict=True)
            operands = [*(self._constant(value, var.aval) for value, var in pairs), *operands]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], operands, strict=True))

        def read(atom: Any) -> Elements:
            is_literal = isinstance(atom, jax.extend.core.Literal)
            return self._constant(atom.val, atom.aval) if is_literal else known[atom]

        self._equations += len(jaxpr.eqns) + 1
        if self._equations > _MOST_EQUATIONS:
            raise TooLong
        for equation in jaxpr.eqns:
            outputs = self._applied(site, equation, list(map(read, equation.invars)))
            known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _applied(self, site: Site, equation: Any, operands: list[Elements]) -> list[Elements]:
        name, params = equation.primitive.name, equation.params
        if name in _UNCHANGED:
            return operands
        if name in _CALLS:
            return site.call(jaxprs.called_by(equation), operands)
        if params.get("branches_platforms"):
            return site.call(params["branches"][jaxprs.branch_for("cuda", equation)], operands[1:])
        if all(operand.outside for operand in operands):
            return self._outside(site, equation, operands)
        if name in _KEYS:
            return operands
        if name in control_flow.RULES:
            return control_flow.RULES[name](site, equation, operands)
        if expansion := _expansion(equation):
            return site.call(expansion, operands)
        self.operations += site.turns * _operations(equation)
        return _by_rule(site, equation, operands)

    def _outside(self, site: Site, equation: Any, operands: list[Elements]) -> list[Elements]:
        """XLA computes it once for all threads, unless it is nearly free. Any primitive will do."""
        name, sources = equation.primitive.name, [x.outside for x in operands if x.outside]
        slots = self.tables.computed(equation, [source.slot for source in sources])
        if name in _KEYS:
            words, outside = operands[0], sources[0]._replace(slot=slots[0])
            if words.dtype not in DTYPES:
                # XLA unwraps a key that is an input, at no cost.
                words, outside = self._table(slots[0], equation.outvars[0].aval), Outside(slots[0])
            return [Elements(self.graph, words.shape, words.dtype, words.at, outside)]
        is_readable = all(atom.aval.dtype in DTYPES for atom in equation.invars)
        is_view = is_readable and (name in indexing.VIEWS or name == "iota")
        is_cheap = is_view or (is_readable and name in _CHEAP)
        is_known = is_cheap and all(source.is_known for source in sources)
        operations = 0 if is_view else max(len(operands) - 1, 1) if is_cheap else math.inf
        operations += sum(source.operations for source in sources)

        def array(slot: int, var: Any, inside: Elements) -> Elements:
            table = self._table(slot, var.aval)

            def element(index: Index) -> Node:
                is_free = is_view or (is_known and places.is_fixed(index))
                return (inside if is_free or operations <= _MOST_REPEATED else table).at(index)

            outside = Outside(slot, operations, is_known)
            return Elements(self.graph, table.shape, table.dtype, element, outside)

        return list(map(array, slots, equation.outvars, _by_rule(site, equation, operands)))


def _by_rule(site: Site, equation: Any, operands: list[Elements]) -> list[Elements]:
    name, params = equation.primitive.name, equation.params

    def element(number: int, index: Index) -> Node:
        if any(jnp.issubdtype(x.aval.dtype, jax.dtypes.extended) for x in equation.invars):
            raise NoKernel("The function draws random numbers")
        if name in indexing.VIEWS:
            part = {"output": number} if equation.primitive.multiple_results else {}
            (array,) = operands
            return array.at(indexing.VIEWS[name](index, array.shape, **params, **part))
        if rule := indexing.RULES.get(name) or reductions.RULES.get(name):
            return rule(site, index, *operands, **params)
        operation = _elementwise(site.graph, equation)
        return operation(*(operand.broadcast_at(index) for operand in operands))

    outputs = enumerate(equation.outvars)
    return [site.array(var.aval, functools.partial(element, number)) for number, var in outputs]


def _elementwise(graph: ThreadGraph, equation: Any) -> Callable[..., Node]:
    name, params, (first, *_) = equation.primitive.name, equation.params, equation.invars
    dtype = equation.outvars[0].aval.dtype
    if name == "select_n":
        return lambda which, *cases: control_flow.chosen_case(graph, which, cases)
    if name == "convert_element_type":
        return lambda x: graph.convert(x, dtype)
    if name == "bitcast_convert_type" and first.aval.dtype.itemsize == dtype.itemsize:
        return lambda x: graph.bitcast(x, dtype)
    if name in ("pow", "mul"):
        # These may have operands of another type than their result.
        return lambda *xs: graph.apply(name, *(graph.convert(x, dtype) for x in xs))
    name = "rint" if params.get("rounding_method") else name
    if name not in instructions.NAMES:
        raise NoKernel(f"The function uses the primitive {name}, which has no rule in a kernel")
    return functools.partial(graph.apply, name)


def _expansion(equation: Any) -> Any:
    """A jaxpr that computes the same from other primitives; `None` if none is known."""
    primitive, shapes = equation.primitive, [atom.aval for atom in equation.invars]
    own = EXPANSIONS.get(primitive.name) or (primitive.name == _HIGH_LEVEL and primitive.to_lojax)
    if own:
        return jax.make_jaxpr(functools.partial(own, **equation.params))(*shapes)
    # Libraries such as Equinox define their primitives by functions in JAX.
    if inspect.isfunction(primitive.impl) and not primitive.impl.__module__.startswith("jax."):
        function = functools.partial(primitive.impl, **equation.params)
        if can_trace(function, *shapes):
            return jax.make_jaxpr(function)(*shapes)
    return None


def _operations(equation: Any) -> int:
    name = equation.primitive.name
    if name in indexing.VIEWS or not equation.outvars:
        return 0
    size = max(var.aval.size for var in (*equation.invars[:1], *equation.outvars))
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        depth = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        size = 2 * depth * equation.outvars[0].aval.size
    return size * instructions.cost_of(name)
