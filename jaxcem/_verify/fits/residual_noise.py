"""The standard deviation of a fit's residuals, as it enters the standard errors.

For a robust loss, Huber's formula (1973) needs the loss's mean curvature. That is poorly estimated
if the loss's scale is small beside the noise. So the formula is applied to the same loss at a scale
that suits the noise, where it is nearly efficient. The errors of the user's loss are larger by 1
over the correlation of the two influence functions (Serfling, 1980).
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._numerics.linalg import matmul, nonzero, row_norms, safe_sqrt
from jaxcem._objective.losses import Loss

# Scales at which each loss is about 90 % efficient on normal noise, in its standard deviations.
_SUITED_SCALES = {"huber": 1.0, "soft_l1": 0.7, "cauchy": 2.2}
# The median absolute value of a standard normal.
_MEDIAN = 0.6745
# A very narrow Cauchy loss finds a mode, whose error falls only as n to the power -1/5. So the
# widening is at most this factor times n to this power.
_MODE_FACTOR, _MODE_POWER = 0.75, 0.3
# The errors are themselves uncertain. As with Student's t, they widen by this much over the degrees
# of freedom: once, and again for each parameter on which the loss has no curvature.
_FEW_DATA = 1.5


class ResidualNoise(NamedTuple):
    loss: Loss
    # The loss at a scale that suits the noise.
    widened: Loss
    residuals: Array
    # False for padding: a residual that is 0, with a derivative of 0.
    is_datum: Array

    @classmethod
    def of(cls, loss: Loss, residuals: Array, jacobian: Array) -> Self:
        is_datum = (residuals != 0) | jacobian.any(axis=0)
        if not loss.is_robust:
            return cls(loss, loss, residuals, is_datum)
        # The fit can pass through a datum for each variable, so the smallest few do not count.
        sizes = jnp.sort(jnp.where(is_datum, abs(residuals), jnp.inf))
        ends = is_datum.sum() + jacobian.any(axis=1).sum()
        middle = jnp.minimum(jnp.stack([(ends - 1) // 2, ends // 2]), is_datum.sum() - 1)
        median = jnp.where(is_datum.any(), sizes[middle].mean(), 0)
        given = jnp.asarray(loss.scale).astype(residuals.dtype)
        scale = jnp.maximum(given, _SUITED_SCALES[loss.name] / _MEDIAN * median)
        return cls(loss, loss.replace(scale=scale), residuals, is_datum)

    @property
    def data(self) -> Array:
        return self.is_datum.sum(dtype=self.residuals.dtype)

    @property
    def weights(self) -> Array:
        """A weight for each residual's derivatives. An outlier tells little of the parameters."""
        influences, is_zero = self.widened.influences(self.residuals), self.residuals == 0
        return jnp.where(is_zero, 1, influences / jnp.where(is_zero, 1, self.residuals))

    def size(self, rank: Array) -> Array:
        """s, in the covariance s² (JᵀJ)⁻¹ of the weighted Jacobian. NaN with no spare data."""
        spare = self.data - rank
        spread = row_norms(self.widened.influences(self.residuals)) / nonzero(safe_sqrt(spare))
        if self.loss.is_robust:
            spread *= self._widening(rank)
        spread = jnp.where(spare > 0, spread, jnp.nan)
        if self.loss.is_standardized:
            # Outliers contradict the deviations that the user gave, so those are only a floor.
            spread = jnp.fmax(spread, 1) if self.loss.is_robust else jnp.ones_like(spread)
        return spread * safe_sqrt(self._mean(self.weights**2)) if self.loss.is_robust else spread

    def _widening(self, rank: Array) -> Array:
        """The factor by which a robust loss enlarges the errors."""

        def derivatives(loss: Loss) -> tuple[Array, Array]:
            ones = jnp.ones_like(self.residuals)
            influences, curvatures = jax.jvp(loss.influences, (self.residuals,), (ones,))
            return influences / nonzero(row_norms(influences)), curvatures

        (own, own_curvatures), (wide, curvatures) = map(derivatives, self[:2])
        mean, count = self._mean(curvatures), jnp.maximum(self.data, 1)
        by_huber = (1 + rank / count * self._mean((curvatures / mean - 1) ** 2)) / mean
        least = jnp.minimum(count**-_MODE_POWER / _MODE_FACTOR, 1)
        unsupported = rank * (1 - self._mean(own_curvatures))
        by_few_data = 1 + _FEW_DATA * (1 + unsupported) / jnp.maximum(count - rank, 1)
        return by_huber * by_few_data / jnp.maximum(matmul(own, wide), least)

    def _mean(self, terms: Array) -> Array:
        return jnp.where(self.is_datum, terms, 0).sum() / jnp.maximum(self.data, 1)
