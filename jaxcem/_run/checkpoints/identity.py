"""What run a checkpoint belongs to, as names and short descriptions."""

import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._numerics import streams
from jaxcem._run.drivers.job import Job
from jaxcem._run.objective.traced import Problem

_PROGRAM = "the code or data of the objective"


def describe(problem: Problem, job: Job, key: Array) -> dict[str, str]:
    """Everything that decides the result. Devices, chunks and progress do not."""
    run = job.run
    settings = {
        "key": streams.to_words(key),
        "replications": job.count,
        "search": run.family,
        "method": run.method,
        "args": tuple(problem.args),
        "incumbent": run.incumbent,
        "noisy": run.objective.noise,
        "maximize": run.objective.sign < 0,
        "history": run.shape.history,
        "polish": run.shape.polish,
        **{name: getattr(problem, name) for name in ("fn", "constraint", "improve")},
        **{name: value for name, value in vars(run.stopping).items() if name != "noisy"},
    }
    entries = dict(entry for name, value in settings.items() for entry in _entries(name, value))
    functions = (run.objective.value, run.objective.constraints, run.objective.improve)
    parts = [part for f in functions if f is not None for part in _program(f.jaxpr, f.constants)]
    # Another JAX may trace the same function differently.
    return {**entries, f"{_PROGRAM} under JAX {jax.__version__}": _digest(repr(parts).encode())}


def differences(stored: dict[str, str], current: dict[str, str]) -> list[str]:
    """The names that both describe, differently."""
    return [name for name, text in stored.items() if current.get(name, text) != text]


def _entries(name: str, value: PyTree) -> Iterator[tuple[str, str]]:
    if isinstance(value, Frozen):
        yield name, type(value).__name__
        for field in value._fields:
            yield from _entries(f"{name}.{field}", getattr(value, field))
    elif value is None or jax.tree_util.all_leaves([value]):
        if callable(value) and name.endswith("smoothing"):
            value = np.array([value(count) for count in (0, 1, 10, 100, 1000)]).round(4)
        yield name, _leaf(value)
    else:
        children = jax.tree.leaves_with_path(value, is_leaf=lambda node: node is not value)
        yield name, f"{len(children)} parts: {[jax.tree_util.keystr(p) for p, _ in children][:20]}"
        for path, child in children:
            yield from _entries(name + jax.tree_util.keystr(path), child)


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
