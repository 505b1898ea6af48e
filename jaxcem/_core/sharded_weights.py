"""Keeping weights that the caller has sharded as they are, also under explicit mesh axes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxprs_in_params
from jax.sharding import NamedSharding, PartitionSpec

from jaxcem._core.compiling import is_number
from jaxcem._core.frozen import PyTree, flatten
from jaxcem._core.jaxprs import interpreted
from jaxcem._core.sharding import AnyMesh, Devices, SpareAxes, mesh_in_types
from jaxcem._core.tracing import trace

# Parameters that place a result, primitives that do nothing else, and those that hold a loop.
_PLACINGS = ("out_sharding", "sharding", "new_sharding")
_MOVES = ("reshard", "sharding_constraint")
_CONTROL_FLOW = ("scan", "while", "cond")


def beside_weights(mesh: AnyMesh | None, weights: PyTree, args: PyTree) -> Devices | None:
    """What a population may spread over, so that sharded weights stay so."""
    each = [_sharded_axes(leaf) for leaf in jax.tree.leaves(weights)]
    if all(axes == set() for axes in each):
        return mesh
    own, arrays = mesh_in_types(weights), filter(is_number, jax.tree.leaves((weights, args)))
    specs = tuple(jax.typeof(a).sharding.spec for a in arrays) if own.explicit_axes else ()
    if mesh is None:
        return None if own.empty else SpareAxes(own, (), specs)
    taken = set().union(*(mesh.axis_names[1:] if axes is None else axes for axes in each))
    return SpareAxes(mesh, tuple(axis for axis in mesh.axis_names if axis not in taken), specs)


def sharded_like(tree: PyTree, weights: PyTree, mesh: Devices | None) -> PyTree:
    """Inside a program that leaves the placing to the compiler."""
    if not isinstance(mesh, SpareAxes):
        return tree
    # The compiler shards the operands of an elementwise operation alike.
    return jax.tree.map(lambda leaf, like: jnp.where(jnp.isnan(like), jnp.nan, leaf), tree, weights)


def placed_like(tree: PyTree, weights: PyTree) -> PyTree:
    """What a program has returned, with each leaf sharded as the weights' is, where that shows."""

    def placed(leaf: Array, like: Array) -> Array:
        if not _sharded_axes(like):
            return leaf
        if isinstance(like, jax.core.Tracer):
            return jax.sharding.reshard(leaf, jax.typeof(like).sharding)
        return jax.device_put(leaf, like.sharding)

    return jax.tree.map(placed, tree, weights)


def _sharded_axes(leaf: Array) -> set[str] | None:
    """The axes of its mesh that divide an array; `None` if tracing hides them."""
    is_traced = isinstance(leaf, jax.core.Tracer)
    if is_traced and mesh_in_types(leaf).auto_axes:
        return None
    sharding = jax.typeof(leaf).sharding if is_traced else leaf.sharding
    return set(jax.tree.leaves(tuple(getattr(sharding, "spec", ()))))


def with_axes_dropped(fn: Callable[..., Any], mesh: SpareAxes) -> Callable[..., Any]:
    """`fn(weights, *rest)`, traced with its arguments sharded as the caller's are if need be."""

    def called(weights: PyTree, *rest: Any) -> Any:
        if not (axes := jax.sharding.get_abstract_mesh().auto_axes):
            return fn(weights, *rest)
        leaves, structure = flatten((weights, rest))
        arrays, count = list(filter(is_number, leaves)), len(jax.tree.leaves(weights))

        def on_arrays(*arrays: Array) -> Any:
            given = iter(arrays)
            weights, rest = structure.unflatten(next(given) if is_number(x) else x for x in leaves)
            return fn(weights, *rest)

        try:
            traced, _ = trace(on_arrays, *arrays)
        except Exception:
            # A key may come between the weights and `args`. Any other error comes up again.
            keys = [PartitionSpec()] * (len(arrays) - len(mesh.specs))
            specs = tuple(map(_padded, [*mesh.specs[:count], *keys, *mesh.specs[count:]], arrays))
            explicit = jax.sharding.explicit_axes(on_arrays, axes=axes, in_sharding=specs)
            traced, _ = trace(explicit, *arrays)
        outputs = _unplaced(ClosedJaxpr(traced.jaxpr, traced.constants), arrays)
        return jax.tree.unflatten(traced.structure, outputs)

    return called


def _padded(spec: PartitionSpec, array: Array) -> PartitionSpec:
    """The rows of a vectorized function come first."""
    return PartitionSpec(*[None] * (jnp.ndim(array) - len(spec)), *spec)


def _unplaced(closed: Any, arguments: Sequence[Any]) -> list[Any]:
    """`eval_jaxpr`, with every sharding annotation dropped."""
    inputs = map(_on_this_mesh, [*getattr(closed, "consts", ()), *arguments])
    return interpreted(getattr(closed, "jaxpr", closed), inputs, _applied)


def _applied(equation: Any, operands: list[Any]) -> Any:
    primitive, params = equation.primitive, dict(equation.params)
    if _is_placed(equation):
        if primitive.name in _MOVES:
            return operands[0]
        inner = params.get("jaxpr") or params.get("call_jaxpr")
        if inner is not None and primitive.name not in _CONTROL_FLOW:
            return _unplaced(inner, operands)
        params = {name: None if name in _PLACINGS else _anew(v) for name, v in params.items()}
    return primitive.bind(*operands, **primitive.get_bind_params(params))


def _anew(parameter: Any) -> Any:
    """A loop's body or a branch, traced again."""
    if type(parameter) is tuple:
        return tuple(map(_anew, parameter))
    if not hasattr(parameter, "in_avals"):
        return parameter
    types = (
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in parameter.in_avals
    )
    return jax.make_jaxpr(lambda *inputs: _unplaced(parameter, inputs))(*types)


def _is_placed(equation: Any) -> bool:
    inner = (own for part in jaxprs_in_params(equation.params) for own in part.eqns)
    is_typed = any(_is_explicit(var.aval) for var in [*equation.invars, *equation.outvars])
    is_annotated = equation.params.get("out_sharding") is not None
    return is_typed or is_annotated or any(map(_is_placed, inner))


def _is_explicit(aval: Any) -> bool:
    return hasattr(aval, "sharding") and bool(aval.sharding.mesh.explicit_axes)


def _on_this_mesh(value: Any) -> Any:
    """An array that the function closes over still has its explicit axes."""
    if not _is_explicit(jax.typeof(value)):
        return value
    whole = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
    return jax.sharding.reshard(value, whole)
