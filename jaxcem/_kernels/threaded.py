"""`threaded`, which gives each call of a function under `vmap` a thread of one kernel."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters import ad, batching, mlir

from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import varying_like
from jaxcem._core.tracing import trace
from jaxcem._kernels import instructions
from jaxcem._kernels.body import Body
from jaxcem._kernels.choice import machine_obstacle
from jaxcem._kernels.compiler import compiled

R = TypeVar("R")
# Threads and places in memory are numbered with 32 bits.
_MOST_NUMBERS = 2**31 - 2**10

# Its operands are the function's inputs, and then the tables. `batch` has the size of each `vmap`
# round it, outermost first, and `mapped` says for each which operands have that axis.
_kernel = jax.extend.core.Primitive("jaxcem_kernel")
_kernel.multiple_results = True


def threaded(function: Callable[..., R], slack: int = 1) -> Callable[..., R]:
    """The same function, whose call raises `NoKernel` if it cannot be a kernel.

    What it computes from the arrays that it closes over, and from no argument, is left to XLA.
    `slack` is as for `compiled`.
    """

    def call(*args: PyTree) -> R:
        traced, _ = trace(function, *args)
        jaxpr, inputs = traced.jaxpr, [*traced.constants, *jax.tree.leaves(args)]
        # An input that is returned as it is, such as a bound in a state, need not pass through.
        given = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), inputs, strict=True))
        made = [k for k, var in enumerate(jaxpr.outvars) if id(var) not in given and var.aval.size]
        body, tables, *_ = compiled(traced, made, slack)
        operands = [*inputs, *tables.values(body.slots, lax.stop_gradient(inputs))]
        wiring = [*jaxpr.constvars, *jaxpr.invars], [jaxpr.outvars[k] for k in made]
        debug_info = jaxpr.debug_info.with_unknown_names()
        own = jax.extend.core.Jaxpr([], *wiring, jaxpr.eqns, debug_info=debug_info)
        outputs = iter(
            _kernel.bind(*varying_like(operands), body=body, jaxpr=own, batch=(), mapped=())
        )
        return traced.structure.unflatten(
            next(outputs)
            if k in made
            else given.get(id(var), jnp.zeros(var.aval.shape, var.aval.dtype))
            for k, var in enumerate(jaxpr.outvars)
        )

    return call


def _for_every_call(
    function: Callable[..., R], mapped: Sequence[Any], batch: Any
) -> Callable[..., R]:
    for flags, size in reversed(list(zip(mapped, batch, strict=True))):
        function = jax.vmap(function, [0 if flag else None for flag in flags], axis_size=size)
    return function


def _by_xla(*operands: Array, body: Body, jaxpr: Any, batch: Any, mapped: Any) -> list[Array]:
    def one(*operands: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, [], *operands[: len(jaxpr.invars)])

    return _for_every_call(one, mapped, batch)(*operands)


def _emulated(*operands: Array, body: Body, jaxpr: Any, batch: Any, mapped: Any) -> list[Array]:
    """The body itself on any device, which is how it is tested without a GPU."""

    def one(*operands: Array) -> list[Array]:
        tables = [x.ravel() for x in operands[len(jaxpr.invars) :]]
        outputs = body.run(
            lambda table, place: tables[table].at[place].get(mode="fill"),
            lambda name, *args: instructions.LIBRARY[name](*args),
        )
        pairs = zip(outputs, jaxpr.outvars, strict=True)
        return [jnp.stack(values).reshape(var.aval.shape) for values, var in pairs]

    return _for_every_call(one, mapped, batch)(*operands)


def _launched(*operands: Array, body: Body, jaxpr: Any, batch: Any, mapped: Any) -> list[Array]:
    # Pallas takes most of a second to import.
    from jaxcem._kernels import mosaic

    tables = range(len(jaxpr.invars), len(operands))
    axes = [[axis for axis, flags in enumerate(mapped) if flags[table]] for table in tables]
    outputs = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in jaxpr.outvars]
    return mosaic.launch(body, [operands[table] for table in tables], axes, batch, outputs)


def _lowered_for_cuda(context: Any, *operands: Any, **params: Any) -> Any:
    sizes = [aval.size for aval in (*context.avals_in, *context.avals_out)]
    # XLA cannot divide a kernel among devices. Under `shard_map` each has its own.
    is_divided = getattr(context.module_context.axis_context, "num_devices", 1) > 1
    is_launched = not is_divided and math.prod(params["batch"]) and max(sizes) <= _MOST_NUMBERS
    is_launched = is_launched and machine_obstacle() is None
    return mlir.lower_fun(_launched if is_launched else _by_xla)(context, *operands, **params)


def _shapes(*operands: Any, body: Body, jaxpr: Any, batch: Any, mapped: Any) -> list[Any]:
    kind = {"manual_axis_type": operands[0].manual_axis_type} if operands else {}
    return [
        var.aval.update(
            shape=(*batch, *var.aval.shape),
            sharding=var.aval.sharding.update(spec=jax.P()),
            **kind,
        )
        for var in jaxpr.outvars
    ]


def _batched(operands: Any, axes: Any, *, batch: Any, mapped: Any, **params: Any) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    flags = tuple(axis is not None for axis in axes)
    outputs = _kernel.bind(*operands, batch=(size, *batch), mapped=(flags, *mapped), **params)
    return outputs, [0] * len(outputs)


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    tangents = list(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_by_xla, **params), list(primals), tangents)


_kernel.def_impl(
    lambda *operands, **params: jax.jit(functools.partial(_kernel.bind, **params))(*operands)
)
_kernel.def_abstract_eval(_shapes)
batching.primitive_batchers[_kernel] = _batched
ad.primitive_jvps[_kernel] = _jvp
mlir.register_lowering(_kernel, mlir.lower_fun(_emulated))
mlir.register_lowering(_kernel, _lowered_for_cuda, platform="cuda")
