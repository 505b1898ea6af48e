"""Splitting work among the devices of a mesh. With no mesh, nothing is split."""

from collections.abc import Callable

import jax
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcem._core.frozen import PyTree


def spread(f: Callable[..., PyTree], mesh: Mesh | None, shared: PyTree, rows: PyTree) -> PyTree:
    """`f(shared, rows)`, where each device sees its own part of the rows and no other device."""
    if mesh is None:
        return f(shared, rows)
    split = PartitionSpec(mesh.axis_names)
    specs = (PartitionSpec(), split)
    return jax.shard_map(f, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(
        shared, rows
    )


def split_among(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """The same values, their leading axis divided among the devices."""
    if mesh is None:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))


def readable(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """The same values, placed so that every host can read all of them."""
    if mesh is None or not mesh.is_multi_process:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))
