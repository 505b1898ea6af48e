"""The few edges of each city that a good tour is likely to use, and a first tour."""

import numpy as np

# Rows are taken this many at a time, to stay in the cache.
_BLOCK = 64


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
