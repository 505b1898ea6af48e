"""What a user's function returned, checked and made into arrays.

Each `as_...` takes one output of a traced function. Each `..._of` takes the outputs of a Python
function for a whole population.
"""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.frozen import PyTree, flatten
from jaxcem._core.ravel import working_dtype
from jaxcem._methods.parts.evaluation import USUAL_COLUMNS, as_constraints, in_columns
from jaxcem._numerics.precise import Precise
from jaxcem._objective.host import Host

_SEVERAL = "To trade several objectives off, use jaxcem.pareto"
_WANTED = {
    "constraint": "numbers that are <= 0 where feasible",
    "equality": "numbers that are 0 where feasible",
}


class BadOutput(TypeError):
    """The function ran, but returned or used the wrong kind of thing."""


def as_value_and_aux(output: Any) -> tuple[Any, PyTree]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise BadOutput(
            f"with has_aux, fn must return (value, aux), got {jax.tree.structure(output)}"
        )
    for leaf in jax.tree.leaves(output[1]):
        if not hasattr(leaf, "dtype") and not isinstance(leaf, int | float | complex):
            raise BadOutput(f"with has_aux, aux must hold only numbers and arrays, got {leaf!r}")
    return output[0], jax.tree.map(jnp.asarray, output[1])


def as_value(output: Any) -> Array:
    """One float or integer. Integers are left as they are, since rounding could make them tie."""
    if not isinstance(output, Array | int | float) and not hasattr(output, "dtype"):
        found = f"{type(output).__name__}{_aux_hint(output)}"
        raise BadOutput(f"fn must return one real number, got a {found}")
    value = jnp.asarray(output)
    if value.shape != ():
        raise ValueError(
            f"fn must return one number for one candidate, got the shape {value.shape}; "
            f"reduce it, for example with jnp.sum. {_SEVERAL}. For margins, estimate takes system="
        )
    if jnp.iscomplexobj(value):
        raise BadOutput(f"fn must return a real number, got the dtype {value.dtype}")
    return value.astype(float) if value.dtype == bool else value


def _flat_leaves(output: Any) -> list[Array]:
    return [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(output)]


def as_residuals(output: Any) -> Array:
    """One vector of floats. A complex residual counts as its two parts."""
    leaves = _flat_leaves(output)
    if not sum(map(len, leaves)) or any(leaf.dtype == bool for leaf in leaves):
        raise BadOutput(
            f"residuals must return at least one number, and no booleans; got {output!r}"
        )
    parts = [p for x in leaves for p in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
    return jnp.concatenate([part.astype(working_dtype(parts)) for part in parts])


def as_margins(levels: tuple[int, ...], output: Any) -> Array:
    """A vector of real numbers, for levels of this shape."""
    leaves = _flat_leaves(output)
    if not leaves or any(jnp.iscomplexobj(leaf) for leaf in leaves):
        raise BadOutput(f"fn must return real numbers, got {output!r}")
    _check_margins(sum(map(len, leaves)), levels)
    are_whole = all(leaf.dtype == jnp.int32 for leaf in leaves)
    return jnp.concatenate([x if are_whole else x.astype(working_dtype(leaves)) for x in leaves])


def _check_margins(count: int, levels: tuple[int, ...]) -> None:
    if levels not in ((), (count,)):
        raise ValueError(
            f"fn returns {count} values, but {levels[0]} are expected: the margins that level "
            "lists, or pareto's objectives"
        )


def as_constraint_vector(name: str, output: Any) -> Array:
    leaves = _flat_leaves(output)
    if not leaves or any(leaf.dtype == bool for leaf in leaves):
        found = "booleans" if leaves else repr(output)
        raise BadOutput(f"{name} must return {_WANTED[name]}, got {found}")
    return jnp.concatenate([leaf.astype(working_dtype(leaves)) for leaf in leaves])


def check_rows(name: str, shape: tuple[int, ...], size: int) -> None:
    if shape[:1] != (size,):
        raise ValueError(
            f"a vectorized {name} must return {size} rows, one a candidate, got the shape {shape}"
        )


def _aux_hint(output: Any) -> str:
    hint = "; to return (value, aux), pass has_aux=True" if isinstance(output, tuple) else ""
    return hint + (f". {_SEVERAL}" if sum(map(np.size, jax.tree.leaves(output))) > 1 else "")


def values_of(outputs: list[Any], dtype: Any) -> Precise:
    values = [_as_number(output) for output in outputs]
    is_whole = all(isinstance(value, int) and abs(value) < 2**63 for value in values)
    return Precise.of(np.array(values, np.int64 if is_whole else np.float64), dtype)


def margins_of(outputs: list[Any], levels: tuple[int, ...], dtype: Any) -> Precise:
    """With one level for all, the margins are repeated to fill a fixed number of columns."""

    def row(output: Any) -> np.ndarray:
        leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(output)]
        values = np.concatenate(leaves).astype(float) if leaves else np.full(levels or 1, np.nan)
        _check_margins(len(values), levels)
        if not levels and len(values) > USUAL_COLUMNS:
            raise ValueError(f"on_host needs a level for each of over {USUAL_COLUMNS} margins")
        return np.resize(values, levels or USUAL_COLUMNS)

    return Precise.of(np.array([row(output) for output in outputs]), dtype)


def values_and_aux_of(host: Host, outputs: list[Any], dtype: Any) -> tuple[Precise, np.ndarray]:
    """The aux is left with the host, and its places are returned."""
    pairs = [(None, None) if output is None else output for output in outputs]
    if strays := [pair for pair in pairs if not isinstance(pair, tuple | list) or len(pair) != 2]:
        raise TypeError(f"with has_aux, fn must return (value, aux), got {strays[0]!r}")
    places = len(host.aux) + np.arange(len(pairs), dtype=np.int32)
    host.aux += [aux for _, aux in pairs]
    return values_of([value for value, _ in pairs], dtype), places


def constraints_of(name: str, outputs: list[Any], dtype: Any) -> np.ndarray:
    """In a fixed number of columns, since a program must know its shapes."""

    def row(output: Any) -> np.ndarray:
        leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(output)] or [np.array([np.nan])]
        if any(leaf.dtype.kind not in "iuf" for leaf in leaves):
            raise TypeError(f"{name} must return {_WANTED[name]}, got {output!r}")
        values = np.concatenate(leaves).astype(float)
        if name == "constraint":
            return in_columns(values[None], USUAL_COLUMNS, np)[0]
        if len(values) > USUAL_COLUMNS:
            values[USUAL_COLUMNS - 1] = abs(values[USUAL_COLUMNS - 1 :]).max()
        return np.append(values, np.zeros(USUAL_COLUMNS))[:USUAL_COLUMNS]

    return as_constraints(np.array([row(output) for output in outputs]), dtype, np)


def candidates_of(outputs: list[Any], example: PyTree) -> PyTree:
    models, structure = flatten(example)
    columns = zip(*map(structure.flatten_up_to, outputs), strict=True)
    leaves = [np.array(column, like.dtype) for column, like in zip(columns, models, strict=True)]
    for leaf, like in zip(leaves, models, strict=True):
        if leaf.shape[1:] != like.shape:
            raise ValueError(
                f"what improve returns must have the shape {like.shape}, got {leaf.shape[1:]}"
            )
    return structure.unflatten(leaves)


def rows_of(output: Any, size: int) -> list[Any]:
    """What a vectorized function returned, a candidate at a time."""
    if output is None:
        return [None] * size
    leaves, structure = flatten(output, is_leaf=lambda node: isinstance(node, list))
    for leaf in leaves:
        check_rows("function", (len(leaf),) if isinstance(leaf, list) else np.shape(leaf), size)
    return [structure.unflatten(row) for row in zip(*leaves, strict=True)]


def _as_number(output: Any) -> int | float:
    if output is None:
        return np.nan
    number = output.item() if getattr(output, "shape", None) in ((), (1,)) else output
    if isinstance(number, numbers.Integral):
        return int(number)
    if hasattr(number, "__float__") and np.ndim(number) == 0:
        return float(number)
    raise TypeError(f"fn must return one real number or None, got {output!r}{_aux_hint(output)}")
