"""Which devices a call uses."""

import contextlib
import os

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxcem._core import checks
from jaxcem._core.frozen import PyTree
from jaxcem._core.sharding import AnyMesh


def choose_mesh(mesh: Mesh | None, inputs: PyTree) -> AnyMesh | None:
    """The mesh given, or set by `jax.set_mesh`, or that the inputs lie on; else the local devices.

    `None` if something ties the work to one device, as `jax.default_device` does.
    """
    context = jax.sharding.get_abstract_mesh()
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
        if set(mesh.axis_names) & set(context.manual_axes):
            raise ValueError("mesh cannot be used inside a shard_map or a batch over the same axes")
        return Mesh(mesh.devices, mesh.axis_names)
    if not context.empty:
        return None if context.manual_axes or context.size == 1 else context
    chosen = jax.default_device.value
    devices = jax.local_devices(backend=chosen if isinstance(chosen, str) else None)
    if len(devices) == 1 or not checks.is_eager(inputs):
        return None
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Array)]
    for array in arrays:
        if isinstance(own := getattr(array.sharding, "mesh", None), Mesh) and own.size > 1:
            return Mesh(own.devices, own.axis_names)
    if isinstance(chosen, jax.Device):
        return None
    if any(array.committed and array.devices() != set(devices) for array in arrays):
        return None
    return Mesh(np.array(devices), ("replications",))


def use_all_cores() -> None:
    """Make each core a CPU device, unless the user or a running program has chosen otherwise."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", count_cores())


def count_cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
