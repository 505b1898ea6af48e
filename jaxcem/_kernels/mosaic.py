"""Launching a body with Mosaic GPU, one call for each thread.

Mosaic GPU keeps a scalar in a register of every thread. Here each thread starts from its own
number, so its scalars are its own, as in CUDA, and it loads, branches and loops by itself. Pallas
does not promise that, so `choice.py` allows only the versions of JAX whose code has been checked.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import pallas as pl
from jax.experimental.mosaic import gpu as mgpu
from jax.experimental.pallas import mosaic_gpu as plgpu
from jax.extend.mlir import ir
from jaxlib.mlir.dialects import llvm

from jaxcem._kernels.body import Body

_BLOCK = 128
_SCALAR = plgpu.Layout.WG_SPLAT
_OPTIONS = plgpu.CompilerParams(
    approx_math=False,
    lowering_semantics=plgpu.LoweringSemantics.Lane,
    # No thread reads what another writes, and a barrier inside a branch would never be passed.
    unsafe_no_auto_barriers=True,
)


def launch(
    body: Body,
    tables: Sequence[Array],
    axes: Sequence[Sequence[int]],
    batch: Sequence[int],
    outputs: Sequence[Any],
) -> list[Array]:
    """The outputs for a whole batch of calls. Each table begins with its `axes` of the batch."""
    # Neighbouring threads differ along this axis. It goes last, so that they read adjacent numbers.
    fastest = max((axis for axis, size in enumerate(batch) if size > 1), default=None)
    everyone, threads = range(len(batch)), math.prod(batch)
    reads = [
        _Layout(batch, own, fastest, x.shape[len(own) :])
        for x, own in zip(tables, axes, strict=True)
    ]
    writes = [_Layout(batch, everyone, fastest, output.shape) for output in outputs]

    def jaxcem_kernel(*refs: Any) -> None:
        thread = lax.axis_index("block") * np.int32(_BLOCK) + _thread_in_block()

        @pl.when(thread < threads)
        def _() -> None:
            call = _unraveled(thread, batch)
            starts = [layout.start(call) for layout in (*reads, *writes)]

            def load(table: int, place: Any) -> Array:
                value = refs[table][starts[table] + place * reads[table].stride]
                return value != 0 if tables[table].dtype == bool else value

            for number, values in enumerate(body.run(load, _from_libdevice), len(tables)):
                stride = writes[number - len(tables)].stride
                for place, value in enumerate(values):
                    refs[number][starts[number] + place * stride] = _storable(value)

    shapes = [jax.eval_shape(_storable, output) for output in outputs]
    flat = plgpu.kernel(
        jaxcem_kernel,
        out_type=[jax.ShapeDtypeStruct((threads * shape.size,), shape.dtype) for shape in shapes],
        grid=(math.ceil(threads / _BLOCK),),
        grid_names=("block",),
        compiler_params=_OPTIONS,
    )(*(layout.flattened(_storable(x)) for layout, x in zip(reads, tables, strict=True)))
    written = zip(writes, flat, outputs, strict=True)
    return [layout.restored(array).astype(output.dtype) for layout, array, output in written]


class _Layout:
    """Of an array in memory: some axes of the batch, a call's elements, and the fastest axis."""

    def __init__(
        self, batch: Sequence[int], axes: Sequence[int], fastest: int | None, shape: Sequence[int]
    ) -> None:
        self._shape = [*(batch[axis] for axis in axes), *shape]
        last = [place for place, axis in enumerate(axes) if axis == fastest]
        self._order = [place for place in range(len(self._shape)) if place not in last] + last
        sizes = [self._shape[place] for place in self._order]
        strides = {place: math.prod(sizes[k + 1 :]) for k, place in enumerate(self._order)}
        self._strides = {axis: np.int32(strides[place]) for place, axis in enumerate(axes)}
        # Between two elements of one call.
        self.stride = np.int32(sizes[-1] if last else 1)

    def start(self, call: Sequence[Array]) -> Any:
        return sum((call[axis] * stride for axis, stride in self._strides.items()), np.int32(0))

    def flattened(self, array: Array) -> Array:
        return array.transpose(self._order).ravel()

    def restored(self, flat: Array) -> Array:
        moved = flat.reshape([self._shape[place] for place in self._order])
        return moved.transpose(np.argsort(self._order).tolist())


def _unraveled(number: Array, sizes: Sequence[int]) -> list[Array]:
    index = []
    for size in map(np.int32, reversed(sizes)):
        index.append(lax.rem(number, size))
        number = lax.div(number, size)
    return index[::-1]


def _storable(value: Any) -> Array:
    """Mosaic GPU would pack booleans into bits, where XLA has bytes."""
    return jnp.asarray(value, np.int32 if value.dtype == bool else value.dtype)


def _thread_in_block() -> Array:
    @plgpu.inline_mgpu(return_type=plgpu.ShapeDtypeStruct((), np.int32, layout=_SCALAR))
    def thread(_: Any) -> Any:
        return mgpu.FragmentedArray.splat(mgpu.utils.thread_idx(), (), is_signed=True)

    return thread()


def _from_libdevice(name: str, *args: Any) -> Array:
    """A function of CUDA's library of exact mathematics, which XLA uses too."""
    dtype = args[0].dtype
    symbol = f"__nv_{name}{'f' if dtype == np.float32 else ''}"

    @plgpu.inline_mgpu(
        arg_types=[_SCALAR] * len(args), return_type=plgpu.ShapeDtypeStruct((), dtype, _SCALAR)
    )
    def call(context: Any, *scalars: Any) -> Any:
        values = [scalar.registers.item() for scalar in scalars]
        kind = values[0].type
        if symbol not in ir.SymbolTable(context.module.operation):
            signature = ir.Type.parse(
                f"!llvm.func<{kind} ({', '.join([str(kind)] * len(values))})>"
            )
            with ir.InsertionPoint.at_block_begin(context.module.body):
                llvm.LLVMFuncOp(symbol, ir.TypeAttr.get(signature))
        return mgpu.FragmentedArray.splat(llvm.call(kind, values, [], [], callee=symbol), ())

    # Inline code takes no literals.
    return call(*(x if isinstance(x, jax.core.Tracer) else lax.mul(x, dtype.type(1)) for x in args))
