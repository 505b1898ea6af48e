"""`vmap` in chunks that fit the cache, spread over devices."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxcem._numerics import checks
from jaxcem._numerics.frozen import Frozen, PyTree, flatten, static
from jaxcem._numerics.tracing import Opaque, Traced, compiled, trace

R = TypeVar("R")

# The size that a chunk's largest array aims for: a CPU's second-level cache holds a few of them,
# and an accelerator needs large arrays to fill its cores.
_CPU_CHUNK_BYTES = 2**18
_ACCELERATOR_CHUNK_BYTES = 2**28


def batch(
    f: Callable[..., PyTree],
    in_axes: Any = 0,
    out_axes: Any = 0,
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
) -> Callable[..., PyTree]:
    """A stand-in for `jax.vmap(f)` that is compiled, bounded in memory and uses every device.

    Args:
        f: The function to map.
        in_axes: As for `jax.vmap`. Keyword arguments map over their first axis.
        out_axes: As for `jax.vmap`.
        chunk_size: How many elements to compute at once on a device. The default follows from the
            largest array that `f` makes.
        mesh: The devices to spread over. The default is every local device; inside `jit` or
            another transformation, it is no spreading.

    Example:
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
        leaves = [Opaque(leaf) if type(leaf) is int else leaf for leaf in leaves]
        outputs, out_structure = flatten(out_axes, is_leaf=lambda axis: axis is None)
        plan = (structure, tuple(axes), out_structure, tuple(outputs), chunk_size)
        return _mapped(f, leaves, Opaque(plan), choose_mesh(mesh, leaves))

    return batched


@compiled
def _mapped(f: Callable[..., PyTree], leaves: list[Any], plan: Opaque, mesh: Mesh | None) -> PyTree:
    structure, axes, out_structure, outputs, chunk_size = plan.value
    leaves = [leaf.value if isinstance(leaf, Opaque) else leaf for leaf in leaves]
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
        return f(*args, **kwargs)

    inputs = [jnp.moveaxis(leaves[index], axes[index], 0) for index in positions]
    results, layout = flatten(map_in_chunks(one, inputs, chunk_size, mesh))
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


class Replicas(Frozen):
    """The `replications`, `chunk_size` and `mesh` arguments."""

    count: int | None = static()
    chunk_size: int | None = static()
    mesh: Mesh | None = static()

    @classmethod
    def of(
        cls, count: int | None, chunk_size: int | None, mesh: Mesh | None, inputs: PyTree
    ) -> Self:
        if count is None:
            if chunk_size is not None or mesh is not None:
                raise ValueError("chunk_size and mesh have no effect without replications")
            return cls(None, None, None)
        count = checks.whole_number("replications", count, 1)
        if chunk_size is not None:
            chunk_size = checks.whole_number("chunk_size", chunk_size, 1)
        return cls(count, chunk_size, choose_mesh(mesh, inputs))

    def map(self, f: Callable[[Array], R], key: Array) -> R:
        """`f(key)`, or `f` of each of the key's splits."""
        if self.count is None:
            return f(key)
        keys = jax.random.split(key, self.count)
        return map_in_chunks(f, keys, self.chunk_size, self.mesh)


def choose_mesh(mesh: Mesh | None, inputs: PyTree) -> Mesh | None:
    """The caller's mesh, or all local devices when nothing ties the work to fewer."""
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
        # Explicit axes would show in the types of the results.
        return Mesh(mesh.devices, mesh.axis_names)
    devices = jax.local_devices()
    if len(devices) == 1 or not checks.is_concrete((inputs, jnp.arange(1) + 1)):
        return None
    if not jax.sharding.get_abstract_mesh().empty:
        return None
    arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, Array))
    if any(array.committed and array.devices() != set(devices) for array in arrays):
        return None
    return Mesh(np.array(devices), ("replications",))


def map_in_chunks(
    f: Callable[[PyTree], PyTree], inputs: PyTree, chunk_size: int | None, mesh: Mesh | None
) -> PyTree:
    """Map `f` over the leading axis of `inputs`."""
    sizes = {len(leaf) for leaf in jax.tree.leaves(inputs)}
    if len(sizes) != 1:
        raise ValueError(f"the mapped axes must all have one size, got the sizes {sorted(sizes)}")
    (size,) = sizes
    if size == 0:
        return jax.vmap(f)(inputs)
    traced, _ = trace(f, jax.tree.map(lambda leaf: leaf[0], inputs))
    devices = 1 if mesh is None else mesh.size
    share = math.ceil(size / devices)
    chunks = math.ceil(share / (chunk_size or _chunk_size(traced)))
    lanes = math.ceil(share / chunks)

    def on_one_device(traced: Traced, inputs: PyTree) -> PyTree:
        return lax.map(jax.vmap(traced), inputs)

    run = on_one_device
    if mesh is not None:
        split = PartitionSpec(mesh.axis_names)
        run = jax.shard_map(
            run, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        )
    # Spare lanes repeat the last element.
    grid = jnp.minimum(jnp.arange(devices * chunks * lanes), size - 1).reshape(-1, lanes)
    outputs = run(traced, jax.tree.map(lambda leaf: leaf[grid], inputs))
    return jax.tree.map(lambda leaf: leaf.reshape(grid.size, *leaf.shape[2:])[:size], outputs)


def _chunk_size(traced: Traced) -> int:
    budget = _CPU_CHUNK_BYTES if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK_BYTES
    return max(1, budget // _largest_array(traced.jaxpr))


def _largest_array(jaxpr: Any) -> int:
    """In bytes, among the values that the program computes."""
    made = (var.aval for equation in jaxpr.eqns for var in equation.outvars)
    sizes = [aval.size * aval.dtype.itemsize for aval in made if hasattr(aval, "dtype")]
    return max([1, *sizes, *map(_largest_array, jax.extend.core.subjaxprs(jaxpr))])
