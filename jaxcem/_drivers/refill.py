"""Handing the lanes whose runs have ended to runs that wait. Replications and sweeps share it.

A lane's *row* is the place of its run in a table of results. An empty lane has a row beyond the
last, so whatever it writes is dropped.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import select

# A refill takes time in every lane, so it waits until this share of the lanes is idle.
_IDLE_SHARE = 1 / 16


def needs_refill(is_idle: Array, some_wait: Array) -> Array:
    """If no run waits, the lanes are emptied only once all are idle."""
    lanes = len(is_idle)
    return is_idle.sum() >= jnp.where(some_wait, math.ceil(_IDLE_SHARE * lanes), lanes)


class Refill(NamedTuple):
    """The idle lanes take the next runs in the queue, in order, for as long as there are any."""

    is_idle: Array
    is_loaded: Array
    # For a lane that is loaded, its new run's place in the queue.
    turns: Array
    # The runs that have left the queue, these included.
    started: Array

    @classmethod
    def of(cls, is_idle: Array, started: Array, total: Array) -> Self:
        turns = started + jnp.cumsum(is_idle, dtype=started.dtype) - 1
        is_loaded = is_idle & (turns < total)
        return cls(is_idle, is_loaded, turns, started + is_loaded.sum(dtype=started.dtype))

    def loaded(self, new: PyTree, old: PyTree) -> PyTree:
        """Of two trees with a row a lane."""
        return jax.vmap(select)(self.is_loaded, new, old)

    def rows(self, new: Array, old: Array, nowhere: int) -> Array:
        return jnp.where(self.is_loaded, new, jnp.where(self.is_idle, nowhere, old))


def read(table: PyTree, rows: Array) -> PyTree:
    return jax.tree.map(lambda column: column.at[rows].get(mode="clip"), table)


def write(table: PyTree, rows: Any, entries: PyTree) -> PyTree:
    return jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), table, entries)
