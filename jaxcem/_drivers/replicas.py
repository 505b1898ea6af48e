"""How many replications a call makes, and where they run."""

import functools
from collections.abc import Callable
from typing import Self, TypeVar

import jax
from jax import Array
from jax.sharding import Mesh

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.sharding import AnyMesh
from jaxcem._drivers.chunks import vmap_in_chunks
from jaxcem._drivers.devices import choose_mesh

R = TypeVar("R")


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
