"""The user's functions as they were given, and checks of what they return."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.ravel import working_dtype

WANTED = {
    "constraint": "numbers that are <= 0 where feasible",
    "equality": "numbers that are 0 where feasible",
}


class Problem(NamedTuple):
    """A tuple, so that the functions are leaves, which `compiled` holds only weakly."""

    fn: Callable[..., Any]
    args: tuple[Any, ...]
    constraint: Callable[..., Any] | None = None
    improve: Callable[..., Any] | None = None
    has_aux: bool = False
    equality: Callable[..., Any] | None = None

    @property
    def functions(self) -> dict[str, Any]:
        """Those that were given, by name."""
        optional = {name: getattr(self, name) for name in ("constraint", "equality", "improve")}
        return {"fn": self.fn} | {name: f for name, f in optional.items() if f is not None}

    def check(self) -> None:
        for name, function in self.functions.items():
            checks.function(name, function)
        checks.one_of("has_aux", self.has_aux, (False, True))
        if not isinstance(self.args, (tuple, list)):
            found = type(self.args).__name__
            raise TypeError(f"args must be a tuple, such as (data,), got a {found}")


class BadOutput(TypeError):
    """The function ran, but returned or used the wrong kind of thing."""


def as_value_and_aux(tidy: Callable[[Any], Array], output: Any) -> tuple[Array, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise BadOutput(
            f"with has_aux, fn must return (value, aux), got {jax.tree.structure(output)}"
        )
    for leaf in jax.tree.leaves(output[1]):
        if not hasattr(leaf, "dtype") and not isinstance(leaf, int | float | complex):
            raise BadOutput(f"with has_aux, aux must hold only numbers and arrays, got {leaf!r}")
    return tidy(output[0]), jax.tree.map(jnp.asarray, output[1])


def as_value(output: Any) -> Array:
    """One float or integer. Integers are left as they are, since rounding could make them tie."""
    if not isinstance(output, Array | int | float) and not hasattr(output, "dtype"):
        hint = "; to return (value, aux), pass has_aux=True" if isinstance(output, tuple) else ""
        raise BadOutput(f"fn must return one real number, got a {type(output).__name__}{hint}")
    value = jnp.asarray(output)
    if value.shape != ():
        raise ValueError(
            f"fn must return one number for one candidate, got the shape {value.shape}; "
            "reduce it, for example with jnp.sum. For several margins, estimate takes system="
        )
    if jnp.iscomplexobj(value):
        raise BadOutput(f"fn must return a real number, got the dtype {value.dtype}")
    return value.astype(float) if value.dtype == bool else value


def _flat_leaves(output: Any) -> list[Array]:
    return [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(output)]


def as_residuals(output: Any) -> Array:
    """One vector of floats. A complex residual counts as its two parts."""
    leaves = _flat_leaves(output)
    if not sum(map(len, leaves)) or any(leaf.dtype == bool for leaf in leaves):
        raise BadOutput(
            f"residuals must return at least one number, and no booleans; got {output!r}"
        )
    parts = [p for x in leaves for p in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
    return jnp.concatenate([part.astype(working_dtype(parts)) for part in parts])


def as_margins(levels: tuple[int, ...], output: Any) -> Array:
    """A vector of real numbers, for levels of this shape."""
    leaves = _flat_leaves(output)
    if not leaves or any(jnp.iscomplexobj(leaf) for leaf in leaves):
        raise BadOutput(f"with system, fn must return real numbers, got {output!r}")
    check_margins(sum(map(len, leaves)), levels)
    are_whole = all(leaf.dtype == jnp.int32 for leaf in leaves)
    return jnp.concatenate([x if are_whole else x.astype(working_dtype(leaves)) for x in leaves])


def check_margins(count: int, levels: tuple[int, ...]) -> None:
    if levels not in ((), (count,)):
        raise ValueError(f"fn returns {count} margins, but level has {levels[0]} numbers")


def as_constraint_vector(name: str, output: Any) -> Array:
    leaves = _flat_leaves(output)
    if not leaves or any(leaf.dtype == bool for leaf in leaves):
        found = "booleans" if leaves else repr(output)
        raise BadOutput(f"{name} must return {WANTED[name]}, got {found}")
    return jnp.concatenate([leaf.astype(working_dtype(leaves)) for leaf in leaves])
