"""Conditions on arguments: an error for a concrete value, a boolean for a traced one."""

import contextvars
import inspect
import numbers
import operator
import warnings
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# While this is set, a broken rule is left to give a status, as it is for a traced value.
is_lenient = contextvars.ContextVar("is_lenient", default=False)


class Rule(NamedTuple):
    """`test(*values)` must be true everywhere. It uses operators only, to serve NumPy and JAX.

    A method's `rules` yields these. A broken one raises in the constructor, or gives
    `Status.INVALID_INPUT` if its values are traced.

    Examples:
        >>> jaxcem.extend.Rule("rate", "above 0", lambda rate: rate > 0, (-1.0,)).enforce()
        Traceback (most recent call last):
        ValueError: rate must be above 0, got -1.0
    """

    name: str
    allowed: str
    test: Callable[..., Any]
    values: tuple[Any, ...]

    def enforce(self) -> None:
        """Raise if the values are concrete and break the rule."""
        if not is_concrete(self.values):
            return
        values = [np.asarray(value) for value in self.values]
        if any(value.dtype.kind in "OSUc" for value in values):
            raise TypeError(f"{self.name} must be {self.allowed}, got {self.values[0]!r}")
        with np.errstate(invalid="ignore", over="ignore"):
            broken = ~np.asarray(self.test(*values))
        if broken.any() and not is_lenient.get():
            found = (str(np.broadcast_to(value, broken.shape)[broken][0]) for value in values)
            raise ValueError(f"{self.name} must be {self.allowed}, got {' and '.join(found)}")

    def holds(self) -> Array:
        """Whether the rule is met, as a traced boolean."""
        arrays = map(jnp.asarray, self.values)
        floats = (x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float) for x in arrays)
        return jnp.all(self.test(*floats))


def warn(message: str) -> None:
    """A warning that points at the nearest line outside this package and JAX."""
    frame, level = inspect.currentframe(), 1
    inner = ("jaxcem.", "jax.", "contextlib")
    while frame and (
        frame.f_globals.get("__name__", "").startswith(inner)
        or (frame.f_code.co_filename == "<string>" and frame.f_code.co_name == "__init__")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def is_concrete(tree: Any) -> bool:
    """Whether every value in the tree can be read now."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_eager(tree: Any) -> bool:
    """Whether the tree is concrete, and what is computed from it will be too."""
    return is_concrete((tree, jnp.arange(1) + 1))


def finite(name: str, value: Any) -> Rule:
    return Rule(name, "finite", lambda v: abs(v) < np.inf, (value,))


def positive(name: str, value: Any) -> Rule:
    return Rule(name, "finite and above 0", lambda v: (v > 0) & (v < np.inf), (value,))


def at_least(name: str, value: Any, least: int) -> Rule:
    allowed = f"finite and at least {least}"
    return Rule(name, allowed, lambda v: (v >= least) & (v < np.inf), (value,))


def between(name: str, value: Any, least: int, most: int) -> Rule:
    return Rule(name, f"from {least} to {most}", lambda v: (v >= least) & (v <= most), (value,))


def fraction(name: str, value: Any, interval: str = "(0, 1]") -> Rule:
    """The value lies in the unit interval, whose brackets say which ends are included."""
    above = operator.ge if interval[0] == "[" else operator.gt
    below = operator.le if interval[-1] == "]" else operator.lt
    return Rule(name, f"in {interval}", lambda v: above(v, 0) & below(v, 1), (value,))


def whole_number(name: str, value: Any, least: int) -> int:
    """A count that fixes a shape, as a Python integer."""
    if not is_concrete(value):
        raise TypeError(f"{name} fixes a shape, so it must be a Python integer, not a traced value")
    number = value.item() if getattr(value, "shape", None) == () else value
    is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not (is_number and number >= least and float(number).is_integer()):
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(number)


def as_count(name: str, value: Any, least: int = 1) -> Any:
    """A budget, which may be traced. If it is concrete, a Python integer that JAX can hold."""
    if not is_concrete(value):
        return _as_scalar(name, value)
    count = whole_number(name, value, least)
    most = jnp.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    if count > most:
        raise ValueError(f"{name} must be at most {most} (more with jax_enable_x64), got {value}")
    return count


def as_float(name: str, value: Any) -> Any:
    """One number. Plain numbers get one type, so that they share a compilation."""
    return float(value) if isinstance(value, int | np.generic) else _as_scalar(name, value)


def _as_scalar(name: str, value: Any) -> Any:
    if getattr(value, "shape", ()) != () or isinstance(value, list | tuple):
        raise ValueError(f"{name} must be one number, got the shape {np.shape(value)}")
    return value


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {value!r}")
