"""The best few candidates evaluated so far, with their aux."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, Number, PyTree
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import choose, copies, is_float, join, ravel, same_rows, take
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.ordering import first_among, sort_keys
from jaxcem._numerics.linalg import row_norms
from jaxcem._numerics.matching import fingerprints
from jaxcem._numerics.precise import times_power_of_two
from jaxcem._numerics.selection import to_scores

# Picking takes a pass over all the rows for each place. For more places, a sort is quicker.
_MOST_PICKED = 64


class TopCandidates(Frozen):
    """Distinct candidates, best first. They are ordered without scores, whose scale moves."""

    x: PyTree
    values: Array
    aux: PyTree
    # +inf in a place that is still empty.
    violations: Array
    # The values' words and their exponent, where the working type cannot hold them.
    words: Array | None
    exponent: Array | None
    # With a separation, all but the best must be optima, at least this far from each better one.
    separation: Array | None = None
    is_optimum: Array | None = None

    @classmethod
    def empty(
        cls, size: int, x: PyTree, aux: PyTree, dtype: Any, is_precise: bool, separation: Number
    ) -> Self:
        return cls(
            x=copies(x, size),
            values=jnp.full(size, jnp.nan, dtype),
            aux=blank_aux(aux, (size,)),
            violations=jnp.full(size, jnp.inf, dtype),
            words=jnp.zeros((size, 3), dtype) if is_precise else None,
            exponent=jnp.int32(0) if is_precise else None,
            separation=None if separation is None else jnp.asarray(separation).astype(dtype),
            is_optimum=None if separation is None else jnp.zeros(size, bool),
        )

    def add(self, evaluation: Evaluation, best_x: PyTree) -> Self:
        """With these candidates too. Any `best_x` leads, even where rounding has made it tie."""
        x, values = join(self.x, evaluation.candidates), join(self.values, evaluation.values)
        held, offered = self.violations, sort_keys(evaluation.values, evaluation.violations)[0]
        if evaluation.replaces_best:
            held = jnp.where((offered <= 0).any(), jnp.inf, held)
        violations = jnp.concatenate([held, offered])
        words = exponent = None
        if self.words is not None and evaluation.precise is not None:
            exponent = evaluation.precise.exponent
            rescaled = times_power_of_two(self.words, self.exponent - exponent)
            words = jnp.concatenate([rescaled, evaluation.precise.words])
        keys = [violations, *map(to_scores, [values] if words is None else words.T)]
        size, is_optimum = len(self.values), self._optima_among(evaluation, keys)
        order, is_filled = self._in_order(*lax.stop_gradient((x, keys, best_x)), is_optimum)

        # A place that stays empty takes from the last, which was empty too unless optima merged.
        order = jnp.where(is_filled, order, size - 1)
        # The aux may be large, so only the chosen rows are copied.
        held_aux = jax.tree.map(lambda leaf: leaf[jnp.minimum(order, size - 1)], self.aux)
        new_aux = jax.tree.map(lambda leaf: leaf[jnp.maximum(order - size, 0)], evaluation.aux)
        aux = choose(order < size, held_aux, new_aux)
        words = None if words is None else words[order]
        fields = take(x, order), values[order], aux, violations[order], words, exponent
        new = type(self)(*fields, self.separation, self.is_optimum)
        if is_optimum is None:
            return new
        # The best counts as an optimum if it has displaced one nearby.
        stands_in = (is_optimum & self._are_near(x, take(new.x, jnp.zeros(1, int)))).any()
        return new._with_places(is_filled, stands_in)

    def only_first(self) -> Self:
        """In a search for several optima: the best point, which is not yet known to be one."""
        return self._with_places(jnp.arange(len(self.values)) == 0, jnp.asarray(False))

    def nearest(self, points: PyTree) -> Array:
        """For each point, its distance from the nearest of these."""
        is_filled = self.violations < jnp.inf
        return jnp.where(is_filled[None], _distances(points, self.x), jnp.inf).min(axis=1)

    def surround_an_optimum(self, points: PyTree, share: Array) -> Array:
        """Whether all the points lie within this share of the separation from one optimum."""
        assert self.is_optimum is not None and self.separation is not None
        furthest = _distances(self.x, points).max(axis=1)
        reach = share.astype(furthest.dtype) * self.separation.astype(furthest.dtype)
        return (self.is_optimum & (furthest < reach)).any()

    def _with_places(self, is_filled: Array, is_first_an_optimum: Array) -> Self:
        size = len(is_filled)
        return self.replace(
            values=jnp.where(is_filled, self.values, jnp.nan),
            aux=choose(is_filled, self.aux, blank_aux(take(self.aux, jnp.int32(0)), (size,))),
            violations=jnp.where(is_filled, self.violations, jnp.inf),
            is_optimum=is_filled & (is_first_an_optimum | (jnp.arange(size) > 0)),
        )

    def _optima_among(self, evaluation: Evaluation, keys: list[Array]) -> Array | None:
        """Which held and new rows are optima. Of a converged population, only the best is."""
        if self.is_optimum is None:
            return None
        size, rows = len(self.values), jnp.arange(len(evaluation.values))
        given = False if evaluation.is_optimum is None else evaluation.is_optimum
        if jnp.ndim(given) == 0:
            given &= rows == first_among([key[size:] for key in keys])[0]
        return jnp.concatenate([self.is_optimum, given & (keys[0][size:] <= 0)])

    def _are_near(self, x: PyTree, one: PyTree) -> Array:
        if self.separation is None:
            return same_rows(x, one)
        distances = _distances(x, one)[:, 0]
        return distances < self.separation.astype(distances.dtype)

    def _in_order(
        self, x: PyTree, keys: list[Array], best_x: PyTree, is_optimum: Array | None
    ) -> tuple[Array, Array]:
        """The first distinct rows by the keys in turn, and whether there are so many."""
        usable = keys[0] < jnp.inf
        may_lead = usable if best_x is None else usable & same_rows(x, copies(best_x, 1))
        first = copies(first_among(keys, may_lead), 1)
        best = take(x, first[0]) if best_x is None else copies(best_x, 1)
        if (size := len(self.values)) == 1:
            return first
        left = usable & ~self._are_near(x, best) & (True if is_optimum is None else is_optimum)
        if size > _MOST_PICKED and self.separation is None:
            rest = _sorted_distinct(x, keys, left, size - 1)
        else:
            rest = self._picked(x, keys, left, size - 1)
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, rest)

    def _picked(self, x: PyTree, keys: list[Array], left: Array, count: int) -> tuple[Array, Array]:
        """Pick the best that is left, drop those near it, and repeat."""

        def pick(place: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            left, order, is_filled = carry
            index, is_found = first_among(keys, left)
            left &= ~self._are_near(x, take(x, index[None]))
            return left, order.at[place].set(index), is_filled.at[place].set(is_found)

        # A long list of optima is mostly empty.
        turns = count if count < _MOST_PICKED else jnp.minimum(left.sum(), count)
        start = left, jnp.zeros(count, int), jnp.zeros(count, bool)
        return lax.fori_loop(0, turns, pick, varying_like(start, x, keys))[1:]


def _sorted_distinct(x: PyTree, keys: list[Array], left: Array, count: int) -> tuple[Array, Array]:
    """Equal rows are brought together by their hashes, and all but the best of them dropped."""
    order = jnp.lexsort([*keys[::-1], ~left])
    # The two zeros are equal, though their bits differ.
    hashes = fingerprints(
        jax.tree.map(lambda leaf: jnp.where(leaf == 0, jnp.zeros_like(leaf), leaf), x)
    )
    places = jnp.argsort(hashes[order], stable=True)
    rows = order[places]
    repeats = jnp.pad(same_rows(take(x, rows[1:]), take(x, rows[:-1])), (1, 0))
    is_kept = left[order] & ~jnp.zeros_like(left).at[places].set(repeats)
    return order[jnp.nonzero(is_kept, size=count)[0]], jnp.arange(count) < is_kept.sum()


def contenders(evaluation: Evaluation, count: int) -> Array:
    """So many of the best rows, best first."""
    keys = sort_keys(evaluation.values, evaluation.violations)
    if evaluation.precise is not None:
        keys[1:] = map(to_scores, evaluation.precise.words.T)
    return first_among(keys)[0][None] if count == 1 else jnp.lexsort(keys[::-1])[:count]


def blank_aux(like: PyTree, batch: tuple[int, ...] = ()) -> PyTree:
    """NaN where the dtype has it, and 0 elsewhere."""

    def blank(leaf: Any) -> Array:
        zeros = jnp.zeros(batch + leaf.shape, leaf.dtype)
        return jnp.full_like(zeros, jnp.nan) if is_float(zeros) else zeros

    return jax.tree.map(blank, like)


def _distances(first: PyTree, second: PyTree) -> Array:
    """Between the members of two populations, over their flattened leaves."""
    like = take(first, jnp.int32(0))
    return row_norms(ravel(first, like).T[:, None] - ravel(second, like).T[None])
