"""Compiling calls that mix arrays with other objects, and tracing a user's function once."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcem._core.frozen import Frozen, PyTree, flatten, static

R = TypeVar("R")
# Types already found to be numbers, since asking is slow.
_NUMBER_TYPES: set[type] = set()


class Static(Frozen):
    """Carries any object through `jit` untraced."""

    value: Any = static()


class _ByIdentity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    is_number = type(leaf) in (float, int, complex) or isinstance(leaf, Array)
    if is_number:
        _NUMBER_TYPES.add(type(leaf))
    return is_number


def compiled(function: Callable[..., R]) -> Callable[..., R]:
    """`jax.jit` that traces the numbers among the arguments and holds everything else static."""

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def program(structure: Any, constants: tuple[Any, ...], numbers: list[Any]) -> R:
        leaves = list(numbers)
        for index, constant in constants:
            leaves[index] = constant.value if isinstance(constant, _ByIdentity) else constant
        return function(*jax.tree.unflatten(structure, leaves))

    @functools.wraps(function)
    def call(*args: Any) -> R:
        leaves, structure = jax.tree.flatten(args)
        constants = []
        for index, leaf in enumerate(leaves):
            if type(leaf) not in _NUMBER_TYPES and not _is_number(leaf):
                constants.append((index, _hashable(leaf)))
                leaves[index] = None
        return program(structure, tuple(constants), leaves)

    return call


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return value


class Traced(Frozen):
    """A function traced once. The arrays it closed over are leaves, visible to JAX's transforms."""

    constants: list[Array]
    jaxpr: Any = static()
    structure: Any = static()

    def __call__(self, *args: PyTree) -> PyTree:
        leaves = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.structure, leaves)

    def passes_through(self) -> list[bool]:
        """For a function that returns what it takes, which leaves it returns untouched."""
        pairs = zip(self.jaxpr.invars, self.jaxpr.outvars, strict=True)
        return [given is returned for given, returned in pairs]


def trace(function: Callable[..., PyTree], *args: PyTree) -> tuple[Traced, PyTree]:
    """The traced function, and the shapes and dtypes of what it returns."""
    closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
    return Traced(list(closed.consts), closed.jaxpr, jax.tree.structure(shapes)), shapes


def differentiated_as(twin: Callable[..., R], function: Callable[..., R]) -> Callable[..., R]:
    """`function`, with the derivatives of a `twin` that computes the same values."""

    def jvp(primals: Any, tangents: Any) -> tuple[R, R]:
        leaves, structure = flatten(primals)
        dots = enumerate(jax.tree.leaves(tangents))
        moving = {i: dot for i, dot in dots if not isinstance(dot, SymbolicZero)}

        def moved(changed: dict[int, Array]) -> R:
            return twin(*structure.unflatten(changed.get(i, x) for i, x in enumerate(leaves)))

        return jax.jvp(moved, ({i: leaves[i] for i in moving},), (moving,))

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped
