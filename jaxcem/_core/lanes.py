"""Control flow that stays cheap under `vmap` and well typed under `shard_map`.

A lane is one element of a `vmap`. Predicates reduced over the lanes are not batched, so a branch
or a loop on them remains a real branch or loop.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.backend import ACCELERATOR, by_path, path

T = TypeVar("T")


def _over_lanes(reduce: Callable[[Array], Array]) -> Callable[[Array], Array]:
    @jax.custom_batching.custom_vmap
    def reduced(value: Array) -> Array:
        return reduce(value)

    @reduced.def_vmap
    def reduce_one_more_axis(size: int, batched: Any, value: Array) -> tuple[Array, bool]:
        return reduced(value), False

    return reduced


any_lane = _over_lanes(jnp.any)
sum_of_lanes = _over_lanes(jnp.sum)


@jax.custom_batching.custom_vmap
def given_some(condition: Array) -> Array:
    """A condition that is known to hold in some lane. Outside `vmap` it becomes `True`.

    The compiler then drops each `select` on it, of which a state needs dozens.
    """
    return condition if jnp.ndim(condition) else _always(condition)


@given_some.def_vmap
def _in_each_lane(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return (condition if batched[0] else given_some(condition)), batched[0]


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` on two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` where the condition holds. A CPU computes it only if some lane needs it.

    Unlike `lax.cond`, it stays a branch under `vmap`, and is none on an accelerator.

    Examples:
        >>> float(jaxcem.extend.when(jnp.asarray(True), jnp.sqrt, jnp.asarray(9.0)))
        3.0
    """
    if path.value == ACCELERATOR:
        value = varying_like(value, condition)
        return select(condition, update(value), value)
    # The compiler removes a branch on a constant.
    is_needed = by_path(any_lane(condition), cpu=lambda needed: needed, accelerator=_always)
    is_taken = by_path(condition, cpu=given_some, accelerator=lambda same: same)
    return _branch(is_needed, is_taken, update, value)


def seldom(condition: Array, update: Callable[[T], T], value: T) -> T:
    """As `when`, but always a real `lax.cond`: for work that is worth a sync with the host."""
    return _branch(any_lane(condition), given_some(condition), update, value)


def _branch(is_needed: Array, condition: Array, update: Callable[[T], T], value: T) -> T:
    def updated(value: T) -> T:
        return select(condition, update(value), value)

    return lax.cond(is_needed, updated, lambda same: same, varying_like(value, condition))


def _always(like: Array) -> Array:
    return varying_like(jnp.asarray(True), like)


def varying_axes(tree: Any) -> frozenset[Any]:
    """The `shard_map` axes along which some leaf differs between devices."""
    types = map(jax.typeof, jax.tree.leaves(tree))
    return frozenset().union(*(kind.manual_axis_type.varying for kind in types))


def varying_like(tree: T, *others: Any) -> T:
    """Mark every leaf as varying wherever the tree or the others do, as loop carries must be."""
    axes = varying_axes((tree, others))

    def mark(leaf: Array) -> Array:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree
