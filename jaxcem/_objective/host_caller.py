"""Calling a Python function from inside a compiled program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxcem._core import floating_point, jaxprs
from jaxcem._core.backend import require_cpu
from jaxcem._core.frozen import PyTree, flatten, static
from jaxcem._core.tracing import refusing_derivatives
from jaxcem._methods.parts.evaluation import USUAL_COLUMNS
from jaxcem._numerics.precise import Precise
from jaxcem._objective import outputs
from jaxcem._objective.callers import Caller, Layout
from jaxcem._objective.host import HOSTS, Host, Hosted
from jaxcem._objective.words import from_words, read_words, to_words, written_as_words

NO_GRADIENTS = "a function under on_host has no derivatives, so none pass through it"
_SCOPE = "on_host"


class HostCaller(Caller):
    hosted: Hosted
    # From the host and what each candidate gave to arrays, and their shapes for so many candidates.
    as_arrays: Callable[[Host, list[Any]], PyTree] = static()
    shapes: Callable[[int], PyTree] = static()
    most_at_once: int | None = static()
    # If so, a call that is given up leaves its candidate as it was.
    returns_candidates: bool = static(default=False)

    def one(self, x: PyTree, key: Array | None = None, is_active: Any = True) -> PyTree:
        alone, keys = jax.tree.map(lambda leaf: leaf[None], (x, key))
        returned = self.many(alone, keys, is_active)
        # A population's values share an exponent, which has no rows.
        return jax.tree.map(lambda leaf: leaf[0] if leaf.ndim else leaf, returned)

    def many(self, candidates: PyTree, keys: Array | None = None, is_active: Any = True) -> PyTree:
        require_cpu("on_host")
        hosted, returned = self.hosted, self.shapes(len(jax.tree.leaves(candidates)[0]))
        inputs: PyTree = jnp.asarray(is_active), hosted.number, candidates, keys, hosted.traced_args
        inputs = refusing_derivatives(NO_GRADIENTS, inputs)
        # The callback lives as long as the program does, so it must hold no traced array.
        bare = self.replace(hosted=hosted.replace(number=None, traced_args=None))
        callback = functools.partial(bare._call, jax.tree.map(jnp.result_type, inputs), returned)
        with jax.named_scope(_SCOPE):
            sent = jax.tree.map(to_words, inputs)
            wanted = jax.eval_shape(lambda tree: jax.tree.map(to_words, tree), returned)
            words = jax.pure_callback(callback, wanted, sent, vmap_method="expand_dims")
        return jax.tree.map(from_words, words, returned)

    def _call(self, types: PyTree, returned: PyTree, words: PyTree) -> PyTree:
        """Every input has a leading axis for each enclosing `vmap`, of size 1 if it is shared."""
        inputs = jax.tree.map(read_words, words, types)
        rank = inputs[0].ndim
        batch = np.broadcast_shapes(*(x.shape[:rank] for x in jax.tree.leaves(inputs)))
        is_active, numbers, *given = jax.tree.map(
            lambda x: np.broadcast_to(x, batch + x.shape[rank:]), inputs
        )
        host, lanes = HOSTS[int(numbers.flat[0])], list(map(tuple, np.argwhere(is_active)))
        results = jax.tree.map(lambda like: np.zeros(batch + like.shape, like.dtype), returned)
        try:
            with floating_point.in_mode(host.mode):
                found = self._in_lanes(host, given, lanes)
            for lane, arrays in zip(lanes, found, strict=True):
                for whole, part in zip(*map(jax.tree.leaves, (results, arrays)), strict=True):
                    whole[lane] = part
        except BaseException as error:
            host.error = error
            raise
        return jax.tree.map(written_as_words, results)

    def _in_lanes(self, host: Host, given: list[PyTree], lanes: list[Any]) -> list[PyTree]:
        """The calls of all lanes go out together, so that an executor can run them in parallel."""
        calls: list[tuple[Any, ...]] = []
        size = 0
        for lane in lanes:
            candidates, keys, traced = _at(given, lane)
            size, args = len(jax.tree.leaves(candidates)[0]), host.args(traced)
            for row in [slice(None)] if host.is_vectorized else range(size):
                key = () if keys is None else (keys[0 if host.is_vectorized else row],)
                calls.append((_at(candidates, row), *key, *args))
        found = host.map(calls, self.most_at_once)
        if host.has_timed_out and self.returns_candidates:
            found = [c[0] if new is None else new for c, new in zip(calls, found, strict=True)]
        if host.is_vectorized:
            return [self.as_arrays(host, outputs.rows_of(output, size)) for output in found]
        return [self.as_arrays(host, found[i * size : (i + 1) * size]) for i in range(len(lanes))]


def for_values(
    hosted: Hosted, dtype: Any, layout: Layout, has_aux: bool, margins: tuple[int, ...] | None
) -> HostCaller:
    columns = () if margins is None else margins or (USUAL_COLUMNS,)

    def as_arrays(host: Host, returned: list[Any]) -> PyTree:
        if margins is not None:
            return outputs.margins_of(returned, margins, dtype), None
        if has_aux:
            return outputs.values_and_aux_of(host, returned, dtype)
        return outputs.values_of(returned, dtype), None

    def shapes(size: int) -> PyTree:
        words = ShapeDtypeStruct((size, *columns, 3), dtype)
        values = Precise(words, ShapeDtypeStruct((), jnp.int32))
        return values, ShapeDtypeStruct((size,), jnp.int32) if has_aux else None

    return HostCaller(hosted, as_arrays, shapes, layout.chunk_size)


def for_constraints(name: str, hosted: Hosted, dtype: Any, layout: Layout) -> HostCaller:
    return HostCaller(
        hosted,
        lambda _, returned: outputs.constraints_of(name, returned, dtype),
        lambda size: ShapeDtypeStruct((size, USUAL_COLUMNS), dtype),
        layout.chunk_size,
    )


def for_candidates(hosted: Hosted, example: PyTree, layout: Layout) -> HostCaller:
    like = jax.tree.map(lambda x: ShapeDtypeStruct(x.shape, x.dtype), example)
    return HostCaller(
        hosted,
        lambda _, returned: outputs.candidates_of(returned, like),
        lambda size: jax.tree.map(lambda x: ShapeDtypeStruct((size, *x.shape), x.dtype), like),
        layout.chunk_size,
        returns_candidates=True,
    )


def calls_host(jaxpr: Any) -> bool:
    return jaxprs.has_callback_in(_SCOPE, jaxpr)


def _at(tree: PyTree, index: Any) -> PyTree:
    """Copies, which the function is free to change or keep."""
    leaves, structure = flatten(tree)
    return structure.unflatten(leaf[index].copy() for leaf in leaves)
