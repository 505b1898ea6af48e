"""The maximum cut of a weighted graph."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxcem._core import checks
from jaxcem._core.frozen import static
from jaxcem._families.discrete import Bernoulli
from jaxcem._numerics.linalg import matmul
from jaxcem._numerics.selection import argmin
from jaxcem.problems.cut_search import Annealer
from jaxcem.problems.instance import Instance, Setup, as_numbers, as_square, descend, exact_sum
from jaxcem.problems.wide_costs import warn_if_too_wide


class _Cut(Instance):
    maximizes: ClassVar[bool] = True

    @abc.abstractmethod
    def _graph(self) -> sparse.csr_array:
        """The symmetric matrix of weights."""

    def _setup(self) -> Setup:
        graph = self._graph()
        warn_if_too_wide("weights", graph.data)

        def values(cuts: np.ndarray) -> np.ndarray:
            return ((graph @ (1.0 - cuts.T)) * cuts.T).sum(axis=0)

        def aligned(cuts: np.ndarray, best: np.ndarray) -> np.ndarray:
            return cuts ^ ((cuts != best).mean(axis=1, keepdims=True) > 0.5)

        # A large graph gains more from longer anneals than from more of them.
        first, count = np.zeros(graph.shape[0], np.int32), 32 if graph.nnz < 200_000 else 8
        search = Annealer.of(graph)
        return Setup(self.start(), first, search, values, 2 * len(first), count, count, aligned)


class MaxCut(_Cut):
    """The weight of the edges between the vertices marked 0 and those marked 1; to be maximised.

    `improve` flips single vertices until no flip gains.

    Args:
        weights: A symmetric n × n matrix, whose diagonal is ignored.

    Examples:
        >>> triangle = jaxcem.problems.MaxCut([[0, 1, 2], [1, 0, 4], [2, 4, 0]])
        >>> triangle.exact_value([0, 0, 1])
        6
    """

    weights: Any

    def __post_init__(self) -> None:
        weights = as_square("weights", self.weights, ignore_diagonal=True)
        checks.Rule("weights", "symmetric", lambda a, b: a == b, (weights, weights.T)).enforce()
        self._set(weights=weights)

    @staticmethod
    def from_edges(
        vertices: int, edges: Any, weights: Any = 1.0, dense: bool | None = None
    ) -> Instance:
        """The same problem from m pairs of vertices, numbered from 0, and their weights.

        Unless `dense` says, it is stored as a matrix only if that is small or mostly used.
        """
        vertices, edges = checks.whole_number("vertices", vertices, 1), np.asarray(edges)
        if edges.size and (edges.ndim != 2 or edges.shape[1] != 2):
            raise ValueError(f"edges must have the shape (m, 2), got {edges.shape}")

        def is_vertex(v: Any) -> Any:
            return (v >= 0) & (v < vertices) & (v % 1 == 0)

        checks.Rule("edges", f"vertices from 0 to {vertices - 1}", is_vertex, (edges,)).enforce()
        edges, weights = edges.reshape(-1, 2).astype(np.int32), as_numbers("weights", weights)
        if weights.shape not in ((), (len(edges),)):
            raise ValueError(f"weights must have the shape {(len(edges),)}, got {weights.shape}")
        weights = weights * (edges[:, 0] != edges[:, 1])
        if not (vertices**2 <= max(250_000, 50 * len(edges)) if dense is None else dense):
            return _SparseMaxCut(edges, weights, vertices)
        matrix = np.zeros((vertices, vertices))
        np.add.at(matrix, tuple(edges.T), weights)
        return MaxCut(matrix + matrix.T)

    def __call__(self, x: Array) -> Array:
        weights = jnp.asarray(self.weights)
        side = x.astype(weights.dtype)
        return matmul(side, matmul(weights, 1 - side))

    def exact_value(self, x: Any) -> int | float:
        side = _as_sides(x, len(self.weights))
        return exact_sum(np.asarray(self.weights)[np.ix_(side, ~side)])

    def start(self) -> Bernoulli:
        return Bernoulli(np.full(len(self.weights), 0.5))

    def _graph(self) -> sparse.csr_array:
        return sparse.csr_array(np.asarray(self.weights))

    def _local_search(self, x: Array) -> Array:
        weights = jnp.asarray(self.weights)
        least = 4 * jnp.finfo(weights.dtype).eps * abs(weights).sum(axis=1).max()

        def flip(position: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            spins, field = position
            vertex = argmin(-spins * field)
            gains = spins[vertex] * field[vertex] > least
            change = jnp.where(gains, -2 * spins[vertex], 0)
            return (spins.at[vertex].add(change), field + change * weights[vertex]), gains

        spins = 2 * x.astype(weights.dtype) - 1
        spins, _ = descend(flip, (spins, matmul(weights, spins)), 10 * len(x), weights)
        return (spins > 0).astype(jnp.int32)


class _SparseMaxCut(_Cut):
    edges: Any
    weights: Any
    vertices: int = static()

    def __call__(self, x: Array) -> Array:
        return jnp.where(x[self.edges[:, 0]] != x[self.edges[:, 1]], self.weights, 0).sum()

    def exact_value(self, x: Any) -> int | float:
        ends = _as_sides(x, self.vertices)[np.asarray(self.edges)]
        return exact_sum(np.asarray(self.weights)[ends[:, 0] != ends[:, 1]])

    def start(self) -> Bernoulli:
        return Bernoulli(np.full(self.vertices, 0.5))

    def _graph(self) -> sparse.csr_array:
        half = sparse.csr_array((self.weights, self.edges.T), (self.vertices, self.vertices))
        return half + half.T

    def _local_search(self, x: Array) -> Array:
        here, there = jnp.concatenate([self.edges, self.edges[:, ::-1]]).T
        weights = jnp.concatenate([self.weights, self.weights])
        zeros = jnp.zeros(self.vertices, weights.dtype)
        least = 4 * jnp.finfo(weights.dtype).eps * zeros.at[here].add(abs(weights))

        def flip(side: Array) -> tuple[Array, Array]:
            # Vertices that gain more than all their neighbours share no edge, so all flip at once.
            gain = zeros.at[here].add(jnp.where(side[here] == side[there], weights, -weights))
            gain = jnp.where(gain > least, gain, 0)
            beaten = (gain[there] > gain[here]) | ((gain[there] == gain[here]) & (there < here))
            flips = (gain > 0) & (zeros.at[here].add(beaten.astype(zeros.dtype)) == 0)
            return jnp.where(flips, 1 - side, side), flips.any()

        return descend(flip, x.astype(jnp.int32), 10 * len(x), weights)


def _as_sides(x: Any, size: int) -> np.ndarray:
    side = np.asarray(x)
    if side.shape != (size,) or not np.isin(side, (0, 1)).all():
        raise ValueError(f"a cut must be {size} zeros and ones, got {side}")
    return side.astype(bool)
