"""What run a checkpoint belongs to, as names and short descriptions."""

import contextlib
import functools
import hashlib
import itertools
import re
import sys
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._checkpoints import reading
from jaxcem._checkpoints.folder import Folder
from jaxcem._checkpoints.migrations import Arrays
from jaxcem._checkpoints.names import named_nodes, stored_class, stored_field
from jaxcem._checkpoints.rounding import derived_arrays, lookalikes, with_flat_starts
from jaxcem._core import jaxprs
from jaxcem._core.backend import ACCELERATOR, CPU
from jaxcem._core.caching import without_functions
from jaxcem._core.compiling import held_in
from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.tracing import Traced, trace
from jaxcem._families.base import Family
from jaxcem._methods.es import ES
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._objective.wrappers import OnHost, Vectorized
from jaxcem._search.call import Call
from jaxcem._search.run import Run

# What a function among the options is called with, by the end of its name.
_EXAMPLES = {
    "smoothing": np.int32(0),
    "learning_rate": np.int32(0),
    "std_schedule": np.int32(0),
    "weighting": np.ones(8, np.float32),
    "risk": np.ones(8, np.float32),
    "log_reference": np.ones(8, np.float32),
}
# A schedule is described by its values at these iterations, to so many decimals.
_ITERATIONS, _DECIMALS = (0, 1, 10, 100, 1000), 4
# Two devices agree on those values to within this.
_SCHEDULE_ERROR = 1e-5
_OBJECTIVE = "the code or data of the objective"
# How the names begin of the digests of traced code, and of all that an edit of the code can change.
_TRACED = "the code "
_CODE = re.compile("|".join([_TRACED, *reading.KINDS, r"(fn|constraint|equality|improve)\b"]))
# These entries decide only which of the others can be compared.
_VERSIONS = "JAX", "jaxcem", "Python"
# In place of the description of what the run itself changes, such as a counter or a log.
_CHANGING = "changes as it runs"

# The names of a start's derived arrays begin with this in a checkpoint.
DERIVED = "derived/"
# From the description of an array here to that of the same array on another device.
Aliases = dict[str, str]

BUDGETS = ("max_evaluations", "max_steps", "reserve")
# Options that format 1 does not describe, as its runs had them.
_SINCE_FORMAT_1 = {"candidates": "None", "has_aux": "False", "top": "None", "equality": "None"}
_SINCE_FORMAT_1 |= {"method.surrogate": "False"}
# The same for format 2.
_SINCE_FORMAT_2 = {"method.gradients": "False", "method.method.gradients": "False", "loss": "None"}
_SINCE_FORMAT_2 |= {"separation": "None", "noisy.risk": "None", "noisy.has_contest": "True"}
_SINCE_FORMAT_2 |= {"method.clip": "False", "method.method.clip": "False"}
_SINCE_FORMAT_2 |= {
    f"{method}.{name}": "None"
    for method in ("method", "method.method")
    for name in ("min_std", "explore", "annealing", "horizon_annealing")
}


class Identity:
    """A call's description, which matches that of the same call on another kind of device.

    `run_on` traces the call again under a value of `backend.path`.
    """

    def __init__(
        self, call: Call, run: Run, replications: int | None, run_on: Callable[[str | None], Run]
    ) -> None:
        self._call, self._method, self._run_on = call, run.options.method, run_on
        self._derived = derived_arrays("search", call.family)
        self._derived |= derived_arrays("args", tuple(call.problem.args))
        self._derived |= derived_arrays("method", self._method)
        read = self._reading()
        versions = jax.__version__, sys.modules["jaxcem"].__version__, reading.PYTHON
        self.entries = describe(call, run, replications) | read.entries
        self.entries |= dict(zip(_VERSIONS, versions, strict=True))
        self._changing: set[str] = set()
        is_hosted = any(isinstance(f, OnHost) for f in call.problem.functions.values())
        has_own_class = any(isinstance(x, type) for x in _held_in((call.family, self._method)))
        # Whether the traced functions are all the code that the run depends on.
        self._is_all_traced = not (is_hosted or has_own_class or read.is_bound)

    @property
    def to_store(self) -> dict[str, str]:
        return self.entries | dict.fromkeys(sorted(self._changing), _CHANGING)

    def note_changes(self) -> None:
        """What has changed since the run began is the run's own doing, and no longer compared."""
        if self._is_all_traced:
            return
        now = dict(_entries("args", tuple(self._call.problem.args))) | self._reading().entries
        self._changing |= {name for name, text in now.items() if self.entries.get(name) != text}

    def go_on_from(self, stored: dict[str, str]) -> None:
        self._changing |= {name for name, text in stored.items() if text == _CHANGING}

    @property
    def arrays(self) -> Arrays:
        """To be stored beside the entries."""
        return {DERIVED + name: derived.array for name, derived in self._derived.items()}

    def differences(
        self, stored: dict[str, str], arrays: Arrays, accepts_edits: bool = False
    ) -> list[str]:
        """The names that differ by more than the device and the versions can account for."""
        skipped = _VERSIONS + self._not_comparable(stored)
        stored = {
            name: text
            for name, text in stored.items()
            if not (text == _CHANGING or name.startswith(skipped))
            and not (accepts_edits and _CODE.match(name))
        }
        if not differences(stored, self.entries):
            return []
        rounded = self._rounded(stored, arrays)
        aliases = {self.entries[name]: stored[name] for name in rounded}
        nodes = dict(named_nodes("method", self._method))

        def is_same(name: str) -> bool:
            if name.startswith(_OBJECTIVE):
                return stored[name] in self._objective_digests(aliases)
            if _is_schedule(name, nodes.get(name)):
                return stored[name] in map(_leaf, _roundings(nodes[name]))
            return name in rounded

        return [name for name in differences(stored, self.entries) if not is_same(name)]

    def _not_comparable(self, stored: dict[str, str]) -> tuple[str, ...]:
        """A trace shows all that matters and no more, but it changes with JAX and with our code."""
        same_jax, same_jaxcem, same_python = (stored.get(n) == self.entries[n] for n in _VERSIONS)
        python = reading.SOURCE if same_python else reading.BYTECODE
        if "jaxcem" in stored and not (same_jax and same_jaxcem):
            return _TRACED, python
        return reading.KINDS if self._is_all_traced else (python,)

    def _reading(self) -> reading.Reading:
        """Of the user's functions, classes and objects."""
        problem = self._call.problem
        objects = [(name, _unwrapped(function)) for name, function in problem.functions.items()]
        for path, leaf in jax.tree.leaves_with_path(tuple(problem.args)):
            if not isinstance(leaf, Array):
                objects.append((f"args{jax.tree_util.keystr(path)}", leaf))
        options, functions = without_functions(self._call.options.tree)
        classes = [x for x in _held_in(options) if isinstance(x, type)]
        objects += [("method", value) for value in (*functions, *classes)]
        objects += [("args", value) for value in _held_in(problem.args)]
        return reading.Reading(objects + [("search", x) for x in _held_in(self._call.family)])

    def _rounded(self, stored: dict[str, str], arrays: Arrays) -> set[str]:
        """The names of the derived arrays that differ, but only by rounding."""
        names = self._derived.keys() & differences(stored, self.entries)
        if all(DERIVED + name in arrays for name in names):
            return {name for name in names if self._derived[name].is_near(arrays[DERIVED + name])}
        arrays = with_flat_starts(arrays)
        return {
            name
            for name in names
            if any(
                _leaf(other) == stored[name] and self._derived[name].is_near(other)
                for other in lookalikes(name, self._derived[name].array, arrays)
            )
        }

    def _objective_digests(self, aliases: Aliases) -> Iterator[str]:
        """It may hold derived arrays, and call code of ours that is traced for one path."""
        for run in map(self._run_on, (None, CPU, ACCELERATOR)):
            yield _objective_code(run, aliases)[1]
            if aliases:
                yield _objective_code(run, {})[1]


def refusal_for(folder: Folder, other: str, names: list[str]) -> ValueError:
    """Of a checkpoint that belongs to another run or sweep, which differs in these."""
    remedy = ". If the edit changes no value, call jaxcem.accept_edits on the folder, once"
    is_edit = all(map(_CODE.match, names))
    return folder.refusal(
        f"belongs to another {other} differs in {', '.join(names[:5])}", remedy if is_edit else ""
    )


def describe(call: Call, run: Run, replications: int | None) -> dict[str, str]:
    """Everything that decides the result. Devices, chunks and progress do not."""
    problem, options, objective = call.problem, run.options, run.objective
    settings = {
        "key": streams.to_words(call.key),
        "replications": replications,
        "search": call.family,
        "joined": options.joining is not None,
        "method": options.method,
        "args": tuple(problem.args),
        "incumbent": call.incumbent,
        "candidates": call.candidates,
        "has_aux": objective.has_aux,
        "top": options.top,
        "separation": options.separation,
        "noisy": options.noise,
        "loss": options.loss,
        "maximize": options.sign < 0,
        "history": options.history,
        "polish": options.polish,
        "check": options.check is not None,
        "fn": _without_executor(problem.fn),
        "constraint": _without_executor(problem.constraint),
        "equality": _without_executor(problem.equality),
        "equality_tolerance": options.equality_tolerance,
        "improve": _without_executor(problem.improve),
        "max_evaluations": options.max_evaluations,
        "max_steps": options.max_steps,
        "target": options.target,
        "the digits of target": options.precise_target if objective.is_precise else None,
        "tolerance": options.tolerance,
        "patience": options.patience,
        "reserve": options.reserve,
    }
    entries = dict(entry for name, value in settings.items() for entry in _entries(name, value))
    if isinstance(options.method, ES) and options.method.optimizer is not None:
        entries |= dict([_optimizer_code(options.method, run.family)])
    return entries | dict([_objective_code(run, {})])


def differences(stored: dict[str, str], current: dict[str, str]) -> list[str]:
    """The names that both describe, differently."""
    stored = _SINCE_FORMAT_1 | _SINCE_FORMAT_2 | stored
    # A check follows from the rest of the call, and from the release.
    return [n for n, text in stored.items() if current.get(n, text) != text and n != "check"]


def steps_allowed(run: dict[str, str], step_cost: int) -> int:
    """By a description's budgets, which end in their numbers."""
    evaluations, steps, reserve = (run[name].split()[-1] for name in BUDGETS)
    limits = [] if steps == "None" else [int(steps)]
    limits += [] if evaluations == "None" else [(int(evaluations) - int(reserve)) // step_cost]
    return min(limits)


def kinds_in(state: State) -> dict[str, str]:
    """The classes of a state's families, which the shapes of its arrays do not tell."""
    return dict(_entries("search", jax.tree.map(lambda leaf: str(leaf.shape), state.family)))


def digest_of(value: Any, left_out: Collection[str] = ()) -> str:
    """Of anything, with functions and other objects by their names alone."""
    entries = _entries("", _without_executor(value))
    return _digest(repr([entry for entry in entries if entry[0] not in left_out]).encode())


def _held_in(tree: PyTree) -> tuple[Any, ...]:
    return held_in(jax.tree.structure(tree))


def _unwrapped(function: Any) -> Any:
    return _unwrapped(function.fn) if isinstance(function, OnHost | Vectorized) else function


def _without_executor(function: Any) -> Any:
    if not isinstance(function, OnHost):
        return function
    if isinstance(inner := function.fn, functools.partial):
        return {"on_host": (inner.func, inner.args, inner.keywords)}
    return {"on_host": inner}


def _entries(name: str, value: PyTree) -> Iterator[tuple[str, str]]:
    if isinstance(value, Frozen):
        yield name, stored_class(value)
        for field in value._fields:
            yield from _entries(name + stored_field(value, field), getattr(value, field))
    elif value is None or jax.tree_util.all_leaves([value]):
        if callable(value) and name.startswith(("method.", "noisy.")):
            yield from _function_entries(name, value)
        if _is_schedule(name, value):
            value = _values_of(value).round(_DECIMALS)
        yield name, _leaf(value)
    else:
        children = jax.tree.leaves_with_path(value, is_leaf=lambda node: node is not value)
        yield name, f"{len(children)} parts: {[jax.tree_util.keystr(p) for p, _ in children][:20]}"
        for path, child in children:
            yield from _entries(name + jax.tree_util.keystr(path), child)


def _is_schedule(name: str, value: Any) -> bool:
    return callable(value) and name.endswith("smoothing") and jax.tree_util.all_leaves([value])


def _values_of(schedule: Callable[[int], Any]) -> np.ndarray:
    return np.array([schedule(count) for count in _ITERATIONS])


def _roundings(schedule: Callable[[int], Any]) -> Iterator[np.ndarray]:
    """A value half way between two decimals may go to either."""
    values = _values_of(schedule)
    for errors in itertools.product((0, -_SCHEDULE_ERROR, _SCHEDULE_ERROR), repeat=len(values)):
        yield (values + np.array(errors, values.dtype)).round(_DECIMALS)


def _function_entries(name: str, function: Any) -> Iterator[tuple[str, str]]:
    """Names do not tell one lambda from another, so its program is described."""
    for ending, example in _EXAMPLES.items():
        if name.endswith(ending):
            # A function made for one size of input fails in many ways on another.
            with contextlib.suppress(Exception), jax.numpy_dtype_promotion("standard"):
                yield _code(f"the code of {name}", trace(function, example)[0])


def _optimizer_code(method: ES, start: Family) -> tuple[str, str]:
    """Its numbers lie in closures, where only tracing finds them."""

    def first_step(start: Family) -> PyTree:
        state = method._first_state(start, jax.random.key(0), start.dtype)
        mean = jax.tree.map(lambda leaf: leaf.astype(start.dtype), start.mode())
        return method._steps(state, mean, mean)

    return _code("the code of method.optimizer", trace(first_step, start)[0])


def _objective_code(run: Run, aliases: Aliases) -> tuple[str, str]:
    programs = [caller.program for caller in run.objective.callers]
    functions = [program and program[0] for program in programs]
    functions[0] = functions[0] and _in_floats(functions[0])
    return _code(_OBJECTIVE, *functions, aliases=aliases)


def _code(name: str, *functions: Traced | None, aliases: Aliases | None = None) -> tuple[str, str]:
    def leaf(value: Any) -> str:
        text = _leaf(value)
        return (aliases or {}).get(text, text)

    given = (f for f in functions if f is not None)
    parts = [part for f in given for part in jaxprs.outline(f.jaxpr, f.constants, leaf)]
    # Another JAX may trace the same function differently.
    return f"{name} under JAX {jax.__version__}", _digest(repr(parts).encode())


def _in_floats(value: Traced) -> Traced:
    """Every format describes an integer objective with its conversion to a float."""
    inputs, outputs = jaxprs.signature(value.jaxpr)
    if not jnp.issubdtype(outputs[0].dtype, jnp.integer):
        return value

    def in_floats(*leaves: Array) -> PyTree:
        given, aux = value(*leaves)
        return given.astype(float), aux

    return trace(in_floats, *inputs)[0]


def _leaf(value: Any) -> str:
    value = streams.as_data(value)
    if isinstance(value, Array | np.ndarray | np.generic):
        array = np.asarray(value)
        content = str(array) if array.size == 1 else _digest(array.tobytes())
        return f"{array.dtype}{list(array.shape)} {content}"
    if value is None or isinstance(value, str | int | float | np.dtype):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]
