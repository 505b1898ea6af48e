"""Tours over each city's near neighbours, with n × k parameters."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Number, PyTree, static
from jaxcem._families.base import Family, mix
from jaxcem._families.discrete import undecided_mass
from jaxcem._numerics import streams
from jaxcem._numerics.weights import choose_by_inversion

# Neighbours that have no more chance than this between them are not worth a visit.
_LEAST_CHANCE = 1e-3


class NearTour(Family):
    """A tour starts anywhere, and goes on to an unvisited neighbour with the chances in `probs`.

    Where no likely neighbour is left, it goes to the next unvisited city of the tour `guide`.
    """

    # Both of shape (n, k).
    neighbors: Any
    probs: Any
    guide: Any
    symmetric: bool = static()

    def sample(self, key: Array, n: int) -> Array:
        size = self.dimension

        def pick(chances: Array, _: Array, u: Array) -> Array:
            return choose_by_inversion(chances, u[None], axis=0)

        def one(u: Array) -> Array:
            first = jnp.minimum(u[0] * size, size - 1).astype(jnp.int32)
            return self._walk(first, pick, u[1:])[0]

        return lax.map(one, streams.uniform(key, (n, size), self.dtype))

    def log_prob(self, samples: PyTree) -> Array:
        def pick(chances: Array, cities: Array, city: Array) -> Array:
            return jnp.argmax(cities == city).astype(jnp.int32)

        def one(tour: Array) -> Array:
            walked, log_mass = self._walk(tour[0], pick, tour[1:])
            return jnp.where((walked == tour).all(), log_mass, -jnp.inf)

        tours = jnp.asarray(samples, jnp.int32)
        return lax.map(one, tours.reshape(-1, self.dimension)).reshape(tours.shape[:-1])

    def fit(self, samples: PyTree, weights: Array) -> Self:
        """The weighted frequency of each edge, with the heaviest sample as the guide."""

        def uses(tour: Array) -> Array:
            following = jnp.zeros_like(tour).at[tour].set(jnp.roll(tour, -1))
            is_used = following[:, None] == self.neighbors
            if not self.symmetric:
                return is_used.astype(self.dtype)
            is_used |= following[self.neighbors] == jnp.arange(len(tour), dtype=tour.dtype)[:, None]
            return is_used.astype(self.dtype) / 2

        counts = (weights[:, None, None] * jax.vmap(uses)(samples)).sum(axis=0)
        return self.replace(probs=counts, guide=samples[jnp.argmax(weights)])

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        return fit.replace(probs=mix(self.probs, fit.probs, location))

    def spread(self) -> Array:
        return undecided_mass((2 if self.symmetric else 1) * self.probs, jnp.zeros((), self.dtype))

    def mode(self) -> Array:
        return self.guide

    def _walk(
        self, first: Array, pick: Callable[[Array, Array, Any], Array], inputs: Array
    ) -> tuple[Array, Array]:
        """A tour and its log mass. `pick` takes the chances, the neighbours and a step's input."""
        size = self.dimension
        everyone = jnp.arange(size, dtype=jnp.int32)
        places = jnp.zeros_like(everyone).at[self.guide].set(everyone)

        def next_in_guide(is_unvisited: Array, city: Array) -> Array:
            ahead = places + jnp.where(places < places[city], size, 0)
            return self.guide[jnp.where(is_unvisited, ahead, 2 * size).min() % size]

        def go_on(carry: tuple[Array, Array], given: Array) -> tuple[Any, Any]:
            is_unvisited, city = carry[0].at[carry[1]].set(False), carry[1]
            cities = self.neighbors[city]
            chances = jnp.where(is_unvisited[cities], self.probs[city], 0)
            choice, is_stuck = pick(chances, cities, given), chances.sum() <= _LEAST_CHANCE
            following = lax.cond(
                is_stuck, next_in_guide, lambda *_: cities[choice], is_unvisited, city
            )
            chance = jnp.where(is_stuck, 1, chances[choice] / chances.sum())
            return (is_unvisited, following), (following, chance)

        _, (rest, chances) = lax.scan(go_on, (jnp.ones(size, bool), first), inputs)
        log_mass = jnp.log(chances).sum() - jnp.log(jnp.asarray(size, self.dtype))
        return jnp.concatenate([first[None], rest]), log_mass
