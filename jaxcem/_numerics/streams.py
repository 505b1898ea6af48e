"""Random numbers as a pure function of a key and a position (row, column)."""

import enum
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcem._core.backend import by_path
from jaxcem._numerics.fusion import computed_once, opaque_one
from jaxcem._numerics.normal_quantile import normal_from_bits

# No draw has this many rows, so derived keys never repeat a draw's bits.
_KEY_ROW = np.uint32(0xFFFFFFFF)
# The fewest rounds that Threefry's authors found free of statistical flaws.
ROUNDS = 13
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


class Stream(enum.IntEnum):
    """What each `subkey` of a step's key is for. Numbers differ, so the draws are independent."""

    # The variables outside the chart, or the choice between two distributions.
    CHOICES = 0
    INITIAL_SAMPLE = 1
    CURRENT_SAMPLE = 2
    RESTART = 3
    NOISE = 4
    CONTEST = 5
    FRESH_ESTIMATE = 6
    FOLDS = 7
    PROBES = 8
    # The surrogate's search of its model, and the candidates that only the model scores.
    MINIMISER = 9
    PREDICTED = 10
    COORDINATE_SEARCH = 11
    # The stages of an estimate.
    MODES = 12
    SCOUT = 13
    CHAINS = 14
    PILOT = 15
    CHECK = 16
    HOPS = 17
    EVOLUTION = 18
    EXTREMES = 19
    # The surrogate's first points, and the pool that its batches come from.
    DESIGN = 20
    POOL = 21
    # Drawn beside a product's parts, which take the numbers from 0 up.
    EXPLORERS = 2**30


# The subkeys from here on are for a caller that needs many.
FIRST_FREE = 256


@functools.partial(jax.jit, static_argnames="rounds")
def threefry(key: Array, left: Array, right: Array, rounds: int = ROUNDS) -> tuple[Array, Array]:
    """Encrypt two counters with Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011).

    `jax.random` runs the same cipher as a rolled loop on CPU, which XLA cannot fuse or vectorise.
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    # `lax` traces in half the time that the operators take.
    left, right = jnp.broadcast_arrays(left + schedule[0], right + schedule[1])
    for index in range(rounds):
        rotation = np.uint32(_ROTATIONS[index % 8])
        left = lax.add(left, right)
        high, low = lax.shift_left(right, rotation), lax.shift_right_logical(right, 32 - rotation)
        right = lax.bitwise_xor(lax.bitwise_or(high, low), left)
        if index % 4 == 3:
            injection = index // 4 + 1
            left = lax.add(left, schedule[injection % 3])
            right = lax.add(right, schedule[(injection + 1) % 3] + np.uint32(injection))
    return left, right


def as_key(key: Any) -> Array:
    """One typed JAX key, from a typed or a legacy one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if getattr(dtype, "type", None) is jax.dtypes.prng_key:
        if shape == ():
            return key
    elif dtype == np.uint32 and shape in ((2,), (4,)):
        return jax.random.wrap_key_data(key)
    found = repr(key) if not shape else f"an array of shape {shape}"
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), got {found}")


def to_words(key: Array) -> Array:
    """Two uint32 words that stand for a key of any implementation."""
    data = jax.random.key_data(as_key(key)).ravel()
    words = jnp.resize(data, (2,))
    for index in range(2, data.size):
        words = jnp.stack(threefry(words, data[index], jnp.uint32(index)))
    return words


def from_words(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def subkey(key: Array, index: Array | int) -> Array:
    """A key independent of `key` and of every other index."""
    column = jnp.asarray(int(index) if isinstance(index, Stream) else index).astype(jnp.uint32)
    return _subkey(key, column)


@jax.jit
def _subkey(key: Array, column: Array) -> Array:
    def derived(words: Array, column: Array) -> Array:
        return jnp.stack(threefry(words, jnp.asarray(_KEY_ROW), column))

    def as_one_kernel(words: Array, column: Array) -> Array:
        # Copied into each use, Threefry takes long to compile. Equal kernels are compiled once.
        return lax.div(derived(words, lax.optimization_barrier(column)), opaque_one(words))

    return from_words(by_path(to_words(key), column, cpu=as_one_kernel, accelerator=derived))


def _bits(key: Array, shape: tuple[int, int], chosen: Array | None) -> tuple[Array, Array]:
    """Two random words for each entry of a draw's first columns, or of the `chosen` ones."""
    if chosen is not None:
        rows = lax.broadcasted_iota(jnp.uint32, shape, 0)
        return threefry(to_words(key), rows, chosen.astype(jnp.uint32)[None])

    def by_axis() -> tuple[Array, ...]:
        return tuple(lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in (0, 1))

    def from_places() -> tuple[Array, ...]:
        # In a large draw, a GPU would launch kernels for what depends on one axis alone.
        places = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
        return divmod(places, np.uint32(shape[1]))

    is_large = 2**20 <= math.prod(shape) < 2**32
    rows, columns = by_path(cpu=by_axis, accelerator=from_places) if is_large else by_axis()
    return threefry(to_words(key), rows, columns)


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def uniform(
    key: Array, shape: tuple[int, int], dtype: DTypeLike, columns: Array | None = None
) -> Array:
    """Uniform on the open interval (0, 1)."""
    high, low = _bits(key, shape, columns)
    if dtype == jnp.float64:
        steps = high.astype(dtype) * 2.0**20 + (low >> 12).astype(dtype)
        draws = (steps + 0.5) * 2.0**-52
    else:
        draws = ((high >> 9).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-23
    # A row or two serve as random choices, which many kernels may read.
    return computed_once(draws.T, key).T if shape[0] <= 2 else draws


def stratified(key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """A Latin hypercube: each row has one number in each of as many equal parts of (0, 1)."""
    draws = uniform(key, (2 * shape[0], shape[1]), dtype)
    parts = jnp.argsort(draws[: shape[0]], axis=1).astype(dtype)
    return jnp.minimum((parts + draws[shape[0] :]) / shape[1], 1 - jnp.finfo(dtype).eps)


@functools.partial(jax.jit, static_argnames=("shape", "dtype"))
def normal(
    key: Array, shape: tuple[int, int], dtype: DTypeLike, columns: Array | None = None
) -> Array:
    """Standard normal, by inversion, out to ±6.3.

    Every dtype gets the float32 draws: their seven digits are relative to the spread, so they
    limit no search's precision, and XLA's float64 inverse is fifteen times slower on CPU.
    """
    return normal_from_bits(_bits(key, shape, columns)[0]).astype(dtype)


@functools.partial(jax.jit, static_argnames="shape")
def normal_column(key: Array, shape: tuple[int, ...], column: Array) -> Array:
    """One column of `normal` in float32, drawn in a shape so that devices can each draw a part."""
    rows = jnp.zeros(shape, jnp.uint32)
    for axis, size in enumerate(shape):
        rows = rows * np.uint32(size) + lax.broadcasted_iota(jnp.uint32, shape, axis)
    return normal_from_bits(threefry(to_words(key), rows, column.astype(jnp.uint32))[0])


def as_data(leaf: Any) -> Any:
    """A typed key as its words, which NumPy can hold; anything else as it is."""
    is_key = isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(leaf) if is_key else leaf
