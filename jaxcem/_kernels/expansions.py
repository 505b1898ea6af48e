"""Primitives that have no rule of their own, as JAX functions of those that have one."""

import functools
from collections.abc import Callable
from typing import Any

import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcem._core.ravel import is_float
from jaxcem._kernels import factorisations
from jaxcem._kernels.reductions import identity_of


def _integer_pow(x: Array, y: int) -> Array:
    if y < 2:
        return 1 / _integer_pow(x, -y) if y < 0 else x if y else jnp.ones_like(x)
    half = _integer_pow(x, y // 2)
    return half * half * x if y % 2 else half * half


def _sign(x: Array) -> Array:
    """Zeros and NaN stay as they are."""
    one = jnp.ones_like(x)
    return lax.select(x > 0, one, lax.select(x < 0, -one, x))


def _in_total_order(compare: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def as_integer(x: Array) -> Array:
        bits = x.view(f"int{8 * x.itemsize}")
        return jnp.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    return lambda *sides: compare(*(as_integer(x) if is_float(x) else x for x in sides))


def _first_extreme(extreme: Callable[..., Array]) -> Callable[..., Array]:
    def position(x: Array, axes: tuple[int], index_dtype: Any) -> Array:
        is_extreme = (x == extreme(x, axes, keepdims=True)) | (x != x)
        places = lax.broadcasted_iota(index_dtype, x.shape, axes[0])
        return jnp.where(is_extreme, places, x.shape[axes[0]]).min(axes)

    return position


def _cumulative(op: str, combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def running(x: Array, axis: int, reverse: bool) -> Array:
        def step(total: Array, row: Array) -> tuple[Array, Array]:
            return (combine(total, row),) * 2

        rows = jnp.moveaxis(x, axis, 0)
        start = jnp.full_like(x, identity_of(op, x.dtype), shape=rows.shape[1:])
        return jnp.moveaxis(lax.scan(step, start, rows, reverse=reverse)[1], 0, axis)

    return running


def _sort(*arrays: Array, dimension: int, num_keys: int, is_stable: bool) -> list[Array]:
    """By counting what comes before each element. NaN is last, and ties keep their order."""
    rows = [jnp.moveaxis(array, dimension, -1) for array in arrays]
    shape = *rows[0].shape, rows[0].shape[-1]
    own, other = (lax.broadcasted_iota(np.int32, shape, len(shape) - k) for k in (2, 1))
    comes_before = other < own
    for key in reversed(rows[:num_keys]):
        a, b = key[..., None, :], key[..., :, None]
        is_less, is_greater = (a < b) | ((a == a) & (b != b)), (a > b) | ((a != a) & (b == b))
        comes_before = is_less | (~is_greater & comes_before)
    is_source = comes_before.sum(-1, dtype=np.int32)[..., None, :] == own

    def in_order(row: Array) -> Array:
        least = np.asarray(identity_of("max", row.dtype), row.dtype)
        return jnp.moveaxis(jnp.where(is_source, row[..., None, :], least).max(-1), -1, dimension)

    return list(map(in_order, rows))


def _polynomial(x: Array, *coefficients: Array, **_: Any) -> Array:
    return functools.reduce(lambda total, each: total * x + each, reversed(coefficients))


def _linear_solve(*operands: Array, const_lengths: Any, jaxprs: Any) -> list[Array]:
    first = const_lengths.matvec + const_lengths.vecmat
    own, given = operands[first : first + const_lengths.solve], operands[sum(const_lengths) :]
    return jax.extend.core.jaxpr_as_fun(jaxprs.solve)(*own, *given)


def _top_k(x: Array, k: int, axis: int = -1, **_: Any) -> list[Array]:
    # Reversed before and after the sort, ties keep their order.
    places = lax.broadcasted_iota(np.int32, x.shape, axis := axis % x.ndim)
    ordered = lax.sort([jnp.flip(x, axis), jnp.flip(places, axis)], axis)
    return [lax.slice_in_dim(jnp.flip(each, axis), 0, k, axis=axis) for each in ordered]


EXPANSIONS: dict[str, Callable[..., Any]] = {
    "add_any": lax.add,
    "argmax": _first_extreme(jnp.max),
    "argmin": _first_extreme(jnp.min),
    "clamp": lambda low, x, high: lax.min(lax.max(x, low), high),
    "cumlogsumexp": _cumulative("max", jnp.logaddexp),
    "cummax": _cumulative("max", lax.max),
    "cummin": _cumulative("min", lax.min),
    "cumprod": _cumulative("mul", lax.mul),
    "cumsum": _cumulative("add", lax.add),
    "custom_linear_solve": _linear_solve,
    "fmuladd": lambda a, b, c: a * b + c,
    "polynomial": _polynomial,
    "top_k": _top_k,
    "cholesky": factorisations.cholesky,
    "lu": factorisations.lu,
    "triangular_solve": factorisations.triangular_solve,
    **{f"{name}_to": _in_total_order(getattr(lax, name)) for name in ("eq", "le", "lt")},
    "integer_pow": _integer_pow,
    "is_finite": lambda x: abs(x) < np.inf,
    "logistic": lambda x, **_: 1 / (1 + jnp.exp(-x)),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "sign": _sign,
    "sort": _sort,
    "square": functools.partial(_integer_pow, y=2),
}
