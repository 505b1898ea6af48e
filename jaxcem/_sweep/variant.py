"""A variant: points of a sweep that share one program, and differ only in its input arrays."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core import jaxprs
from jaxcem._core.caching import Recent
from jaxcem._core.compiling import is_number
from jaxcem._core.frozen import PyTree
from jaxcem._core.programs import Program
from jaxcem._core.tracing import Traced, trace
from jaxcem._numerics import streams
from jaxcem._objective.host import Hosting
from jaxcem._search.call import Call, traced_run
from jaxcem._search.run import Run
from jaxcem._sweep import python_numbers
from jaxcem._sweep.stacks import identity_of
from jaxcem._sweep.stages import Stages

_kept: Recent[Program[Any]] = Recent(32)


class Variant:
    def __init__(
        self,
        points: np.ndarray,
        stages_at: Callable[..., tuple[Stages, list[Array]]],
        example: list[PyTree],
        rows: Callable[[np.ndarray], list[PyTree]],
        hosting: Hosting | None = None,
    ) -> None:
        """`stages_at` takes values like `example`, and `rows` stacks those of some points."""
        self.points, self._rows, self.hosting = points, rows, hosting

        def arrays_at(*changing: PyTree) -> list[Array]:
            self.stages, arrays = stages_at(*changing)
            return arrays

        traced_arrays, shapes = trace(arrays_at, *example)
        self.jaxpr = traced_arrays.jaxpr
        is_own = jaxprs.depends_on_inputs(traced_arrays.jaxpr)
        self.own = tuple(
            jax.ShapeDtypeStruct(like.shape, like.dtype) if mine else None
            for like, mine in zip(shapes, is_own, strict=True)
        )
        # The program holds only the function, and is given each variant's constants.
        bare = traced_arrays.replace(constants=[])
        self._constants = list(map(_unplaced, traced_arrays.constants))
        self._program = _kept.get(
            identity_of(bare), lambda: Program(functools.partial(_split, bare, is_own))
        )

    def arrays(self, points: np.ndarray) -> tuple[list[Array], list[Array]]:
        """Those that all its runs share; and the rest, with a row for each of these points."""
        return self._program(self._constants, self._rows(points))

    def functions(self) -> Iterator[dict[str, Traced]]:
        """Its stages at each of its points."""
        shared, own = self.arrays(self.points)
        tables = [x if streams.as_data(x) is not x else np.asarray(x) for x in own]
        for row in range(len(self.points)):
            sources = iter(shared), (rows[row] for rows in tables)
            yield self.stages.functions([next(sources[like is not None]) for like in self.own])


def _split(
    arrays_at: Traced, is_own: list[bool], constants: list[Array], values: list[PyTree]
) -> tuple[list[Array], list[Array]]:
    def split(*values: PyTree) -> tuple[list[Array], list[Array]]:
        pairs = list(zip(arrays_at.replace(constants=constants)(*values), is_own, strict=True))
        return [x for x, own in pairs if not own], [x for x, own in pairs if own]

    return jax.vmap(split, out_axes=(None, 0))(*values) if values else split()


def run_of(call: Call) -> Run:
    """Its numbers are arrays, and never constants of a program, so that programs can be shared."""

    def as_array(leaf: Any) -> Any:
        if not is_number(leaf):
            return leaf
        if isinstance(leaf, jax.core.Tracer):
            return python_numbers.as_given(leaf)
        with jax.ensure_compile_time_eval():
            array = _unplaced(leaf)
        return lax.optimization_barrier(array)

    return traced_run(jax.tree.map(as_array, call), None)


def _unplaced(leaf: Any) -> Array:
    """An array that is tied to no device, since every device needs all of it."""
    is_placed = isinstance(leaf, Array) and leaf.committed and leaf.is_fully_addressable
    return jnp.asarray(jax.device_get(leaf) if is_placed else leaf)
