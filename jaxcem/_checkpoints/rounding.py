"""The arrays that our constructors compute, and that another device may round differently.

A digest cannot tell such rounding from a real change, so these are compared by their numbers.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcem._checkpoints.migrations import Arrays
from jaxcem._checkpoints.names import named_nodes
from jaxcem._core.frozen import PyTree
from jaxcem._families.discrete import Categorical
from jaxcem._families.intervals import Integer, LogUniform
from jaxcem._families.mixture import GaussianMixture
from jaxcem._families.multivariate_normal import MultivariateNormal
from jaxcem._families.normal import Normal
from jaxcem._families.permutations import Assignment, Tour
from jaxcem._numerics.truncated import FLAT

# Devices agree on one operation to this many epsilons, and on a sum of n terms to √n times that.
_EPSILONS = 8
# The places in a stored array at which a shorter one is looked for.
_PLACES_TRIED = 64


class Derived(NamedTuple):
    """A computed array, and a test of whether another of its shape differs only by rounding."""

    array: np.ndarray
    test: Callable[[np.ndarray, np.ndarray, float], Any]

    def is_near(self, other: np.ndarray) -> bool:
        if (other.shape, other.dtype) != (self.array.shape, self.array.dtype):
            return False
        tolerance = _EPSILONS * float(jnp.finfo(other.dtype).eps)
        with np.errstate(all="ignore"):
            return bool(np.all(self.test(self.array.astype(float), other.astype(float), tolerance)))


def derived_arrays(name: str, tree: PyTree) -> dict[str, Derived]:
    """Those of every family in the tree, by their stored names."""
    return {
        f"{path}.{field}": Derived(np.asarray(array), test)
        for path, node in named_nodes(name, tree)
        for field, array, test in _derived_fields(node)
        if isinstance(array, jax.Array | np.ndarray) and jnp.issubdtype(array.dtype, jnp.floating)
    }


def _derived_fields(node: Any) -> Iterator[tuple[str, Any, Callable[..., Any]]]:
    """A constructor that computes an array with a sum, a division or a logarithm belongs here."""
    if isinstance(node, LogUniform) or (isinstance(node, Integer) and node.log):
        normal = node.normal
        yield "normal.lower", normal.lower, _is_near
        yield "normal.upper", normal.upper, _is_near
        yield "normal.mean", normal.mean, functools.partial(_is_near_mean, normal)
        yield "normal.std", normal.std, functools.partial(_is_near_std, normal)
    elif isinstance(node, MultivariateNormal):
        yield "scale", node.scale, _is_near_factor
    elif isinstance(node, Categorical | Tour | Assignment):
        yield "probs", node.probs, _is_near_shares
    elif isinstance(node, GaussianMixture):
        yield "weights", node.weights, _is_near_shares


def _is_near(ours: np.ndarray, theirs: np.ndarray, tolerance: Any) -> np.ndarray:
    return (ours == theirs) | (abs(ours - theirs) <= tolerance * abs(ours))


def _is_near_shares(ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> np.ndarray:
    return _is_near(ours, theirs, tolerance * math.sqrt(ours.shape[-1]))


def _is_near_mean(box: Normal, ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> Any:
    """The middle of a box may be near 0, and still has the errors of its ends."""
    low, high = _ends(box)
    return abs(ours - theirs) <= tolerance * np.maximum(abs(low), abs(high))


def _is_near_std(box: Normal, ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> Any:
    """It is a multiple of the box's width, which may be much smaller than its ends."""
    low, high = _ends(box)
    return _is_near(ours, theirs, tolerance * (abs(low) + abs(high)) / (high - low))


def _ends(box: Normal) -> tuple[np.ndarray, np.ndarray]:
    return np.asarray(box.lower, float), np.asarray(box.upper, float)


def _is_near_factor(ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> Any:
    """Factors of a nearly singular matrix may lie far apart, but their covariances do not."""
    first, second = (factor @ factor.swapaxes(-1, -2) for factor in (ours, theirs))
    std = np.sqrt(np.diagonal(first, axis1=-2, axis2=-1))
    slack = tolerance * math.sqrt(ours.shape[-1]) * std[..., :, None] * std[..., None, :]
    signs = [np.sign(np.diagonal(factor, axis1=-2, axis2=-1)) for factor in (ours, theirs)]
    return np.array_equal(*signs) and np.all(abs(first - second) <= slack)


def with_flat_starts(arrays: Arrays) -> Arrays:
    """A state keeps the ends of an interval, from which its first mean and std follow exactly."""
    starts = {}
    for name, low in arrays.items():
        prefix = name.removesuffix("lower")
        if prefix.endswith("normal.") and (high := arrays.get(f"{prefix}upper")) is not None:
            with np.errstate(all="ignore"):
                starts[f"{prefix}flat.mean"] = (low / 2 + high / 2).astype(low.dtype)
                starts[f"{prefix}flat.std"] = (FLAT * (high - low)).astype(low.dtype)
    return arrays | starts


def lookalikes(name: str, array: np.ndarray, arrays: Arrays) -> Iterator[np.ndarray]:
    """Parts of stored arrays that may be this one, as another device rounded it.

    Formats 1 to 3 kept only a digest of the start, but most states hold its numbers somewhere.
    There they may be joined with those of other leaves, or repeated for each replication.
    """
    field, size = name[name.rindex(".") :], array.size
    for other, stored in arrays.items():
        if other.endswith(field) and stored.dtype == array.dtype and stored.size >= size > 0:
            numbers = stored.ravel()
            firsts, lasts = numbers[: len(numbers) - size + 1], numbers[size - 1 :]
            with np.errstate(all="ignore"):
                gaps = abs(firsts - array.flat[0]) + abs(lasts - array.flat[-1])
            for start in np.argsort(gaps, kind="stable")[:_PLACES_TRIED]:
                yield numbers[start : start + size].reshape(array.shape)
