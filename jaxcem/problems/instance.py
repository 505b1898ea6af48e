"""What tours, cuts and assignments share."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen
from jaxcem._core.lanes import varying_like
from jaxcem._families.base import Family
from jaxcem._families.parameters import as_array


class Instance(Frozen, abc.ABC):
    """A combinatorial problem. Call it on a solution for the value, in JAX's float type."""

    # Whether higher values are better.
    maximizes: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def start(self) -> Family:
        """A good distribution to search from."""

    @abc.abstractmethod
    def exact_value(self, x: Any) -> int | float:
        """The value without rounding, on the host. It checks that x is a solution."""

    @abc.abstractmethod
    def _local_search(self, x: Array) -> Array: ...

    @property
    def improve(self) -> Callable[[Array], Array]:
        """The local search, for `improve=`."""
        return jax.tree_util.Partial(type(self)._local_search, self)


def as_numbers(name: str, values: Any) -> Any:
    """Finite floats. Host data stays on the host in float64, so that exact values are possible."""
    array = as_array(name, values)
    checks.finite(name, array).enforce()
    return np.asarray(array, float) if checks.is_concrete(array) else array.astype(float)


def as_square(name: str, values: Any, ignore_diagonal: bool = False) -> Any:
    array = as_array(name, values)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise ValueError(f"{name} must be a square matrix, got the shape {array.shape}")
    xp = jnp if isinstance(array, Array) else np
    return as_numbers(
        name, xp.where(np.eye(len(array), dtype=bool), 0, array) if ignore_diagonal else array
    )


def as_permutation(x: Any, size: int) -> np.ndarray:
    order = np.asarray(x)
    if order.shape != (size,) or not np.array_equal(np.sort(order), np.arange(size)):
        raise ValueError(f"a solution must be a permutation of 0 to {size - 1}, got {order}")
    return order.astype(int)


def exact_sum(terms: Any, factors: Any = 1.0) -> int | float:
    """Σ terms × factors: in Python's integers if all are whole, else correctly rounded."""
    a, b = (side.ravel() for side in np.broadcast_arrays(np.asarray(terms), np.asarray(factors)))
    if (a % 1 == 0).all() and (b % 1 == 0).all():
        return sum(int(x) * int(y) for x, y in zip(a.tolist(), b.tolist(), strict=True))
    return math.fsum(a * b)


def descend(
    move: Callable[[Any], tuple[Any, Array]], start: Any, most_moves: int, like: Any
) -> Any:
    """Repeat `move`, which returns the next position and whether it gained, until it does not."""

    def step(carry: Any) -> Any:
        return *move(carry[0]), carry[2] + 1

    carry = varying_like((start, jnp.asarray(True), jnp.zeros((), int)), like)
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < most_moves), step, carry)[0]
