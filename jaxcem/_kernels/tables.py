"""The arrays that a kernel reads: its inputs, and what XLA computes from them beforehand."""

from collections.abc import Sequence
from typing import Any

from jax import Array


class Tables:
    """Each array that might be read has a slot. Only those that are read are ever computed."""

    def __init__(self) -> None:
        self._count = 0
        self._inputs: dict[int, int] = {}
        self._constants: dict[int, Any] = {}
        self._equations: list[tuple[Any, list[int], list[int]]] = []

    def given(self, number: int) -> int:
        (slot,) = self._new_slots(1)
        self._inputs[slot] = number
        return slot

    def constant(self, value: Any) -> int:
        (slot,) = self._new_slots(1)
        self._constants[slot] = value
        return slot

    def computed(self, equation: Any, operands: list[int]) -> list[int]:
        slots = self._new_slots(len(equation.outvars))
        self._equations.append((equation, operands, slots))
        return slots

    def input_of(self, slot: int) -> int:
        """Which input the slot holds; -1 if none."""
        return self._inputs.get(slot, -1)

    def values(self, slots: Sequence[int], inputs: Sequence[Array]) -> list[Array]:
        needed, steps = set(slots), []
        for equation, operands, outputs in reversed(self._equations):
            if not needed.isdisjoint(outputs):
                needed.update(operands)
                steps.append((equation, operands, outputs))
        known = self._constants | {slot: inputs[number] for slot, number in self._inputs.items()}
        for equation, operands, outputs in reversed(steps):
            primitive = equation.primitive
            with equation.ctx.manager:
                params = primitive.get_bind_params(equation.params)
                made = primitive.bind(*(known[slot] for slot in operands), **params)
            known.update(zip(outputs, made if primitive.multiple_results else [made], strict=True))
        return [known[slot] for slot in slots]

    def _new_slots(self, count: int) -> list[int]:
        self._count += count
        return list(range(self._count - count, self._count))
