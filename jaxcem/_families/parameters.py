"""What users pass as a family's parameters, made into pytrees of arrays that agree."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.frozen import PyTree, flatten


def _is_list_of_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, numbers.Number) or _is_list_of_numbers(item) for item in value
    )


def as_array(name: str, value: Any) -> Any:
    """A JAX array as it is, and anything else as a NumPy one, which `jit` leaves checkable."""
    try:
        array = value if isinstance(value, Array) else np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        array = jnp.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be rectangular, got {value!r}") from error
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        hint = "; pass a model's arrays alone" if callable(value) else ""
        raise TypeError(f"{name} must hold only real numbers and arrays, got {value!r}{hint}")
    return array


def as_floats(name: str, tree: PyTree) -> PyTree:
    """Float arrays in the tree's structure. A list of numbers counts as one array."""

    def convert(value: Any) -> Any:
        array = as_array(name, value)
        is_float = jnp.issubdtype(array.dtype, jnp.floating)
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype if is_float else float))

    converted = jax.tree.map(convert, tree, is_leaf=_is_list_of_numbers)
    if not any(leaf.size for leaf in jax.tree.leaves(converted)):
        raise ValueError(f"{name} must hold at least one number, got {tree!r}")
    return converted


def template(**trees: PyTree) -> PyTree:
    """The first tree that is more than one number, as floats: it shapes all the parameters."""
    for name, tree in trees.items():
        is_scalar = isinstance(tree, numbers.Number) or getattr(tree, "shape", None) == ()
        if tree is not None and not is_scalar:
            return as_floats(name, tree)
    given = [(name, tree) for name, tree in trees.items() if tree is not None]
    typed = [(name, tree) for name, tree in given if hasattr(tree, "dtype")]
    return as_floats(*(typed or given or list(trees.items()))[0])


def broadcast(name: str, value: PyTree, like: PyTree, missing: float | None = None) -> PyTree:
    """`value`, a prefix of `like`, spread to its structure, shapes and dtypes."""
    if jax.tree_util.all_leaves([like]) and isinstance(value, list | tuple):
        value = as_array(name, value)
    parts, prefix = flatten(value, is_leaf=lambda v: v is None or _is_list_of_numbers(v))
    try:
        subtrees = prefix.flatten_up_to(like)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name} must be a number or have the structure {jax.tree.structure(like)}, "
            f"got {prefix}"
        ) from error

    def fill(part: Any, model: Any) -> Any:
        array = as_array(name, missing if part is None else part).astype(model.dtype)
        try:
            return (jnp if isinstance(array, Array) else np).broadcast_to(array, model.shape)
        except ValueError as error:
            raise ValueError(
                f"{name} must broadcast to the shape {model.shape}, got the shape {array.shape}"
            ) from error

    filled = [
        fill(part, model)
        for part, subtree in zip(parts, subtrees, strict=True)
        for model in jax.tree.leaves(subtree)
    ]
    return jax.tree.unflatten(jax.tree.structure(like), filled)


def to_jax(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.asarray, tree)
