"""The names that things are stored under, which stay the same when Python's change.

To rename a field or a class, change the left side here. A change to the right side, or a new field,
makes a new format, which needs a migration. Users' own classes are stored under their own names.
"""

from collections.abc import Iterator
from typing import Any

import jax

from jaxcem._core.frozen import Frozen, PyTree, is_ours


def _fields(names: str) -> dict[str, str]:
    """From "field=stored", or just "field" where the two agree. "field=" adds nothing to a path."""
    return {name.split("=")[0]: name.split("=")[-1] for name in names.split()}


_REFERENCE = "initial last_fit adaptive=ratchet"
_ITERATE = "point value is_feasible gain rounding attempts is_done"
# What a paused job holds. Methods and families are not listed: their fields are public, or pickled.
FIELDS = {
    "LoopCarry": _fields("index state status history"),
    "QueueCarry": _fields(
        "first keys total started states status rows finals=endings history suspended=shelf"
    ),
    "Paused": _fields("state status history"),
    "Suspended": _fields("memory has_memory order"),
    "FinalState": _fields("state status flags=verdict contenders"),
    "StopFlags": _fields("converged best_has_settled given_up"),
    "History": _fields("best_value threshold spread evaluations details distribution"),
    "State": _fields(
        "family memory key_words best= progress= convergence= ranking leaders buffers= surrogate "
        "foreign evaluation"
    ),
    "Best": _fields("x=best_x value=best_value score=best_score"),
    "Progress": _fields("steps evaluations varied resolution"),
    "Convergence": _fields(
        "iterations threshold best_threshold stalled_iterations tied_steps "
        "mean_feasible_score=level"
    ),
    "Buffers": _fields("asked inbox"),
    "Leaders": _fields("x values aux violations words exponent separation is_optimum"),
    "Inbox": _fields("rows received"),
    "Rows": _fields("candidates values violations fingerprints is_drawn"),
    "Asked": _fields("candidates step"),
    "Ranking": _fields("origin penalty threshold lagrangian"),
    "Lagrangian": _fields(
        "weights spreads stiffness margin least_margin iteration is_ranking is_enabled is_outside"
    ),
    "Origin": _fields("point exponent best"),
    "Precise": _fields("words exponent"),
    "Penalty": _fields("floor span typical_violation widest_margin"),
    "Pool": _fields("columns scores drawn foreign"),
    "Archive": _fields("families samples scores log_densities blocks foreign"),
    "AdaptiveThreshold": _fields("pool elite_fraction sample_size"),
    "CEMemory": _fields("kept pool sample_size start"),
    "ESMemory": _fields("optimizer master std"),
    "FACEMemory": _fields("pool least_size last_size last_best failures"),
    "ArchiveMemory": _fields("archive choice"),
    "ReferenceMemory": _fields(_REFERENCE),
    "SMRASMemory": _fields(f"{_REFERENCE} observed=extra"),
    "Observations": _fields("candidates mean count marginal is_rechecking foreign"),
    "RestartsMemory": _fields(
        "inner start restarts plan run_score settled_score recent_score=level champion"
    ),
    "Finalist": _fields("mode=[0] mean_score=[1]"),
    "HopPlan": _fields(
        "growth large_runs is_hop hop_leads large_run_failed hop_steps give_up_spread began_at "
        "score_to_beat sweeps evolution"
    ),
    "Evolution": _fields(
        "members values violations is_enabled is_on has_settled record steps all_steps"
    ),
    "CoordinateSearch": _fields("is_on follows_gain length wasted"),
    "CMAMemory": _fields("charted=ordered blocks blocks_done worst_elite noise"),
    "NoiseControl": _fields("rank_change first_blocks log_growth"),
    "ChartSearch": _fields("gaussian=search box=fold floor asked z"),
    "BoxTransform": _fields("lower upper margin"),
    "Gaussian": _fields(
        "mean scale free p_c=shape_path p_sigma=size_path rates blocks shift shift_variance "
        "rank_mu=reshaping"
    ),
    "Rates": _fields(
        "c_1=rank_one c_mu=rank_mu repulsion c_c=shape_path c_sigma=size_path size_rate=size"
    ),
    "DenseScale": _fields("array="),
    "LowRankScale": _fields("array= axes excess path added_variance rate"),
    "Surrogate": _fields(
        "candidates values constraints count frame model pending error wants_minimiser"
    ),
    "Frame": _fields("centre factor inverse"),
    "Model": _fields("known values constraints"),
    "ValueModel": _fields("regression warp whitening amplitude"),
    "ConstraintModel": _fields("regression levels units"),
    "Regression": _fields("kernel weights"),
    "Kernel": _fields("trend matern length nugget"),
    "Points": _fields("coordinates labels"),
    "Warp": _fields("least unit power"),
    "Noise": _fields("observations common risk has_contest"),
    "Loss": _fields("name scale is_standardized"),
    "HybridMemory": _fields("inner hops descent_steps gained_at"),
    "Hops": _fields(
        "descent origin is_hop base best is_settled is_interrupted descents chains agreeing "
        "failures reach gap"
    ),
    "Minimum": _fields("x value rounding"),
    "LBFGSIterate": _fields(f"{_ITERATE} gradient violation model step radius"),
    "InverseHessian": _fields("steps changes inverse curvatures size pairs"),
    "SQPIterate": _fields(f"{_ITERATE} model length multipliers"),
    "SQPModel": _fields(
        "violations gradient curvature multipliers penalties step retreat is_optimal"
    ),
    "Curvature": _fields("size added removed updates"),
    "GaussNewtonIterate": _fields(f"{_ITERATE} scales factor projection radius damping step"),
}
# Private classes that the description of a run names.
CLASSES = {"CMA": "Adaptive", "Product": "Product", "Noise": "Noise", "Loss": "Loss"}
CLASSES |= {"PathIntegral": "CE"}


def stored_class(node: Frozen) -> str:
    name = type(node).__name__
    return CLASSES.get(name, name) if is_ours(node) else name


def stored_field(node: Frozen, field: str) -> str:
    """The part of a path that leads from a node to its field."""
    table = FIELDS.get(type(node).__name__) if is_ours(node) else None
    name = field if table is None else table[field]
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
