"""The travelling salesman problem, symmetric or not."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core import checks
from jaxcem._core.frozen import static
from jaxcem._families.near_tour import NearTour
from jaxcem._families.permutations import Tour
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.selection import argmin
from jaxcem.problems.instance import Instance, Setup, as_permutation, as_square, descend, exact_sum
from jaxcem.problems.tour_search import ChainedThreeOpt, wrapped
from jaxcem.problems.wide_costs import with_narrow_gaps

# The neighbours that `solve` gives a city, and how many of them must lie in different directions.
_NEIGHBORS, _DIRECTIONS, _ONE_WAY_NEIGHBORS = 5, 3, 8
# At first each neighbour has this share of the chance of the one that is next nearer.
_NEXT_NEAREST = 0.25
# Rows are taken this many at a time, to stay in the cache.
_BLOCK = 64


class TSP(Instance):
    """The cost of a closed tour.

    `improve` takes the best 2-opt or Or-opt move until none gains. Both are right for asymmetric
    costs; Or-opt moves a stretch of any length without turning it round.

    Args:
        costs: An n × n matrix, from row to column. The diagonal is ignored.
        neighbors: Moves try only edges to each city's so many cheapest successors.

    Examples:
        >>> tsp = jaxcem.problems.TSP([[0, 1, 9, 2], [2, 0, 1, 9], [9, 2, 0, 1], [1, 9, 2, 0]])
        >>> key, options = jax.random.key(0), {"improve": tsp.improve, "max_steps": 5}
        >>> tsp.exact_value(jaxcem.minimize(tsp, tsp.start(), key=key, **options).x)
        4
    """

    costs: Any
    neighbors: int = static()
    symmetric: bool = static()

    def __init__(self, costs: Any, neighbors: int = 7) -> None:
        costs = as_square("costs", costs, ignore_diagonal=True)
        self._set(
            costs=costs,
            neighbors=min(checks.whole_number("neighbors", neighbors, 1), len(costs) - 1),
            symmetric=checks.is_concrete(costs) and np.array_equal(costs, costs.T),
        )

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(self.costs)[x, jnp.roll(x, -1)].sum()

    def exact_value(self, x: Any) -> int | float:
        order = as_permutation(x, len(self.costs))
        return exact_sum(np.asarray(self.costs)[order, np.roll(order, -1)])

    def start(self, sharpness: float = 3.0) -> Tour:
        """Chances that fall as a power of the reduced cost, balanced over rows and columns."""
        if len(self.costs) < 3:
            return Tour(jnp.ones(self.costs.shape))
        reduced = _reduced(jnp.asarray(self.costs))
        # The scale is the mean third-least reduced cost or, if that is 0, a share of the mean.
        third = -lax.top_k(-reduced, min(3, len(reduced) - 1))[0][:, -1].mean()
        typical = jnp.where(reduced < jnp.inf, reduced, 0).mean()
        scale = nonzero(jnp.where(third > 0, third, typical / len(reduced)))
        probs = jnp.maximum((1 + reduced / scale) ** -sharpness, 1e-20)
        for _ in range(10):
            probs /= probs.sum(axis=0, keepdims=True)
            probs /= probs.sum(axis=1, keepdims=True)
        return Tour(probs, symmetric=self.symmetric)

    def _setup(self) -> Setup:
        size, costs = len(self.costs), _for_search(np.asarray(self.costs), self.symmetric)
        count = max(min(_NEIGHBORS if self.symmetric else _ONE_WAY_NEIGHBORS, size - 1), 1)
        near = near_cities(costs, count, _DIRECTIONS if self.symmetric else 0)
        ranks = np.take_along_axis(costs, near, axis=1).argsort(axis=1).argsort(axis=1)
        chances, first = np.float32(_NEXT_NEAREST**ranks), nearest_neighbor_tour(costs)
        start = NearTour(near, chances / chances.sum(axis=1, keepdims=True), first, self.symmetric)
        search = ChainedThreeOpt(costs, near, self.symmetric)
        return Setup(start, first, search, self._values, effort=2 * size, population=4)

    def _local_search(self, x: Array) -> Array:
        size, costs = len(x), jnp.asarray(self.costs)
        if size < 3:
            return x
        prices = _without_loops(costs) if self.symmetric else _reduced(costs)
        _, near = lax.top_k(-prices, self.neighbors)
        places = jnp.arange(size, dtype=jnp.int32)

        def move(tour: Array) -> tuple[Array, Array]:
            # reach[i, m] is the place in the tour of the m-th neighbour of the city at place i.
            reach = jnp.zeros_like(places).at[tour].set(places)[near[tour]]
            edges = costs[tour, jnp.roll(tour, -1)]
            turn, turned = _best_reversal(costs, tour, edges, reach, self.symmetric)
            swap, swapped = _best_exchange(costs, tour, edges, reach)
            gains = jnp.minimum(turn, swap) < -4 * jnp.finfo(costs.dtype).eps * abs(edges).max()
            return jnp.where(gains, tour[jnp.where(turn < swap, turned, swapped)], tour), gains

        return descend(move, x.astype(jnp.int32), 10 * size, costs)


def _for_search(costs: np.ndarray, symmetric: bool) -> np.ndarray:
    """In float32, less what every tour pays, so that the digits go to the differences."""
    costs, is_edge = with_narrow_gaps(costs), ~np.eye(len(costs), dtype=bool) | (len(costs) == 1)
    # A power of two brings any size of costs into range, and rounds none of them.
    if abs(exponent := np.frexp(max(costs.max(), -costs.min()))[1]) > 64:
        costs = np.ldexp(costs, -exponent)
    least = costs.min(axis=None if symmetric else 1, where=is_edge, initial=np.inf, keepdims=True)
    reduced = np.subtract(costs, least, out=np.empty(costs.shape, np.float32), casting="unsafe")
    if not symmetric:
        reduced -= reduced.min(axis=0, where=is_edge, initial=np.inf, keepdims=True)
    np.fill_diagonal(reduced, 0)
    return reduced


def _without_loops(costs: Array) -> Array:
    return jnp.where(jnp.eye(len(costs), dtype=bool), jnp.inf, costs)


def _reduced(costs: Array) -> Array:
    """Less each row's and then each column's least cost, which every tour pays anyway."""
    costs = _without_loops(costs)
    costs -= costs.min(axis=1, keepdims=True)
    return costs - costs.min(axis=0, keepdims=True)


def _best_reversal(
    costs: Array, tour: Array, edges: Array, reach: Array, symmetric: bool
) -> tuple[Array, Array]:
    """2-opt: reverse the places after i up to j. The change in cost, and the new order."""
    size = len(tour)
    places, following = jnp.arange(size, dtype=jnp.int32), jnp.roll(tour, -1)
    # The edge to a neighbour is either the first new edge or the second.
    origins = jnp.broadcast_to(places[:, None], reach.shape)
    i, j = (jnp.concatenate([at, (at - 1) % size]).ravel() for at in (origins, reach))
    change = costs[tour[i], tour[j]] + costs[following[i], following[j]] - edges[i] - edges[j]
    if not symmetric:
        # Each edge inside the stretch is now travelled the other way.
        extra = costs[following, tour] - edges
        through = jnp.cumsum(extra)
        change += through[j] - extra[j] - through[i] + jnp.where(j < i, through[-1], 0)
        change += 8 * jnp.finfo(costs.dtype).eps * abs(through).max()
    best = argmin(change)
    span = wrapped(j[best] - i[best], size)
    order = jnp.where((places >= 1) & (places <= span), span + 1 - places, places)
    return change[best], (i[best] + order) % size


def _best_exchange(costs: Array, tour: Array, edges: Array, reach: Array) -> tuple[Array, Array]:
    """Or-opt: cut after the places i, j and k, and swap the two stretches between them."""
    size = len(tour)
    places, following = jnp.arange(size, dtype=jnp.int32), jnp.roll(tour, -1)
    cuts = (reach - 1) % size
    # The change from leading each place on to a neighbour, and cutting that neighbour's way in.
    lead = costs[tour[:, None], tour[reach]] - edges[cuts]
    i, j, k = places[:, None, None], cuts[:, :, None], cuts[cuts]
    change = lead[:, :, None] + lead[cuts] + costs[tour[k], following[i]] - edges[i]
    first, both = jnp.broadcast_arrays(wrapped(j - i, size), wrapped(k - i, size))
    change = jnp.where((first > 0) & (both > first), change, jnp.inf)
    best = jnp.unravel_index(argmin(change), change.shape)
    first, both = first[best], both[best]
    order = jnp.where(places <= both - first, places + first, places - (both - first))
    order = jnp.where((places >= 1) & (places <= both), order, places)
    return change[best], (best[0] + order) % size


def near_cities(costs: np.ndarray, count: int, directions: int) -> np.ndarray:
    """Each city's `count` neighbours, of shape (n, count).

    The first `directions` are each the nearest city that no earlier one is nearer to, so that a
    city on the edge of a cluster keeps a way out of it. The rest are simply the nearest.
    """
    size = len(costs)
    chosen = np.empty((size, count), np.int32)
    for start in range(0, size, _BLOCK):
        cities = np.arange(start, min(start + _BLOCK, size))
        rows, own = np.arange(len(cities)), costs[cities]
        own[rows, cities] = np.inf
        in_view = own.copy()
        for rank in range(count):
            best = own.argmin(axis=1)
            if rank < directions:
                seen = in_view.argmin(axis=1)
                best = np.where(in_view[rows, seen] < np.inf, seen, best)
                in_view[costs[best] < own] = np.inf
            chosen[cities, rank] = best
            own[rows, best] = in_view[rows, best] = np.inf
    return chosen


def nearest_neighbor_tour(costs: np.ndarray) -> np.ndarray:
    tour, barred = np.zeros(len(costs), np.int32), np.zeros(len(costs), costs.dtype)
    for place in range(1, len(costs)):
        barred[tour[place - 1]] = np.inf
        tour[place] = (costs[tour[place - 1]] + barred).argmin()
    return tour
