"""A branch under `vmap` that computes only on the lanes that take it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.lanes import any_lane, seldom, varying_like
from jaxcem._core.ravel import choose
from jaxcem._core.tracing import Traced, trace

T = TypeVar("T")
# Lanes are gathered a share of them at a time. Fewer than this many would leave a GPU idle.
_SHARES, _FEWEST = 16, 4096


def seldom_gathered(condition: Array, update: Callable[[T], T], value: T) -> T:
    """As `seldom`, for a condition that holds in few lanes of a large batch."""
    return _gathering(condition, trace(update, value)[0], value)


@jax.custom_batching.custom_vmap
def _gathering(condition: Array, update: Traced, value: Any) -> Any:
    return seldom(condition, update, value)


@_gathering.def_vmap
def _in_chunks(size: int, batched: Any, condition: Array, update: Traced, value: Any) -> Any:
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
    everything, chunk = jax.tree.map(lambda _: True, value), max(size // _SHARES, _FEWEST)
    if size < 2 * chunk:
        return jax.vmap(seldom, axes, axis_size=size)(condition, update, value), everything
    condition, value = jax.vmap(lambda *same: same, axes[::2], axis_size=size)(condition, value)
    order = jnp.argsort(~condition)

    def updated(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        done, written = carry
        # The last chunk may overlap the one before, so each reads the values that were given.
        lanes = lax.dynamic_slice_in_dim(order, done, chunk)
        own = jax.tree.map(lambda x, has: x[lanes] if has else x, update, batched[1])
        old = jax.tree.map(lambda x: x[lanes], value)
        new = choose(condition[lanes], jax.vmap(Traced.__call__, (axes[1], 0))(own, old), old)
        return done + chunk, jax.tree.map(lambda x, part: x.at[lanes].set(part), written, new)

    start = varying_like((jnp.zeros((), int), value), condition, update)
    count = condition.sum(dtype=int)
    return lax.while_loop(lambda carry: any_lane(carry[0] < count), updated, start)[1], everything
