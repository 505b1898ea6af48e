"""Populations that are held as a key, and drawn again a chunk at a time wherever they are used."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.backend import CPU, sized_by_path
from jaxcem._core.chunking import even_chunk_size
from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import take
from jaxcem._core.sharding import Devices, summed_over
from jaxcem._families.base import Family
from jaxcem._numerics.selection import count

# The bytes of a chunk's largest array: a share of a CPU's cache, or enough to fill an accelerator.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**22, 2**28
# A chunk is drawn whole, so the usual tenth of elites should nearly fill one.
_SPARSE_CHUNKS = 8


class Seeded(Frozen, abc.ABC):
    """`size` candidates, of which each draw of noise makes `group`."""

    group: ClassVar[int] = 1

    key: Array
    size: int = static()
    # The devices that each take a part of the draws.
    mesh: Devices | None = static()

    @abc.abstractmethod
    def rows(self, index: Array) -> PyTree:
        """The candidates at these places."""

    @property
    @abc.abstractmethod
    def noise_bytes(self) -> int:
        """The memory for the noise of one draw."""

    @property
    def shared_bytes(self) -> int:
        """What every chunk reads or writes, whatever its size. A chunk may take as much again."""
        return 0

    def drawn(self, draws: Array) -> PyTree:
        """The candidates of these draws."""
        return self.rows(draws)

    @property
    def draws(self) -> int:
        return self.size // self.group

    @property
    def share(self) -> int:
        """The draws of one device."""
        return math.ceil(self.draws / (1 if self.mesh is None else self.mesh.size))

    def draws_at_once(self, path: str, draw_bytes: int) -> int:
        """The size of a chunk, chosen so that the last is nearly full."""
        room = max(_CPU_BYTES if path == CPU else _ACCELERATOR_BYTES, self.shared_bytes)
        return even_chunk_size(self.share, max(room // max(draw_bytes, self.noise_bytes), 1))

    def _summed(
        self, term: Callable[[Array, Array], PyTree], weights: Array, is_sparse: bool = False
    ) -> PyTree:
        """The sum of `term(draws, weights)` over chunks. Draws of no weight can be skipped."""

        def size_on(path: str) -> int:
            size = self.draws_at_once(path, 0)
            if is_sparse and size < self.share:
                size = min(size, math.ceil(self.share / _SPARSE_CHUNKS))
            return size

        def in_chunks(size: int, draws: Array, weights: Array) -> PyTree:
            chunks, rows = math.ceil(self.share / size), (draws, weights)
            if chunks == 1:
                return term(draws, weights)
            trips = (count(weights != 0) + size - 1) // size if is_sparse else chunks
            rows = take(rows, jnp.argsort(weights == 0)) if is_sparse else rows
            table = [jnp.pad(x, (0, chunks * size - len(x))).reshape(chunks, size) for x in rows]

            def add(index: Array, total: PyTree) -> PyTree:
                return jax.tree.map(jnp.add, total, term(*(x[index] for x in table)))

            zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, *(x[0] for x in table)))
            return lax.fori_loop(0, trips, add, varying_like(zeros, self, weights))

        def on_one_device(rows: tuple[Array, Array]) -> PyTree:
            return sized_by_path(size_on, lambda size: in_chunks(size, *rows))

        places = self.share * (1 if self.mesh is None else self.mesh.size)
        rows = jnp.arange(places), jnp.pad(weights, (0, places - len(weights)))
        return summed_over(on_one_device, self.mesh, rows)


class SeededSample(Seeded):
    """Independent draws from a family, to which it can be refitted."""

    @abc.abstractmethod
    def fit(self, weights: Array) -> Family:
        """As `family.fit` of all the candidates."""


def rows_of(candidates: PyTree, index: Array) -> PyTree:
    """`take`, for a population that may be seeded."""
    if not isinstance(candidates, Seeded):
        return take(candidates, index)
    rows = candidates.rows(jnp.atleast_1d(index))
    return rows if index.ndim else jax.tree.map(lambda leaf: leaf[0], rows)
