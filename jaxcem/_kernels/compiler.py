"""From a traced function to a kernel's body, if it is small enough to gain from one."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jaxcem._core import jaxprs
from jaxcem._core.tracing import Traced
from jaxcem._kernels.body import Body
from jaxcem._kernels.elements import Unrolling, completed
from jaxcem._kernels.graph import Node, NoKernel, ThreadGraph, TooLong, Unsuited
from jaxcem._kernels.schedule import Branched, Footprint, Scheduler, Stage, footprint
from jaxcem._kernels.tables import Tables
from jaxcem._kernels.translation import Translation

# A thread has 255 registers.
_MOST_CARRIED = 200


class KernelLimits(NamedTuple):
    """What a function must keep to, for its kernel to be quick to compile and to run."""

    # They are tried in this order. Writing a loop out saves work, and keeping it saves compiling.
    unrollings: tuple[Unrolling, ...]
    # In operations, of which a thousand take half a second to compile.
    longest: int
    # A thread holds no arrays, so it may compute an element several times. These are ratios of its
    # work to XLA's: one that ends the trying, and the worst that is accepted.
    good_repeats: float
    most_repeats: float
    # XLA would spread more instructions than this over many threads.
    most_parallel_work: int


USUAL = KernelLimits(
    unrollings=(
        Unrolling(longest_sum=32, terms_a_turn=8),
        Unrolling(longest_sum=8, terms_a_turn=8),
        Unrolling(longest_sum=8),
        Unrolling(longest_sum=128, longest_held=128),
        Unrolling(longest_sum=128, keeps_scans=False),
    ),
    longest=3500,
    good_repeats=1.3,
    most_repeats=3,
    most_parallel_work=30_000,
)


class Compiled(NamedTuple):
    body: Body
    tables: Tables
    footprint: Footprint
    # The ratio of a thread's work to XLA's.
    repeats: float


def compiled(traced: Traced, outputs: Sequence[int], limits: KernelLimits = USUAL) -> Compiled:
    """For these outputs. The kernel's inputs are the constants, and then the arguments."""
    if jaxprs.has_callback(traced.jaxpr):
        raise NoKernel("The function prints, calls Python or has another effect")
    if sum(traced.jaxpr.outvars[number].aval.size for number in outputs) > limits.longest:
        raise NoKernel("The function is too large: it returns more than a thread can hold")
    if jaxprs.equations(traced.jaxpr) > limits.longest:
        raise TooLong
    found, refusals = [], []
    for unrolling in limits.unrollings:
        try:
            found.append(_checked(_compiled(traced, outputs, unrolling, limits), limits))
        except Unsuited as refusal:
            refusals.append(refusal)
            # No other choice is shorter.
            if isinstance(refusal, TooLong) and unrolling == min(limits.unrollings):
                break
        if found and found[-1].repeats <= limits.good_repeats:
            break
    if not found:
        raise next((each for each in refusals if not isinstance(each, TooLong)), refusals[0])
    return min(found, key=lambda each: each.footprint.work)


def _compiled(
    traced: Traced, wanted: Sequence[int], unrolling: Unrolling, limits: KernelLimits
) -> Compiled:
    # Some nodes turn out not to be needed.
    translation = Translation(graph := ThreadGraph(2 * limits.longest), unrolling)
    inputs = [translation.shared(*each) for each in enumerate(traced.constants)]
    for var in traced.jaxpr.invars:
        inputs.append(translation.argument(len(inputs), var.aval))
    arrays = translation.top.call(traced.jaxpr, inputs)
    outputs = completed(graph, lambda: [arrays[number].every() for number in wanted])
    stages = Scheduler().scheduled([node for nodes in outputs for node in nodes])
    slots = sorted({node.detail for node in _nodes(stages) if node.op == "load"})
    size = footprint(stages)
    # A few loads and stores are no reason to refuse a tiny function.
    repeats = size.work / (translation.operations + 100)
    digest = hashlib.sha256(b"".join(array.tobytes() for array in translation.known)).hexdigest()
    return Compiled(Body(stages, outputs, slots, digest[:16]), translation.tables, size, repeats)


def _checked(found: Compiled, limits: KernelLimits) -> Compiled:
    if found.footprint.length > limits.longest:
        raise TooLong
    if found.footprint.most_carried > _MOST_CARRIED:
        raise Unsuited("The function is too large: a loop carries more than a thread can hold")
    if found.repeats > limits.most_repeats:
        raise Unsuited("The function is too large: a thread cannot hold the arrays that it reuses")
    if found.footprint.parallel_work > limits.most_parallel_work:
        raise Unsuited("The function is too large: one call has enough work for many threads")
    return found


def _nodes(stages: Sequence[Stage]) -> Iterator[Any]:
    for stage in stages:
        if isinstance(stage, Node):
            yield stage
        elif isinstance(stage, Branched):
            yield from _nodes([*stage.if_true, *stage.if_false])
        else:
            yield from _nodes([*stage.test, *stage.body])
