"""What one thread computes, as a graph of operations on single numbers."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

BOOL, INT = np.dtype(bool), np.dtype(np.int32)
# Mosaic GPU cannot write a large uint64, and XLA rounds narrower floats in its own way.
DTYPES = {BOOL, *map(np.dtype, ("int32", "uint32", "int64", "float32", "float64"))}
# The operations that take a GPU one instruction. On constants, NumPy gives the same results.
CHEAP: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert},
    **{"max": np.maximum, "min": np.minimum},
}
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_ON_BOOLEANS = {"add": "or", "max": "or", "mul": "and", "min": "and"}


class NoKernel(Exception):
    """Its message is a sentence that says why not."""


class Unsuited(NoKernel):
    """It may yet be a kernel if other loops are written out."""


class TooLong(Unsuited):
    def __init__(self) -> None:
        super().__init__(
            "The function is too large: written out for one thread, it would compile slowly"
        )


class OutOfOrder(Unsuited):
    def __init__(self) -> None:
        super().__init__("The function reads a scan's outputs out of their order")


class Node:
    """One number. Equal operations on the same nodes are the same node."""

    __slots__ = ("args", "detail", "dtype", "loops", "op")

    def __init__(
        self, op: str, args: tuple["Node", ...], dtype: Any, detail: Any = None, loops: int = 0
    ) -> None:
        self.op, self.args, self.dtype, self.detail = op, args, dtype, detail
        # A bit for each loop in whose turns it may change.
        self.loops = loops
        for arg in args:
            self.loops |= arg.loops

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"


@dataclasses.dataclass(eq=False)
class ThreadLoop:
    """A fixed number of turns with a counter, or turns for as long as a condition holds."""

    bit: int
    length: int | None
    counter: Node
    condition: Node | None = None
    # Whether each turn needs the one before, as a scan's does and a sum's does not.
    is_sequential: bool = False


@dataclasses.dataclass(eq=False)
class Recurrence:
    """The detail of a `carry` node: its value in the loop's first turn, and in the next."""

    loop: ThreadLoop
    first: Node | None = None
    following: Node | None = None


class ThreadGraph:
    """Makes nodes, of which it refuses too many.

    A `run` node runs a loop, and a `final` node is the value of a `carry` after that.
    """

    def __init__(self, most_nodes: int) -> None:
        self._nodes: dict[Any, Node] = {}
        self._loops: dict[Any, ThreadLoop] = {}
        self._most_nodes = most_nodes
        # Each completes a loop. They wait, since a carry's next value refers to the carry itself.
        self.unfinished: list[Callable[[], None]] = []
        # Of the calls of `Elements.at` that are under way.
        self.depth = 0

    def constant(self, value: Any, dtype: Any) -> Node:
        number = np.asarray(value).astype(_supported(dtype))[()]
        return self._node("constant", (), number.dtype, number, key=number.tobytes())

    def load(self, table: Any, place: Node, dtype: Any) -> Node:
        return self._node("load", (place,), _supported(dtype), table, key=table)

    def apply(self, op: str, *args: Node) -> Node:
        """An operation with the name of its primitive."""
        dtype = args[0].dtype
        op = _ON_BOOLEANS.get(op, op) if dtype == BOOL else op
        known = [arg for arg in args if arg.is_constant]
        dtype = BOOL if op in _COMPARISONS else dtype
        if op in CHEAP and len(known) == len(args):
            with np.errstate(all="ignore"):
                return self.constant(CHEAP[op](*(arg.detail for arg in args)), dtype)
        if known and len(args) == 2:
            value, other = known[0].detail, args[args[0] is known[0]]
            if dtype == BOOL and op in ("and", "or"):
                return other if value == (op == "and") else known[0]
            if (op == "mul" and value == 1) or (op == "add" and value == 0 and dtype.kind != "f"):
                return other
        return self._node(op, args, dtype)

    def select(self, condition: Node, if_true: Node, if_false: Node) -> Node:
        if condition.is_constant or if_true is if_false:
            return if_true if condition.detail else if_false
        return self._node("select", (condition, if_true, if_false), if_true.dtype)

    def convert(self, node: Node, dtype: Any) -> Node:
        if node.dtype == (dtype := _supported(dtype)):
            return node
        # NumPy does not saturate a float that is too large for an integer.
        if node.is_constant and not (node.dtype.kind == "f" and dtype.kind in "iu"):
            with np.errstate(all="ignore"):
                return self.constant(node.detail, dtype)
        return self._node("convert", (node,), dtype)

    def bitcast(self, node: Node, dtype: Any) -> Node:
        # Between integers a conversion keeps the bits too, and Mosaic GPU's bitcast would keep the
        # signedness as well.
        if (node.dtype.kind == "f") == (dtype.kind == "f"):
            return self.convert(node, dtype)
        return self._node("bitcast", (node,), _supported(dtype))

    def loop(self, length: int | None, around: int) -> ThreadLoop:
        """Not one of those `around` it. Otherwise loops of one length are the same, and fuse."""
        copy = 0 if length is not None else len(self._loops)
        while (loop := self._loops.get((length, copy))) and loop.bit & around:
            copy += 1
        if loop is None:
            bit = 1 << len(self._loops)
            loop = ThreadLoop(bit, length, Node("counter", (), INT, loops=bit))
            self._loops[length, copy] = loop
        return loop

    def has_scan(self, length: int) -> bool:
        return any(loop.is_sequential and loop.length == length for loop in self._loops.values())

    def carry(self, loop: ThreadLoop, dtype: Any, around: int) -> Node:
        """A variable of the loop. The caller fills in its `Recurrence`."""
        return Node("carry", (), dtype, Recurrence(loop), loop.bit | around)

    def run(self, loop: ThreadLoop, around: int) -> Node:
        return Node("run", (), None, (loop, []), around & ~loop.bit)

    def final(self, run: Node, carry: Node) -> Node:
        run.detail[1].append(carry)
        return Node("final", (run,), carry.dtype, carry)

    def _node(
        self, op: str, args: tuple[Node, ...], dtype: Any, detail: Any = None, key: Any = None
    ) -> Node:
        name = op, args, dtype, key
        if (node := self._nodes.get(name)) is None:
            if len(self._nodes) > self._most_nodes:
                raise TooLong
            self._nodes[name] = node = Node(op, args, dtype, detail)
        return node


def _supported(dtype: Any) -> np.dtype[Any]:
    if dtype not in DTYPES:
        raise NoKernel(f"The function uses numbers of the type {dtype}")
    return dtype
