"""Independent choices: bits and categories."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree
from jaxcem._core.ravel import column, flat, ravel, size_of, unravel, working_dtype
from jaxcem._families.base import Family, mix
from jaxcem._families.parameters import as_array, as_floats, to_jax
from jaxcem._numerics import streams
from jaxcem._numerics.interpolation import TimeShift
from jaxcem._numerics.linalg import matmul
from jaxcem._numerics.weights import choose_by_inversion


def checked_floor(floor: Number | None, variables: int, dtype: Any) -> Array:
    """The `floor` argument. By default a converged search still changes two samples in five."""
    floor = min(0.02, 0.5 / variables) if floor is None else floor
    checks.fraction("floor", floor, "[0, 1)").enforce()
    return jnp.asarray(floor, dtype)


def floored(probs: Array, allowed: Array, floor: Array) -> Array:
    """Rows of probabilities in which the allowed choices that lost share at least `floor`."""
    choices = allowed.sum(axis=-1, keepdims=True).astype(probs.dtype)
    least = jnp.minimum(floor / jnp.maximum(choices - 1, 1), 1 / choices)
    excess = jnp.where(allowed, jnp.maximum(probs - least, 0), 0)
    total = excess.sum(axis=-1, keepdims=True)
    rescaled = excess * (1 - choices * least) / jnp.where(total > 0, total, 1)
    return jnp.where(allowed, least + rescaled, 0)


def undecided_mass(probs: Array, floor: Array) -> Array:
    """For each row, the chance of any but the likeliest choice, beyond what the floor keeps."""
    slack = 0.01 * floor + 4 * jnp.finfo(probs.dtype).eps
    return jnp.maximum(1 - probs.max(axis=-1) - floor - slack, 0)


class Bernoulli(Family):
    """Independent bits, sampled as int32 zeros and ones. With `CE` this is UMDA, or PBIL.

    Args:
        probs: The chance of a one: an array or a pytree. Exactly 0 or 1 holds a bit fixed.
        floor: Blending keeps the other bits this far from 0 and 1. The default is
            0.5 / (number of bits), and at most 0.02.

    Examples:
        >>> jaxcem.Bernoulli([0.0, 0.5, 1.0]).sample(jax.random.key(0), 100).max(axis=0).tolist()
        [0, 1, 1]
    """

    probs: PyTree
    floor: Number = None

    def __post_init__(self) -> None:
        probs = as_floats("probs", self.probs)
        floor = checked_floor(self.floor, size_of(probs), working_dtype(probs))
        self._set(probs=probs, floor=floor)
        super().__post_init__()
        self._set(probs=to_jax(probs))

    def rules(self) -> Iterator[checks.Rule]:
        yield from (checks.fraction("probs", p, "[0, 1]") for p in jax.tree.leaves(self.probs))
        yield checks.fraction("floor", self.floor, "[0, 1)")

    def sample(self, key: Array, n: int) -> PyTree:
        return self._at(streams.uniform(key, (size_of(self.probs), n), self.dtype))

    def _balanced(self, key: Array, n: int) -> PyTree:
        return self._at(streams.stratified(key, (size_of(self.probs), n), self.dtype))

    def _at(self, u: Array) -> PyTree:
        return unravel(u < flat(self.probs)[:, None], self.probs, jnp.int32)

    def _shifted_by(self, start: Self, later: TimeShift) -> Self:
        return start.replace(probs=jax.tree.map(later, self.probs, start.probs))

    def log_prob(self, samples: PyTree) -> Array:
        bits = ravel(samples, self.probs)
        probs = column(flat(self.probs), bits)
        zero = jnp.where(bits == 0, jnp.log1p(-probs), -jnp.inf)
        return jnp.where(bits == 1, jnp.log(probs), zero).sum(axis=0)

    def fit(self, samples: PyTree, weights: Array) -> Self:
        return self._with(jnp.minimum(matmul(ravel(samples, self.probs), weights), 1))

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        old, floor = flat(self.probs), jnp.minimum(self.floor, 0.5)
        new = jnp.clip(mix(old, flat(fit.probs), location), floor, 1 - floor)
        return self._with(jnp.where((old > 0) & (old < 1), new, old))

    def spread(self) -> Array:
        probs = flat(self.probs)
        return undecided_mass(jnp.stack([probs, 1 - probs], axis=-1), self.floor)

    def mode(self) -> PyTree:
        return unravel(flat(self.probs) > 0.5, self.probs, jnp.int32)

    @property
    def _change_count(self) -> int:
        return size_of(self.probs)

    def _changed(self, samples: PyTree, ways: Array) -> PyTree:
        is_flipped = np.arange(self._change_count)[:, None] == ways[None]
        return unravel((ravel(samples, self.probs) != 0) ^ is_flipped, self.probs, jnp.int32)

    def _with(self, probs: Array) -> Self:
        return self.replace(probs=unravel(probs, self.probs))


class Categorical(Family):
    """Independent choices, sampled as int32 indices.

    Args:
        probs: An array whose last axis runs over the choices; samples have the other axes. Rows
            are normalised, and a choice of probability 0 is never made. A list of rows of
            different lengths is padded with such choices.
        floor: The chance that a settled variable still makes another choice. The default is
            0.5 / (number of variables), and at most 0.02.

    Examples:
        >>> search = jaxcem.Categorical([[1, 1], [1, 1, 1, 1]])
        >>> search.sample(jax.random.key(0), 100).max(axis=0).tolist()
        [1, 3]
    """

    probs: Any
    floor: Number = None

    def __post_init__(self) -> None:
        probs = as_floats("probs", _padded(self.probs))
        if probs.ndim == 0:
            raise ValueError(f"probs must have an axis of choices, got the single number {probs}")
        if _looks_like_options(probs):
            checks.warn(
                f"Categorical reads {self.probs!r} as weights, and samples indices. To choose "
                "among these values, use jaxcem.Choice"
            )
        probs = probs.astype(working_dtype(probs))
        variables = probs.size // probs.shape[-1]
        self._set(probs=probs, floor=checked_floor(self.floor, variables, probs.dtype))
        super().__post_init__()
        self._set(probs=jnp.asarray(probs / abs(probs).sum(axis=-1, keepdims=True)))

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.at_least("probs", self.probs, 0)
        yield checks.positive("the sum of each row of probs", self.probs.sum(axis=-1))
        yield checks.fraction("floor", self.floor, "[0, 1)")

    def sample(self, key: Array, n: int) -> Array:
        return self._at(streams.uniform(key, (len(self._rows()), n), self.dtype))

    def _balanced(self, key: Array, n: int) -> Array:
        return self._at(streams.stratified(key, (len(self._rows()), n), self.dtype))

    def _at(self, u: Array) -> Array:
        choices = choose_by_inversion(self._rows()[:, :, None], u[:, None, :], axis=1)
        return choices.T.reshape(-1, *self.probs.shape[:-1])

    def _shifted_by(self, start: Self, later: TimeShift) -> Self:
        # A cubic through each choice's chances need not keep their sum.
        probs = later(self.probs, start.probs)
        return start.replace(probs=probs / probs.sum(axis=-1, keepdims=True))

    def log_prob(self, samples: PyTree) -> Array:
        rows, choices = self._rows(), ravel(samples, self.probs[..., 0])
        indices = choices.reshape(len(rows), -1).astype(jnp.int32)
        chances = jnp.take_along_axis(rows, indices, axis=1, mode="clip").reshape(choices.shape)
        exists = (choices >= 0) & (choices < rows.shape[1]) & (choices % 1 == 0)
        return jnp.log(jnp.where(exists, chances, 0)).sum(axis=0)

    def fit(self, samples: PyTree, weights: Array) -> Self:
        choices = ravel(samples, self.probs[..., 0]).astype(jnp.int32)
        chosen = jax.nn.one_hot(choices, self.probs.shape[-1], dtype=self.dtype, axis=1)
        return self.replace(probs=matmul(chosen, weights).reshape(self.probs.shape))

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        probs = mix(self.probs, fit.probs, location)
        floor = jnp.broadcast_to(self.floor, probs.shape[:-1])[..., None]
        return self.replace(probs=floored(probs, self.probs > 0, floor))

    def spread(self) -> Array:
        return undecided_mass(self._rows(), self.floor)

    def mode(self) -> Array:
        return jnp.argmax(self.probs, axis=-1).astype(jnp.int32)

    @property
    def _change_count(self) -> int:
        return self.probs.size - self.probs.size // self.probs.shape[-1]

    def _changed(self, samples: Array, ways: Array) -> Array:
        choices, variables = self.probs.shape[-1], len(self._rows())
        shifts, variable = jnp.divmod(ways.astype(jnp.int32)[:, None], variables)
        exists = (shifts >= 0) & (shifts < choices - 1)
        is_changed = (np.arange(variables)[None] == variable) & exists
        rows = samples.reshape(-1, variables)
        return jnp.where(is_changed, (rows + 1 + shifts) % choices, rows).reshape(samples.shape)

    def _rows(self) -> Array:
        return self.probs.reshape(-1, self.probs.shape[-1])


def _looks_like_options(probs: Any) -> bool:
    """Whether one variable's weights are sorted and all differ, as a list of settings would be."""
    if probs.ndim != 1 or len(probs) < 2 or not checks.is_concrete(probs):
        return False
    weights, steps = np.asarray(probs), np.diff(probs)
    is_distribution = np.isclose(weights.sum(), 1, atol=0.02) or weights.sum() == 100
    is_sorted = (steps > 0).all() or (steps < 0).all()
    return bool(is_sorted and weights.min() >= 0 and not is_distribution and weights.max() != 1)


def _padded(probs: Any) -> Any:
    if not isinstance(probs, list | tuple) or not all(hasattr(row, "__len__") for row in probs):
        return as_array("probs", probs)
    rows = [as_array("probs", row) for row in probs]
    xp = np if checks.is_concrete(rows) else jnp
    if rows and all(row.ndim == 1 for row in rows):
        longest = max(map(len, rows))
        rows = [xp.pad(row, (0, longest - len(row))) for row in rows]
    return as_array("probs", rows)
