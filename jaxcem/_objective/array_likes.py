"""Arguments that NumPy can read as arrays and JAX cannot, such as lists and pandas columns.

A function may use them as what they are, as in `table["time"].values`, or as arrays. Only tracing
it tells which, so each form is tried in turn.
"""

import array
import collections
import contextlib
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcem._core.compiling import is_number
from jaxcem._core.frozen import PyTree, flatten
from jaxcem._core.ravel import copies
from jaxcem._families.base import Family
from jaxcem._objective.host import Hosted
from jaxcem._objective.problem import Problem, is_vectorized

_SEQUENCES = range, collections.deque, array.array, memoryview
# For each function, the form that worked for each kind of call, so that a repeat traces nothing.
_suited: weakref.WeakKeyDictionary[Any, dict[Hashable, int]] = weakref.WeakKeyDictionary()


@jax.tree_util.register_pytree_with_keys_class
class Columns:
    """A table's columns of numbers, by name. As with the table, its length is that of a column."""

    def __init__(self, by_name: dict[Any, Any]) -> None:
        self._by_name = by_name

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, list):
            return jnp.stack([self[one].astype(float) for one in name], axis=1)
        return self._by_name[name]

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_by_name", ()):
            raise AttributeError(f"the table has no column of numbers named {name!r}")
        return self[name]

    def __len__(self) -> int:
        return max(map(len, self._by_name.values()), default=0)

    def tree_flatten_with_keys(self) -> tuple[list[Any], tuple[Any, ...]]:
        columns = [(jax.tree_util.DictKey(name), x) for name, x in self._by_name.items()]
        return columns, tuple(self._by_name)

    @classmethod
    def tree_unflatten(cls, names: tuple[Any, ...], columns: Any) -> Self:
        return cls(dict(zip(names, columns, strict=True)))


def with_usable_args(problem: Problem, family: Family, is_noisy: bool = False) -> Problem:
    """With its args in the first form that its JAX functions take; as given, if they can be."""
    args = problem.args
    leaves, structure = flatten(args, is_leaf=lambda x: x is not args and _holds_numbers(x))
    if not any(map(_is_array_like, leaves)):
        return problem
    functions = {name: f for name, f in problem.functions.items() if not isinstance(f, Hosted)}

    def args_in(form: int) -> tuple[Any, ...]:
        return structure.unflatten(_FORMS[form](x) if _is_array_like(x) else x for x in leaves)

    known: dict[Hashable, int] = {}
    with contextlib.suppress(TypeError):
        first = next(iter(functions.values()))
        known = _suited.setdefault(first.fn if is_vectorized(first) else first, known)
    kind = *map(id, list(functions.values())[1:]), structure, *map(type, leaves)
    if (form := known.get(kind)) is None:
        errors = (_error_of(functions, family, is_noisy, args_in(i)) for i in range(len(_FORMS)))
        form, works = _first_to_work(errors)
        if works:
            known[kind] = form
    return problem._replace(args=args_in(form))


def _first_to_work(errors: Iterator[Exception | None]) -> tuple[int, bool]:
    """The first form with no error, and whether there is one; or else the most telling form."""
    met: list[Exception] = []
    for error in errors:
        if error is None:
            return len(met), True
        met.append(error)
    # The function has a fault of its own. Show it by the first form whose error is new, unless
    # that is an AttributeError. The last form drops a table's column names, so it is never chosen.
    gists = [(type(error), str(error).partition("\n")[0]) for error in met[:-1]]
    form = next((i for i, gist in enumerate(gists) if gist != gists[0]), 0)
    return 0 if isinstance(met[form], AttributeError) else form, False


def _error_of(
    functions: dict[str, Any], family: Family, is_noisy: bool, args: PyTree
) -> Exception | None:
    leaves, structure = flatten(args)

    def call(family: Family, numbers: list[Any]) -> None:
        x, pairs = jax.tree.map(jnp.asarray, family.mode()), zip(leaves, numbers, strict=True)
        args = structure.unflatten(given if traced is None else traced for given, traced in pairs)
        for name, function in functions.items():
            keys = [jax.random.key(0)] if is_noisy and name == "fn" else []
            function(copies(x, 1) if is_vectorized(function) else x, *keys, *args)

    try:
        jax.eval_shape(call, family, [leaf if is_number(leaf) else None for leaf in leaves])
    except Exception as error:
        return error
    return None


def _holds_numbers(node: Any) -> bool:
    """Whether it is a list or a tuple of plain numbers, or of such lists."""
    if type(node) not in (list, tuple) or not node:
        return False
    return all(isinstance(x, int | float | complex | np.number) or _holds_numbers(x) for x in node)


def _is_array_like(leaf: Any) -> bool:
    if is_number(leaf):
        return False
    has_protocol = hasattr(type(leaf), "__array__") or hasattr(type(leaf), "__array_interface__")
    return has_protocol or type(leaf) in (list, tuple) or isinstance(leaf, _SEQUENCES)


def _is_table(leaf: Any) -> bool:
    return hasattr(type(leaf), "columns")


def _as_array(leaf: Any) -> Any:
    """The leaf itself, unless it holds numbers."""
    try:
        found = np.asarray(leaf)
        found = found.astype(float) if found.dtype.hasobject else found
    except (TypeError, ValueError):
        return leaf
    if found.dtype.kind in "iu" and (found.astype(jnp.result_type(found)) != found).any():
        # JAX would wrap round integers that are too large for it, such as times in milliseconds.
        return found.astype(float)
    return found if found.dtype.kind in "biufc" else leaf


def _as_columns(table: Any) -> Columns:
    columns = ((name, _as_array(table[name])) for name in table.columns)
    return Columns({name: column for name, column in columns if is_number(column)})


# Each turns a leaf into what a function may have meant by it.
_FORMS: tuple[Callable[[Any], Any], ...] = (
    lambda leaf: leaf,
    lambda leaf: leaf if _is_table(leaf) else _as_array(leaf),
    lambda leaf: _as_columns(leaf) if _is_table(leaf) else _as_array(leaf),
    _as_array,
)
