"""Scores that are kept from one step to the next.

A score is a value made safe: lower is better, never NaN, and +inf for a candidate that must not be
used. Ranking may move the scale of scores between steps, and then moves each field typed `Score`.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._numerics.linalg import matmul
from jaxcem._numerics.selection import count

Score: TypeAlias = Annotated[Array, "score"]
# A score that outlasts its run, such as the best so far. Changing multipliers leave it alone.
Record: TypeAlias = Annotated[Array, "record"]
T = TypeVar("T")


def map_scores(function: Callable[[Array], Array], tree: T, records: bool = True) -> T:
    """The tree, with the function applied to every `Score` in it, and by default `Record`."""

    def visit(node: PyTree) -> PyTree:
        if not isinstance(node, Frozen):
            return node
        changes = {}
        for field in dataclasses.fields(node):  # type: ignore[arg-type]
            value = getattr(node, field.name)
            if _is_score(field.type) or (records and field.type == Record):
                changes[field.name] = function(value)
            elif not node._fields[field.name]:
                changes[field.name] = map_scores(function, value, records)
        return node.replace(**changes)

    return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, Frozen))


def _is_score(annotation: Any) -> bool:
    # Under `from __future__ import annotations` it is a string.
    return annotation == Score or (type(annotation) is str and annotation.split(".")[-1] == "Score")


def kept_scores(tree: PyTree, dtype: Any, records: bool = True) -> Array:
    """Every `Score` in the tree, as one vector."""
    found = []

    def note(scores: Array) -> Array:
        found.append(jnp.ravel(scores))
        return scores

    map_scores(note, tree, records)
    return jnp.concatenate([jnp.zeros(0, dtype), *found])


def mean_score(scores: Array, among: Array) -> Array:
    """The mean of some scores, without overflow; +inf if there are none."""
    size, whole = count(among), 2.0 ** math.ceil(math.log2(len(scores)))
    # The sum does not wait for the count, so one pass can make both.
    total = matmul(jnp.where(among, scores * (1 / whole), 0), jnp.ones_like(scores))
    return jnp.where(size > 0, total * (whole / jnp.maximum(size, 1).astype(total.dtype)), jnp.inf)
