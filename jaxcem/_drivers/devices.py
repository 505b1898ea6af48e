"""Which devices a call uses, and how its replications spread over them."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.sharding import AnyMesh
from jaxcem._drivers.chunks import vmap_in_chunks

R = TypeVar("R")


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


class Replicas(Frozen):
    """The `replications`, `chunk_size` and `mesh` arguments."""

    count: int | None = static()
    chunk_size: int | None = static()
    mesh: AnyMesh | None = static()

    @classmethod
    def of(
        cls, count: int | None, chunk_size: int | None, mesh: Mesh | None, inputs: PyTree
    ) -> Self:
        if count is None:
            if chunk_size is not None:
                raise ValueError("chunk_size has no effect without replications")
            return cls._alone() if mesh is None else cls(None, None, choose_mesh(mesh, inputs))
        count = checks.whole_number("replications", count, 1)
        if chunk_size is not None:
            chunk_size = checks.whole_number("chunk_size", chunk_size, 1)
        return cls(count, chunk_size, choose_mesh(mesh, inputs))

    @classmethod
    @functools.cache
    def _alone(cls) -> Self:
        return cls(None, None, None)

    def beside_python(self, given_mesh: Mesh | None) -> Self:
        """With `on_host`, where it is the executor that spreads the work."""
        if given_mesh is not None:
            raise ValueError("mesh cannot be used with on_host; give on_host an executor")
        return self.replace(mesh=None)

    @property
    def population_mesh(self) -> AnyMesh | None:
        """With no replications, it is the population that spreads over the mesh."""
        return self.mesh if self.count is None else None

    def map(self, f: Callable[[Array], R], key: Array) -> R:
        """`f(key)`, or `f` of each of the key's splits."""
        if self.count is None:
            return f(key)
        keys = jax.random.split(key, self.count)
        return vmap_in_chunks(f, keys, self.chunk_size, self.mesh)
