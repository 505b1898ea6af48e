"""Tracing a user's function once, and giving a function the derivatives of another."""

import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcem._core import backend, lazy, rewriting
from jaxcem._core.frozen import Frozen, PyTree, flatten, static
from jaxcem._core.ravel import is_float

R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])


class Traced(Frozen):
    """A function traced once. The arrays it closed over are leaves, visible to JAX's transforms."""

    constants: list[Array]
    jaxpr: Any = static()
    structure: Any = static()

    def __call__(self, *args: PyTree) -> PyTree:
        leaves = jax.core.eval_jaxpr(self.jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def exact(self) -> Self:
        """With its products in true float32, which a CPU's are in any case."""
        if backend.path.value == backend.CPU and jax.default_backend() == "cpu":
            return self
        return self.replace(jaxpr=rewriting.at_full_precision(self.jaxpr))

    def on_lazy(self, *args: PyTree) -> PyTree:
        """The same, of leaves that may be `lazy.Lazy`."""
        leaves = lazy.evaluated(self.jaxpr, [*self.constants, *jax.tree.leaves(args)])
        return jax.tree.unflatten(self.structure, leaves)


def trace(function: Callable[..., PyTree], *args: PyTree) -> tuple[Traced, PyTree]:
    """The traced function, and the shapes and dtypes of what it returns."""
    # A new callable, since JAX would reuse its last trace of the same one.
    closed, shapes = jax.make_jaxpr(functools.partial(function), return_shape=True)(*args)
    jaxpr = closed.jaxpr
    if getattr(jaxpr, "consts", None):
        # Later versions of JAX keep the constants in the jaxpr too, where a tracer would leak.
        jaxpr = jaxpr.replace(consts=[variable.aval for variable in jaxpr.constvars])
    return Traced(list(closed.consts), jaxpr, jax.tree.structure(shapes)), shapes


def traced_once(function: F) -> F:
    """`jax.jit`, for a method that a program calls dozens of times. Subclasses can override it."""
    return cast(F, jax.jit(function))


def differentiated_as(twin: Callable[..., R], function: Callable[..., R]) -> Callable[..., R]:
    """`function`, with the derivatives of a `twin` that computes the same values."""

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(functools.partial(moving_jvp, twin), symbolic_zeros=True)
    return wrapped


def moving_jvp(function: Callable[..., R], primals: Any, tangents: Any) -> tuple[R, R]:
    """`jax.jvp`, for tangents of which some are symbolic zeros."""
    moved, values, dots = of_moving(function, primals, tangents)
    return jax.jvp(moved, (values,), (dots,))


def of_moving(
    function: Callable[..., R], primals: Any, tangents: Any
) -> tuple[Callable[[dict[int, Array]], R], dict[int, Array], dict[int, Array]]:
    """A function of the leaves whose tangents are no symbolic zeros; those; and their tangents."""
    leaves, structure = flatten(primals)
    dots = enumerate(jax.tree.leaves(tangents))
    moving = {i: dot for i, dot in dots if not isinstance(dot, SymbolicZero)}

    def moved(changed: dict[int, Array]) -> R:
        return function(*structure.unflatten(changed.get(i, x) for i, x in enumerate(leaves)))

    return moved, {i: leaves[i] for i in moving}, moving


def refusing_derivatives(message: str, value: R) -> R:
    """`value`; but if it is being differentiated, an error."""

    def refuse(primals: Any, tangents: Any) -> Any:
        if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents)):
            return primals[0], tangents[0]
        raise NotImplementedError(message)

    guard = jax.custom_jvp(lambda value: value)
    guard.defjvp(refuse, symbolic_zeros=True)
    return keeping_rules(guard)(value)


def detached_unless(condition: Array, tree: R) -> R:
    """The tree, with no derivative where the condition fails: not even a NaN passes back."""

    def guard(leaf: Array) -> Array:
        return jnp.where(condition, leaf, jax.lax.stop_gradient(leaf)) if is_float(leaf) else leaf

    return jax.tree.map(guard, tree)


def keeping_rules(function: Callable[..., R]) -> Callable[..., R]:
    """`function`, whose custom derivative rules outlive a first derivative of a `scan` round it.

    JAX 0.10 strips them there, which makes a second derivative wrong, but not from inside a
    checkpoint. A rule that calls its own function must call it through this too.
    """
    return jax.checkpoint(lambda *args: function(*args), prevent_cse=False)


def moving_with(value: Array, driver: Array) -> Array:
    """`value`, which also moves with `driver`."""
    return keeping_rules(_moving_with)(value, driver) if is_float(value) else value


@jax.custom_jvp
def _moving_with(value: Array, driver: Array) -> Array:
    return value


_moving_with.defjvp(lambda primals, dots: (moving_with(*primals), dots[0] + dots[1]))
