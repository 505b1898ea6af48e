"""Which devices a call uses, and splitting work among them."""

import contextlib
import os
from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcem._core import checks
from jaxcem._core.frozen import PyTree


def choose_mesh(mesh: Mesh | None, inputs: PyTree) -> Mesh | None:
    """The caller's mesh, or all local devices when nothing ties the work to fewer."""
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
        # Explicit axes would show in the types of the results.
        return Mesh(mesh.devices, mesh.axis_names)
    devices = jax.local_devices()
    if len(devices) == 1 or not checks.is_eager(inputs):
        return None
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Array))
    if any(array.committed and array.devices() != set(devices) for array in arrays):
        return None
    return Mesh(np.array(devices), ("replications",))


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


def use_all_cores() -> None:
    """Make each core a CPU device, unless the user or a running program has chosen otherwise."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", cores or 1)
