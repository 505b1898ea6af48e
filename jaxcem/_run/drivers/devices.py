"""Which devices a call uses."""

import contextlib
import os

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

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


def use_all_cores() -> None:
    """Make each core a CPU device, unless the user or a running program has chosen otherwise."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", cores or 1)
