"""Splitting work among the devices of a mesh. With no mesh, nothing is split."""

import contextlib
from collections.abc import Callable
from typing import TypeAlias

import jax
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxcem._core.frozen import PyTree

AnyMesh: TypeAlias = Mesh | AbstractMesh
_WHOLE = PartitionSpec()


def spread(f: Callable[..., PyTree], mesh: AnyMesh | None, shared: PyTree, rows: PyTree) -> PyTree:
    """`f(shared, rows)`, where each device sees its own part of the rows and no other device."""
    context = jax.sharding.get_abstract_mesh()
    if mesh is None or not (context.empty or context.manual_axes):
        return f(shared, rows)
    axes = mesh.axis_names
    if context.manual_axes == axes:

        def own_part(leaf: Array) -> Array:
            return leaf.reshape(mesh.size, -1, *leaf.shape[1:])[lax.axis_index(axes)]

        return lax.all_gather(f(shared, jax.tree.map(own_part, rows)), axes, tiled=True)
    if _mesh_in_types(shared).explicit_axes:
        raise ValueError(
            "a function closes over an array on a mesh with explicit axes; pass the array as an "
            "argument, or make the call inside jax.set_mesh"
        )
    specs = (_WHOLE, PartitionSpec(axes))
    return jax.shard_map(f, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)(
        shared, rows
    )


def split_among(tree: PyTree, mesh: AnyMesh | None) -> PyTree:
    """The same values, their leading axis divided among the devices."""
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))


def readable(tree: PyTree, mesh: AnyMesh | None) -> PyTree:
    """The same values, placed so that every host can read all of them."""
    if not isinstance(mesh, Mesh) or not mesh.is_multi_process:
        return tree
    if not jax.sharding.get_abstract_mesh().empty or _mesh_in_types(tree).explicit_axes:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, _WHOLE))


def sliceable(tree: PyTree) -> PyTree:
    """The same values, whole on every device if explicit axes would forbid slicing them."""
    mesh = _mesh_in_types(tree)
    return jax.sharding.reshard(tree, NamedSharding(mesh, _WHOLE)) if mesh.explicit_axes else tree


def on_the_callers_mesh(f: Callable[[PyTree], PyTree], arrays: PyTree, spreads: bool) -> PyTree:
    """`f(arrays)` where a mesh is set, or the arrays lie on one. Results come back whole.

    What is traced under one kind of axis cannot run under another. So work that `spreads` is
    traced under manual axes from the start, and other work leaves the placing to the compiler.
    """
    context = jax.sharding.get_abstract_mesh()
    mesh = _mesh_in_types(arrays) if context.empty else context
    if mesh.empty or mesh.manual_axes or not (spreads or mesh.explicit_axes):
        return f(arrays)
    with jax.sharding.use_abstract_mesh(mesh):
        # A function that closes over arrays on the mesh, or names its axes, needs them as they
        # are, and then has the devices to itself. Any other error comes up again.
        with contextlib.suppress(Exception):
            if not spreads:
                return jax.sharding.auto_axes(f, out_sharding=_WHOLE)(arrays)
            each = jax.shard_map(f, in_specs=_WHOLE, out_specs=_WHOLE, check_vma=False)
            return each(sliceable(arrays))
        return f(arrays)


def _mesh_in_types(tree: PyTree) -> AbstractMesh:
    """The mesh of the first array that has one. Otherwise an empty one."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if not mesh.empty), AbstractMesh((), ()))
