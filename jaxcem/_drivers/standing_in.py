"""The first calls with a function, which run a program that is compiled for their shapes alone.

Nearly all that a call compiles is the library's own code. So that program calls out to the
user's functions, and after an edit only those are compiled again. A call out costs far more than a
small step does, so a long run or a call that is repeated gets one fused program instead.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import backend, jaxprs
from jaxcem._core.caching import Recent
from jaxcem._core.compiling import Static, snapshot_of
from jaxcem._core.derivatives import can_trace
from jaxcem._core.frozen import Number
from jaxcem._core.ravel import is_float
from jaxcem._core.tracing import Traced
from jaxcem._drivers.devices import Replicas
from jaxcem._objective.callers import WholePopulation
from jaxcem._objective.calling_out import OutsideCall, OutsideFunctions
from jaxcem._objective.host import reraising
from jaxcem._objective.objective import Objective
from jaxcem._objective.problem import Problem, Vectorized
from jaxcem._objective.stand_in import StandIn, Traits

# A call is fused once it has been made this often.
_MOST_CALLS = 7
# So many calls out take about as long as compiling the fused program does.
_MOST_CALLS_OUT = 150_000
_FIELDS = {
    "fn": "value",
    "constraint": "constraints",
    "equality": "equalities",
    "improve": "improve",
}
# The snapshots of the problems that have been fused, so that a repeated call is not traced here.
_fused = Recent[bool](1024)


@dataclasses.dataclass(eq=False)
class _Prepared:
    """For one problem with one set of shapes."""

    functions: OutsideFunctions
    # By the name of the argument. Their numbers are still to be filled in.
    stand_ins: dict[str, StandIn]
    calls: int = 0


class Preparation(NamedTuple):
    """What a compiled function returns that has traced the problem."""

    # Of `None` if the call must be fused.
    prepared: Static
    constants: dict[Hashable, list[Array]]
    # The most calls out that the budget allows.
    calls_out: Number = 0

    @classmethod
    def of(
        cls, problem: Problem, objective: Objective, traits: Traits, is_differentiated: bool
    ) -> Self:
        functions, stand_ins = dict[Hashable, Traced](), {}
        for name in problem.functions:
            caller: Any = getattr(objective, _FIELDS[name])
            # Joined leaves are parted by a wrapper, which stays in the program.
            caller = getattr(caller, "caller", caller)
            by_size = caller.by_size if isinstance(caller, WholePopulation) else {0: caller.traced}
            functions |= {(name, size): traced for size, traced in by_size.items()}
            signatures = tuple((size, f.structure, _types(f)) for size, f in by_size.items())
            stand_ins[name] = StandIn(None, traits, name, signatures)
        if not all(_can_stand_for(f, is_differentiated) for f in functions.values()):
            return cls(Static(None), {})
        constants = {name: traced.constants for name, traced in functions.items()}
        return cls(Static(_Prepared(OutsideFunctions(functions), stand_ins)), constants)


@contextlib.contextmanager
def standing_in(
    problem: Problem, replicas: Replicas, prepare: Callable[[], Preparation]
) -> Iterator[tuple[Problem, Callable[[Any], Any]]]:
    """The problem to solve, and a function to pass the answer through before the block ends."""
    if (chosen := _chosen(problem, replicas, prepare)) is None:
        yield problem, lambda answer: answer
        return
    prepared, constants = chosen
    prepared.calls += 1
    outside = OutsideCall(prepared.functions, constants)
    functions: dict[str, Any] = {}
    for name, blank in prepared.stand_ins.items():
        stand_in: Any = blank.replace(number=np.int32(outside.number))
        functions[name] = Vectorized(stand_in) if stand_in.signatures[0][0] else stand_in
    with reraising(lambda: outside.error):
        yield problem._replace(args=(), **functions), jax.block_until_ready


def _chosen(
    problem: Problem, replicas: Replicas, prepare: Callable[[], Preparation]
) -> tuple[_Prepared, dict[Hashable, list[Array]]] | None:
    """`None` if the call is to be fused."""
    is_alone = replicas.count is None and replicas.mesh is None
    if not is_alone or not _is_eager_on_cpu() or _would_miss_the_disk_cache():
        return None
    identity = snapshot_of(problem).key
    if _fused.find(identity):
        return None
    found, constants, calls_out = prepare()
    if found.value is None or found.value.calls >= _MOST_CALLS:
        _fused.keep(identity, True)
        return None
    is_spread = any(len(array.devices()) > 1 for array in jax.tree.leaves(constants))
    return None if is_spread or float(calls_out) > _MOST_CALLS_OUT else (found.value, constants)


def _is_eager_on_cpu() -> bool:
    config: Any = jax.config
    is_plain = not config.jax_disable_jit and jax.sharding.get_abstract_mesh().empty
    is_cpu = backend.certain_path() == backend.CPU and jax.default_backend() == "cpu"
    return is_plain and is_cpu and backend.is_untransformed()


def _would_miss_the_disk_cache() -> bool:
    """JAX 0.10 keeps no program that calls out on disk."""
    config: Any = jax.config
    has_cache = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir
    return bool(has_cache) and jax.__version_info__ < (0, 11)


def _types(traced: Traced) -> tuple[Any, ...]:
    return tuple((aval.shape, aval.dtype) for aval in jaxprs.signature(traced.jaxpr)[1])


def _can_stand_for(traced: Traced, is_differentiated: bool) -> bool:
    """A stand-in has every derivative. So the function must too, unless none will be taken."""
    inputs, outputs = jaxprs.signature(traced.jaxpr)
    is_real = all(isinstance(aval.dtype, np.dtype) and aval.dtype.kind != "c" for aval in outputs)
    if jaxprs.has_callback(traced.jaxpr) or not is_real:
        return False
    if not is_differentiated or jaxprs.is_smooth(traced.jaxpr):
        return True

    def curvature(constants: list[Array], args: list[Array]) -> Any:
        def total(floats: dict[int, Array]) -> Array:
            given = (floats.get(k, x) for k, x in enumerate(args))
            values = jax.core.eval_jaxpr(traced.jaxpr, constants, *given)
            return sum((x.astype(float).sum() for x in values if is_float(x)), jnp.zeros(()))

        floats = {k: x for k, x in enumerate(args) if is_float(x)}
        return jax.jvp(jax.grad(total), (floats,), (floats,))

    return not jaxprs.has_backward_rule(traced.jaxpr) and can_trace(
        curvature, traced.constants, inputs
    )
