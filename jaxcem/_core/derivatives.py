"""Both kinds of derivative, to second order, for functions of which JAX has only one."""

import enum
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import jaxprs
from jaxcem._core.frozen import PyTree, flatten
from jaxcem._core.ravel import is_float
from jaxcem._core.tracing import of_moving

R = TypeVar("R")
# Of a pytree of parameters and a point (n,).
Function = Callable[[PyTree, Array], Array]


class Derivatives(enum.Enum):
    """The derivatives that JAX has for a function."""

    BOTH = enum.auto()
    FORWARD = enum.auto()
    REVERSE = enum.auto()
    # The backward rule is opaque, so there is no second derivative.
    REVERSE_ONCE = enum.auto()
    NONE = enum.auto()


def derivatives_of(function: Function, parameters: PyTree, point: Array, jaxpr: Any) -> Derivatives:
    """Found by trying, if the function's program holds anything that may stand in the way."""
    is_custom = jaxprs.has_backward_rule(jaxpr)
    if not is_custom and not jaxprs.may_lack_derivatives(jaxpr):
        return Derivatives.BOTH

    def works(*transforms: Any) -> bool:
        derivative = functools.reduce(lambda f, outer: outer(f, 1), transforms, function)
        return can_trace(derivative, parameters, point)

    if not works(jax.jacrev):
        return Derivatives.FORWARD if works(jax.jacfwd) else Derivatives.NONE
    if not is_custom and works(jax.jacrev, jax.jacfwd):
        return Derivatives.BOTH
    return Derivatives.REVERSE if works(jax.jacrev, jax.jacrev) else Derivatives.REVERSE_ONCE


def both_ways(
    function: Function, derivatives: Derivatives, steps: Callable[[PyTree], Array] | None
) -> Function:
    """The function, with derivatives in either mode. One that has none counts as constant.

    `steps` gives, from the parameters, a finite difference's step in each coordinate. It is
    needed only if the point moves.
    """
    if derivatives is Derivatives.BOTH:
        return function
    if derivatives is Derivatives.NONE:
        return lambda *inputs: function(*jax.lax.stop_gradient(inputs))
    if derivatives is Derivatives.REVERSE_ONCE:
        return _by_jacobians(
            function, jax.jacrev, functools.partial(_jacobian_in_point, function, steps)
        )
    return _by_jacobians(function, jax.jacfwd if derivatives is Derivatives.FORWARD else jax.jacrev)


def gradients_by_row(
    function: Callable[[PyTree], tuple[Array, R]], rows: PyTree
) -> tuple[PyTree, R] | None:
    """Each value's gradient in its own row, and what else the function returns.

    `None` if JAX has no derivative in either mode. Leaves that are no floats get zeros.
    """
    leaves, structure = flatten(rows)
    floats = [leaf if is_float(leaf) else None for leaf in leaves]

    def filled(floats: list[Any], others: Any) -> PyTree:
        pairs = zip(floats, others, strict=True)
        return structure.unflatten(other if own is None else own for own, other in pairs)

    def total(shifts: list[Any]) -> tuple[Array, R]:
        values, rest = function(filled(shifts, leaves))
        return values.sum(), rest

    def forward(floats: list[Any]) -> tuple[list[Any], R]:
        # Rows are independent, so one shift of them all gives a column of every gradient.
        def shifted(shifts: list[Any]) -> tuple[Array, R]:
            return function(filled(jax.tree.map(jnp.add, floats, shifts), leaves))

        zeros = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[:1]), floats)
        found, rest = jax.jacfwd(shifted, has_aux=True)(zeros)
        return jax.tree.map(lambda leaf: leaf[:, 0], found), rest

    for mode in (jax.grad(total, has_aux=True), forward):
        if can_trace(mode, floats):
            found, rest = mode(floats)
            return filled(found, map(jnp.zeros_like, leaves)), rest
    return None


def can_trace(function: Callable[..., Any], *args: PyTree) -> bool:
    try:
        jax.eval_shape(function, *args)
    except Exception:
        # Libraries refuse a derivative with errors of their own.
        return False
    return True


def _by_jacobians(function: Function, jacobian: Any, in_point: Function | None = None) -> Function:
    """Tangents are products with whole Jacobians, which JAX can always transpose."""

    @jax.custom_jvp
    def wrapped(parameters: PyTree, point: Array) -> Array:
        return function(parameters, point)

    def jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        output, last = wrapped(*primals), len(jax.tree.leaves(primals)) - 1
        _, _, dots = of_moving(function, primals, tangents)
        total = jnp.zeros_like(output)
        if last in dots:
            slopes = in_point or _by_jacobians(jacobian(function, 1), jacobian)
            total += _contracted(slopes(*primals), dots.pop(last))
        if dots:
            moved, values, _ = of_moving(
                lambda p: function(p, primals[1]), primals[:1], tangents[:1]
            )
            total += sum(map(_contracted, jacobian(moved)(values).values(), dots.values()))
        return output, total

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def _jacobian_in_point(function: Function, steps: Any, parameters: PyTree, point: Array) -> Array:
    """The Jacobian in the point, with the derivatives of central differences."""
    once = _by_jacobians(function, jax.jacrev, jax.jacrev(function, 1))

    def differences(parameters: PyTree, point: Array) -> Array:
        sizes = jax.lax.stop_gradient(steps(parameters))
        offsets = jnp.vstack([jnp.diag(sizes), -jnp.diag(sizes)])
        up, down = jnp.split(jax.vmap(lambda offset: once(parameters, point + offset))(offsets), 2)
        return jax.vmap(lambda gap, size: gap / (2 * size), out_axes=-1)(up - down, sizes)

    exact = jax.jacrev(function, 1)(*jax.lax.stop_gradient((parameters, point)))
    rough = differences(parameters, point)
    return exact + (rough - jax.lax.stop_gradient(rough)).astype(exact.dtype)


def _contracted(jacobian: Array, dot: Array) -> Array:
    return jnp.tensordot(jacobian, dot.astype(jacobian.dtype), dot.ndim, precision="highest")
