"""A fit's Jacobian in a form that no unit affects, and what rounding hides of the fit."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcem._numerics.linalg import Factored, gram_schmidt, row_norms

# A column that lies within this many floats of the others' span depends on them.
_DEPENDENT = 32


class ScaledColumns(NamedTuple):
    """A row for each variable, of length 1 or 0, and the length that it had."""

    rows: Array
    lengths: Array

    @classmethod
    def of(cls, slopes: Array) -> Self:
        lengths = row_norms(slopes)
        return cls(slopes / jnp.where(lengths > 0, lengths, 1)[:, None], lengths)

    @property
    def per_length(self) -> Array:
        return 1 / jnp.where(self.lengths > 0, self.lengths, 1)

    def factored(self, *more: Array) -> Factored:
        """With any further rows after the columns."""
        least = _DEPENDENT * float(jnp.finfo(self.rows.dtype).eps)
        return gram_schmidt(jnp.vstack([self.rows, *more]), len(self.rows), least)

    def blur(self, point: Array) -> Array:
        """The length of the change that rounding the point makes in the residuals."""
        return jnp.finfo(point.dtype).eps * row_norms(self.lengths * point)


def rounding_of(value: Array, blur: Array) -> Array:
    """What rounding hides of a sum of squares."""
    eps, blur = float(jnp.finfo(blur.dtype).eps), blur.astype(value.dtype)
    return eps * value + blur * (jnp.sqrt(value) + blur)
