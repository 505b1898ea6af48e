"""Sums of importance weights, and the estimate made from them."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._numerics.linalg import nonzero
from jaxcem._run.result import describe, quantiles, summary, total, with_status
from jaxcem._run.status import Status
from jaxcem._run.tables import Indexed

_Z_95 = 1.959964
# An error bar needs one of these pairs of effective samples behind the mean and the variance.
_ENOUGH = ((30, 6.0), (300, 2.5))


class Estimate(Indexed):
    """The outcome of `estimate` or `expectation`. With replications, fields have a leading axis.

    Attributes:
        value: The estimate; `probability` is another name for it.
        log_value: Its logarithm, which does not underflow; also `log_probability`.
        relative_error: The standard error over the estimate.
        interval: (low, high), a 95 % confidence interval.
        effective_sample_size: (Σw)² / Σw² of the final sample's weights.
        proposal: What the final sample was drawn from. It has `sample` and `log_prob`, and can be
            passed back as `proposal=`.
        levels: The level of each iteration, padded with NaN.
        iterations: The iterations spent learning.
        evaluations: Calls of the function.
        status: A `Status` code.
        success: Whether the estimate and its error look sound.
    """

    value: Array
    log_value: Array
    relative_error: Array
    interval: tuple[Array, Array]
    effective_sample_size: Array
    proposal: PyTree
    levels: Array
    iterations: Array
    evaluations: Array
    status: Array
    success: Array

    @property
    def probability(self) -> Array:
        return self.value

    @property
    def log_probability(self) -> Array:
        return self.log_value

    @property
    def message(self) -> str:
        """How far the estimate can be trusted, and what to do about it."""
        return describe(self.status)

    def table(self) -> dict[str, np.ndarray]:
        """Columns for `pandas.DataFrame`, with a row for each estimate."""
        errors = ("relative_error", "interval", "effective_sample_size")
        return with_status(self, ("value", "log_value", *errors, "success", "evaluations"))

    def __repr__(self) -> str:
        return summary(self)

    def __str__(self) -> str:
        if not checks.is_concrete(self):
            return repr(self)
        value = np.exp(np.asarray(self.log_value, float))
        if value.ndim == 0:
            low, high = self.interval
            head = f"{value:.4g} ± {self.relative_error:.1%}, 95 % interval {low:.4g} to {high:.4g}"
        else:
            head = f"{value.size:,} estimates, mean {value.mean():.4g}: {quantiles(value)}"
        return f"{head}\n{total(self.evaluations):,} evaluations\n{self.message}"


class Tally(Frozen):
    """The sums of w, w² and w⁴, in units of the largest weight so far."""

    log_unit: Array
    sums: Array
    count: Array

    @classmethod
    def empty(cls, dtype: Any) -> Self:
        return cls(jnp.full((), -jnp.inf, dtype), jnp.zeros(3, dtype), jnp.zeros((), dtype))

    def add(self, log_weights: Array) -> Self:
        log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
        log_unit = jnp.maximum(self.log_unit, log_weights.max())
        shift = jnp.where(log_unit > -jnp.inf, log_unit, 0)
        powers = jnp.array([1, 2, 4], log_unit.dtype)
        sums = self.sums * jnp.exp(powers * (self.log_unit - shift))
        sums += jnp.exp(powers[:, None] * (log_weights - shift)[None, :]).sum(axis=1)
        return self.replace(log_unit=log_unit, sums=sums, count=self.count + len(log_weights))

    @property
    def log_mean(self) -> Array:
        return self.log_unit + jnp.log(self.sums[0] / jnp.maximum(self.count, 1))

    @property
    def effective_size(self) -> Array:
        return self.sums[0] ** 2 / nonzero(self.sums[1])

    @property
    def relative_error(self) -> Array:
        variance = jnp.maximum(self.count / self.effective_size - 1, 0) / (self.count - 1)
        return jnp.where(self.sums[0] > 0, jnp.sqrt(variance), jnp.inf)

    @property
    def interval(self) -> tuple[Array, Array]:
        """Even in the logarithm, as the error is; never narrower than the rule of three."""
        reach = jnp.maximum(_Z_95 * self.relative_error, 3 / self.count)
        low, high = (jnp.exp(self.log_mean + side * reach) for side in (-1, 1))
        return jnp.where(self.sums[0] > 0, low, 0), jnp.where(self.sums[0] > 0, high, jnp.inf)

    @property
    def status(self) -> Array:
        behind_variance = self.sums[1] ** 2 / nonzero(self.sums[2])
        sizes = jnp.stack([self.effective_size, behind_variance])
        sound = (sizes[None, :] >= jnp.array(_ENOUGH, sizes.dtype)).all(axis=1).any()
        verdict = jnp.where(sound, jnp.int32(Status.ESTIMATED), jnp.int32(Status.UNRELIABLE))
        return jnp.where(self.sums[0] > 0, verdict, jnp.int32(Status.UNREACHED))
