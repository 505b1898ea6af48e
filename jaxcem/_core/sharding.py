"""Splitting work among the devices of a mesh. With no mesh, nothing is split."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxcem._core.frozen import Frozen, PyTree, flatten

AnyMesh: TypeAlias = Mesh | AbstractMesh
_WHOLE = PartitionSpec()


class SpareAxes(NamedTuple):
    """The axes of a mesh that rows may spread over, while other arrays are sharded on the rest."""

    mesh: AnyMesh
    axes: tuple[str, ...]
    # Under explicit axes: how the leaves of the weights, and then of `args`, are sharded.
    specs: tuple[PartitionSpec, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def mapped(self, f: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
        """A leading axis of the outputs for each part of the rows. The compiler places the rest."""

        def split(leaf: Array) -> Array:
            if not self.axes:
                return leaf
            spec = PartitionSpec(self.axes, *[PartitionSpec.UNCONSTRAINED] * (leaf.ndim - 1))
            return lax.with_sharding_constraint(leaf, NamedSharding(self.mesh, spec))

        parts = jax.tree.map(lambda leaf: split(leaf.reshape(self.size, -1, *leaf.shape[1:])), rows)
        return jax.tree.map(split, jax.vmap(f)(parts))


Devices: TypeAlias = AnyMesh | SpareAxes


def spread(f: Callable[..., PyTree], mesh: Devices | None, shared: PyTree, rows: PyTree) -> PyTree:
    """`f(shared, rows)`, where each device sees its own part of the rows and no other device."""
    if isinstance(mesh, SpareAxes):
        outputs = mesh.mapped(lambda part: f(shared, part), rows)
        return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), outputs)
    context = jax.sharding.get_abstract_mesh()
    if mesh is None or not (context.empty or context.manual_axes):
        return f(shared, rows)
    axes = mesh.axis_names
    if context.manual_axes == axes:
        return lax.all_gather(f(shared, _own_part(rows, mesh)), axes, tiled=True)
    if mesh_in_types(shared).explicit_axes:
        raise ValueError(
            "a function closes over an array on a mesh with explicit axes; pass the array as an "
            "argument, or make the call inside jax.set_mesh"
        )
    specs = (_WHOLE, PartitionSpec(axes))
    each = jax.shard_map(f, mesh=mesh, in_specs=specs, out_specs=specs[1], check_vma=False)
    return each(shared, rows)


def summed_over(f: Callable[[PyTree], PyTree], mesh: Devices | None, rows: PyTree) -> PyTree:
    """The sum of `f` over each device's part of the rows."""
    if mesh is None:
        return f(rows)
    manual_axes = jax.sharding.get_abstract_mesh().manual_axes
    if isinstance(mesh, AnyMesh) and manual_axes == mesh.axis_names:
        return lax.psum(f(_own_part(rows, mesh)), mesh.axis_names)
    parts = spread(lambda _, own: jax.tree.map(lambda x: x[None], f(own)), mesh, None, rows)
    return jax.tree.map(lambda leaf: leaf.sum(axis=0), parts)


def _own_part(rows: PyTree, mesh: AnyMesh) -> PyTree:
    index = lax.axis_index(mesh.axis_names)
    return jax.tree.map(lambda x: jnp.asarray(x).reshape(mesh.size, -1, *x.shape[1:])[index], rows)


def split_among(tree: PyTree, mesh: AnyMesh | None) -> PyTree:
    """The same values, their leading axis divided among the devices."""
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))


def readable(tree: PyTree, mesh: Devices | None) -> PyTree:
    """The same values, placed so that every host can read all of them."""
    if not isinstance(mesh, Mesh) or not mesh.is_multi_process:
        return tree
    if not jax.sharding.get_abstract_mesh().empty or mesh_in_types(tree).explicit_axes:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, _WHOLE))


def sliceable(tree: PyTree) -> PyTree:
    """The same values, whole on every device if explicit axes would forbid slicing them."""
    mesh = mesh_in_types(tree)
    return jax.sharding.reshard(tree, NamedSharding(mesh, _WHOLE)) if mesh.explicit_axes else tree


def on_the_callers_mesh(
    f: Callable[[PyTree], PyTree], arrays: PyTree, spreads: bool, keeps_shards: bool
) -> Callable[[PyTree], PyTree]:
    """`f`, made fit for a mesh that is set, or that the arrays lie on.

    Its results come back whole, or with `keeps_shards` as arrays of their shape came in. What is
    traced under one kind of axis cannot run under another. So work that `spreads` is traced under
    manual axes from the start, and other work leaves the placing to the compiler.
    """
    context = jax.sharding.get_abstract_mesh()
    mesh = mesh_in_types(arrays) if context.empty else context
    if mesh.empty or mesh.manual_axes or not (spreads or mesh.explicit_axes):
        return f

    def on_mesh(arrays: PyTree) -> PyTree:
        with jax.sharding.use_abstract_mesh(mesh):
            # A function that closes over arrays on the mesh, or names its axes, needs them as they
            # are, and then has the devices to itself. Any other error comes up again.
            with contextlib.suppress(Exception):
                if keeps_shards and not spreads:
                    return _with_shards_kept(f, arrays)
                if not spreads:
                    return jax.sharding.auto_axes(f, out_sharding=_WHOLE)(arrays)
                each = jax.shard_map(f, in_specs=_WHOLE, out_specs=_WHOLE, check_vma=False)
                return each(sliceable(arrays))
            return f(arrays)

    return on_mesh


def holds_devices(kind: Any, structure: Any) -> bool:
    """Whether a pytree holds devices of this kind to spread the work over, as a static field."""
    node, layout = structure.node_data() or (object, ((), ()))
    if issubclass(node, Frozen) and any(isinstance(value, kind) for _, value in layout[1]):
        return True
    return any(holds_devices(kind, child) for child in structure.children())


def _with_shards_kept(f: Callable[[PyTree], PyTree], arrays: PyTree) -> PyTree:
    types = map(jax.typeof, jax.tree.leaves(arrays))
    specs = {kind.shape: kind.sharding.spec for kind in types if any(kind.sharding.spec)}
    # The results may hold programs, which differ from one tracing to the next.
    structures = []

    def flat(arrays: PyTree) -> list[Array]:
        leaves, structure = flatten(f(arrays))
        structures.append(structure)
        return leaves

    shapes = jax.eval_shape(jax.sharding.auto_axes(flat, out_sharding=_WHOLE), arrays)
    placing = [specs.get(leaf.shape, _WHOLE) for leaf in shapes]
    leaves = jax.sharding.auto_axes(flat, out_sharding=placing)(arrays)
    return structures[-1].unflatten(leaves)


def mesh_in_types(tree: PyTree) -> AbstractMesh:
    """The mesh of the first array that has one. Otherwise an empty one."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if not mesh.empty), AbstractMesh((), ()))
