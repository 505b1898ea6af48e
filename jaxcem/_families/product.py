"""A pytree of independent families as one family."""

import itertools
import numbers
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree
from jaxcem._families.base import Chart, Family, chart_size
from jaxcem._families.normal import Normal
from jaxcem._numerics import streams
from jaxcem._numerics.interpolation import TimeShift
from jaxcem._numerics.linalg import factor_of


def is_family(node: Any) -> bool:
    return isinstance(node, Family)


class Product(Family):
    """Samples have the structure of `parts`, each family replaced by its own sample."""

    parts: PyTree

    def rules(self) -> Iterator[checks.Rule]:
        return itertools.chain.from_iterable(part.rules() for part in parts_of(self))

    def sample(self, key: Array, n: int) -> PyTree:
        keys = (streams.subkey(key, index) for index in itertools.count())
        return self._map(lambda part: part.sample(next(keys), n))

    def _balanced(self, key: Array, n: int) -> PyTree:
        keys = (streams.subkey(key, index) for index in itertools.count())
        return self._map(lambda part: part._balanced(next(keys), n))

    def log_prob(self, samples: PyTree) -> Array:
        terms = self._map(lambda part, x: part.log_prob(x).astype(self.dtype), samples)
        return jnp.stack(jax.tree.leaves(terms)).sum(axis=0)

    def fit(self, samples: PyTree, weights: Array) -> Self:
        return self._rebuild(lambda part, x: part.fit(x, weights.astype(part.dtype)), samples)

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        rates = location, scale
        return self._rebuild(lambda part, new: part.blend(new, *_cast(rates, part)), fit.parts)

    def widened(self, previous: Self, share: Number) -> Self:
        return self._rebuild(lambda new, old: new.widened(old, _cast(share, new)), previous.parts)

    def spread(self) -> Array:
        return self._stack(lambda part: jnp.ravel(part.spread()))

    def mode(self) -> PyTree:
        return self._map(lambda part: part.mode())

    def chart(self) -> Chart:
        charts = [_cast(part.chart(), self) for part in parts_of(self)]
        scales = [chart.scale for chart in charts]
        vectors = (chart.replace(scale=None) for chart in charts)
        joined: Chart = jax.tree.map(lambda *fields: jnp.concatenate(fields), *vectors)
        if all(scale.ndim == 1 for scale in scales):
            return joined.replace(scale=jnp.concatenate(scales))
        return joined.replace(scale=jax.scipy.linalg.block_diag(*map(factor_of, scales)))

    def to_chart(self, samples: PyTree) -> Array:
        return self._stack(lambda part, x: part.to_chart(x), samples)

    def from_chart(self, points: Array, samples: PyTree) -> PyTree:
        return self._map(lambda part, *own: part.from_chart(*own), self._split(points), samples)

    def with_chart(self, mean: Array, scale: Array) -> Self:
        by_part = self._split(mean), self._split(scale)
        return self._rebuild(lambda part, *own: part.with_chart(*own), *by_part)

    def shifted(self, start: Self) -> Self:
        return self._rebuild(lambda part, first: part.shifted(first), start.parts)

    def _shifted_by(self, start: Self, later: TimeShift) -> Self:
        return self._rebuild(lambda part, first: part._shifted_by(first, later), start.parts)

    def _deviations(self) -> Array:
        return self._stack(lambda part: part._deviations())

    def _with_deviations(self, deviations: Array) -> Self:
        return self._rebuild(lambda part, own: part._with_deviations(own), self._split(deviations))

    def _no_narrower_than(self, least: Array) -> Self:
        return self._rebuild(lambda part, own: part._no_narrower_than(own), self._split(least))

    def _moved_to(self, mean: Array) -> Self:
        return self._rebuild(lambda part, own: part._moved_to(own), self._split(mean))

    def _without_bounds(self) -> Self:
        return self._rebuild(lambda part: part._without_bounds())

    def _with_bounds_of(self, bounded: Self) -> Self:
        return self._rebuild(lambda part, other: part._with_bounds_of(other), bounded.parts)

    def _clipped(self, samples: PyTree) -> PyTree:
        return self._map(lambda part, x: part._clipped(x), samples)

    def from_standard(self, z: Array) -> PyTree:
        rows = self._split(z, lambda part: part.dimension)
        return self._map(lambda part, own: part.from_standard(own), rows)

    @property
    def _is_standardizable(self) -> bool:
        return all(part._is_standardizable for part in parts_of(self))

    def to_standard(self, samples: PyTree) -> Array:
        return self._stack(lambda part, x: part.to_standard(x), samples)

    def fit_components(self, samples: PyTree, weights: Array, count: Array) -> Self:
        return self._rebuild(
            lambda part, x: part.fit_components(x, weights.astype(part.dtype), count), samples
        )

    @property
    def components(self) -> int:
        return max(part.components for part in parts_of(self))

    def _chart_equalities(self, point: Array) -> Array:
        return self._stack(lambda part, own: part._chart_equalities(own), self._split(point))

    def _nearest_equivalent(self, points: Array, near: Array) -> Array:
        by_part = self._split(points), self._split(near)
        return self._stack(lambda part, *own: part._nearest_equivalent(*own), *by_part)

    def _labels(self, samples: PyTree) -> Array:
        return self._stack(lambda part, x: part._labels(x), samples)

    @property
    def _change_count(self) -> int:
        return sum(part._change_count for part in parts_of(self))

    def _changed(self, samples: PyTree, ways: Array) -> PyTree:
        firsts = itertools.accumulate((part._change_count for part in parts_of(self)), initial=0)
        return self._map(lambda part, x: part._changed(x, ways - next(firsts)), samples)

    def _continuous(self) -> PyTree:
        return self._map(lambda part: part._continuous())

    @property
    def _has_even_cells(self) -> bool:
        return all(part._has_even_cells for part in parts_of(self))

    @property
    def _has_bounds(self) -> bool:
        return all(part._has_bounds for part in parts_of(self))

    def _magnitudes(self) -> Array:
        return self._stack(lambda part: jnp.ravel(part._magnitudes()))

    def _lacks(self, method: str) -> list[str]:
        return [name for part in parts_of(self) for name in part._lacks(method)]

    def _stack(self, rows_of: Callable[..., Array], *trees: PyTree) -> Array:
        return jnp.concatenate(_cast(jax.tree.leaves(self._map(rows_of, *trees)), self))

    def _map(self, function: Callable[..., Any], *trees: PyTree) -> PyTree:
        return jax.tree.map(function, self.parts, *trees, is_leaf=is_family)

    def _rebuild(self, function: Callable[..., Family], *trees: PyTree) -> Self:
        return self.replace(parts=self._map(function, *trees))

    def _split(self, rows: Array, size_in: Callable[[Family], int] = chart_size) -> PyTree:
        """The rows that belong to each part, in the structure of `parts`."""
        edges = itertools.pairwise(itertools.accumulate(map(size_in, parts_of(self)), initial=0))
        return self._map(lambda part: rows[slice(*next(edges))].astype(part.dtype))


def _cast(tree: PyTree, family: Family) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(family.dtype), tree)


def as_family(search: PyTree) -> Family:
    """A family as it is, a pytree of them as their product, and a bare point as a unit normal."""
    if isinstance(search, Family):
        return search
    leaves = jax.tree.leaves_with_path(search, is_leaf=is_family)
    strays = [(path, leaf) for path, leaf in leaves if not is_family(leaf)]
    if len(strays) == len(leaves):
        if _looks_like_bounds(search):
            checks.warn(
                f"the search {search!r} is read as one point to start from; if these are bounds, "
                "pass jaxcem.Uniform(lower, upper), and otherwise an array"
            )
        return Normal(search)
    if strays:
        path, leaf = strays[0]
        raise TypeError(
            f"every part of a mixed search space must be a family, but "
            f"search{jax.tree_util.keystr(path)} is {leaf!r}; pass constants through args"
        )
    return Product(search)


def as_distribution(name: str, tree: PyTree) -> Family:
    """`as_family`, where a bare point would make no sense."""
    if not any(map(is_family, jax.tree.leaves(tree, is_leaf=is_family))):
        raise TypeError(f"{name} must be a family or a pytree of families, got {tree!r}")
    return as_family(tree)


def parts_of(family: Family) -> list[Family]:
    """The independent families in a product, or this one alone."""
    return jax.tree.leaves(as_search(family), is_leaf=is_family)


def _looks_like_bounds(search: PyTree) -> bool:
    """Whether it lists (low, high) pairs of plain numbers, as SciPy's bounds do."""

    def is_pair(item: Any) -> bool:
        is_short = type(item) in (tuple, list) and len(item) == 2
        return is_short and all(isinstance(x, numbers.Real) for x in item) and item[0] <= item[1]

    items = list(search.values()) if isinstance(search, dict) else search
    if not (type(items) in (list, tuple) and all(map(is_pair, items))):
        return False
    return any(low < high for low, high in items)


def as_search(family: Family) -> PyTree:
    """The inverse of `as_family`: a distribution in the form that the user gave."""
    return family.parts if isinstance(family, Product) else family
