"""What takes a user's function's place in a program that serves every function of its shapes."""

import functools
from typing import Any

import jax
from jax import Array

from jaxcem._core.frozen import Frozen, Number, PyTree, static
from jaxcem._core.ravel import copies
from jaxcem._core.tracing import Traced, trace
from jaxcem._objective.callers import InJax, Layout, PerCandidate, WholePopulation
from jaxcem._objective.calling_out import call_out


class Traits(Frozen):
    """What a search reads from the code of a problem's functions, which stand-ins hide."""

    operations: Number
    may_have_kinks: bool = static()
    is_cheap_to_differentiate: bool = static()


class StandIn(Frozen):
    """Its number is traced, as a `Hosted`'s is, so that programs are shared."""

    number: Any
    traits: Traits
    name: str = static()
    # For each size of population that the function takes, or 0 for one candidate: that size, the
    # structure of what it returns, and the shapes and dtypes.
    signatures: tuple[Any, ...] = static()

    def caller(self, example: PyTree, key: Array | None, layout: Layout) -> tuple[InJax, PyTree]:
        """As `PerCandidate.of` or `WholePopulation.of` gives for the function."""

        def called(size: int, structure: Any, outputs: Any, *inputs: PyTree) -> PyTree:
            leaves = call_out(self.number, (self.name, size), outputs, *jax.tree.leaves(inputs))
            return structure.unflatten(leaves)

        by_size: dict[int, Traced] = {}
        for size, *signature in self.signatures:
            x = copies(example, size) if size else example
            by_size[size], result = trace(functools.partial(called, size, *signature), x, key)
        if 0 in by_size:
            return PerCandidate(layout, by_size[0]), result
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), result)
        return WholePopulation(layout, by_size), one
