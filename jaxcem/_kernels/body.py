"""A kernel's body: the schedule of one thread, run as ordinary JAX on single numbers."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._kernels import instructions
from jaxcem._kernels.graph import Node
from jaxcem._kernels.schedule import Branched, Repeated, Stage

# `load(table, place)` reads one number.
Load = Callable[[int, Any], Array]


@dataclasses.dataclass(frozen=True, eq=False)
class Body:
    stages: list[Stage] = dataclasses.field(repr=False)
    # For each output array, its elements.
    outputs: list[list[Node]] = dataclasses.field(repr=False)
    # The slots of the tables that it reads, in the order that it numbers them.
    slots: list[int] = dataclasses.field(repr=False)
    # Of the arrays that are built into it. With this in its text, a sweep tells bodies apart.
    digest: str

    def run(self, load: Load, library: instructions.Library) -> list[list[Any]]:
        numbers = {slot: number for number, slot in enumerate(self.slots)}
        thread = _Thread(lambda slot, place: load(numbers[slot], place), library, {})
        thread = thread.after(self.stages)
        return [thread.read(nodes) for nodes in self.outputs]


@dataclasses.dataclass
class _Thread:
    load: Load
    library: instructions.Library
    values: dict[Node, Any]

    def read(self, nodes: Sequence[Node]) -> list[Any]:
        return [node.detail if node.is_constant else self.values[node] for node in nodes]

    def after(self, stages: Sequence[Stage], given: Any = ()) -> "_Thread":
        """A copy, since values from inside a loop or a branch must not be read outside it."""
        thread = _Thread(self.load, self.library, self.values | dict(given))
        for stage in stages:
            if isinstance(stage, Node):
                thread.values[stage] = thread._computed(stage)
            elif isinstance(stage, Branched):
                thread.values.update(zip(stage.selections, thread._branched(stage), strict=True))
            else:
                finals = dict(zip(stage.carries, thread._repeated(stage), strict=True))
                thread.values.update(dict.fromkeys(stage.runs, finals))
        return thread

    def _computed(self, node: Node) -> Any:
        args = self.read(node.args)
        if node.op == "final":
            return args[0][node.detail]
        if node.op == "load":
            return self.load(node.detail, args[0])
        return instructions.applied(node, args, self.library)

    def _branched(self, stage: Branched) -> list[Array]:
        def side(stages: list[Stage], place: int) -> Callable[[], list[Any]]:
            return lambda: self.after(stages).read([node.args[place] for node in stage.selections])

        (condition,) = self.read(stage.selections[0].args[:1])
        return lax.cond(condition, side(stage.if_true, 1), side(stage.if_false, 2))

    def _repeated(self, stage: Repeated) -> list[Array]:
        loop, carries = stage.loop, stage.carries

        def turn(counter: Any, values: list[Array]) -> list[Array]:
            given = (loop.counter, counter), *zip(carries, values, strict=True)
            return self.after(stage.body, given).read([node.detail.following for node in carries])

        def goes_on(values: list[Array]) -> Array:
            assert loop.condition is not None
            given = zip(carries, values, strict=True)
            return self.after(stage.test, given).read([loop.condition])[0]

        firsts = self.read([carry.detail.first for carry in carries])
        if loop.length is None:
            return lax.while_loop(goes_on, lambda values: turn(None, values), firsts)
        return lax.fori_loop(0, loop.length, lambda i, values: turn(jnp.int32(i), values), firsts)
