"""Taillard's robust tabu search: make the best swap that does not undo a recent one."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.frozen import Frozen, static
from jaxcem._numerics import streams
from jaxcem._numerics.indexing import at, entries, index_of, replaced, tagged
from jaxcem._numerics.linalg import matmul
from jaxcem._numerics.reductions import greatest, least, to_keys, together

# A facility may not go back for a random number of steps, between these shares of the size.
_SHORTEST_TENURE, _LONGEST_TENURE = 0.1, 1.0
# The tenures are drawn once, and repeat after so many steps.
_TENURES = 1021


class _Walk(NamedTuple):
    order: Array
    # Entry (i, l): what facility i would cost at location l, with all the others as they are.
    costs: Array
    # Entry (i, l): the step from which facility i may go back to location l.
    returns: Array
    # For each pair of facilities: a swap's change in cost, and the step at which its tabu ends.
    changes: Array
    allowed: Array
    # How far the cost lies above that of the best order so far.
    excess: Array
    best: Array


class TabuSearch(Frozen):
    flows: Array
    distances: Array
    symmetric: bool = static()

    @classmethod
    def of(cls, *matrices: np.ndarray) -> Self:
        # A power of two keeps whole numbers exact, and their products within float32's range.
        scaled = (np.ldexp(m, -np.frexp(abs(m).max())[1]).astype(np.float32) for m in matrices)
        return cls(next(scaled), next(scaled), all(np.array_equal(m, m.T) for m in matrices))

    def __call__(self, orders: Array, key: Array, steps: Array) -> Array:
        def one(inputs: tuple[Array, Array]) -> Array:
            return self._best_of_walk(inputs[0], streams.subkey(key, inputs[1]), steps)

        return lax.map(one, (orders, jnp.arange(len(orders))))

    def _best_of_walk(self, order: Array, key: Array, steps: Array) -> Array:
        size, sides = len(order), self._sides()
        shares = streams.uniform(key, (_TENURES, 2), jnp.float32)
        shares = _SHORTEST_TENURE + (_LONGEST_TENURE - _SHORTEST_TENURE) * shares
        tenures = 2 + (size * shares).astype(jnp.int32)
        contrasts = contrast(self.flows), contrast(self.distances)

        def step(index: Array, walk: _Walk) -> _Walk:
            index = index.astype(jnp.int32)
            pair, until = _best_swap(walk, index), index + at(tenures, index % _TENURES)
            return _with_pair_updated(_swapped(walk, pair, until, sides), pair, contrasts)

        costs = jnp.stack([matmul(flows.T, distances[order]) for flows, distances in sides]).sum(0)
        changes = contrast(costs[:, order]) + contrasts[0] * contrasts[1][order][:, order]
        never = jnp.zeros((size, size), jnp.int32)
        start = _Walk(order, costs, never, changes, never, jnp.zeros((), costs.dtype), order)
        return lax.fori_loop(0, steps, step, start).best

    def _sides(self) -> list[tuple[Array, Array]]:
        """The matrices for the flows into a facility, and for those out of it."""
        if self.symmetric:
            return [(2 * self.flows, self.distances)]
        return [(self.flows, self.distances), (self.flows.T, self.distances.T)]


def _best_swap(walk: _Walk, step: Array) -> Array:
    """Among those that are not tabu, or that would beat the best order."""
    is_open = (walk.allowed <= step) | (walk.changes < -walk.excess)
    keys = tagged(to_keys(jnp.where(jnp.triu(is_open, 1), walk.changes, jnp.inf))).ravel()
    return jnp.stack(index_of(jnp.minimum(*together(least(keys), greatest(keys))), is_open.shape))


def _swapped(walk: _Walk, pair: Array, until: Array, sides: list[tuple[Array, Array]]) -> _Walk:
    """After a swap. The pair's rows and columns of `changes` and `allowed` are not yet updated."""
    (r, s), was = pair, at(walk.order, pair)
    everyone = jnp.arange(len(walk.order), dtype=pair.dtype)
    order = jnp.where(everyone == r, was[1], jnp.where(everyone == s, was[0], walk.order))
    costs, changes, returns = walk.costs, walk.changes, walk.returns
    for flows, distances in sides:
        flow, distance = at(flows, r) - at(flows, s), at(distances, was[1]) - at(distances, was[0])
        costs += jnp.outer(flow, distance)
        placed = at(distance, order)
        changes -= (flow[:, None] - flow[None]) * (placed[:, None] - placed[None])
    for facility, location, step in zip(pair, was, until, strict=True):
        returns = replaced(returns, step[None, None], facility, location)
    excess = walk.excess + entries(walk.changes, r, s)
    best = jnp.where(excess < 0, order, walk.best)
    return _Walk(order, costs, returns, changes, walk.allowed, jnp.maximum(excess, 0), best)


def _with_pair_updated(walk: _Walk, pair: Array, contrasts: tuple[Array, Array]) -> _Walk:
    order, everyone = walk.order, jnp.arange(len(walk.order), dtype=pair.dtype)
    own, locations = entries(walk.costs, everyone, order), at(order, pair)[:, None]

    def both_ways(table: Array) -> tuple[Array, Array]:
        """Entries for the pair at every other's location, and for every other at the pair's."""
        return entries(table, pair[:, None], order[None]), entries(table, everyone[None], locations)

    def with_lines(table: Array, lines: Array) -> Array:
        for facility, line in zip(pair, lines, strict=True):
            table = replaced(replaced(table, line[None], facility, 0), line[:, None], 0, facility)
        return table

    changes = jnp.add(*both_ways(walk.costs)) - own[None] - at(own, pair)[:, None]
    changes += at(contrasts[0], pair) * entries(contrasts[1], locations, order[None])
    allowed = with_lines(walk.allowed, jnp.minimum(*both_ways(walk.returns)))
    return walk._replace(changes=with_lines(walk.changes, changes), allowed=allowed)


def contrast(m: Array) -> Array:
    """m[i, j] + m[j, i] - m[i, i] - m[j, j] for every pair."""
    diagonal = jnp.diagonal(m)
    return (m - diagonal[:, None]) + (m.T - diagonal[None, :])
