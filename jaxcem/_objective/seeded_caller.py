"""Evaluating a seeded population, whose candidates are drawn from their seeds a chunk at a time."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core import jaxprs
from jaxcem._core.backend import local_path, sized_by_path
from jaxcem._core.chunking import map_in_chunks
from jaxcem._core.frozen import PyTree, static
from jaxcem._core.tracing import trace
from jaxcem._methods.parts.perturbations import Perturbations
from jaxcem._methods.parts.seeded import Seeded
from jaxcem._objective.callers import Caller, InJax, Layout, PerCandidate
from jaxcem._objective.objective import Objective


class OnSeeds(Caller):
    """In place of candidates it takes their indices, for the whole population."""

    caller: Caller
    seeded: Seeded
    # In candidates; `None` leaves it to the size of the function's arrays.
    chunk_size: int | None = static()

    def one(self, x: PyTree, key: Array | None = None, is_active: Any = True) -> PyTree:
        return self.caller.one(x, key, is_active)

    def many(self, candidates: PyTree, keys: Array | None = None, is_active: Any = True) -> PyTree:
        seeded = self.seeded
        keys = None if keys is None else keys.reshape(seeded.draws, seeded.group, -1)
        rows = jnp.arange(seeded.draws), keys
        whole = None if self.chunk_size else trace(self._outputs, rows)[0]

        def draws_on(path: str) -> int:
            if whole is None:
                return _draws_in(self.chunk_size, seeded)
            largest = jaxprs.largest_array(whole.jaxpr, path)
            return seeded.draws_at_once(path, largest // seeded.draws)

        def in_chunks(size: int) -> PyTree:
            def mapped(_: None, chunk: PyTree) -> PyTree:
                return self._outputs(chunk)

            return map_in_chunks(mapped, None, rows, size, seeded.mesh, whole_chunks=True)

        return jax.tree.map(lambda x: lax.collapse(x, 0, 2), sized_by_path(draws_on, in_chunks))

    def _outputs(self, chunk: tuple[Array, Array | None]) -> PyTree:
        """With an axis for the draws, and one for the candidates of each."""
        (draws, keys), seeded, caller = chunk, self.seeded, self.caller
        if isinstance(seeded, Perturbations) and isinstance(caller, PerCandidate):
            return caller.through(
                lambda traced: jax.vmap(partial(seeded.applied, traced))(draws, keys),
                caller.traced,
                is_step=True,
            )
        keys = None if keys is None else lax.collapse(keys, 0, 2)
        outputs = caller.many(seeded.drawn(draws), keys)
        return jax.tree.map(lambda x: x.reshape(len(draws), seeded.group, *x.shape[1:]), outputs)


def on_seeds(objective: Objective, seeded: Seeded, chunk_size: int | None) -> Objective:
    """The same objective, of indices into a seeded population."""
    value, constraints, equalities = objective.value, objective.constraints, objective.equalities
    value = value.replace(is_rough=True) if is_rough_on(objective, seeded) else value
    return objective.replace(
        value=OnSeeds(value, seeded, chunk_size),
        constraints=constraints and OnSeeds(constraints, seeded, chunk_size),
        equalities=equalities and OnSeeds(equalities, seeded, chunk_size),
    )


def is_rough_on(objective: Objective, seeded: Seeded) -> bool:
    """Whether a model's perturbations are scored at a GPU's default precision, for speed."""
    if not isinstance(seeded, Perturbations) or not isinstance(objective.value, InJax):
        return False
    traced = objective.value.program[0]
    # The best must then be scored again exactly, which integer values and callbacks do not allow.
    is_repeatable = not (objective.is_precise or jaxprs.has_callback(traced.jaxpr))
    return is_repeatable and traced.exact.jaxpr is not traced.jaxpr


def chunk_layout(seeded: Seeded, chunk_size: int | None, is_vectorized: bool) -> Layout:
    """For functions that get one chunk at a time. A vectorized one is traced for its size."""
    if chunk_size is None and is_vectorized:
        formed = seeded.group * seeded.shared_bytes
        chunk_size = seeded.group * seeded.draws_at_once(local_path(), formed)
    chunk_size = chunk_size and seeded.group * _draws_in(chunk_size, seeded)
    return Layout(chunk_size or seeded.size, chunk_size)


def _draws_in(chunk_size: int | None, seeded: Seeded) -> int:
    return min(max((chunk_size or seeded.size) // seeded.group, 1), seeded.share)
