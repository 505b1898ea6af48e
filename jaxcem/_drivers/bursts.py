"""A burst: several steps between two tests of the loop's condition.

An accelerator stands idle while the host reads whether to go on. Further steps leave a run that has
ended as it is, so testing less often changes no result.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

from jaxcem._core import jaxprs
from jaxcem._core.backend import CPU, by_path, path
from jaxcem._core.tracing import trace
from jaxcem._numerics.packing import repeated
from jaxcem._search.hybrid import HybridSearch
from jaxcem._search.run import Run

T = TypeVar("T")

_STEPS = 8
# An objective with more operations than this, or more multiplications in its matrix products for
# one population, takes so long that the waits hardly count.
_MOST_OPERATIONS, _MOST_MULTIPLICATIONS = 2000, 1e10


def burst_length(run: Run, lanes: int = 1) -> int:
    """1 if a step is expensive or has effects. A fixed budget makes nearly equal bursts."""
    # A step of descents makes many evaluations, one after another.
    if path.value == CPU or isinstance(run, HybridSearch):
        return 1
    operations = multiplications = 0.0
    for caller in run.objective.callers:
        if caller.program is None:
            return 1
        traced, candidates = caller.program
        more, products = jaxprs.cost(traced.jaxpr)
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
