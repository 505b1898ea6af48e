"""The user's functions as they were given, and checks of what they return."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.ravel import working_dtype


class Problem(NamedTuple):
    """A tuple, so that the functions are leaves, which `compiled` holds only weakly."""

    fn: Callable[..., Any]
    args: tuple[Any, ...]
    constraint: Callable[..., Any] | None = None
    improve: Callable[..., Any] | None = None

    def check(self) -> None:
        checks.function("fn", self.fn)
        if self.constraint is not None:
            checks.function("constraint", self.constraint)
        if self.improve is not None:
            checks.function("improve", self.improve)
        if not isinstance(self.args, (tuple, list)):
            found = type(self.args).__name__
            raise TypeError(f"args must be a tuple, such as (data,), got a {found}")


def as_value(output: Any) -> Array:
    """One float or integer. Integers are left as they are, since rounding could make them tie."""
    if not isinstance(output, Array | int | float) and not hasattr(output, "dtype"):
        raise TypeError(f"fn must return one real number, got a {type(output).__name__}")
    value = jnp.asarray(output)
    if value.shape != ():
        raise ValueError(
            f"fn must return one number for one candidate, got the shape {value.shape}; "
            "reduce it, for example with jnp.sum"
        )
    if jnp.iscomplexobj(value):
        raise TypeError(f"fn must return a real number, got the dtype {value.dtype}")
    return value.astype(float) if value.dtype == bool else value


def as_constraint_vector(output: Any) -> Array:
    leaves = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(output)]
    if not leaves or any(leaf.dtype == bool for leaf in leaves):
        found = "booleans" if leaves else repr(output)
        raise TypeError(f"constraint must return numbers that are <= 0 where feasible, got {found}")
    return jnp.concatenate([leaf.astype(working_dtype(leaves)) for leaf in leaves])
