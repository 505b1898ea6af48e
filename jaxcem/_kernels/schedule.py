"""The order in which a thread computes its nodes.

Loops of one length run as one, and what does not change in a loop is computed before it. The
expensive side of a selection becomes a branch, so that it is computed only where it is chosen.
"""

import collections
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from jaxcem._kernels.graph import Node, OutOfOrder, ThreadLoop
from jaxcem._kernels.instructions import cost_of

# The fewest instructions that are worth a branch.
_BRANCH = 40


class Repeated(NamedTuple):
    runs: list[Node]
    loop: ThreadLoop
    carries: list[Node]
    # For the loop's condition, and for the carries' next values.
    test: list["Stage"]
    body: list["Stage"]


class Branched(NamedTuple):
    # All have one condition.
    selections: list[Node]
    if_true: list["Stage"]
    if_false: list["Stage"]


Stage: TypeAlias = Node | Repeated | Branched
# A condition, and the place among a selection's arguments of the side that needs a node.
_Guard: TypeAlias = tuple[Node, int]


class Scheduler:
    def __init__(self) -> None:
        self._inside = functools.cache(self._carries_and_inputs)

    def scheduled(self, outputs: Sequence[Node], before: Iterable[Node] = ()) -> list[Stage]:
        """The stages that make the outputs, from the nodes that were made before."""
        known, stages = set(before), list[Stage]()
        order = self._in_order(outputs, known)
        guarded = self._guarded(order, outputs)
        # Runs of one loop may be made together, and so may selections by one condition.
        kinds: dict[Node, Any] = {}
        for node in order:
            if node.op == "run" and node not in guarded:
                kinds[node] = node.detail[0]
            elif node.op == "select" and node not in guarded and not guarded.isdisjoint(node.args):
                kinds[node] = node.args[0]
        bits = {node: 1 << number for number, node in enumerate(kinds)}
        awaited = dict.fromkeys(order, 0)
        for node in order:
            for need in self._needs(node):
                awaited[node] |= awaited.get(need, 0) | bits.get(need, 0)

        def make(nodes: Sequence[Node], begun: int) -> None:
            for node in self._in_order(nodes, known):
                if node in known or node in guarded:
                    continue
                group: list[Node] = [node]
                if node in kinds:
                    alike = [n for n in kinds if kinds[n] is kinds[node] and n not in known]
                    unmade = begun | sum(bits[other] for other in alike)
                    group = [other for other in alike if not awaited[other] & unmade]
                    needs = [need for member in group for need in self._needs(member)]
                    make(needs, begun | sum(bits[member] for member in group))
                stages.append(self._together(group, known) if node in kinds else node)
                known.update(group)

        make(outputs, 0)
        return stages

    def _together(self, group: list[Node], known: set[Node]) -> Repeated | Branched:
        if group[0].op == "select":
            sides = ([selection.args[side] for selection in group] for side in (1, 2))
            return Branched(group, *(self.scheduled(side, known) for side in sides))
        loop = group[0].detail[0]
        carries = list(dict.fromkeys(carry for run in group for carry in self._inside(run)[0]))
        # The same loop may also run round this one.
        known = {node for node in known if not node.loops & loop.bit} | {loop.counter, *carries}
        test = self.scheduled([loop.condition] if loop.condition else [], known)
        body = self.scheduled([carry.detail.following for carry in carries], known)
        return Repeated(group, loop, carries, test, body)

    def _guarded(self, order: list[Node], outputs: Sequence[Node]) -> set[Node]:
        """The nodes that only one expensive side of the selections by one condition needs."""
        guards: dict[Node, _Guard | None] = dict.fromkeys(outputs)
        runs = [node for node in order if node.op == "run"]
        users = collections.Counter(carry for run in runs for carry in self._inside(run)[0])
        # Runs that share a carry stay together, or it would be computed twice.
        guards |= {run: None for run in runs if any(users[c] > 1 for c in self._inside(run)[0])}
        costs: dict[_Guard | None, int] = collections.defaultdict(int)
        loops = collections.Counter(run.detail[0] for run in runs)
        for node in reversed(order):
            # A run that could join another of its loop is no reason for a branch.
            guard, is_lone_run = guards[node], node.op == "run" and loops[node.detail[0]] == 1
            costs[guard] += _BRANCH if is_lone_run else _cost(node)
            for place, need in enumerate(self._needs(node)):
                own = guard or ((node.args[0], place) if node.op == "select" and place else None)
                guards[need] = own if guards.get(need, own) == own else None
        return {node for node in order if guards[node] and costs[guards[node]] >= _BRANCH}

    def _needs(self, node: Node) -> Sequence[Node]:
        return self._inside(node)[1] if node.op == "run" else node.args

    def _carries_and_inputs(self, run: Node) -> tuple[list[Node], list[Node]]:
        """The variables that the run's results depend on, and what its loop reads from outside."""
        loop, results = run.detail
        waiting = [*results, loop.condition] if loop.condition else list(results)
        seen, carries, inputs = set(), [], []
        while waiting:
            if (node := waiting.pop()) in seen:
                continue
            seen.add(node)
            if not node.loops & loop.bit:
                inputs.append(node)
            elif node.op == "carry":
                # Sums may nest the loops of two scans the other way round.
                if node.detail.loop is not loop:
                    raise OutOfOrder
                carries.append(node)
                waiting += node.detail.first, node.detail.following
            else:
                waiting += self._needs(node)
        return carries, inputs

    def _in_order(self, outputs: Sequence[Node], known: set[Node]) -> list[Node]:
        """Each node right after those that it needs, so that few are alive at a time."""
        order, seen, path = [], set(), [(outputs[0], iter(outputs))] if outputs else []
        while path:
            need = next(path[-1][1], None)
            if need is None:
                order.append(path.pop()[0])
            elif need not in known and need not in seen and not need.is_constant:
                seen.add(need)
                path.append((need, iter(self._needs(need))))
        # The last entry only stood for the outputs as a whole.
        return order[:-1]


class Footprint(NamedTuple):
    # The operations to compile.
    length: int = 0
    # The instructions that a thread runs. The second counts only one turn of a sequential loop.
    work: int = 0
    parallel_work: int = 0
    most_carried: int = 0


def footprint(stages: Sequence[Stage]) -> Footprint:
    parts = [Footprint()]
    for stage in stages:
        if isinstance(stage, Node):
            parts.append(Footprint(1, _cost(stage), _cost(stage)))
        elif isinstance(stage, Branched):
            parts.append(footprint([*stage.if_true, *stage.if_false]))
        else:
            body, turns = footprint([*stage.test, *stage.body]), stage.loop.length or 1
            spread = body.parallel_work * (1 if stage.loop.is_sequential else turns)
            carried = max(body.most_carried, len(stage.carries))
            parts.append(Footprint(body.length, body.work * turns, spread, carried))
    lengths, work, parallel_work, carried_by_each = zip(*parts, strict=True)
    return Footprint(sum(lengths), sum(work), sum(parallel_work), max(carried_by_each))


def _cost(node: Node) -> int:
    return 0 if node.op == "final" else cost_of(node.op)
