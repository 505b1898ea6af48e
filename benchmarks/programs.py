"""Compiling for an accelerator that is not there, and counting what a step of the program does."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_core: 233472 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 clock_rate_ghz: 1.98
  device_memory_size: 84929347584 shared_memory_per_block_optin: 232448
  cuda_compute_capability { major: 9 }
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
runtime_version: { major: 12 minor: 8 patch: 0 } platform_name: "CUDA"
dnn_version_info { major: 9 minor: 7 } device_description_str: "NVIDIA H100 80GB HBM3"
"""
_SCOPE = "marked_objective"
_LAUNCHED = ("fusion", "sort", "copy", "custom-call")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(?:, (.*))?$")


def marked(objective: Callable[..., Any]) -> Callable[..., Any]:
    """The objective under a name, by which its step is found in the compiled program."""
    return jax.named_scope(_SCOPE)(lambda *args: objective(*args))


@functools.cache
def h100() -> Any:
    found = topologies.get_topology_desc("h100", "cuda", topology="1x1x1", target_config=H100)
    return found.devices[0]


def compiled_for(device: Any, function: Callable[..., Any], *args: Any) -> str:
    """The optimised program, as text."""
    place = SingleDeviceSharding(device)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), args)
    return jax.jit(function, out_shardings=place).lower(*shapes).compile().as_text()


class Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: list[str]
    attributes: str

    @property
    def trips(self) -> int | None:
        """How often a loop turns, if XLA knows."""
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(known[1]) if known else None

    @property
    def waits(self) -> bool:
        """Whether the host must stop to read a predicate."""
        return self.kind == "conditional" or (self.kind == "while" and self.trips is None)

    @property
    def bodies(self) -> list[str]:
        if self.kind not in ("while", "conditional", "call"):
            return []
        called = re.sub(r"condition=\S+|control-predecessors=.*|metadata=.*", "", self.attributes)
        return re.findall(r"%([\w.-]+)", called)


@dataclasses.dataclass
class Step:
    """A nested loop or a branch counts once, and work inside a library call not at all."""

    launches: int
    waits: int
    megabytes: float
    # The steps between two readings of the stop rules; `None` if they are never read.
    stride: int | None


class Program:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, list[Instruction]] = {}
        self._bytes: dict[str, int] = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                name = "entry" if header[1] else header[2]
                instructions = self.computations[name] = []
            elif found := _INSTRUCTION.match(line):
                operands = re.findall(r"%([\w.-]+)", found[4])
                instructions.append(Instruction(*found.groups("")[:3], operands, found[5] or ""))
                self._bytes[found[1]] = _bytes_of(found[2])

    def within(self, *computations: str) -> Iterator[Instruction]:
        for computation in computations:
            for instruction in self.computations[computation]:
                yield instruction
                yield from self.within(*instruction.bodies)

    def traffic(self, instruction: Instruction) -> int:
        return sum(self._bytes[name] for name in (instruction.name, *instruction.operands))

    def nests(self, computation: str = "entry") -> list[list[Instruction]]:
        """For each place where the objective is repeated, the loops round it, outermost first."""
        found = []
        for instruction in self.computations[computation]:
            inner = [nest for body in instruction.bodies for nest in self.nests(body)]
            if self._repeats_objective(instruction):
                inner = [[instruction, *nest] for nest in inner or [[]]]
            found += inner
        return found

    def _repeats_objective(self, loop: Instruction) -> bool:
        """Whether this is a loop round a call of the objective, and not a loop inside it."""
        if loop.kind != "while" or _SCOPE in loop.attributes:
            return False
        return any(self._calls_objective(i) for i in self.within(*loop.bodies))

    def _calls_objective(self, instruction: Instruction) -> bool:
        fused = re.search(r"calls=%([\w.-]+)", instruction.attributes)
        parts = self.computations[fused[1]] if fused else []
        return _SCOPE in instruction.attributes or any(map(self._calls_objective, parts))

    def launches(self, *computations: str) -> list[Instruction]:
        return [i for i in self.within(*computations) if i.kind in _LAUNCHED]

    def step(self, index: int = 0) -> Step:
        *outer, loop = self.nests()[index]
        launches = self.launches(*loop.bodies)
        is_read = any(around.waits for around in outer)
        return Step(
            launches=len(launches),
            waits=sum(instruction.waits for instruction in self.within(*loop.bodies)),
            megabytes=sum(map(self.traffic, launches)) / 1e6,
            stride=1 if loop.waits else loop.trips if is_read else None,
        )


def _bytes_of(shape: str) -> int:
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size)
        for bits, sizes in arrays
    )
