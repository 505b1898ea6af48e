"""Inputs as functions of independent standard normals, one for each variable.

A discrete variable takes the value of the cell that its normal falls in. Points are rows (n, d).
"""

import abc
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.ravel import flat, ravel, size_of, unravel
from jaxcem._families.base import Family
from jaxcem._families.choice import Choice, Choices
from jaxcem._families.discrete import Bernoulli, Categorical
from jaxcem._families.intervals import Integer
from jaxcem._families.product import as_family, as_search, parts_of

# An unusual whole number comes from a normal this many times as wide as the standard one.
_UNUSUAL_WIDTH = 2.5
# With no more inputs than this a fit nearly always succeeds, so it is given more of the budget.
_FEW_INPUTS = 16


class _Part(Frozen):
    """A continuous family. Here points are columns (d, n), as they are for families."""

    family: Any

    @property
    def like(self) -> PyTree:
        """An entry for each variable."""
        return jax.eval_shape(type(self.family).mode, self.family)

    def decode(self, z: Array) -> PyTree:
        return self.family.from_standard(z)

    def encode(self, x: PyTree) -> Array:
        return self.family.to_standard(x)

    def nearest(self, z: Array) -> Array:
        return z

    def unusual(self, u: Array) -> Array:
        return _UNUSUAL_WIDTH * ndtri(u)

    def likeliest_edges(self) -> Array:
        return jnp.full((size_of(self.like), 1), jnp.inf, self.family.dtype)


class _Rounded(_Part):
    """Whole numbers, which are a rounded normal."""

    def nearest(self, z: Array) -> Array:
        values = ravel(self.decode(z), self.family.lower)
        low, high = (self.family.normal.to_standard(e.T) for e in self.family._box(values, values))
        return jnp.clip(0, low, high)


class _Table(_Part, abc.ABC):
    """Choices with no order. The likeliest has the lowest cell, and the rarest the highest."""

    @property
    @abc.abstractmethod
    def _probs(self) -> Array:
        """A row for each variable."""

    def decode(self, z: Array) -> PyTree:
        indices = unravel(_pick(self._order, self._cells(z)), self.like, jnp.int32)
        return self.family._values_at(indices) if isinstance(self.family, Choice) else indices

    def encode(self, x: PyTree) -> Array:
        indices = self.family._indices_of(x) if isinstance(self.family, Choice) else x
        choices = ravel(indices, self.like).astype(jnp.int32).reshape(len(self._probs), -1)
        return _pick(self._middles, _pick(jnp.argsort(self._order, axis=1), choices))

    def nearest(self, z: Array) -> Array:
        edges, cells = -ndtri(self._tails), self._cells(z)
        return jnp.clip(0, _pick(edges, cells), _pick(edges, cells + 1))

    def unusual(self, u: Array) -> Array:
        others = (self._probs > 0).sum(axis=1, keepdims=True, dtype=u.dtype) - 1
        return _pick(self._middles, jnp.ceil(u * others).astype(jnp.int32))

    def likeliest_edges(self) -> Array:
        return -ndtri(self._tails[:, 1:2])

    @property
    def _order(self) -> Array:
        return jnp.argsort(-self._probs, axis=1)

    @property
    def _tails(self) -> Array:
        """The chance of each cell or a higher one, from 1 to a last 0."""
        sums = jax.lax.cumsum(_pick(self._probs, self._order), axis=1, reverse=True)
        return jnp.pad(sums.at[:, 0].set(1), ((0, 0), (0, 1)))

    @property
    def _middles(self) -> Array:
        return jnp.minimum(-ndtri((self._tails[:, :-1] + self._tails[:, 1:]) / 2), 40)

    def _cells(self, z: Array) -> Array:
        return (z[:, None] > -ndtri(self._tails[:, 1:-1])[:, :, None]).sum(axis=1, dtype=jnp.int32)


class _Bits(_Table):
    @property
    def _probs(self) -> Array:
        return jnp.stack([1 - flat(self.family.probs), flat(self.family.probs)], axis=1)


class _Categories(_Table):
    @property
    def like(self) -> PyTree:
        return self.family.probs[..., 0]

    @property
    def _probs(self) -> Array:
        return self.family.probs.reshape(-1, self.family.probs.shape[-1])


def _pick(table: Array, index: Array) -> Array:
    return jnp.take_along_axis(table, index, axis=1, mode="clip")


_DISCRETE: dict[type, type[_Part]] = {
    Bernoulli: _Bits,
    Categorical: _Categories,
    Choice: _Categories,
    Choices: _Categories,
    Integer: _Rounded,
}


def _is_node(node: Any) -> bool:
    return isinstance(node, Family | _Part)


class LatentSpace(Frozen):
    # In the structure of the inputs.
    parts: PyTree

    @classmethod
    def of(cls, nominal: Family) -> Self:
        """For a nominal that has no `obstacles`."""
        families = as_search(nominal)
        parts = jax.tree.map(lambda f: _DISCRETE.get(type(f), _Part)(f), families, is_leaf=_is_node)
        return cls(parts)

    @classmethod
    def can_encode(cls, nominal: Family) -> bool:
        lacks_inverse = any(family._lacks("to_standard") for family in parts_of(nominal))
        return not (cls.obstacles(nominal) or lacks_inverse)

    @staticmethod
    def obstacles(nominal: Family) -> list[str]:
        """The names of the families that are no function of normals, as a `Tour` is not."""
        families = parts_of(nominal)
        others = [f for f in families if type(f) not in _DISCRETE]
        # Among discrete inputs, samples are stored decoded, so each family needs its inverse.
        needs_inverse = len(others) < len(families)
        return [
            type(f).__name__
            for f in others
            if not f._is_standardizable or (needs_inverse and f._lacks("to_standard"))
        ]

    @property
    def dtype(self) -> Any:
        return as_family(self._map(lambda part: part.family)).dtype

    @property
    def is_discrete(self) -> np.ndarray:
        """For each variable."""
        parts = jax.tree.leaves(self.parts, is_leaf=_is_node)
        return np.concatenate([np.full(size_of(p.like), type(p) is not _Part) for p in parts])

    @property
    def dimension(self) -> int:
        return len(self.is_discrete)

    @property
    def is_continuous(self) -> bool:
        return not self.is_discrete.any()

    @property
    def is_easy_to_fit(self) -> bool:
        return self.is_continuous and self.dimension <= _FEW_INPUTS

    def decode(self, points: Array) -> PyTree:
        return self._by_part(lambda part, z: part.decode(z), points)

    def encode(self, inputs: PyTree) -> Array:
        """Points that decode to the inputs."""
        return self._joined(self._map(lambda part, x: part.encode(x), inputs))

    def nearest(self, points: Array) -> Array:
        """With each discrete coordinate at the likeliest place in its cell: an edge, or 0."""
        return self._joined(self._by_part(lambda part, z: part.nearest(z), points))

    def unusual(self, uniforms: Array) -> Array:
        """For discrete coordinates: points far from the likeliest, however rare that is."""
        return self._joined(self._by_part(lambda part, u: part.unusual(u), uniforms))

    def likeliest_edges(self) -> Array:
        """For each choice with no order, where its likeliest cell ends; for the rest, infinity."""
        return self._joined(self._map(lambda part: part.likeliest_edges()))[0]

    def by_input(self, numbers: Array) -> PyTree:
        """A number for each variable, in the structure of an input."""
        return self._by_part(lambda part, z: unravel(z[:, 0], part.like, self.dtype), numbers[None])

    def _map(self, function: Callable[..., Any], *trees: PyTree) -> PyTree:
        return jax.tree.map(function, self.parts, *trees, is_leaf=_is_node)

    def _by_part(self, function: Callable[[_Part, Array], Any], points: Array) -> PyTree:
        """The function of each part and its own coordinates, in the structure of an input."""
        sizes = jax.tree.leaves(self._map(lambda part: size_of(part.like)))
        pieces = iter(jnp.split(points.T, np.cumsum(sizes)[:-1]))
        return self._map(lambda part: function(part, next(pieces).astype(part.family.dtype)))

    def _joined(self, columns: PyTree) -> Array:
        return jnp.concatenate([own.astype(self.dtype) for own in jax.tree.leaves(columns)]).T
