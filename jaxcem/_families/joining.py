"""Like leaves of a search space as one vector, so that a program does not grow with their number.

A search runs on the joined family. Its points are split where a user's function is called, and its
result is split at the end.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.caching import TreeSpec
from jaxcem._core.frozen import PyTree, flatten
from jaxcem._core.ravel import size_of
from jaxcem._families import quantities
from jaxcem._families.base import Family
from jaxcem._families.choice import Choice, Choices
from jaxcem._families.discrete import Bernoulli, Categorical
from jaxcem._families.exponential import Exponential
from jaxcem._families.intervals import Integer, LogUniform, Uniform
from jaxcem._families.normal import Normal
from jaxcem._families.product import as_family, as_search, is_family, parts_of
from jaxcem._numerics.fusion import concatenated, pieces

# Families whose variables are independent and unordered among themselves. A subclass may not be.
_JOINABLE = {Normal, Uniform, LogUniform, Integer, Exponential, Bernoulli, Categorical, Choice}
_JOINABLE |= set(quantities.FAMILIES)
# Variables with up to this many choices are padded to the longest. More would waste work.
_MOST_PADDED = 32


@dataclasses.dataclass(frozen=True)
class _Parameter:
    """The arrays of one field of a family. They have an entry a variable, or one for them all."""

    leaves: list[Any]
    # Whether an entry is a row over the choices.
    has_rows: bool

    def entries(self, leaf: Any) -> int:
        return leaf.size // leaf.shape[-1] if self.has_rows else leaf.size


class _Group(NamedTuple):
    """Parts of a search space, by their places in it, that make one family."""

    places: tuple[int, ...]
    # One sample of each part.
    samples: tuple[TreeSpec, ...]
    # A group of one leaf stays as it is, and has no use for these methods.
    is_joined: bool

    def joined(self, parts: Sequence[Family]) -> Family:
        family = jax.tree.map(lambda *each: _joined(each, self.sizes), *map(_by_parameter, parts))
        return Choices(family.values, family.indices) if isinstance(family, Choice) else family

    def split(self, family: Family, blanks: Sequence[Family]) -> list[Family]:
        """Parts like the blanks, with any leading axes that the family's arrays have."""
        fields = zip(*(jax.tree.leaves(_by_parameter(blank)) for blank in blanks), strict=True)
        arrays = zip(jax.tree.leaves(family), fields, strict=True)
        by_part = zip(*(_split(array, each, self.sizes) for array, each in arrays), strict=True)
        return [
            flatten(blank)[1].unflatten(jax.tree.leaves(own))
            for blank, own in zip(blanks, by_part, strict=True)
        ]

    def joined_points(self, points: Sequence[PyTree]) -> PyTree:
        pairs = zip(jax.tree.leaves(points), jax.tree.leaves(self._blanks), strict=True)
        rows = [
            jnp.reshape(x, (*jnp.shape(x)[: jnp.ndim(x) - like.ndim], like.size))
            for x, like in pairs
        ]
        return concatenated(rows, axis=-1)

    def split_points(self, points: PyTree) -> list[PyTree]:
        likes, structure = flatten(self._blanks)
        # With the population last, each piece is contiguous.
        columns = pieces(jnp.moveaxis(points, -1, 0), [like.size for like in likes])
        return structure.unflatten(
            jnp.moveaxis(piece, 0, -1).reshape(points.shape[:-1] + like.shape)
            for piece, like in zip(columns, likes, strict=True)
        )

    @property
    def sizes(self) -> list[int]:
        return list(map(size_of, self._blanks))

    @property
    def _blanks(self) -> list[PyTree]:
        return [sample.blank() for sample in self.samples]


@dataclasses.dataclass(frozen=True)
class Joining:
    """Between a search space as it was given and the same with its like leaves joined.

    Points and the arrays of a distribution may have leading axes, such as those of replications.
    """

    given: TreeSpec
    groups: tuple[_Group, ...] = dataclasses.field(compare=False)

    def joined(self, family: Family) -> Family:
        return as_family(self._gathered(_Group.joined, parts_of(family)))

    def split(self, distribution: PyTree) -> PyTree:
        """A joined distribution, in the form that the search space was given in."""
        blanks = parts_of(self.given.blank())
        return self._scattered(lambda g, own: g.split(own, _at(g, blanks)), distribution)

    def joined_points(self, points: PyTree) -> PyTree:
        return self._gathered(_Group.joined_points, self._layout.flatten_up_to(points))

    def split_points(self, points: PyTree) -> PyTree:
        return self._scattered(_Group.split_points, points)

    def in_given_order(self, entries: Array) -> Array:
        """Reorder the last axis, from a joined point's flattened leaves to a given point's."""
        places = [place for group in self.groups for place in group.places]
        sizes = [size for group in self.groups for size in group.sizes]
        if places == sorted(places):
            return entries
        return entries[..., np.argsort(np.repeat(places, sizes), kind="stable")]

    @functools.cached_property
    def blank(self) -> Family:
        """The shapes and dtypes of the joined family."""
        return TreeSpec.of(jax.eval_shape(self.joined, self.given.blank())).blank()

    @functools.cached_property
    def _layout(self) -> Any:
        return jax.tree.structure(as_search(self.given.blank()), is_leaf=is_family)

    def _gathered(self, join: Callable[[_Group, Any], PyTree], parts: Sequence[Any]) -> PyTree:
        found = [join(g, _at(g, parts)) if g.is_joined else parts[g.places[0]] for g in self.groups]
        return found if len(found) > 1 else found[0]

    def _scattered(self, split: Callable[[_Group, Any], list[Any]], joined: PyTree) -> PyTree:
        by_place: dict[int, Any] = {}
        for group, own in zip(self.groups, joined if self.groups[1:] else [joined], strict=True):
            parts = split(group, own) if group.is_joined else [own]
            by_place.update(zip(group.places, parts, strict=True))
        return self._layout.unflatten(by_place[place] for place in range(len(by_place)))


@functools.lru_cache(maxsize=128)
def joining_of(search: TreeSpec) -> Joining | None:
    """`None` if no two leaves of the family are alike."""
    by_kind: dict[Hashable, list[tuple[int, TreeSpec]]] = {}
    for place, part in enumerate(parts_of(search.blank())):
        sample = TreeSpec.of(jax.eval_shape(type(part).mode, part))
        by_kind.setdefault(_kind(part, sample) or place, []).append((place, sample))

    def group(kind: Hashable, members: list[tuple[int, TreeSpec]]) -> _Group:
        places, samples = zip(*members, strict=True)
        leaves = sum(len(sample.types) for sample in samples)
        return _Group(places, samples, leaves > 1 and not isinstance(kind, int))

    groups = tuple(group(*item) for item in by_kind.items())
    return Joining(search, groups) if any(group.is_joined for group in groups) else None


def _kind(part: Family, sample: TreeSpec) -> Hashable:
    """What the parts of a group share; `None` for a part that must stay as it is."""
    if type(part) not in _JOINABLE or (isinstance(part, Choice) and part.values.ndim > 1):
        return None
    parameters, structure = flatten(_by_parameter(part))
    dtypes = [frozenset(leaf.dtype for leaf in parameter.leaves) for parameter in parameters]
    if any(len(found) > 1 for found in dtypes):
        return None
    widths = [max(p.leaves[0].shape[-1], _MOST_PADDED) for p in parameters if p.has_rows]
    return structure, *dtypes, *widths, sample.types[0][1]


def _at(group: _Group, by_part: Sequence[Any]) -> list[Any]:
    return [by_part[place] for place in group.places]


def _by_parameter(family: Family) -> Family:
    """The family with a `_Parameter` as each leaf, whatever the structure of its samples."""

    def boxed(name: str, value: Any) -> Any:
        if value is None or isinstance(value, Family):
            return value and _by_parameter(value)
        if name == "parameters":
            return tuple(_Parameter(jax.tree.leaves(tree), False) for tree in value)
        has_rows = isinstance(family, Categorical | Choice) and name != "floor"
        return _Parameter(jax.tree.leaves(value), has_rows)

    names = [name for name, is_static in family._fields.items() if not is_static]
    return family.replace(**{name: boxed(name, getattr(family, name)) for name in names})


def _joined(parameters: Sequence[_Parameter], sizes: Sequence[int]) -> Array:
    """One field of several parts, of so many variables, as one array with an entry for each."""
    width = max(p.leaves[0].shape[-1] for p in parameters) if parameters[0].has_rows else None

    def entries(parameter: _Parameter, size: int) -> Iterator[Array]:
        for leaf in map(jnp.asarray, parameter.leaves):
            if width is None:
                rows = leaf.ravel()
            else:
                # A padded choice has the probability 0, and comes after any real one of its value.
                choices = leaf.shape[-1]
                rows = jnp.pad(leaf.reshape(-1, choices), ((0, 0), (0, width - choices)))
            is_shared = len(parameter.leaves) == 1 and len(rows) < size
            yield jnp.repeat(rows, size, axis=0) if is_shared else rows

    pairs = zip(parameters, sizes, strict=True)
    return concatenated([rows for pair in pairs for rows in entries(*pair)])


def _split(array: Array, blanks: Sequence[_Parameter], sizes: Sequence[int]) -> list[list[Array]]:
    """The inverse of `_joined`: the leaves of each part's field."""
    has_rows = blanks[0].has_rows
    axis = array.ndim - 1 - has_rows
    lengths = [
        blank.entries(leaf) if blank.leaves[1:] else size
        for blank, size in zip(blanks, sizes, strict=True)
        for leaf in blank.leaves
    ]
    cut = iter(pieces(array, lengths, axis))

    def shaped(piece: Array, blank: _Parameter, leaf: Any) -> Array:
        limits = *array.shape[:axis], blank.entries(leaf), *leaf.shape[-1:] * has_rows
        used = piece if piece.shape == limits else jax.lax.slice(piece, [0] * piece.ndim, limits)
        return used.reshape(array.shape[:axis] + leaf.shape)

    return [[shaped(next(cut), blank, leaf) for leaf in blank.leaves] for blank in blanks]
