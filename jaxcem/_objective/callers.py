"""Callers: one interface to a user's function, whether it takes one candidate or a population."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.backend import CPU, sized_by_path
from jaxcem._core.chunking import map_in_chunks
from jaxcem._core.compiling import trace_anew
from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._core.ravel import copies, to_rows
from jaxcem._core.rewriting import unrolled
from jaxcem._core.sharding import AnyMesh
from jaxcem._core.tracing import Traced
from jaxcem._families.joining import Joining
from jaxcem._numerics import streams
from jaxcem._objective.diagnosis import explained
from jaxcem._objective.outputs import BadOutput, check_rows

# A CPU scores a very large population in chunks of this size, since XLA sums longer rows slowly.
_CPU_CANDIDATES = 8192


class Layout(NamedTuple):
    """How many candidates a step scores, and how they are divided."""

    population: int
    chunk_size: int | None = None
    # The devices that each score a part of the population.
    mesh: AnyMesh | None = None
    # Whether single candidates are scored too, as an incumbent is.
    has_singles: bool = False
    # The sizes of any other populations.
    others: tuple[int, ...] = ()

    def mesh_for(self, size: int) -> AnyMesh | None:
        """Fewer candidates than devices stay on one."""
        return None if self.mesh is None or size < self.mesh.size else self.mesh

    def share_of(self, size: int) -> int:
        """The candidates that one device scores."""
        return size if (mesh := self.mesh_for(size)) is None else math.ceil(size / mesh.size)


class UserFunction(NamedTuple):
    """With its `args`, and a function that checks one result and gives it a standard form."""

    name: str
    fn: Callable[..., Any]
    args: tuple[Any, ...]
    normalise: Callable[[Any], PyTree]

    def __call__(self, x: PyTree, words: Array | None) -> Any:
        keys = () if words is None else (streams.from_words(words),)
        return self.fn(x, *keys, *self.args)

    def traced(self, x: PyTree, words: Array | None, rows: int = 0) -> tuple[Traced, PyTree]:
        """On one candidate, or on so many `rows` of them. Also the shapes of what it returns."""

        def normalised(*inputs: PyTree) -> PyTree:
            output = self(*inputs)
            if not rows:
                return self.normalise(output)
            for leaf in jax.tree.leaves(output):
                check_rows(self.name, jnp.shape(leaf), rows)
            return jax.vmap(self.normalise, axis_size=rows)(output)

        traced, result = trace_anew(normalised, (self.fn, self.args), x, words)
        if any(isinstance(jax.typeof(held), jax.ref.AbstractRef) for held in traced.constants):
            raise BadOutput(
                f"{self.name} uses a jax.new_ref from outside it, and a search needs a pure "
                "function; read the ref first, and pass its array in args"
            )
        return traced, result


class Caller(Frozen, abc.ABC):
    """A key is two raw words for each candidate. If `is_active` is false the result is dropped."""

    @abc.abstractmethod
    def many(
        self, candidates: PyTree, keys: Array | None = None, is_active: Any = True
    ) -> PyTree: ...

    @abc.abstractmethod
    def one(self, x: PyTree, key: Array | None = None, is_active: Any = True) -> PyTree: ...

    @property
    def program(self) -> tuple[Traced, int] | None:
        """The function as traced, and how many candidates that takes."""
        return None

    @property
    def width(self) -> int:
        """A population of an unusual size is filled up to a multiple of this."""
        return 1


class InJax(Caller):
    """A traced function."""

    layout: Layout = static()
    # Whether populations may be scored at JAX's default matmul precision, only to rank them.
    is_rough: bool = static(default=False, kw_only=True)

    @property
    @abc.abstractmethod
    def program(self) -> tuple[Traced, int]: ...

    def through(self, use: Callable[[Traced], PyTree], traced: Traced, is_step: bool) -> PyTree:
        """`use` of the function in the form that suits the device.

        Unrolled loops take longer to compile, which pays only for the population of a step.
        """
        jaxpr = (traced if self.is_rough else traced.exact).jaxpr
        return sized_by_path(
            lambda path: unrolled(jaxpr) if is_step and path != CPU else jaxpr,
            lambda chosen: use(traced.replace(jaxpr=chosen)),
        )


class PerCandidate(InJax):
    traced: Traced

    @classmethod
    def of(
        cls, function: UserFunction, example: PyTree, key: Array | None, layout: Layout
    ) -> tuple[Self, PyTree]:
        """The caller, and the shapes and dtypes of one result."""
        with explained(function.name, lambda x: function(x, key), example):
            traced, result = function.traced(example, key)
        return cls(layout, traced), result

    def one(self, x: PyTree, key: Array | None = None, is_active: Any = True) -> PyTree:
        return self.traced.exact(x, key)

    def many(self, candidates: PyTree, keys: Array | None = None, is_active: Any = True) -> PyTree:
        layout, size = self.layout, len(jax.tree.leaves(candidates)[0])

        def chunk_size_on(path: str) -> int | None:
            is_long = path == CPU and layout.share_of(size) > 2 * _CPU_CANDIDATES
            return layout.chunk_size or (_CPU_CANDIDATES if is_long else None)

        def mapped(traced: Traced, inputs: PyTree) -> PyTree:
            # With the population last, the user's arithmetic vectorises across candidates.
            is_step = size == layout.population
            return self.through(lambda chosen: jax.vmap(chosen, -1)(*inputs), traced, is_step)

        def in_chunks(chunk_size: int | None) -> PyTree:
            mesh = layout.mesh_for(size)
            return map_in_chunks(mapped, self.traced, (candidates, keys), chunk_size, mesh, axis=-1)

        return sized_by_path(chunk_size_on, in_chunks)

    @property
    def program(self) -> tuple[Traced, int]:
        return self.traced, 1


class WholePopulation(InJax):
    """A function of a population, traced for each size that the run will need."""

    by_size: dict[int, Traced]

    @classmethod
    def of(
        cls, function: UserFunction, example: PyTree, key: Array | None, layout: Layout
    ) -> tuple[Self, PyTree]:
        sizes = {int(layout.has_singles)}
        for share in map(layout.share_of, (layout.population, *layout.others)):
            chunk_size = min(layout.chunk_size or share, share)
            sizes |= {chunk_size, share % chunk_size}

        by_size: dict[int, Traced] = {}
        for size in sorted(sizes - {0}, reverse=True):
            with explained(function.name, is_alone=size == 1 and bool(by_size)):
                by_size[size], result = function.traced(copies(example, size), key, size)
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), result)
        return cls(layout, by_size), one

    def one(self, x: PyTree, key: Array | None = None, is_active: Any = True) -> PyTree:
        alone = jax.tree.map(lambda leaf: leaf[None], (x, key))
        return jax.tree.map(lambda leaf: leaf[0], self._apply(*alone))

    def many(self, candidates: PyTree, keys: Array | None = None, is_active: Any = True) -> PyTree:
        def mapped(caller: WholePopulation, columns: PyTree) -> PyTree:
            return caller._apply(*to_rows(columns))

        layout, size = self.layout, len(jax.tree.leaves(candidates)[0])
        rows, mesh = (candidates, keys), layout.mesh_for(size)
        return map_in_chunks(mapped, self, rows, layout.chunk_size, mesh, axis=-1)

    @property
    def program(self) -> tuple[Traced, int]:
        return self.by_size[max(self.by_size)], max(self.by_size)

    @property
    def width(self) -> int:
        return min(self.by_size)

    def _apply(self, candidates: PyTree, keys: Array | None) -> PyTree:
        size, key = len(jax.tree.leaves(candidates)[0]), None if keys is None else keys[0]
        if size in self.by_size:
            is_step = size == max(self.by_size)
            return self.through(lambda chosen: chosen(candidates, key), self.by_size[size], is_step)
        # The function was not traced for the size of a derivative's or a check's batch.
        rows, width = (candidates, keys), self.width
        return map_in_chunks(lambda _, x: self._apply(*x), None, rows, width, whole_chunks=True)


class OnJoined(Caller):
    """Takes points whose like leaves are joined, and calls with the user's own structure."""

    caller: Caller
    joining: Joining = static()
    returns_points: bool = static(default=False)

    def one(self, x: PyTree, key: Array | None = None, is_active: Any = True) -> PyTree:
        given = self.caller.one(self.joining.split_points(x), key, is_active)
        return self.joining.joined_points(given) if self.returns_points else given

    def many(self, candidates: PyTree, keys: Array | None = None, is_active: Any = True) -> PyTree:
        given = self.caller.many(self.joining.split_points(candidates), keys, is_active)
        return self.joining.joined_points(given) if self.returns_points else given

    @property
    def program(self) -> tuple[Traced, int] | None:
        return self.caller.program

    @property
    def width(self) -> int:
        return self.caller.width
