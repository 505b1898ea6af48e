"""What run a checkpoint belongs to, as names and short descriptions."""

import contextlib
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.tracing import Traced, trace
from jaxcem._numerics import streams
from jaxcem._run.checkpoints.names import stored_class, stored_field
from jaxcem._run.drivers.job import Job
from jaxcem._run.objective.problem import Problem

# What a method's function is called with, by the end of its name.
_EXAMPLES = {
    "smoothing": np.int32(0),
    "weighting": np.ones(8, np.float32),
    "log_reference": np.ones(8, np.float32),
}


def describe(problem: Problem, job: Job, key: Array) -> dict[str, str]:
    """Everything that decides the result. Devices, chunks and progress do not."""
    run, options, objective = job.run, job.run.options, job.run.objective
    settings = {
        "key": streams.to_words(key),
        "replications": job.count,
        "search": run.family,
        "method": options.method,
        "args": tuple(problem.args),
        "incumbent": run.incumbent,
        "noisy": options.noise,
        "maximize": options.sign < 0,
        "history": options.history,
        "polish": options.polish,
        "fn": problem.fn,
        "constraint": problem.constraint,
        "improve": problem.improve,
        "max_evaluations": options.max_evaluations,
        "max_steps": options.max_steps,
        "target": options.target,
        "the digits of target": options.precise_target if objective.is_precise else None,
        "tolerance": options.tolerance,
        "patience": options.patience,
        "reserve": options.reserve,
    }
    entries = dict(entry for name, value in settings.items() for entry in _entries(name, value))
    functions = (_in_floats(objective.value), objective.constraints, objective.improve)
    return entries | dict([_code("the code or data of the objective", *functions)])


def differences(stored: dict[str, str], current: dict[str, str]) -> list[str]:
    """The names that both describe, differently."""
    return [name for name, text in stored.items() if current.get(name, text) != text]


def _entries(name: str, value: PyTree) -> Iterator[tuple[str, str]]:
    if isinstance(value, Frozen):
        yield name, stored_class(value)
        for field in value._fields:
            yield from _entries(name + stored_field(value, field), getattr(value, field))
    elif value is None or jax.tree_util.all_leaves([value]):
        if callable(value) and name.startswith("method."):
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


def _code(name: str, *functions: Traced | None) -> tuple[str, str]:
    parts = [part for f in functions if f is not None for part in _program(f.jaxpr, f.constants)]
    # Another JAX may trace the same function differently.
    return f"{name} under JAX {jax.__version__}", _digest(repr(parts).encode())


def _in_floats(value: Traced) -> Traced:
    """Every format describes an integer objective with its conversion to a float."""
    if not jnp.issubdtype(value.jaxpr.outvars[0].aval.dtype, jnp.integer):
        return value
    inputs = (variable.aval for variable in value.jaxpr.invars)
    return trace(lambda *leaves: value(*leaves).astype(float), *inputs)[0]


def _leaf(value: Any) -> str:
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, Array | np.ndarray | np.generic):
        array = np.asarray(value)
        content = str(array) if array.size == 1 else _digest(array.tobytes())
        return f"{array.dtype}{list(array.shape)} {content}"
    if value is None or isinstance(value, str | int | float | np.dtype):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__)


def _program(jaxpr: Any, constants: Any) -> Iterator[Any]:
    """Operations, wiring and numbers, with none of the addresses that differ between processes."""
    numbers = {var: index for index, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def operand(atom: Any) -> Any:
        is_literal = isinstance(atom, jax.extend.core.Literal)
        return _leaf(np.asarray(atom.val)) if is_literal else numbers[atom]

    yield from map(_leaf, constants)
    for equation in jaxpr.eqns:
        yield equation.primitive.name, *map(operand, equation.invars)
        for name, parameter in sorted(equation.params.items()):
            for part in jax.tree.leaves(parameter) if name != "name" else ():
                inner = getattr(part, "jaxpr", part)
                is_program = hasattr(inner, "eqns")
                yield from (
                    _program(inner, getattr(part, "consts", ())) if is_program else [_leaf(part)]
                )
        numbers.update({var: len(numbers) + i for i, var in enumerate(equation.outvars)})
    yield from map(operand, jaxpr.outvars)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]
