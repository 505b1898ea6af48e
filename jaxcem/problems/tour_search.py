"""Chained 3-opt: kick a tour in one neighbourhood, repair it there, and keep it if it is no worse.

A move follows Lin and Kernighan's notation. It removes the edges (t1, t2), (t3, t4) and (t5, t6),
and adds (t2, t3), (t4, t5) and (t6, t1), where t3 is a neighbour of t2, and t5 of t4. Offsets count
places from t2, away from t1. With asymmetric costs, only moves that turn no stretch round are made.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, static
from jaxcem._core.lanes import select
from jaxcem._numerics import streams
from jaxcem._numerics.indexing import at, entries, index_of, tagged

# The cities whose moves are evaluated together: the ends of the four edges that a kick changes.
_WATCHED = 8
# A kick's cities are this many steps apart, on a random walk from neighbour to neighbour.
_WALK = 4
# No repair is longer than this, whatever rounding does to its gains.
_MOST_MOVES = 1000


class _IndexedTour(NamedTuple):
    cities: Array
    places: Array


class _Repair(NamedTuple):
    tour: _IndexedTour
    watched: Array
    gain: Array
    moves_left: Array


class _Move(NamedTuple):
    """Two adjacent stretches, which may change places and may each be turned round."""

    origin: Array
    direction: Array
    first: Array
    second: Array
    swaps: Array
    turns_first: Array
    turns_second: Array

    def moved(self, places: Array, size: int) -> Array:
        offsets = _wrapped((places - self.origin) * self.direction, size)
        first, both = self.first, self.first + self.second
        in_first = jnp.where(self.turns_first, first - 1 - offsets, offsets)
        in_second = jnp.where(self.turns_second, both - 1 - offsets, offsets - first)
        in_first += jnp.where(self.swaps, self.second, 0)
        in_second += jnp.where(self.swaps, 0, first)
        later = jnp.where(offsets < both, in_second, offsets)
        offsets = jnp.where(offsets < first, in_first, later)
        return _wrapped(self.origin + offsets * self.direction, size)

    def undone(self) -> "_Move":
        swapped = self._replace(first=self.second, second=self.first)
        swapped = swapped._replace(turns_first=self.turns_second, turns_second=self.turns_first)
        return _Move(*(jnp.where(self.swaps, a, b) for a, b in zip(swapped, self, strict=True)))


class ChainedThreeOpt(Frozen):
    # In float32. Both may stay on the host until they are placed on the devices.
    costs: Any
    neighbors: Any
    symmetric: bool = static()

    def __call__(self, tours: Array, key: Array, kicks: Array) -> Array:
        if len(self.costs) < 4:
            return tours

        def one(inputs: tuple[Array, Array]) -> Array:
            return self._chain(inputs[0], streams.subkey(key, inputs[1]), kicks)

        return lax.map(one, (tours, jnp.arange(len(tours))))

    def _cost(self, start: Array, end: Array) -> Array:
        return entries(self.costs, start, end)

    def _chain(self, cities: Array, key: Array, kicks: Array) -> Array:
        size = len(cities)
        everyone = jnp.arange(size, dtype=jnp.int32)
        # Before any kick, two passes repair the whole tour.
        passes = 2 * -(-size // _WATCHED)

        def round_(index: Array, tour: _IndexedTour) -> _IndexedTour:
            in_turn = (index * _WATCHED + jnp.arange(_WATCHED)).astype(jnp.int32) % size
            start, watched, loss = lax.cond(
                index < passes,
                lambda: (tour, in_turn, jnp.zeros((), self.costs.dtype)),
                lambda: self._kicked(tour, streams.subkey(key, index)),
            )
            repaired, gain = self._repaired(start, watched)
            return select(gain >= loss, repaired, tour)

        tour = _IndexedTour(cities, jnp.zeros_like(everyone).at[cities].set(everyone))
        return lax.fori_loop(0, passes + kicks, round_, tour).cities

    def _kicked(self, tour: _IndexedTour, key: Array) -> tuple[_IndexedTour, Array, Array]:
        """After a double bridge: the tour, the ends of its new edges, and the added cost."""
        size, width = self.neighbors.shape
        draws = streams.uniform(key, (_WALK + 1, 4), jnp.float32)
        walkers = jnp.full(4, (draws[0, 0] * size).astype(jnp.int32) % size)
        for steps in (draws[1:] * width).astype(jnp.int32):
            walkers = entries(self.neighbors, walkers, steps)
        cuts = _in_order(at(tour.places, walkers), size)
        before, after = at(tour.cities, cuts), at(tour.cities, _wrapped(cuts + 1, size))
        loss = (self._cost(before, jnp.roll(after, 2)) - self._cost(before, after)).sum()

        def bridged(places: Array, a: Array, b: Array, c: Array, d: Array) -> Array:
            shift = jnp.where(places <= b, d - b, jnp.where(places <= c, a - b + d - c, a - c))
            return jnp.where((places > a) & (places <= d), places + shift, places)

        a, b, c, d = cuts
        back = bridged(jnp.arange(size, dtype=jnp.int32), a, a + d - c, a + d - b, d)
        kicked = _IndexedTour(at(tour.cities, back), bridged(tour.places, a, b, c, d))
        return kicked, jnp.concatenate([before, after]), loss

    def _repaired(self, tour: _IndexedTour, watched: Array) -> tuple[_IndexedTour, Array]:
        """After the best move from the watched cities, again and again; and the gain."""
        size = len(tour.cities)
        everyone = jnp.arange(size, dtype=jnp.int32)

        def step(repair: _Repair) -> _Repair:
            tour = repair.tour
            move, watched, gain = self._best_move(tour, repair.watched)
            back = move.undone().moved(everyone, size)
            tour = _IndexedTour(at(tour.cities, back), move.moved(tour.places, size))
            moves_left = jnp.where(gain > 0, repair.moves_left - 1, 0)
            return _Repair(tour, watched, repair.gain + gain, moves_left)

        start = _Repair(tour, watched, jnp.zeros((), self.costs.dtype), jnp.int32(_MOST_MOVES))
        end = lax.while_loop(lambda repair: repair.moves_left > 0, step, start)
        return end.tour, end.gain

    def _best_move(self, tour: _IndexedTour, watched: Array) -> tuple[_Move, Array, Array]:
        """Also the cities to watch after it, and its gain. With no gain, it changes nothing."""
        width = self.neighbors.shape[1]
        options = (2, width, 3, width + 1) if self.symmetric else (1, width, 1, width)
        slots, *choices = jnp.indices(shape := (_WATCHED, *options), jnp.int32, sparse=True)
        gains = self._evaluated(tour, at(watched, slots), *choices)[2]
        # The bits of floats that are not negative have the floats' order.
        keys = tagged(lax.bitcast_convert_type(gains, jnp.int32)).reshape(_WATCHED, -1).max(axis=1)
        slot, *choices = index_of(keys.max(), shape)
        move, ends, gain = self._evaluated(tour, at(watched, slot), *choices)
        first, second = (jnp.where(gain > 0, length, 0) for length in (move.first, move.second))

        # The two most promising cities that this move leaves alone stay watched.
        keys = jnp.where((watched[:, None] == ends[None]).any(axis=1), 0, keys)
        rivals = jnp.stack([keys.max(), jnp.where(keys < keys.max(), keys, 0).max()])
        watched = jnp.concatenate([ends, at(watched, index_of(rivals, shape)[0])])
        return move._replace(first=first, second=second), watched, gain

    def _evaluated(
        self, tour: _IndexedTour, t2: Array, way: Array, third: Array, kind: Array, fifth: Array
    ) -> tuple[_Move, Array, Array]:
        """A move, its six cities, and its gain, which is 0 unless it is sound and beats rounding.

        In kind 0, t4 and t6 come after t3 and t5; in kind 1, t6 comes before; in kind 2, t4 does.
        """
        (size, width), direction, origin = self.neighbors.shape, 2 * way - 1, at(tour.places, t2)

        def offset_of(city: Array) -> Array:
            return _wrapped((at(tour.places, city) - origin) * direction, size)

        def city_at(offset: Array) -> Array:
            return at(tour.cities, _wrapped(origin + offset * direction, size))

        t1, t3 = city_at(-jnp.ones_like(t2)), entries(self.neighbors, t2, third)
        o3 = offset_of(t3)
        t4 = city_at(o3 + jnp.where(kind == 2, -1, 1))
        # With t5 = t1 the move is a plain 2-opt.
        neighbor = entries(self.neighbors, t4, jnp.minimum(fifth, width - 1))
        t5 = jnp.where(fifth < width, neighbor, t1)
        o5 = offset_of(t5)
        is_beyond = o5 > o3
        goes_on = (kind == 0) | ((kind == 2) & ~is_beyond)
        t6 = city_at(o5 + jnp.where(goes_on, 1, -1))
        # Otherwise the new edges would close two separate loops.
        is_within = ~is_beyond & (o5 != jnp.where(goes_on, o3, 0))
        is_sound = jnp.where(kind == 2, is_beyond | (o5 < o3 - 1), is_within)

        removed = self._cost(t2, t1) + self._cost(t4, t3) + self._cost(t6, t5)
        added = self._cost(t2, t3) + self._cost(t4, t5) + self._cost(t6, t1)
        gain, rounding = removed - added, 4 * jnp.finfo(added.dtype).eps * abs(added)
        gain = jnp.where(is_sound & (o3 < size - 1) & (gain > rounding), gain, 0)

        first = jnp.where(is_beyond, o3, o5 + goes_on.astype(o5.dtype))
        second = jnp.where(is_beyond, o5, o3 + (kind < 2).astype(o5.dtype)) - first
        turns = (kind > 0) & ~is_beyond, (kind == 1) | is_beyond
        move = _Move(origin, direction, first, second, kind != 1, *turns)
        return move, jnp.stack(jnp.broadcast_arrays(t1, t2, t3, t4, t5, t6)), gain


def _wrapped(places: Array, size: int) -> Array:
    return jnp.where(places < 0, places + size, jnp.where(places >= size, places - size, places))


def _in_order(cuts: Array, size: int) -> Array:
    """Four places, sorted, and moved apart if they coincide."""
    a, b, c, d = cuts
    a, b, c, d = jnp.minimum(a, b), jnp.maximum(a, b), jnp.minimum(c, d), jnp.maximum(c, d)
    a, b, c, d = jnp.minimum(a, c), jnp.maximum(a, c), jnp.minimum(b, d), jnp.maximum(b, d)
    b, c = jnp.maximum(jnp.minimum(b, c), a + 1), jnp.maximum(b, c)
    c = jnp.maximum(c, b + 1)
    latest = size - 4 + jnp.arange(4, dtype=cuts.dtype)
    return jnp.minimum(jnp.stack([a, b, c, jnp.maximum(d, c + 1)]), latest)
