"""Permutations, drawn one place at a time from the rows of a matrix."""

import abc
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree, static
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import working_dtype
from jaxcem._families.base import Family, mix
from jaxcem._families.discrete import checked_floor, floored, undecided_mass
from jaxcem._families.parameters import as_array
from jaxcem._numerics import streams
from jaxcem._numerics.linalg import matmul, nonzero
from jaxcem._numerics.scatter import scatter_sum
from jaxcem._numerics.weights import choose_by_inversion

# Picks each sample's next item from its chances (samples, n) and the place's own input.
_Picker = Callable[[Array, Any], Array]


class _Permutation(Family):
    """Each place takes an unused item, with the chances in one row of `probs`, renormalised.

    Where the unused items have no chance left in that row, they are all equally likely.
    """

    probs: Any
    floor: Number = None
    _uses_diagonal = True

    def __post_init__(self) -> None:
        probs = as_array("probs", self.probs)
        if probs.ndim != 2 or probs.shape[0] != probs.shape[1] or not probs.size:
            raise ValueError(f"probs must be a square matrix, got the shape {probs.shape}")
        is_float = jnp.issubdtype(probs.dtype, jnp.floating)
        dtype = working_dtype(probs if is_float else 0.0)
        self._set(probs=probs, floor=checked_floor(self.floor, len(probs), dtype))
        super().__post_init__()
        is_possible = ~np.eye(len(probs), dtype=bool) | self._uses_diagonal
        probs = jnp.asarray(probs, dtype) * is_possible.astype(dtype)
        self._set(probs=probs / nonzero(abs(probs).sum(axis=1, keepdims=True)))

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.at_least("probs", self.probs, 0)
        yield checks.fraction("floor", self.floor, "[0, 1)")

    @abc.abstractmethod
    def _rows(self, place: Array, previous: Array) -> Array:
        """The chances (samples, n) at this place, given each sample's previous item."""

    def _walk(self, pick: _Picker, inputs: Array) -> tuple[Array, Array]:
        """Fill the places in turn, from inputs (n, samples): the samples and their log masses."""
        size, count = inputs.shape
        items, ones = jnp.arange(size, dtype=jnp.int32), jnp.ones(size, self.dtype)

        def fill(carry: Any, step: Any) -> tuple[Any, Array]:
            (unused, previous, log_mass), (place, given) = carry, step
            chances = jnp.where(unused, self._rows(place, previous), 0)
            total = matmul(chances, ones)
            chances = jnp.where(total[:, None] > 0, chances, unused.astype(self.dtype))
            item = pick(chances, given)
            chance = jnp.take_along_axis(chances, item[:, None], 1, mode="fill", fill_value=0)[:, 0]
            total = jnp.where(total > 0, total, (size - place).astype(self.dtype))
            unused &= items[None, :] != item[:, None]
            return (unused, item, log_mass + jnp.log(chance / total)), item

        first, log_mass = jnp.zeros(count, jnp.int32), jnp.zeros(count, self.dtype)
        start = varying_like((jnp.ones((count, size), bool), first, log_mass), self, inputs)
        (_, _, log_mass), chosen = lax.scan(fill, start, (items, inputs))
        return chosen.T, log_mass

    def sample(self, key: Array, n: int) -> Array:
        u = streams.uniform(key, (len(self.probs), n), self.dtype)
        return self._walk(_pick_at_random, u)[0]

    def log_prob(self, samples: PyTree) -> Array:
        samples, size = jnp.asarray(samples).astype(jnp.int32), len(self.probs)
        given = jnp.where(samples < 0, size, samples).reshape(-1, size).T
        return self._walk(lambda _, item: item, given)[1].reshape(samples.shape[:-1])

    def mode(self) -> Array:
        """The permutation that always takes the likeliest item."""

        def likeliest(chances: Array, _: Array) -> Array:
            return jnp.argmax(chances, axis=1).astype(jnp.int32)

        return self._walk(likeliest, self.probs[:, :1])[0][0]

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        probs = mix(self.probs, fit.probs, location)
        return self.replace(probs=floored(probs, (probs > 0) | (self.probs > 0), self.floor))

    def spread(self) -> Array:
        return undecided_mass(self.probs, self.floor)

    @property
    def dimension(self) -> int:
        return len(self.probs)

    def _frequencies(self, rows: Array, columns: Array, weights: Array) -> Array:
        # A permutation holds each pair at most once.
        terms = weights[:, None].astype(self.dtype)
        return scatter_sum(self.probs.shape, (rows, columns), terms, most_terms=len(weights))


def _pick_at_random(chances: Array, u: Array) -> Array:
    """Inversion in two rounds, first a group of about √n items, as running sums are slow."""
    count, size = chances.shape
    width = math.isqrt(size - 1) + 1
    groups = jnp.pad(chances, ((0, 0), (0, -size % width))).reshape(count, -1, width)
    totals = matmul(groups, jnp.ones(width, chances.dtype))
    group = choose_by_inversion(totals.T, u[None, :], axis=0)
    earlier = jnp.arange(totals.shape[1], dtype=jnp.int32)[None] < group[:, None]
    before = jnp.where(earlier, totals, 0)
    members = jnp.take_along_axis(groups, group[:, None, None], axis=1, mode="promise_in_bounds")
    members = members[:, 0]
    within = (u * totals.sum(axis=1) - before.sum(axis=1)) / members.sum(axis=1)
    return group * width + choose_by_inversion(members.T, within[None, :], axis=0)


class Tour(_Permutation):
    """Closed tours of n cities, as the int32 order of visiting. The first city is uniform.

    Args:
        probs: An n × n matrix: the chance of going from each row's city to each column's. Rows are
            normalised, and the diagonal is ignored.
        floor: The chance that a settled city still tries another successor; by default 0.5 / n,
            and at most 0.02.
        symmetric: Count each edge in both directions when fitting, as suits symmetric costs.

    Examples:
        >>> tours = jaxcem.Tour(jnp.ones((5, 5))).sample(jax.random.key(0), 2)
        >>> jnp.sort(tours).tolist()
        [[0, 1, 2, 3, 4], [0, 1, 2, 3, 4]]
    """

    symmetric: bool = static(default=False)
    _uses_diagonal = False

    def _rows(self, place: Array, previous: Array) -> Array:
        return jnp.where(place == 0, 1, self.probs.at[previous].get(mode="clip"))

    def fit(self, samples: PyTree, weights: Array) -> Self:
        """The weighted frequency of each step, the closing one included."""
        counts = self._frequencies(samples, jnp.roll(samples, -1, axis=1), weights)
        return self.replace(probs=(counts + counts.T) / 2 if self.symmetric else counts)

    def spread(self) -> Array:
        return undecided_mass((2 if self.symmetric else 1) * self.probs, self.floor)


class Assignment(_Permutation):
    """One-to-one assignments: x[i] is the int32 column given to row i.

    Args:
        probs: An n × n matrix: the chance of each row taking each column. Rows are normalised, and
            choose in order.
        floor: As for `Tour`.

    Examples:
        >>> jaxcem.Assignment([[0, 9, 1], [9, 1, 0], [1, 0, 9]]).mode().tolist()
        [1, 0, 2]
    """

    def _rows(self, place: Array, previous: Array) -> Array:
        return self.probs[place][None, :]

    def fit(self, samples: PyTree, weights: Array) -> Self:
        """The weighted frequency of each pair."""
        rows = jnp.broadcast_to(jnp.arange(len(self.probs), dtype=jnp.int32), samples.shape)
        return self.replace(probs=self._frequencies(rows, samples, weights))
