"""What run a checkpoint belongs to, as names and short descriptions."""

import contextlib
import functools
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import jaxprs
from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.tracing import Traced, trace
from jaxcem._families.base import Family
from jaxcem._methods.es import ES
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._run.call import Call
from jaxcem._run.checkpoints.names import stored_class, stored_field
from jaxcem._run.objective.wrappers import OnHost
from jaxcem._run.run import Run

# What a function among the options is called with, by the end of its name.
_EXAMPLES = {
    "smoothing": np.int32(0),
    "learning_rate": np.int32(0),
    "std_schedule": np.int32(0),
    "weighting": np.ones(8, np.float32),
    "risk": np.ones(8, np.float32),
    "log_reference": np.ones(8, np.float32),
}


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
    programs = [caller.program for caller in objective.callers]
    functions = [program and program[0] for program in programs]
    functions[0] = functions[0] and _in_floats(functions[0])
    return entries | dict([_code("the code or data of the objective", *functions)])


def differences(stored: dict[str, str], current: dict[str, str]) -> list[str]:
    """The names that both describe, differently."""
    stored = _SINCE_FORMAT_1 | _SINCE_FORMAT_2 | stored
    return [name for name, text in stored.items() if current.get(name, text) != text]


def steps_allowed(run: dict[str, str], step_cost: int) -> int:
    """By a description's budgets, which end in their numbers."""
    evaluations, steps, reserve = (run[name].split()[-1] for name in BUDGETS)
    limits = [] if steps == "None" else [int(steps)]
    limits += [] if evaluations == "None" else [(int(evaluations) - int(reserve)) // step_cost]
    return min(limits)


def kinds_in(state: State) -> dict[str, str]:
    """The classes of a state's families, which the shapes of its arrays do not tell."""
    return dict(_entries("search", jax.tree.map(lambda leaf: str(leaf.shape), state.family)))


def digest_of(value: Any) -> str:
    """Of anything, with functions by their names alone."""
    return _digest(repr(list(_entries("", _without_executor(value)))).encode())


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
        if callable(value) and name.endswith("smoothing"):
            value = np.array([value(count) for count in (0, 1, 10, 100, 1000)]).round(4)
        yield name, _leaf(value)
    else:
        children = jax.tree.leaves_with_path(value, is_leaf=lambda node: node is not value)
        yield name, f"{len(children)} parts: {[jax.tree_util.keystr(p) for p, _ in children][:20]}"
        for path, child in children:
            yield from _entries(name + jax.tree_util.keystr(path), child)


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
        state = method.first_state(start, jax.random.key(0), start.dtype)
        mean = jax.tree.map(lambda leaf: leaf.astype(start.dtype), start.mode())
        return method._steps(state, mean, mean)

    return _code("the code of method.optimizer", trace(first_step, start)[0])


def _code(name: str, *functions: Traced | None) -> tuple[str, str]:
    given = (f for f in functions if f is not None)
    parts = [part for f in given for part in jaxprs.outline(f.jaxpr, f.constants, _leaf)]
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
