"""`batch`, the stand-in for `jax.vmap`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxcem._core import checks
from jaxcem._core.compiling import Static, compiled, trace_anew
from jaxcem._core.frozen import PyTree, flatten
from jaxcem._drivers.chunks import vmap_in_chunks
from jaxcem._drivers.devices import choose_mesh


def batch(
    f: Callable[..., PyTree],
    in_axes: Any = 0,
    out_axes: Any = 0,
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Callable[..., PyTree]:
    """A stand-in for `jax.vmap(f)` that is compiled, bounded in memory and uses every device.

    It maps a chunk of elements at a time, and a chunk takes as long as its slowest element. For
    runs that differ only in their keys, `replications=` is faster if their lengths are uneven.

    Args:
        f: The function to map.
        in_axes: As for `jax.vmap`. Keyword arguments map over their first axis.
        out_axes: As for `jax.vmap`.
        chunk_size: How many elements to compute at once on a device. The default follows from the
            largest array that `f` makes.
        mesh: The devices to spread over. The default is every local device; inside `jit` or
            another transformation, it is no spreading.

    Examples:
        >>> def solve(fraction, key):
        ...     method = jaxcem.CE(elite_fraction=fraction)
        ...     return jaxcem.minimize(jaxcem.problems.sphere, jnp.ones(2), key=key, method=method)
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> jaxcem.batch(solve)(jnp.array([0.05, 0.1, 0.2]), keys).x.shape
        (3, 2)
    """
    checks.function("f", f)
    if chunk_size is not None:
        chunk_size = checks.whole_number("chunk_size", chunk_size, 1)
    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes

    @functools.wraps(f)
    def batched(*args: Any, **kwargs: Any) -> PyTree:
        leaves, structure = flatten((args, kwargs))
        axes = _axis_of_each_leaf("in_axes", (in_axes, 0), (args, kwargs))
        # As under vmap, an integer that is not mapped may fix a shape.
        leaves = [Static(leaf) if type(leaf) is int else leaf for leaf in leaves]
        outputs, out_structure = flatten(out_axes, is_leaf=lambda axis: axis is None)
        plan = (structure, tuple(axes), out_structure, tuple(outputs), chunk_size)
        return _mapped(f, leaves, Static(plan), Static(choose_mesh(mesh, leaves)))

    return batched


@compiled
def _mapped(f: Callable[..., PyTree], leaves: list[Any], plan: Static, mesh: Static) -> PyTree:
    structure, axes, out_structure, outputs, chunk_size = plan.value
    leaves = [leaf.value if isinstance(leaf, Static) else leaf for leaf in leaves]
    positions = [index for index, axis in enumerate(axes) if axis is not None]
    for index in positions:
        if not -np.ndim(leaves[index]) <= axes[index] < np.ndim(leaves[index]):
            raise ValueError(
                f"in_axes maps axis {axes[index]} of an argument with the shape "
                f"{np.shape(leaves[index])}; use None for an argument that is shared"
            )

    def one(elements: list[Array]) -> PyTree:
        given = dict(zip(positions, elements, strict=True))
        args, kwargs = structure.unflatten(given.get(i, leaf) for i, leaf in enumerate(leaves))
        return trace_anew(lambda: f(*args, **kwargs), (f, args, kwargs))[0]()

    inputs = [jnp.moveaxis(leaves[index], axes[index], 0) for index in positions]
    results, layout = flatten(vmap_in_chunks(one, inputs, chunk_size, mesh.value))
    placed = _axis_of_each_leaf(
        "out_axes", out_structure.unflatten(outputs), layout.unflatten(results)
    )
    return layout.unflatten(
        result[0] if axis is None else jnp.moveaxis(result, 0, axis)
        for result, axis in zip(results, placed, strict=True)
    )


def _axis_of_each_leaf(name: str, axes: Any, tree: PyTree) -> list[int | None]:
    prefix, structure = flatten(axes, is_leaf=lambda axis: axis is None)
    try:
        subtrees = structure.flatten_up_to(tree)
    except ValueError as error:
        raise ValueError(f"{name} must be a prefix of the values' structure: {error}") from error
    return [
        axis for axis, part in zip(prefix, subtrees, strict=True) for _ in jax.tree.leaves(part)
    ]
