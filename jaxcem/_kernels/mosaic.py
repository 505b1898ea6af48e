"""Launching a body with Mosaic GPU, one call for each thread.

Mosaic GPU keeps a scalar in a register of every thread. Here each thread starts from its own
number, so its scalars are its own, as in CUDA, and it loads, branches and loops by itself. Pallas
does not promise that, so `choice.py` allows only the versions of JAX whose code has been checked.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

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


class Table(NamedTuple):
    # `None` stands for a thread's own place along the one axis.
    array: Array | None
    # The axes of the threads with which the array begins.
    axes: Sequence[int]


def launch(
    body: Body, tables: Sequence[Table], sizes: Sequence[int], outputs: Sequence[Any]
) -> list[Array]:
    """The outputs of a grid of threads of these sizes. `outputs` are the types for one thread."""
    arrays = {k: table.array for k, table in enumerate(tables) if table.array is not None}
    reads = {
        k: _Layout(sizes, tables[k].axes, array.shape[len(tables[k].axes) :])
        for k, array in arrays.items()
    }
    writes = [_Layout(sizes, range(len(sizes)), output.shape) for output in outputs]
    threads = math.prod(sizes)

    def in_thread(index: list[Array], inputs: dict[int, Any], results: Sequence[Any]) -> None:
        starts = {k: layout.start(index) for k, layout in reads.items()}

        def load(k: int, place: Any) -> Array:
            if k not in arrays:
                return index[tables[k].axes[0]]
            value = inputs[k][starts[k] + place * reads[k].stride]
            return value != 0 if arrays[k].dtype == bool else value

        for values, result, layout in zip(
            body.run(load, _from_libdevice), results, writes, strict=True
        ):
            start = layout.start(index)
            for place, value in enumerate(values):
                result[start + place * layout.stride] = jnp.asarray(value, result.dtype)

    def jaxcem_kernel(*refs: Any) -> None:
        thread = lax.axis_index("block") * np.int32(_BLOCK) + _thread_in_block()
        inputs, results = dict(zip(arrays, refs, strict=False)), refs[len(arrays) :]
        pl.when(thread < threads)(lambda: in_thread(_unraveled(thread, sizes), inputs, results))

    # Types are checked on JAX 0.10 too, where it has another signature.
    flat = cast(Any, plgpu.kernel)(
        jaxcem_kernel,
        out_type=[jax.ShapeDtypeStruct((threads * x.size,), _stored_type(x)) for x in outputs],
        grid=(math.ceil(threads / _BLOCK),),
        grid_names=("block",),
        compiler_params=_OPTIONS,
    )(*(reads[k].flattened(array.astype(_stored_type(array))) for k, array in arrays.items()))
    written = zip(writes, flat, outputs, strict=True)
    return [layout.restored(array).astype(output.dtype) for layout, array, output in written]


class _Layout:
    """Of an array in memory, which has some `axes` of the threads and then a `shape` for each."""

    def __init__(self, threads: Sequence[int], axes: Sequence[int], shape: Sequence[int]) -> None:
        self._shape = [*(threads[axis] for axis in axes), *shape]
        # Neighbouring threads differ along this axis. It goes last, so that their numbers adjoin.
        fastest = max((axis for axis, size in enumerate(threads) if size > 1), default=None)
        last = [place for place, axis in enumerate(axes) if axis == fastest]
        self._order = [place for place in range(len(self._shape)) if place not in last] + last
        sizes = [self._shape[place] for place in self._order]
        strides = {place: math.prod(sizes[k + 1 :]) for k, place in enumerate(self._order)}
        self._strides = {axis: np.int32(strides[place]) for place, axis in enumerate(axes)}
        # Between two elements of one thread.
        self.stride = np.int32(sizes[-1] if last else 1)

    def start(self, index: Sequence[Array]) -> Any:
        return sum((index[axis] * stride for axis, stride in self._strides.items()), np.int32(0))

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


def _stored_type(array: Any) -> Any:
    """Mosaic GPU would pack booleans into bits, where XLA has bytes."""
    return np.int32 if array.dtype == bool else array.dtype


def _thread_in_block() -> Array:
    def thread(_: Any) -> Any:
        return mgpu.FragmentedArray.splat(mgpu.utils.thread_idx(), (), is_signed=True)

    return _inline(thread, np.dtype(np.int32))


def _inline(code: Callable[..., Any], dtype: Any, *scalars: Array) -> Array:
    """`code(context, *scalars)` writes Mosaic GPU's own operations, and returns one scalar."""
    result = plgpu.ShapeDtypeStruct((), dtype, _SCALAR)
    return plgpu.inline_mgpu(arg_types=[_SCALAR] * len(scalars), return_type=result)(code)(*scalars)


def _from_libdevice(name: str, *args: Any) -> Array:
    """A function of CUDA's library of exact mathematics, which XLA uses too."""
    dtype = args[0].dtype
    symbol = f"__nv_{name}{'f' if dtype == np.float32 else ''}"

    def call(context: Any, *scalars: Any) -> Any:
        values = [scalar.registers.item() for scalar in scalars]
        kind = values[0].type
        if symbol not in ir.SymbolTable(context.module.operation):
            signature = ir.Type.parse(
                f"!llvm.func<{kind} ({', '.join([str(kind)] * len(values))})>"
            )
            with ir.InsertionPoint.at_block_begin(context.module.body):
                llvm.LLVMFuncOp(symbol, ir.TypeAttr.get(signature))
        result: Any = llvm.call(kind, values, [], [], callee=symbol)
        return mgpu.FragmentedArray.splat(result, ())

    # Inline code takes no literals.
    traced = (x if isinstance(x, jax.core.Tracer) else lax.mul(x, dtype.type(1)) for x in args)
    return _inline(call, dtype, *traced)
