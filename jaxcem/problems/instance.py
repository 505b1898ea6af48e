"""What tours, cuts and assignments share."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen
from jaxcem._core.lanes import varying_like
from jaxcem._families.base import Family
from jaxcem._families.parameters import as_array


class Setup(NamedTuple):
    """How `solve` searches an instance."""

    start: Family
    # A solution that is found without any search.
    first: np.ndarray
    # A pytree that takes a stack of solutions, a key and an effort, and returns better ones.
    local_search: Callable[[Array, Array, Array], Array]
    # The values of a stack of solutions, in float64.
    values: Callable[[np.ndarray], np.ndarray]
    # The kicks, sweeps or swaps of one local search.
    effort: int
    # The fewest solutions to search from: in all, and on one device.
    population: int
    per_device: int = 1
    # Where a solution can be written in several ways, the way nearest to another solution.
    aligned: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda solutions, _: solutions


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

    @abc.abstractmethod
    def _setup(self) -> Setup: ...

    def _values(self, solutions: np.ndarray) -> np.ndarray:
        return np.array([self.exact_value(x) for x in solutions], float)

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
    if ignore_diagonal and isinstance(array, Array):
        array = jnp.fill_diagonal(array, 0, inplace=False)
    elif ignore_diagonal:
        # The one copy that is made: a matrix can take hundreds of megabytes.
        np.fill_diagonal(array := array.astype(float), 0)
    return as_numbers(name, array)


def as_permutation(x: Any, size: int) -> np.ndarray:
    order = np.asarray(x)
    if order.shape != (size,) or not np.array_equal(np.sort(order), np.arange(size)):
        raise ValueError(f"a solution must be a permutation of 0 to {size - 1}, got {order}")
    return order.astype(int)


def exact_sum(terms: Any, factors: Any = 1.0) -> int | float:
    """Σ terms × factors: in Python's integers if all are whole, else correctly rounded."""
    a, b = (side.ravel() for side in np.broadcast_arrays(np.asarray(terms), np.asarray(factors)))
    if (a == np.rint(a)).all() and (b == np.rint(b)).all():
        products = np.multiply(a, b, dtype=float)
        if abs(products).sum() < 2**52:
            return int(products.sum())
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
