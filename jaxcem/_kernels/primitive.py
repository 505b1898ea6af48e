"""The primitive that stands for a kernel in a program, until the program is lowered.

Its operands are a function's inputs, and then the tables that its `body` reads. It also holds the
function's `jaxpr`, which serves for derivatives, and wherever the kernel cannot be launched.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad, batching, mlir

from jaxcem._kernels import instructions
from jaxcem._kernels.body import Body
from jaxcem._kernels.choice import machine_obstacle

# Threads and places in memory are numbered with 32 bits.
_MOST_NUMBERS = 2**31 - 2**10

kernel = jax.extend.core.Primitive("jaxcem_kernel")
kernel.multiple_results = True


class Threads(NamedTuple):
    # Of each axis, outermost first.
    sizes: tuple[int, ...]
    # For each axis, which operands have it. Their axes lead, in this order.
    mapped: tuple[tuple[bool, ...], ...]
    # Which operands only count along their one axis, and so need not be read.
    is_counter: tuple[bool, ...]

    def each(self, function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
        for flags, size in reversed(list(zip(self.mapped, self.sizes, strict=True))):
            function = jax.vmap(function, [0 if flag else None for flag in flags], axis_size=size)
        return function


def _by_xla(*operands: Array, body: Body, jaxpr: Any, threads: Threads) -> list[Array]:
    count = len(jaxpr.invars)
    return threads.each(lambda *own: jax.core.eval_jaxpr(jaxpr, [], *own[:count]))(*operands)


def _emulated(*operands: Array, body: Body, jaxpr: Any, threads: Threads) -> list[Array]:
    """The body itself on any device, which is how it is tested without a GPU."""

    def one(*own: Array) -> list[Array]:
        tables = [table.ravel() for table in own[len(jaxpr.invars) :]]
        outputs = body.run(
            lambda table, place: tables[table].at[place].get(mode="fill"),
            lambda name, *args: instructions.LIBRARY[name](*args),
        )
        pairs = zip(outputs, jaxpr.outvars, strict=True)
        return [jnp.stack(values).reshape(var.aval.shape) for values, var in pairs]

    return threads.each(one)(*operands)


def _launched(*operands: Array, body: Body, jaxpr: Any, threads: Threads) -> list[Array]:
    # Pallas takes most of a second to import.
    from jaxcem._kernels import mosaic

    tables = [
        mosaic.Table(
            None if threads.is_counter[k] else operands[k],
            [axis for axis, flags in enumerate(threads.mapped) if flags[k]],
        )
        for k in range(len(jaxpr.invars), len(operands))
    ]
    return mosaic.launch(body, tables, threads.sizes, [var.aval for var in jaxpr.outvars])


def _lowered(
    function: Callable[..., list[Array]], context: Any, *operands: Any, **params: Any
) -> Any:
    """A body does not record which of its numbers vary between the devices of a `shard_map`."""
    same = jax.sharding.ManualAxisType()
    types = [aval.update(manual_axis_type=same) for aval in context.avals_in]
    return mlir.lower_fun(function)(context.replace(avals_in=types), *operands, **params)


def _lowered_for_cuda(context: Any, *operands: Any, **params: Any) -> Any:
    largest = max(aval.size for aval in (*context.avals_in, *context.avals_out))
    fits = math.prod(params["threads"].sizes) > 0 and largest <= _MOST_NUMBERS
    # XLA cannot divide a kernel among devices. Under `shard_map` each has its own.
    is_divided = getattr(context.module_context.axis_context, "num_devices", 1) > 1
    if fits and not is_divided and machine_obstacle() is None:
        # Mosaic GPU refuses what it lacks with errors of many types.
        with contextlib.suppress(Exception):
            return _lowered(_launched, context, *operands, **params)
    return mlir.lower_fun(_by_xla)(context, *operands, **params)


def _types(*operands: Any, body: Body, jaxpr: Any, threads: Threads) -> list[Any]:
    return [
        aval.update(shape=threads.sizes + aval.shape, sharding=aval.sharding.update(spec=jax.P()))
        for aval in (var.aval for var in jaxpr.outvars)
    ]


def _batched(operands: Any, axes: Any, *, threads: Threads, **params: Any) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    flags = tuple(axis is not None for axis in axes)
    # A loop's carry may give a counter an axis along which it is only repeated.
    is_counter = tuple(a and not b for a, b in zip(threads.is_counter, flags, strict=True))
    threads = Threads((size, *threads.sizes), (flags, *threads.mapped), is_counter)
    outputs = kernel.bind(*operands, threads=threads, **params)
    return outputs, [0] * len(outputs)


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    tangents = list(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_by_xla, **params), list(primals), tangents)


def _eagerly(*operands: Array, **params: Any) -> list[Array]:
    # Under `jax.disable_jit`, binding would come back here.
    with jax.disable_jit(False):
        return jax.jit(functools.partial(kernel.bind, **params))(*operands)


kernel.def_impl(_eagerly)
kernel.def_abstract_eval(_types)
batching.primitive_batchers[kernel] = _batched
ad.primitive_jvps[kernel] = _jvp
mlir.register_lowering(kernel, functools.partial(_lowered, _emulated))
mlir.register_lowering(kernel, _lowered_for_cuda, platform="cuda")
