"""A matrix plus a perturbation of low rank, carried through a model without being formed.

x (W + a bᵀ) = x W + (x a) bᵀ, and under `vmap` x W is one large product for a whole population
(Sarkar et al., 2025).
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import primitives

from jaxcem._core.lazy import Lazy
from jaxcem._core.ravel import is_float, rounded_to

Shape = tuple[int, ...]
# The last bits of a float32's mantissa that serve as a uniform number.
_RANDOM_BITS = 14


def factor_shapes(shape: Shape, rank: int | None) -> tuple[Shape, Shape] | None:
    """The shapes of an array's two factors, or `None` if the rank would be full.

    Its axes are divided into rows and columns where that leaves the factors smallest.
    """
    sides = [(math.prod(shape[:cut]), math.prod(shape[cut:]), cut) for cut in range(1, len(shape))]
    rows, columns, cut = min(sides, key=lambda side: side[0] + side[1], default=(0, 0, 0))
    if rank is None or rank >= min(rows, columns):
        return None
    ones = (1,) * len(shape)
    return (rank, *shape[:cut], *ones[cut:]), (rank, *ones[:cut], *shape[cut:])


def stochastically_rounded(values: Array, noise: Array, dtype: Any) -> Array:
    """To half precision, up or down, with chances that keep a change too small for it on average.

    The last digits of `noise` decide, so nothing is drawn, and its negative decides the other way.
    Other dtypes round to the nearest.
    """
    if jnp.dtype(dtype).itemsize >= min(4, values.dtype.itemsize):
        return rounded_to(values, dtype)
    bits, coin = (
        lax.bitcast_convert_type(a.astype(jnp.float32), jnp.uint32) for a in (values, noise)
    )
    dropped = jnp.finfo(jnp.float32).nmant - jnp.finfo(dtype).nmant
    coin = (jnp.where(noise < 0, ~coin, coin) << (32 - _RANDOM_BITS)) >> (32 - dropped)
    kept = (bits + coin) >> dropped << dropped
    return rounded_to(lax.bitcast_convert_type(kept, jnp.float32), dtype)


@dataclasses.dataclass(frozen=True)
class LowRank(Lazy):
    """scale · (base + Σ left · right), summed over the factors' first axis.

    Their other axes broadcast to the base's, each of which at least one of them has in full.
    """

    base: Array
    left: Array
    right: Array
    scale: Array | None = None
    # Told when the whole array has to be formed.
    on_forming: Callable[[], None] = lambda: None

    def formed(self) -> Array:
        if self._saving > 0:
            self.on_forming()
        perturbation = jnp.sum(self.left * self.right, axis=0)
        whole = self._scaled(self.base.astype(self.left.dtype) + perturbation)
        return stochastically_rounded(whole, perturbation, self.base.dtype)

    def layer(self, index: Array) -> "LowRank":
        def part(array: Array) -> Array:
            return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)

        return self._with(part(self.base), part)

    def under(self, primitive: Any, operands: Sequence[Any], params: dict[str, Any]) -> Any:
        rule = _RULES.get(primitive)
        return None if rule is None else rule(primitive, *operands, **params)

    @property
    def _saving(self) -> int:
        """The numbers saved by not forming it. For a few rows of an embedding there are none."""
        return self.base.size - self.left.size - self.right.size

    def _with(self, base: Array, of_factor: Callable[[Array], Array]) -> "LowRank":
        left, right = map(jax.vmap(of_factor), (self.left, self.right))
        return dataclasses.replace(self, base=base, left=left, right=right)

    def _scaled(self, array: Array) -> Array:
        return array if self.scale is None else self.scale.astype(array.dtype) * array


def _on_base(primitive: Any, matrix: LowRank, **params: Any) -> LowRank | None:
    """An operation that changes no value by more than rounding."""
    base = primitive.bind(matrix.base, **params)
    is_faithful = is_float(base) and base.dtype.itemsize >= 2
    return dataclasses.replace(matrix, base=base) if is_faithful else None


def _transpose(primitive: Any, matrix: LowRank, **params: Any) -> LowRank:
    def transposed(array: Array) -> Array:
        return primitive.bind(array, **params)

    return matrix._with(transposed(matrix.base), transposed)


def _reshape(primitive: Any, matrix: LowRank, **params: Any) -> LowRank | None:
    base, old = primitive.bind(matrix.base, **params), matrix.base.shape
    is_reordered = primitive is lax.reshape_p and params["dimensions"] is not None
    if base.size != matrix.base.size or is_reordered or not base.size:
        return None

    def new_shape(factor: Shape) -> list[int] | None:
        """`None` if a new axis joins one that the factor has to one that it lacks."""
        spans = list(zip(np.cumprod(old), old, factor, strict=True))
        shape = []
        for end, size in zip(np.cumprod(base.shape), base.shape, strict=True):
            has = {n == own for to, n, own in spans if n > 1 and to // n < end and to > end // size}
            if len(has) > 1:
                return None
            shape.append(size if all(has) else 1)
        return shape

    if any(new_shape(factor.shape[1:]) is None for factor in (matrix.left, matrix.right)):
        return None
    return matrix._with(base, lambda factor: factor.reshape(new_shape(factor.shape)))


def _slice(primitive: Any, matrix: LowRank, **params: Any) -> LowRank:
    steps = params["strides"] or [1] * matrix.base.ndim
    cuts = list(map(slice, params["start_indices"], params["limit_indices"], steps))

    def part(factor: Array) -> Array:
        pairs = zip(cuts, factor.shape, strict=True)
        return factor[tuple(cut if size > 1 else slice(None) for cut, size in pairs)]

    return matrix._with(primitive.bind(matrix.base, **params), part)


def _split(_: Any, matrix: LowRank, *, sizes: Sequence[int], axis: int) -> list[LowRank]:
    def part(size: int, end: int) -> LowRank:
        starts, limits = [0] * matrix.base.ndim, list(matrix.base.shape)
        starts[axis], limits[axis] = int(end - size), int(end)
        bounds = {"start_indices": tuple(starts), "limit_indices": tuple(limits)}
        return _slice(lax.slice_p, matrix, **bounds, strides=None)

    return list(map(part, sizes, np.cumsum(sizes)))


def _dynamic_slice(primitive: Any, matrix: LowRank, *starts: Array, slice_sizes: Shape) -> LowRank:
    def part(array: Array) -> Array:
        # Along an axis that a factor lacks, the start is clamped to 0.
        return primitive.bind(array, *starts, slice_sizes=tuple(map(min, slice_sizes, array.shape)))

    return matrix._with(part(matrix.base), part)


def _gather(primitive: Any, matrix: LowRank, indices: Array, **params: Any) -> LowRank | None:
    axes, fills = params["dimension_numbers"], lax.GatherScatterMode.FILL_OR_DROP
    if axes.operand_batching_dims or (matrix.scale is not None and params["mode"] == fills):
        return None

    def rows(factor: Array) -> Array:
        has = np.array([factor.shape[i] == matrix.base.shape[i] for i in axes.start_index_map])
        own = jnp.where(np.broadcast_to(has, indices.shape), indices, 0)
        sizes = tuple(map(min, params["slice_sizes"], factor.shape))
        return lax.gather(factor, own, axes, sizes, mode=params["mode"], fill_value=0)

    return matrix._with(primitive.bind(matrix.base, indices, **params), rows)


def _times(primitive: Any, first: Any, second: Any, **params: Any) -> LowRank | None:
    """Scaling by one number, which may differ between candidates and so stays out of the base."""
    if primitive is lax.mul_p and not isinstance(first, LowRank):
        first, second = second, first
    if isinstance(second, LowRank) or jnp.ndim(second) or any(params.values()):
        return None
    dtype = first.left.dtype
    scale = jnp.ones((), dtype) if first.scale is None else first.scale
    scale = primitive.bind(scale, jnp.asarray(second, dtype), **params)
    return dataclasses.replace(first, scale=scale)


def _dot_general(primitive: Any, lhs: Any, rhs: Any, **params: Any) -> Array | None:
    savings = [side._saving if isinstance(side, LowRank) else -math.inf for side in (lhs, rhs)]
    is_left = savings[0] >= savings[1]
    matrix, other = (lhs, rhs) if is_left else (rhs, lhs)
    other = other.formed() if isinstance(other, LowRank) else jnp.asarray(other)
    operands = (matrix.base, other) if is_left else (other, matrix.base)
    result = jax.eval_shape(lambda *sides: primitive.bind(*sides, **params), *operands)
    if not (is_float(other) and is_float(result) and result.size and other.size):
        return None
    # In half precision the sum would round the perturbation away.
    dtype = max(matrix.left.dtype, result.dtype, key=lambda dtype: dtype.itemsize)
    plain = primitive.bind(*operands, **params | {"preferred_element_type": dtype})

    *sides, out = _labels(operands[0].ndim, operands[1].ndim, params["dimension_numbers"])
    own, others = sides if is_left else sides[::-1]
    rank = len(own) + len(others)
    terms = (other, others), (matrix.left, [rank, *own]), (matrix.right, [rank, *own])
    arguments: list[Any] = []
    for array, labels in terms:
        kept = [label for label, size in zip(labels, array.shape, strict=True) if size > 1]
        arguments += [array.squeeze().astype(dtype), kept]
    out = [label for label, size in zip(out, result.shape, strict=True) if size > 1]
    perturbation = jnp.einsum(*arguments, out, precision=lax.Precision.HIGHEST)
    return rounded_to(matrix._scaled(plain + perturbation.reshape(result.shape)), result.dtype)


def _labels(lhs: int, rhs: int, axes: Any) -> tuple[list[int], list[int], list[int]]:
    """A `dot_general` of arrays with so many axes, as the subscripts of an `einsum`."""
    (summed, rhs_summed), (batch, rhs_batch) = axes
    shared = dict(zip((*rhs_summed, *rhs_batch), (*summed, *batch), strict=True))
    left, right = list(range(lhs)), [shared.get(axis, lhs + axis) for axis in range(rhs)]
    free = [label for label in left + right if label not in shared.values()]
    return left, right, [*batch, *free]


_UNCHANGING = primitives.copy_p, primitives.name_p, primitives.stop_gradient_p
_RULES: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys((*_UNCHANGING, primitives.sharding_constraint_p), _on_base),
    **dict.fromkeys((lax.reshape_p, lax.squeeze_p, lax.broadcast_in_dim_p), _reshape),
    **dict.fromkeys((lax.mul_p, lax.div_p), _times),
    lax.convert_element_type_p: _on_base,
    lax.transpose_p: _transpose,
    lax.slice_p: _slice,
    lax.split_p: _split,
    lax.dynamic_slice_p: _dynamic_slice,
    lax.gather_p: _gather,
    lax.dot_general_p: _dot_general,
}
