"""What a Python function returned for a population, checked and made into arrays."""

import numbers
from typing import Any

import jax
import numpy as np

from jaxcem._core.frozen import PyTree, flatten
from jaxcem._methods.parts.evaluation import USUAL_COLUMNS, as_constraints, in_columns
from jaxcem._numerics.precise import Precise
from jaxcem._objective.host import Host
from jaxcem._objective.problem import WANTED, check_margins


def values_of(outputs: list[Any], dtype: Any) -> Precise:
    values = [_as_number(output) for output in outputs]
    is_whole = all(isinstance(value, int) and abs(value) < 2**63 for value in values)
    return Precise.of(np.array(values, np.int64 if is_whole else np.float64), dtype)


def margins_of(outputs: list[Any], levels: tuple[int, ...], dtype: Any) -> Precise:
    """With one level for all, the margins are repeated to fill a fixed number of columns."""

    def row(output: Any) -> np.ndarray:
        leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(output)]
        values = np.concatenate(leaves).astype(float) if leaves else np.full(levels or 1, np.nan)
        check_margins(len(values), levels)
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
            raise TypeError(f"{name} must return {WANTED[name]}, got {output!r}")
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
        if (found := (len(leaf),) if isinstance(leaf, list) else np.shape(leaf))[:1] != (size,):
            raise ValueError(
                f"a vectorized function must return {size} rows, one a candidate, got the shape "
                f"{found}"
            )
    return [structure.unflatten(row) for row in zip(*leaves, strict=True)]


def _as_number(output: Any) -> int | float:
    if output is None:
        return np.nan
    number = output.item() if getattr(output, "shape", None) in ((), (1,)) else output
    if isinstance(number, numbers.Integral):
        return int(number)
    if hasattr(number, "__float__") and np.ndim(number) == 0:
        return float(number)
    hint = "; to return (value, aux), pass has_aux=True" if isinstance(output, tuple) else ""
    raise TypeError(f"fn must return one real number or None, got {output!r}{hint}")
