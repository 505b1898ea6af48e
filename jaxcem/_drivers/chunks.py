"""How many lanes run at once, and `vmap` in chunks of so many, spread over devices."""

import functools
import math
from collections.abc import Callable

import jax

from jaxcem._core import jaxprs
from jaxcem._core.backend import ACCELERATOR, CPU, sized_by_path
from jaxcem._core.chunking import even_chunk_size, map_in_chunks
from jaxcem._core.frozen import PyTree
from jaxcem._core.sharding import AnyMesh, readable, sliceable
from jaxcem._core.tracing import Traced, trace
from jaxcem._objective.host_caller import calls_host

# The least and the most bytes for a chunk's largest array. On a CPU, less is mostly overhead, and
# the second-level cache holds a few of the most. An accelerator needs much more to fill its cores.
_CPU_CHUNK_BYTES = (2**16, 2**19)
_ACCELERATOR_CHUNK_BYTES = (2**26, 2**28)
# Lanes idle while the last long runs finish, so each should get at least this many runs.
RUNS_A_LANE = 32
# A sweep of a few runs pays for every lane, so it has at most this many on a CPU, and elsewhere.
_SWEEP_LANES = 128, 1024
# A larger sweep on an accelerator has a multiple of this many, so that sweeps share programs.
_LANE_STEP = 256


def vmap_in_chunks(
    f: Callable[[PyTree], PyTree], inputs: PyTree, chunk_size: int | None, mesh: AnyMesh | None
) -> PyTree:
    """Map `f` over the leading axis of `inputs`, by default in chunks that suit the device."""
    sizes = {len(leaf) for leaf in jax.tree.leaves(inputs)}
    if len(sizes) != 1:
        raise ValueError(f"the mapped axes must all have one size, got the sizes {sorted(sizes)}")
    (size,) = sizes
    if size == 0:
        return jax.vmap(f)(inputs)
    inputs = sliceable(inputs)
    traced, _ = trace(f, jax.tree.map(lambda leaf: leaf[0], inputs))
    mapped = functools.partial(map_in_chunks, lambda f, chunk: jax.vmap(f)(chunk), traced, inputs)
    if calls_host(traced.jaxpr):
        # Python must not be called for padding, nor from several devices at once.
        return mapped(chunk_size or _lane_limits(traced, ACCELERATOR)[1])
    share = math.ceil(size / (1 if mesh is None else mesh.size))
    return sized_by_path(
        functools.partial(most_lanes, traced, share, chunk_size),
        lambda lanes: readable(mapped(lanes, mesh, whole_chunks=True), mesh),
    )


def most_lanes(traced: Traced, runs: int, chunk_size: int | None, path: str) -> int:
    """As many as the caller's `chunk_size` allows, or else the device."""
    return even_chunk_size(runs, chunk_size or _lane_limits(traced, path)[1])


def refilled_lanes(step: Traced, runs: int, path: str) -> int:
    """The lanes that suit so many runs, if each lane takes another run when its own ends."""
    least, most = _lane_limits(step, path)
    return even_chunk_size(runs, min(max(runs // RUNS_A_LANE, least), most))


def sweep_lanes(step: Traced, runs: int, path: str) -> int:
    """On a CPU they do not depend on the runs, so that a run rounds alike in any sweep."""
    usual = min(2 ** int(math.log2(_lane_limits(step, path)[1])), _SWEEP_LANES[path != CPU])
    if path == CPU or runs <= usual or (lanes := refilled_lanes(step, runs, path)) <= usual:
        return usual
    return lanes + -lanes % _LANE_STEP


def _lane_limits(traced: Traced, path: str) -> tuple[int, int]:
    """The fewest and the most copies of a function that are worth running at once."""
    least, most = _CPU_CHUNK_BYTES if path == CPU else _ACCELERATOR_CHUNK_BYTES
    size = jaxprs.largest_array(traced.jaxpr, path)
    return max(1, least // size), max(1, most // size)
