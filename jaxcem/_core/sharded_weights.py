"""Keeping weights that the caller has sharded as they are."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.compiling import is_number
from jaxcem._core.frozen import PyTree
from jaxcem._core.sharding import AnyMesh, Devices, SpareAxes, mesh_in_types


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
