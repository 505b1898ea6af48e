"""One of a few given values."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree
from jaxcem._families.base import Family
from jaxcem._families.discrete import Categorical
from jaxcem._families.parameters import as_array, as_floats
from jaxcem._numerics.interpolation import TimeShift


class Choice(Family):
    """One of some values that have no order. Samples are the values themselves.

    Args:
        values: Numbers, booleans, or arrays of one shape.
        probs: Their weights; by default equal. Leading axes make an array of independent choices.
        floor: As for `Categorical`.

    Examples:
        >>> sizes = jaxcem.Choice([16, 32, 64]).sample(jax.random.key(0), 100)
        >>> sorted(set(sizes.tolist()))
        [16, 32, 64]
    """

    values: Array
    indices: Categorical

    def __init__(self, values: Any, probs: Any = None, floor: Number | None = None) -> None:
        values = _as_values(values)
        probs = as_floats("probs", np.ones(len(values)) if probs is None else probs)
        if probs.shape[-1:] != (len(values),):
            raise ValueError(
                f"probs must have a last axis of the {len(values)} values, got the shape "
                f"{probs.shape}"
            )
        # With an axis in front, sorted weights are not mistaken for values and warned of.
        indices = Categorical(probs[None], floor)
        self._set(values=jnp.asarray(values), indices=indices.replace(probs=indices.probs[0]))

    @property
    def probs(self) -> Array:
        """The chance of each value."""
        return self.indices.probs

    def rules(self) -> Iterator[checks.Rule]:
        return self.indices.rules()

    def sample(self, key: Array, n: int) -> Array:
        return self._values_at(self.indices.sample(key, n))

    def _balanced(self, key: Array, n: int) -> Array:
        return self._values_at(self.indices._balanced(key, n))

    def log_prob(self, samples: PyTree) -> Array:
        return self.indices.log_prob(self._indices_of(samples))

    def fit(self, samples: PyTree, weights: Array) -> Self:
        weights = weights.astype(self.indices.dtype)
        return self.replace(indices=self.indices.fit(self._indices_of(samples), weights))

    def blend(self, fit: Self, location: Number, scale: Number | None = None) -> Self:
        return self.replace(indices=self.indices.blend(fit.indices, location))

    def spread(self) -> Array:
        return self.indices.spread()

    def mode(self) -> Array:
        return self._values_at(self.indices.mode())

    def _shifted_by(self, start: Self, later: TimeShift) -> Self:
        return start.replace(indices=self.indices._shifted_by(start.indices, later))

    def _continuous(self) -> bool:
        return False

    @property
    def _change_count(self) -> int:
        return self.indices._change_count

    def _changed(self, samples: Array, ways: Array) -> Array:
        indices = self._indices_of(samples).astype(jnp.int32)
        return self._values_at(self.indices._changed(indices, ways))

    def _magnitudes(self) -> Array:
        return jnp.zeros_like(self.spread())

    def _values_at(self, indices: Array) -> Array:
        return self.values[indices]

    def _indices_of(self, samples: PyTree) -> Array:
        """-1 for a sample that is none of the values."""
        given, rank = jnp.asarray(samples), self.values.ndim - 1
        batch = given.shape[: given.ndim - rank]
        rows = given.reshape(-1, 1, self.values[0].size)
        with jax.numpy_dtype_promotion("standard"):
            matches = (rows == self.values.reshape(1, len(self.values), -1)).all(axis=2)
        return jnp.where(matches.any(axis=1), jnp.argmax(matches, axis=1), -1).reshape(batch)


class Choices(Choice):
    """A vector of variables that each have their own row of `values`."""

    def _values_at(self, indices: Array) -> Array:
        columns = indices.reshape(-1, len(self.values)).T
        return jnp.take_along_axis(self.values, columns, 1, mode="clip").T.reshape(indices.shape)

    def _indices_of(self, samples: PyTree) -> Array:
        rows = samples.reshape(-1, len(self.values), 1) == self.values[None]
        return jnp.where(rows.any(axis=2), jnp.argmax(rows, axis=2), -1).reshape(samples.shape)


def _as_values(values: Any) -> Any:
    try:
        given = as_array("values", list(values) if isinstance(values, range) else values)
    except TypeError as error:
        raise TypeError(
            f"{error}; to choose among other objects, index a list with a Categorical, or use "
            "jaxcem.optuna.Sampler"
        ) from None
    if given.ndim == 0 or not given.size:
        raise ValueError(f"values must list at least one value, got {values!r}")
    if not checks.is_concrete(given):
        return given
    with np.errstate(over="ignore"):
        held = np.asarray(given).astype(jax.dtypes.canonicalize_dtype(given.dtype))
    if not np.isfinite(held).all() or (held.dtype.kind in "iu" and (held != given).any()):
        raise ValueError(f"values must be finite and fit {held.dtype}, got {values!r}")
    if len(np.unique(held, axis=0)) < len(held):
        raise ValueError(f"values must all differ as {held.dtype}, got {values!r}")
    return held
