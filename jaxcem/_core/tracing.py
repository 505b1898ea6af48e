"""Tracing a user's function once, and giving a function the derivatives of another."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcem._core.frozen import Frozen, PyTree, flatten, static

R = TypeVar("R")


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
