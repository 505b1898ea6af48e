"""The names that things are stored under, which stay the same when Python's change.

A field is stored under its own name, unless it is listed here. A new stored name makes a new
format, which needs a migration; tests/checkpoints/stored_fields.txt lists them all.
"""

from collections.abc import Iterator
from typing import Any

import jax

from jaxcem._core.frozen import Frozen, PyTree, is_ours

# By class, from a field to its stored name. An empty name adds nothing to a path.
FIELDS = {
    "QueueCarry": {"finals": "endings", "suspended": "shelf"},
    "FinalState": {"flags": "verdict"},
    "State": {"best": "", "progress": "", "convergence": "", "buffers": ""},
    "Best": {"x": "best_x", "value": "best_value", "score": "best_score"},
    "Convergence": {"mean_feasible_score": "level"},
    "ReferenceMemory": {"adaptive": "ratchet"},
    "SMRASMemory": {"adaptive": "ratchet", "observed": "extra"},
    "RestartsMemory": {"recent_score": "level"},
    "Finalist": {"mode": "[0]", "mean_score": "[1]"},
    "HopPlan": {"coordinate_search": "sweeps"},
    "CMAMemory": {"charted": "ordered"},
    "ChartSearch": {"gaussian": "search", "box": "fold"},
    "Gaussian": {"p_c": "shape_path", "p_sigma": "size_path", "rank_mu": "reshaping"},
    "Rates": {
        "c_1": "rank_one",
        "c_mu": "rank_mu",
        "c_c": "shape_path",
        "c_sigma": "size_path",
        "size_rate": "size",
    },
    "DenseScale": {"array": ""},
    "LowRankScale": {"array": ""},
}
# The same for the classes that the description of a run names.
CLASSES = {"CMA": "Adaptive", "PathIntegral": "CE"}


def stored_class(node: Frozen) -> str:
    name = type(node).__name__
    return CLASSES.get(name, name) if is_ours(node) else name


def stored_field(node: Frozen, field: str) -> str:
    """The part of a path that leads from a node to its field."""
    name = FIELDS.get(type(node).__name__, {}).get(field, field) if is_ours(node) else field
    return f".{name}" if name[:1].isalpha() or name[:1] == "_" else name


def by_stored_name(carry: PyTree) -> dict[str, Any]:
    """The leaves, in the pytree's order."""
    return {name.removeprefix("."): leaf for name, leaf in _named("", carry)}


def named_nodes(prefix: str, node: PyTree) -> Iterator[tuple[str, Any]]:
    """Every node and leaf, static fields included, under the names that describe a run."""
    yield prefix, node
    if isinstance(node, Frozen):
        for field in node._fields:
            yield from named_nodes(prefix + stored_field(node, field), getattr(node, field))
    elif not jax.tree_util.all_leaves([node]) and node is not None:
        for path, child in jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node):
            yield from named_nodes(prefix + jax.tree_util.keystr(path), child)


def _named(prefix: str, node: PyTree) -> Iterator[tuple[str, Any]]:
    for path, child in jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node):
        if not path:
            yield prefix, child
        elif isinstance(node, Frozen):
            yield from _named(prefix + stored_field(node, path[0].name), child)
        else:
            yield from _named(prefix + jax.tree_util.keystr(path), child)
