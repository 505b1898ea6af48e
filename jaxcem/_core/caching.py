"""Work that a repeated call need not do again: checking its options, and flattening them."""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxcem._core import checks
from jaxcem._core.frozen import PyTree, flatten

T = TypeVar("T")
_MOST_REMEMBERED = 128


def cached(function: Callable[..., T]) -> Callable[..., T]:
    """A cache that passes over arguments which are traced or cannot be hashed."""
    known: dict[Any, T] = {}

    @functools.wraps(function)
    def call(*args: Any) -> T:
        key = (*args, *map(type, args), jax.enable_x64.value)
        try:
            if (result := known.get(key)) is not None:
                return result
        except TypeError:
            return function(*args)
        result = function(*args)
        if checks.is_concrete((args, result)):
            if len(known) >= _MOST_REMEMBERED:
                known.clear()
            known[key] = result
        return result

    return call


class TreeSpec(NamedTuple):
    """The structure, shapes and dtypes of a pytree, which can be hashed."""

    structure: Any
    types: tuple[Any, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "TreeSpec":
        leaves, structure = flatten(tree)
        return cls(structure, tuple((x.shape, x.dtype) for x in map(_typed, leaves)))

    def blank(self) -> PyTree:
        return self.structure.unflatten(jax.ShapeDtypeStruct(*t) for t in self.types)


def _typed(leaf: Any) -> Any:
    return leaf if hasattr(leaf, "dtype") else jax.typeof(leaf)


@jax.tree_util.register_pytree_node_class
class Flattened(Generic[T]):
    """A pytree that is flattened once, with its plain numbers already on the device."""

    def __init__(self, structure: Any, leaves: list[Any]) -> None:
        self._structure, self._leaves = structure, leaves

    @classmethod
    def of(cls, tree: T) -> "Flattened[T]":
        leaves, structure = flatten(tree)
        with jax.ensure_compile_time_eval():
            return cls(
                structure, [jnp.asarray(x) if type(x) in (float, int) else x for x in leaves]
            )

    @property
    def tree(self) -> T:
        return self._structure.unflatten(self._leaves)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self._leaves, self._structure

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Any) -> "Flattened[T]":
        return cls(structure, list(leaves))
