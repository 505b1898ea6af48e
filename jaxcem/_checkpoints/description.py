"""A call as names and short texts, which a checkpoint stores to know its own run again."""

import contextlib
import functools
import hashlib
import itertools
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._checkpoints.names import children_of, named_nodes, stored_class
from jaxcem._core import jaxprs
from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.tracing import Traced, trace
from jaxcem._families.base import Family
from jaxcem._methods.es import ES
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._objective.problem import OnHost
from jaxcem._search.call import Call
from jaxcem._search.options import CHECKERS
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
_FUNCTIONS = "fn", "constraint", "equality", "improve"
# These options change no state, so a run may be resumed with others.
_NOT_DESCRIBED = "evaluation_chunk_size", "nondifferentiable"
OBJECTIVE = "the code or data of the objective"
# From the description of an array here to that of the same array on another device.
Aliases = dict[str, str]


def describe(call: Call, run: Run, replications: int | None) -> dict[str, str]:
    """Everything that decides the result. Devices, chunks and progress do not."""
    problem, options, objective = call.problem, run.options, run.objective
    settings = {name: getattr(options, name) for name in CHECKERS if name not in _NOT_DESCRIBED}
    settings |= {name: _without_executor(getattr(problem, name)) for name in _FUNCTIONS}
    settings |= {
        "key": streams.to_words(call.key),
        "replications": replications,
        "search": call.family,
        "joined": options.joining is not None,
        "method": options.method,
        "args": tuple(problem.args),
        "incumbent": call.incumbent,
        "candidates": call.candidates,
        "has_aux": objective.has_aux,
        "noisy": options.noise,
        "loss": options.loss,
        "maximize": options.sign < 0,
        "the digits of target": options.precise_target if objective.is_precise else None,
        "reserve": options.reserve,
    }
    entries = dict(entry for name, value in settings.items() for entry in entries_of(name, value))
    if isinstance(options.method, ES) and options.method.optimizer is not None:
        entries |= dict([_optimizer_code(options.method, run.family)])
    return entries | dict([objective_code(run, {})])


def kinds_in(state: State) -> dict[str, str]:
    """The classes of a state's families, which the shapes of its arrays do not tell."""
    return dict(entries_of("search", jax.tree.map(lambda leaf: str(leaf.shape), state.family)))


def digest_of(value: Any, left_out: Collection[str] = ()) -> str:
    """Of anything, with functions and other objects by their names alone."""
    entries = entries_of("", _without_executor(value))
    return _digest(repr([entry for entry in entries if entry[0] not in left_out]).encode())


def _without_executor(function: Any) -> Any:
    if not isinstance(function, OnHost):
        return function
    if isinstance(inner := function.fn, functools.partial):
        return {"on_host": (inner.func, inner.args, inner.keywords)}
    return {"on_host": inner}


def entries_of(prefix: str, tree: PyTree) -> Iterator[tuple[str, str]]:
    for name, node in named_nodes(prefix, tree):
        if isinstance(node, Frozen):
            yield name, stored_class(node)
        elif node is None or jax.tree_util.all_leaves([node]):
            if callable(node) and name.startswith(("method.", "noisy.")):
                yield from _function_entries(name, node)
            is_values = is_schedule(name, node)
            yield name, text_of(_values_of(node).round(_DECIMALS) if is_values else node)
        else:
            keys = [jax.tree_util.keystr(path) for path, _ in children_of(node)]
            yield name, f"{len(keys)} parts: {keys[:20]}"


def is_schedule(name: str, value: Any) -> bool:
    return callable(value) and name.endswith("smoothing") and jax.tree_util.all_leaves([value])


def _values_of(schedule: Callable[[int], Any]) -> np.ndarray:
    return np.array([schedule(count) for count in _ITERATIONS])


def roundings_of(schedule: Callable[[int], Any]) -> Iterator[np.ndarray]:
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


def objective_code(run: Run, aliases: Aliases) -> tuple[str, str]:
    programs = [caller.program for caller in run.objective.callers]
    functions = [program and program[0] for program in programs]
    functions[0] = functions[0] and _in_floats(functions[0])
    return _code(OBJECTIVE, *functions, aliases=aliases)


def _code(name: str, *functions: Traced | None, aliases: Aliases | None = None) -> tuple[str, str]:
    def leaf(value: Any) -> str:
        text = text_of(value)
        return (aliases or {}).get(text, text)

    programs = [(each.jaxpr, each.constants) for each in functions if each is not None]
    # Another JAX may trace the same function differently.
    return f"{name} under JAX {jax.__version__}", jaxprs.digest(programs, leaf)


def _in_floats(value: Traced) -> Traced:
    """Every format describes an integer objective with its conversion to a float."""
    inputs, outputs = jaxprs.signature(value.jaxpr)
    if not jnp.issubdtype(outputs[0].dtype, jnp.integer):
        return value

    def in_floats(*leaves: Array) -> PyTree:
        given, aux = value(*leaves)
        return given.astype(float), aux

    return trace(in_floats, *inputs)[0]


def text_of(value: Any) -> str:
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
