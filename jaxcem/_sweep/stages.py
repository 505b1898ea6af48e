"""A run as functions of plain arrays, so that each lane can have a run of its own.

Whatever a run holds or closes over, such as a learning rate inside an optimiser, becomes one of
these arrays when its stages are traced.
"""

import functools
from collections.abc import Hashable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core import backend, jaxprs
from jaxcem._core.backend import local_path
from jaxcem._core.caching import Recent
from jaxcem._core.frozen import Frozen, PyTree, flatten
from jaxcem._core.tracing import Traced, trace
from jaxcem._drivers.bursts import burst_length
from jaxcem._drivers.chunks import sweep_lanes
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._results.result import History, Result
from jaxcem._search.final_state import FinalState
from jaxcem._search.finishing import as_given, differentiable_result
from jaxcem._search.run import Run
from jaxcem._sweep.stacks import form_of, identity_of

# The stages of recent runs, and for each of their arrays the place of a run's leaf, or a constant.
_kept: Recent[tuple["Stages", list[Any]]] = Recent(32)


class Stages:
    """`start`, `step`, `final`, `finish` and `share_done`, and the shapes that they return."""

    def __init__(self, functions: dict[str, Traced], shapes: dict[str, PyTree]) -> None:
        self.shapes, places = shapes, {key: place for place, key in enumerate(_arrays(functions))}
        # In place of each constant, its place among the arrays.
        self._stages = {
            name: stage.replace(constants=[places[id(held)] for held in stage.constants])
            for name, stage in functions.items()
        }
        self.burst = 1

    @classmethod
    def of(cls, run: Run) -> tuple[Self, list[Array]]:
        """The stages, and the arrays that they need. Equal runs are traced only once."""
        leaves, structure = flatten(run)
        if (identity := _run_identity(run)) is None:
            return cls._traced(run)
        # Each leaf becomes an array of its own, whatever it is shared with in this run.
        leaves = list(map(lax.optimization_barrier, leaves))

        def traced() -> tuple[Any, list[Any]]:
            stages, arrays = cls._traced(structure.unflatten(leaves))
            places = {id(leaf): place for place, leaf in enumerate(leaves)}
            return stages, [places.get(id(array), array) for array in arrays]

        stages, sources = _kept.get(identity, traced)
        return cast(Self, stages), [leaves[x] if type(x) is int else x for x in sources]

    @classmethod
    def _traced(cls, run: Run) -> tuple[Self, list[Array]]:
        def start(words: Array) -> tuple[State, Array, History | None]:
            state, status = run.start(streams.from_words(words))
            return state, status, run.empty_history(state)

        def step(state: State, status: Array) -> tuple[State, Array, History | None]:
            state, status = run.step(state, status)
            return state, status, run.record(state)

        def finish(final: FinalState, history: History | None) -> Result:
            result = differentiable_result(run, final)
            return as_given(run, result.replace(history=run.filled(history, final.state.steps)))

        traced = {"start": trace(start, jax.ShapeDtypeStruct((2,), jnp.uint32))}
        state, status, history = traced["start"][1]
        traced["step"] = trace(step, state, status)
        traced["final"] = trace(functools.partial(FinalState.of, run), state, status)
        traced["finish"] = trace(finish, traced["final"][1], history)
        traced["share_done"] = trace(
            lambda steps: steps.astype(jnp.float32) / run.most_steps, state.steps
        )
        functions, shapes = ({name: pair[i] for name, pair in traced.items()} for i in (0, 1))
        stages = cls(functions, shapes)
        stages.burst = burst_length(run, stages.lanes_for(1))
        return stages, list(_arrays(functions).values())

    def functions(self, arrays: list[Any]) -> dict[str, Traced]:
        return {
            name: stage.replace(constants=[arrays[place] for place in stage.constants])
            for name, stage in self._stages.items()
        }

    def with_functions(self, functions: dict[str, Traced]) -> tuple[Self, list[Array]]:
        """Like stages that are made of these, and their arrays."""
        stages = type(self)(functions, self.shapes)
        stages.burst = self.burst
        return stages, list(_arrays(functions).values())

    def lanes_for(self, runs: int) -> int:
        """For so many runs on one device."""
        return sweep_lanes(self._stages["step"], runs, local_path())

    @functools.cached_property
    def has_callback(self) -> bool:
        return any(jaxprs.has_callback(stage.jaxpr) for stage in self._stages.values())

    @functools.cached_property
    def form(self) -> Hashable:
        """The same for stages that differ only in their literals."""
        return self.burst, form_of([s.replace(constants=[]) for s in self._stages.values()])

    @functools.cached_property
    def identity(self) -> Hashable:
        """The same for stages that compute the same from their arrays."""
        return self.burst, *((identity_of(s), *s.constants) for s in self._stages.values())


def _arrays(functions: dict[str, Traced]) -> dict[int, Array]:
    return {id(held): held for stage in functions.values() for held in stage.constants}


def _run_identity(run: Run) -> Hashable | None:
    """The same for runs that differ only in their arrays.

    `None` if tracing a run could call the user's Python, which may have changed since.
    """
    parts, structure = flatten(run, is_leaf=lambda node: isinstance(node, Traced))
    programs = [part.jaxpr for part in parts if isinstance(part, Traced)]
    is_in_jax = all(caller.program is not None for caller in run.objective.callers)
    if not (is_in_jax and _is_all_ours(structure)):
        return None
    if any(jaxprs.has_callback(each) or jaxprs.has_custom_rule(each) for each in programs):
        return None
    functions = tuple(identity_of(part) for part in parts if isinstance(part, Traced))
    settings = jax.enable_x64.value, jax.default_matmul_precision.value, backend.path.value
    return structure, functions, tuple(map(jax.typeof, jax.tree.leaves(run))), settings


def _is_all_ours(structure: Any) -> bool:
    kind, layout = structure.node_data() or (object, ((), ()))
    if not kind.__module__.startswith(("jaxcem.", "builtins")):
        return False
    # An optimiser is a tuple of functions.
    fields = jax.tree.leaves([value for _, value in layout[1]]) if issubclass(kind, Frozen) else []
    return not any(map(callable, fields)) and all(map(_is_all_ours, structure.children()))
