"""`threaded`, which gives each call of a function a thread of one kernel."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcem._core.frozen import PyTree
from jaxcem._core.tracing import trace
from jaxcem._kernels.compiler import USUAL, KernelLimits, compiled
from jaxcem._kernels.primitive import Threads, kernel

R = TypeVar("R")


def threaded(
    function: Callable[..., R], grid: tuple[int, ...] = (), limits: KernelLimits = USUAL
) -> Callable[..., R]:
    """`function(*index, *args)` at each index of the grid, whose axes then lead in every output.

    `vmap` adds further threads. A call raises `NoKernel` if the function cannot be a kernel. What
    the function computes only from the arrays that it closes over is left to XLA.
    """

    def call(*args: PyTree) -> R:
        index = [jax.ShapeDtypeStruct((), np.int32)] * len(grid)
        traced, _ = trace(function, *index, *args)
        variables, outputs = [*traced.jaxpr.constvars, *traced.jaxpr.invars], traced.jaxpr.outvars
        ranges = [jnp.arange(size, dtype=np.int32) for size in grid]
        inputs = [*traced.constants, *ranges, *jax.tree.leaves(args)]
        # An input that is returned as it is, such as a bound in a state, need not pass through.
        given = {} if grid else dict(zip(map(id, variables), inputs, strict=True))
        made = [k for k, var in enumerate(outputs) if id(var) not in given and var.aval.size]
        body, tables, *_ = compiled(traced, made, limits)

        axes = {len(traced.constants) + axis: axis for axis in range(len(grid))}
        sources = [*range(len(inputs)), *map(tables.input_of, body.slots)]
        counted = tuple(axes.get(source, -1) for source in sources)
        mapped = tuple(tuple(own == axis for own in counted) for axis in range(len(grid)))
        threads = Threads(grid, mapped, tuple(own >= 0 for own in counted))
        operands = [*inputs, *tables.values(body.slots, lax.stop_gradient(inputs))]
        jaxpr = _open_jaxpr(traced.jaxpr, variables, [outputs[k] for k in made])
        results = kernel.bind(*operands, body=body, jaxpr=jaxpr, threads=threads)
        given |= {id(outputs[k]): result for k, result in zip(made, results, strict=True)}
        return traced.structure.unflatten(
            given[id(var)] if var.aval.size else jnp.zeros(grid + var.aval.shape, var.aval.dtype)
            for var in outputs
        )

    return call


def _open_jaxpr(jaxpr: Any, inputs: list[Any], outputs: list[Any]) -> Any:
    """With its constants as arguments."""
    debug_info = jaxpr.debug_info.with_unknown_names()
    return jax.extend.core.Jaxpr([], inputs, outputs, jaxpr.eqns, debug_info=debug_info)
