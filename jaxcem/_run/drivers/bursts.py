"""Several steps between two readings of the stop rules.

An accelerator stands idle while the host reads whether to go on. A run that has ended is left as
it is by further steps, so reading less often changes no result.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend

from jaxcem._core.backend import CPU, by_path, path
from jaxcem._core.tracing import trace
from jaxcem._numerics.packing import repeated
from jaxcem._run.run import Run

T = TypeVar("T")

_STEPS = 8
# An objective with more operations than this, or more multiplications in its matrix products for
# one population, takes longer than several readings do.
_MOST_OPERATIONS, _MOST_MULTIPLICATIONS = 2000, 1e10


def burst_length(run: Run, lanes: int = 1) -> int:
    """1 where a step is dear or has effects. A fixed budget is cut into nearly equal bursts."""
    if path.value == CPU:
        return 1
    operations = multiplications = 0.0
    for caller in run.objective.callers:
        if caller.program is None:
            return 1
        traced, candidates = caller.program
        more, products = _cost(traced.jaxpr)
        operations += more
        multiplications += products * lanes * run.step_cost / candidates
    if operations > _MOST_OPERATIONS or multiplications > _MOST_MULTIPLICATIONS:
        return 1
    steps = run.options.planned_steps
    return _STEPS if steps is None else math.ceil(steps / max(steps // _STEPS, 1))


def in_bursts(step: Callable[[T], T], length: int) -> Callable[[T], T]:
    """The step, repeated `length` times on an accelerator."""
    if length == 1:
        return step

    def burst(carry: T) -> T:
        traced, _ = trace(step, carry)
        return by_path(carry, cpu=traced, accelerator=functools.partial(repeated, traced, length))

    return burst


def _cost(jaxpr: Any) -> tuple[float, float]:
    """The operations and the multiplications of one call; infinite if they cannot be known."""
    operations = multiplications = 0.0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "while" or "callback" in name or equation.effects:
            return math.inf, math.inf
        operations += 1
        if name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            depth = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
            multiplications += equation.outvars[0].aval.size * depth
        elif name == "conv_general_dilated":
            kernel, features = equation.invars[1].aval, equation.params["dimension_numbers"][1][0]
            multiplications += equation.outvars[0].aval.size * kernel.size / kernel.shape[features]
        repeats = max(equation.params["length"], 1) if name == "scan" else 1
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            more, products = _cost(inner)
            operations += repeats * more
            multiplications += repeats * products
    return operations, multiplications
