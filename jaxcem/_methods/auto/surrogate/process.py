"""The model's Matérn kernel, with a length scale for each variable that is fitted to the values."""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen
from jaxcem._core.lanes import varying_like
from jaxcem._numerics.kriging import Points, Warp, matern, whitening_of
from jaxcem._numerics.linalg import matmul, nonzero

# The medians of the log-normal priors, and the deviations of their logarithms.
_LENGTH, _LENGTH_WIDTH = 1.0, 1.0
_NUGGET, _NUGGET_WIDTH = 0.003, 2.0
# The prior mean is this many deviations worse than the mean value, or corners would look promising.
_PESSIMISM = 0.7
# Values are warped to t / (1 + t). With the median as the unit of t, fair regions would come to
# look as bad as any. So it is a higher quantile, but at most so many times a lower one, since many
# values may be huge.
_QUANTILES = {0.8: 1, 0.5: 8, 0.2: 64}
# Adam's step, and the weights that its two averages keep.
_RATE, _MOMENTUM, _MEMORY = 0.2, 0.7, 0.9


class Process(Frozen):
    """A Gaussian process with mean 0 and variance 1, for a monotone function of the values."""

    length: Array
    nugget: Array
    whitening: Array
    weights: Array
    # The posterior mean at the known points.
    fitted: Array

    @classmethod
    def prior(cls, known: Points) -> Self:
        """It knows none of the points."""
        (coordinates, size), dtype = known.coordinates.shape, known.coordinates.dtype
        lengths = [math.sqrt(known.variables / max(coordinates, 1))] * coordinates
        length = _LENGTH * jnp.array(lengths + [1.0] * len(known.labels), dtype)
        zeros = jnp.zeros((size, size), dtype)
        return cls(length, jnp.asarray(_NUGGET, dtype), zeros, zeros[0], zeros[0])

    def refitted(self, known: Points, is_known: Array, values: Array, steps: int) -> Self:
        """After so many steps of Adam on the log posterior of the lengths and the nugget."""
        targets, count = _targets(values, is_known), is_known.sum(dtype=values.dtype)
        gaps = jnp.concatenate(known.gaps(known)).reshape(known.variables, -1)
        centre = self.prior(known)._logarithms
        width = jnp.array([_LENGTH_WIDTH] * known.variables + [_NUGGET_WIDTH], centre.dtype)

        def climbed(index: Array, carry: Any) -> Any:
            _, logarithms, mean, square = carry
            length, nugget = jnp.exp(logarithms[:-1]), jnp.exp(logarithms[-1])
            matrix, slopes = matern(matmul(length**-2, gaps).reshape(self.whitening.shape))
            whitening = whitening_of(matrix, nugget, is_known)
            inverse = matmul(whitening.T, whitening)
            weights = matmul(inverse, targets)
            # The amplitude has its likeliest value.
            weights *= lax.rsqrt(nonzero(matmul(weights, targets) / jnp.maximum(count, 1)))
            # Rasmussen and Williams (2006), 5.9.
            pull = jnp.where(weights.any(), jnp.outer(weights, weights) - inverse, 0)
            by_length = matmul(gaps, (pull * slopes).ravel()) / length**2
            gradient = jnp.append(by_length, nugget * jnp.trace(pull) / 2)
            gradient = jnp.nan_to_num(gradient) - (logarithms - centre) / width**2
            mean += (1 - _MOMENTUM) * (gradient - mean)
            square += (1 - _MEMORY) * (gradient**2 - square)
            taken = (index + 1).astype(mean.dtype)
            size = jnp.sqrt(square / (1 - _MEMORY**taken)) + 0.1
            logarithms += _RATE * mean / (1 - _MOMENTUM**taken) / size
            found = type(self)(length, nugget, whitening, weights, matmul(matrix, weights))
            return found, logarithms, mean, square

        first = varying_like((self, self._logarithms, 0 * centre, 0 * centre), known, targets)
        return lax.fori_loop(0, steps + 1, climbed, first)[0]

    def __call__(self, known: Points, points: Points) -> Array:
        """The posterior mean."""
        return matmul(self.weights, matern(known.distances(points, self.length))[0])

    @property
    def _logarithms(self) -> Array:
        return jnp.log(jnp.append(self.length, self.nugget))


def _targets(values: Array, is_known: Array) -> Array:
    """Linear near the best value, and saturating for the worst few. A failure is the worst."""
    is_usable = is_known & jnp.isfinite(values)
    warps = Warp.grid(values, is_usable, [(-1, quantile) for quantile in _QUANTILES])
    unit = (warps.unit * jnp.array(list(_QUANTILES.values()), values.dtype)).min()
    warped = jnp.where(is_usable, Warp(warps.least[0], unit, warps.power[0])(values), 0)
    warped = jnp.where(is_usable, warped, jnp.maximum(warped.max(), 0.5))
    weights = is_known.astype(values.dtype) / jnp.maximum(is_known.sum(dtype=values.dtype), 1)
    offsets = warped - matmul(weights, warped)
    return jnp.where(is_known, offsets - _PESSIMISM * jnp.sqrt(matmul(weights, offsets**2)), 0)
