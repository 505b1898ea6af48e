"""`vmap` in chunks that fit the cache, spread over devices."""

import functools
import math
from collections.abc import Callable
from typing import Self, TypeVar

import jax
from jax import Array
from jax.sharding import Mesh

from jaxcem._core import checks, jaxprs
from jaxcem._core.backend import ACCELERATOR, CPU, sized_by_path
from jaxcem._core.chunking import map_in_chunks
from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.sharding import AnyMesh, readable, sliceable
from jaxcem._core.tracing import Traced, trace
from jaxcem._drivers.devices import choose_mesh
from jaxcem._objective.host_caller import calls_host

R = TypeVar("R")

# The least and the most bytes for a chunk's largest array. On a CPU, less is mostly overhead, and
# the second-level cache holds a few of the most. An accelerator needs much more to fill its cores.
_CPU_CHUNK_BYTES = (2**16, 2**19)
_ACCELERATOR_CHUNK_BYTES = (2**26, 2**28)
# Lanes idle while the last long runs finish, so each should get at least this many runs.
_RUNS_A_LANE = 32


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


def vmap_in_chunks(
    f: Callable[[PyTree], PyTree], inputs: PyTree, chunk_size: int | None, mesh: AnyMesh | None
) -> PyTree:
    """Map `f` over the leading axis of `inputs`, by default in chunks that suit the device."""
    sizes = {len(leaf) for leaf in jax.tree.leaves(inputs)}
    if len(sizes) != 1:
        raise ValueError(f"the mapped axes must all have one size, got the sizes {sorted(sizes)}")
    (size,) = sizes
    if size == 0:
        return jax.vmap(f)(inputs)
    inputs = sliceable(inputs)
    traced, _ = trace(f, jax.tree.map(lambda leaf: leaf[0], inputs))
    mapped = functools.partial(map_in_chunks, lambda f, chunk: jax.vmap(f)(chunk), traced, inputs)
    if calls_host(traced.jaxpr):
        # Python must not be called for spare lanes, nor from several devices at once.
        return mapped(chunk_size or chunk_sizes(traced, ACCELERATOR)[1])
    share = math.ceil(size / (1 if mesh is None else mesh.size))

    def lanes_on(path: str) -> int:
        return even_chunk_size(share, chunk_size or chunk_sizes(traced, path)[1])

    return sized_by_path(
        lanes_on, lambda lanes: readable(mapped(lanes, mesh, whole_chunks=True), mesh)
    )


def refilled_lanes(step: Traced, runs: int, path: str) -> int:
    """The lanes that suit so many runs, if each lane takes another run when its own ends."""
    least, most = chunk_sizes(step, path)
    return even_chunk_size(runs, min(max(runs // _RUNS_A_LANE, least), most))


def even_chunk_size(size: int, most: int) -> int:
    """The smallest that needs no more chunks than `most` does."""
    return math.ceil(size / math.ceil(size / most))


def chunk_sizes(traced: Traced, path: str) -> tuple[int, int]:
    """The fewest and the most copies of a function that are worth running at once."""
    least, most = _CPU_CHUNK_BYTES if path == CPU else _ACCELERATOR_CHUNK_BYTES
    size = jaxprs.largest_array(traced.jaxpr, path)
    return max(1, least // size), max(1, most // size)
