"""Products, norms and factorisations, with care for overflow and underflow."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.backend import by_path, fused, short_loop
from jaxcem._core.lanes import varying_like
from jaxcem._numerics import lapack, small_matrices
from jaxcem._numerics.reductions import largest

# A product is narrow if two of its three sizes are at most this.
_NARROW = 16
# A sum of this many terms is split into parts, fewer than so many.
_LONG, _MOST_PARTS = 2**14, 256
# For more rows an accelerator keeps Gram–Schmidt's loop, which compiles faster.
_MOST_UNROLLED = 6


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision, which accelerators give only when asked."""
    whole = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    if a.ndim == b.ndim == 2 and _middle_size(a, b) <= _NARROW:
        return by_path(a, b, cpu=whole, accelerator=_summed_products)
    return whole(a, b)


def small_product(a: Array, b: Array) -> Array:
    """`matmul`, with no library call even on a CPU if the matrices are tiny."""
    most = small_matrices.MOST_ON_CPU
    is_tiny = _middle_size(a, b) <= most and a.size * b.shape[1] <= 2 * most**3
    return _summed_products(a, b) if is_tiny else matmul(a, b)


def _middle_size(a: Array, b: Array) -> int:
    return sorted((*a.shape, b.shape[1]))[1]


def thin_product(a: Array, b: Array) -> Array:
    """A large product with one size of just a few, which an accelerator need not write out."""
    return by_path(a, b, cpu=matmul, accelerator=_summed_products)


def projections(rows: Array, columns: Array) -> Array:
    """The product of a few long rows and many columns."""
    if len(columns) < _LONG or columns.shape[1] <= _NARROW:
        return matmul(rows, columns)
    # A GPU splits a long sum by itself, and would first copy the columns to pad them.
    parts = max(n for n in range(1, _MOST_PARTS) if len(columns) % n == 0)

    def in_parts(rows: Array, columns: Array) -> Array:
        left = rows.reshape(len(rows), parts, -1).swapaxes(0, 1)
        return matmul(left, columns.reshape(parts, -1, columns.shape[1])).sum(axis=0)

    return by_path(rows, columns, cpu=matmul, accelerator=in_parts)


def _summed_products(a: Array, b: Array) -> Array:
    """A narrow product fuses with its neighbours in this form, and never as a library call."""
    with fused():
        return jnp.sum(a[:, :, None] * b[None, :, :], axis=1)


def nonzero(scale: Array) -> Array:
    """A scale that is safe to divide by."""
    return jnp.maximum(scale, jnp.finfo(scale.dtype).tiny)


def safe_sqrt(x: Array) -> Array:
    """The square root, with 0 for the value and the derivative at and below 0."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


@jax.jit
def row_norms(matrix: Array) -> Array:
    unit = lax.stop_gradient(nonzero(abs(matrix).max(axis=-1, initial=0)))
    return unit * safe_sqrt(jnp.sum(jnp.square(matrix / unit[..., None]), axis=-1))


def std_of(scale: Array) -> Array:
    """Standard deviations, from themselves (d,) or from a factor of the covariance (d, n)."""
    return scale if scale.ndim == 1 else row_norms(scale)


def factor_of(scale: Array) -> Array:
    """A factor of the covariance, from either form of a scale."""
    return jnp.diag(scale) if scale.ndim == 1 else scale


@functools.partial(jax.jit, static_argnames="factorise")
def cholesky(covariance: Array, factorise: Callable[[Array], Array] = lapack.cholesky) -> Array:
    """The lower factor of a semi-definite matrix, or of its diagonal if factoring fails."""
    size, dtype = len(covariance), covariance.dtype
    scale = safe_sqrt(jnp.diagonal(covariance))
    divisor = jnp.where(scale > 0, scale, 1)
    identity = jnp.eye(size, dtype=dtype)
    # A ridge on the correlations lifts a singular matrix alike at every scale.
    ridge = (size + 2) * jnp.finfo(dtype).eps
    correlation = covariance / divisor[:, None] / divisor[None, :]
    factor = factorise(jnp.where(identity > 0, 1 + ridge, correlation))
    return scale[:, None] * jnp.where(jnp.isfinite(factor).all(), factor, identity)


@jax.jit
def cholesky_of_sum(columns: Array, weights: Array) -> Array:
    """The lower factor of Σ w c cᵀ over the columns c."""
    columns = jnp.where(weights[None, :] > 0, columns, 0)
    unit = nonzero(largest(abs(columns)))[:, None]
    scaled = columns / unit
    return unit * cholesky(matmul(scaled * weights[None, :], scaled.T))


@jax.jit
def whiten(factor: Array, points: Array, centre: Array | None = None) -> Array:
    """Solve factor · z = points - centre for a lower factor. A direction of no width gives 0."""
    moving = jnp.diagonal(factor)[:, None] != 0
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    unit = nonzero(largest(abs(factor)))[:, None]
    regular = jnp.where(moving, factor / unit, identity)
    # One small inverse and a product are several times faster than a solve for each sample.
    inverse = jnp.where(moving, lapack.invert_lower(regular), 0)
    centre = jnp.zeros_like(unit) if centre is None else centre[:, None]

    def by_product() -> Array:
        return matmul(inverse, jnp.where(moving, (points - centre) * (1 / unit), 0))

    def by_terms() -> Array:
        # The offsets are taken anew for each row, so that a GPU does not store them.
        used = (jnp.tri(len(factor), dtype=bool) & moving.T)[:, :, None]
        with fused():
            offsets = (points[None] - jnp.where(used, centre[None], 0)) * (1 / unit)[None]
            return jnp.sum(inverse[:, :, None] * jnp.where(used, offsets, 0), axis=1)

    return by_product() if len(factor) > _NARROW else by_path(cpu=by_product, accelerator=by_terms)


def conjugate_columns(matrix: Array) -> Array:
    """An upper triangle T such that Tᵀ · matrix · T is a diagonal of ±1, for a symmetric matrix.

    A pivot below its rounding error is raised to that error. A row of zeros gives a column of 0.
    """
    size, eps = len(matrix), jnp.finfo(matrix.dtype).eps
    places, least = jnp.arange(size), 4 * eps * abs(jnp.diagonal(matrix))

    def eliminate(k: Array, both: Array) -> Array:
        # `both` stacks matrix · T on T, so one operation on the columns serves both.
        row, column = both[k], both[:, k]
        pivot = nonzero(jnp.maximum(abs(row[k]), least[k]))
        ratios = jnp.where(places > k, row / jnp.where(row[k] < 0, -pivot, pivot), 0)
        unit = jnp.where(least[k] > 0, column * lax.rsqrt(pivot), 0)
        return jnp.where(places[None] == k, unit[:, None], both - column[:, None] * ratios[None])

    both = jnp.vstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    return lax.fori_loop(0, size, eliminate, both)[size:]


class Factored(NamedTuple):
    # A row for each given row: its parts along the orthonormal ones. It is a lower triangle.
    factor: Array
    # Combinations of the first rows. For each of those it gives the orthonormal row, and added to a
    # later row it leaves the remainder.
    inverse: Array
    is_independent: Array


def gram_schmidt(rows: Array, count: int, least: float = 0) -> Factored:
    """The modified process on the first `count` rows. Later ones only lose their parts along those.

    A row with a remainder no longer than `least` depends on those before it, and makes no new row.
    It uses plain array operations, which `vmap` runs on thousands of small matrices.
    """
    places = jnp.arange(len(rows))

    def eliminate(k: Array, parts: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, factor, inverse = parts
        products = matmul(rows, rows[k])
        is_kept = products[k] > least**2
        per_length = lax.rsqrt(jnp.where(is_kept, products[k], 1))
        along = jnp.where(is_kept & (places >= k), products * per_length, 0)

        def reduced(matrix: Array) -> Array:
            unit = matrix[k][None] * per_length
            return jnp.where(places[:, None] == k, unit, matrix - along[:, None] * unit)

        factor = jnp.where(places[None, :count] == k, along[:, None], factor)
        return reduced(rows), factor, reduced(inverse)

    identity = jnp.eye(len(rows), count, dtype=rows.dtype)
    start = varying_like((rows, jnp.zeros_like(identity), identity))
    loop = short_loop if count <= _MOST_UNROLLED else functools.partial(lax.fori_loop, 0)
    _, factor, inverse = loop(count, eliminate, start)
    return Factored(factor, inverse, jnp.diagonal(factor) > 0)


@jax.custom_jvp
def clip_rounding(x: Array, lower: Array, upper: Array) -> Array:
    """Clip values that only rounding has put outside their bounds; derivatives pass unchanged."""
    return jnp.clip(x, lower, upper)


@clip_rounding.defjvp
def _clip_rounding_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return clip_rounding(*primals), tangents[0]
