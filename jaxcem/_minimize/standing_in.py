"""The first calls with a function, which run a program that is compiled for their shapes alone.

Nearly all that a search compiles is the library's own code. So that program calls out to the
user's functions, and after an edit only those are compiled again. A call out costs far more than a
small step does, so a long run or a call that is repeated gets one fused program instead.
"""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import backend, jaxprs
from jaxcem._core.caching import Recent
from jaxcem._core.compiling import Static, compiled, snapshot_of
from jaxcem._core.derivatives import can_trace
from jaxcem._core.ravel import is_float
from jaxcem._core.tracing import Traced
from jaxcem._drivers.devices import Replicas
from jaxcem._families.base import chart_size
from jaxcem._objective.callers import OnJoined, WholePopulation
from jaxcem._objective.calling_out import OutsideCall, OutsideFunctions
from jaxcem._objective.host import reraising
from jaxcem._objective.problem import Vectorized
from jaxcem._objective.stand_in import StandIn, Traits
from jaxcem._search.call import Call, traced_run
from jaxcem._search.run import Run
from jaxcem._search.seeded import SeededSearch
from jaxcem._verify.gradients import is_cheap_to_differentiate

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
    calls_a_step: int
    step_cost: int
    calls: int = 0


@contextlib.contextmanager
def standing_in(call: Call, replicas: Replicas) -> Iterator[Call]:
    """The call with stand-ins for its functions, or else as it is. Wait for its result inside."""
    is_alone = replicas.count is None and replicas.mesh is None
    if not is_alone or not _is_eager_on_cpu() or _would_miss_the_disk_cache():
        yield call
        return
    identity = snapshot_of(call.problem).key
    if _fused.find(identity):
        yield call
        return
    found, constants = _prepared(call)
    prepared: _Prepared | None = found.value
    if prepared is None or prepared.calls >= _MOST_CALLS:
        _fused.keep(identity, True)
        yield call
        return
    steps = int(call.options.tree.most_steps(prepared.step_cost))
    is_spread = any(len(array.devices()) > 1 for array in jax.tree.leaves(constants))
    if is_spread or steps * prepared.calls_a_step > _MOST_CALLS_OUT:
        yield call
        return
    prepared.calls += 1
    outside = OutsideCall(prepared.functions, constants)
    functions: dict[str, Any] = {}
    for name, stand_in in prepared.stand_ins.items():
        stand_in = stand_in.replace(number=np.int32(outside.number))
        functions[name] = Vectorized(stand_in) if stand_in.signatures[0][0] else stand_in
    with reraising(lambda: outside.error):
        yield call._replace(problem=call.problem._replace(args=(), **functions))


def _is_eager_on_cpu() -> bool:
    is_plain = not jax.config.jax_disable_jit and jax.sharding.get_abstract_mesh().empty
    is_cpu = backend.certain_path() == backend.CPU and jax.default_backend() == "cpu"
    return is_plain and is_cpu and backend.is_untransformed()


def _would_miss_the_disk_cache() -> bool:
    """JAX 0.10 keeps no program that calls out on disk."""
    has_cache = jax.config.jax_enable_compilation_cache and jax.config.jax_compilation_cache_dir
    return bool(has_cache) and jax.__version_info__ < (0, 11)


@compiled
def _prepared(call: Call) -> tuple[Static, dict[Hashable, list[Array]]]:
    """`None` if the call must be fused; and the constants of each function."""
    run = traced_run(call, None)
    objective, functions = run.objective, dict[Hashable, Traced]()
    traits = Traits(
        np.float32(objective.operations),
        objective.may_have_kinks,
        is_cheap_to_differentiate(objective, chart_size(run.family)),
    )
    stand_ins = {}
    for name in call.problem.functions:
        caller = getattr(objective, _FIELDS[name])
        caller = caller.caller if isinstance(caller, OnJoined) else caller
        by_size = caller.by_size if isinstance(caller, WholePopulation) else {0: caller.traced}
        functions |= {(name, size): traced for size, traced in by_size.items()}
        signatures = tuple((size, f.structure, _types(f)) for size, f in by_size.items())
        stand_ins[name] = StandIn(None, traits, name, signatures)
    if isinstance(run, SeededSearch) or not all(
        _can_stand_for(f, run, traits) for f in functions.values()
    ):
        return Static(None), {}
    descends = run.options.method.needs(run.family).descents
    calls_a_step = len(stand_ins) * (run.step_cost if descends else 1)
    prepared = _Prepared(OutsideFunctions(functions), stand_ins, calls_a_step, run.step_cost)
    return Static(prepared), {name: traced.constants for name, traced in functions.items()}


def _types(traced: Traced) -> tuple[Any, ...]:
    return tuple((aval.shape, aval.dtype) for aval in jaxprs.signature(traced.jaxpr)[1])


def _can_stand_for(traced: Traced, run: Run, traits: Traits) -> bool:
    """A stand-in has every derivative. So the function must too, unless none will be taken."""
    inputs, outputs = jaxprs.signature(traced.jaxpr)
    is_real = all(isinstance(aval.dtype, np.dtype) and aval.dtype.kind != "c" for aval in outputs)
    if jaxprs.has_callback(traced.jaxpr) or not is_real:
        return False
    options, needs = run.options, run.options.method.needs(run.family)
    is_needed = options.polish or options.loss or needs.gradients or needs.descents
    is_needed = is_needed or run.objective.is_constrained or traits.is_cheap_to_differentiate
    if not is_needed or jaxprs.is_smooth(traced.jaxpr):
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
