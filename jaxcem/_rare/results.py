"""What `estimate`, `expectation` and `quantile` return."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._numerics.linalg import nonzero
from jaxcem._numerics.truncated import score_of_tails
from jaxcem._rare.failures import Failures
from jaxcem._results.summaries import Indexed, describe, quantiles, summary, total, with_status


class DesignPoints(Frozen):
    """The likeliest input of each way to fail, the most probable first.

    Attributes:
        x: Inputs, stacked along a leading axis. The rows after the first `count` are padding.
        reliability_index: Each one's distance from the origin where the inputs are standard normal.
        shares: Roughly each one's part of the probability; 0 for padding.
        count: How many were found.
    """

    x: PyTree
    reliability_index: Array
    shares: Array
    count: Array


class Estimate(Indexed):
    """The outcome of `estimate` or `expectation`. With replications, fields have a leading axis.

    Attributes:
        value: The estimate; `probability` is another name for it.
        log_value: Its logarithm, which does not underflow; also `log_probability`.
        relative_error: The standard error over the estimate.
        interval: (low, high), a 95 % confidence interval.
        effective_sample_size: (Σw)² / Σw² of the final sample's weights.
        proposal: What the final sample was drawn from. It has `sample` and `log_prob`, and can be
            passed back as `proposal=`. `SubsetSimulation` has none.
        levels: The level of each iteration, padded with NaN.
        iterations: The iterations spent learning.
        evaluations: Calls of the function.
        status: A `Status` code.
        success: Whether the estimate and its error look sound.
        mean_beyond: The mean of the function, given the event. It is infinite if the tail is too
            heavy for the samples to show that it settles.
        failures: Weighted samples of the inputs, given the event: `x`, `value` and `weights`.
        design_points: From the default method, the likeliest input of each way to fail: `x`,
            `reliability_index`, `shares` and `count`.
        importance: Each input's part in the event, in the structure of an input. They sum to 1.

    The last four are `None` for `expectation`.

    Examples:
        >>> inputs, method = jaxcem.Normal(jnp.zeros(4)), jaxcem.MonteCarlo()
        >>> est = jaxcem.estimate(jnp.sum, inputs, 4.0, key=jax.random.key(0), method=method)
        >>> bool(est.success), round(float(est.reliability_index), 1), est.failures.x.shape
        (True, 2.0, (256, 4))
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
    mean_beyond: Array | None = None
    failures: Failures | None = None
    design_points: DesignPoints | None = None
    importance: PyTree = None
    # For `grad_and_error`: the jackknife's copies of `log_value` and `mean_beyond`.
    _left_out: Array | None = None

    @property
    def probability(self) -> Array:
        return self.value

    @property
    def log_probability(self) -> Array:
        return self.log_value

    @property
    def reliability_index(self) -> Array:
        """β = -Φ⁻¹(probability)."""
        log_p = jnp.asarray(self.log_value)
        finite = score_of_tails(jnp.log(nonzero(-jnp.expm1(log_p))), log_p)
        return jnp.where(log_p == -jnp.inf, jnp.inf, jnp.where(log_p == 0, -jnp.inf, finite))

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


class Quantile(Indexed):
    """The outcome of `quantile`. With replications, fields have a leading axis.

    Attributes:
        value: The level that is reached with the given probability: the value at risk (VaR).
        interval: (low, high), a 95 % confidence interval for it.
        mean_beyond: The mean over that share of the outcomes: the conditional value at risk (CVaR).
            It is infinite if the tail is too heavy for the samples to show that it settles.
        mean_beyond_error: Its standard error.
        evaluations: Calls of the function.
        status: A `Status` code.
        success: Whether the estimates and their errors look sound.

    Examples:
        >>> inputs, method = jaxcem.Normal(0.0), jaxcem.MonteCarlo()
        >>> risk = jaxcem.quantile(jnp.sum, inputs, 0.1, key=jax.random.key(0), method=method)
        >>> round(float(risk.value), 1), bool(risk.mean_beyond > risk.value)
        (1.3, True)
    """

    value: Array
    interval: tuple[Array, Array]
    mean_beyond: Array
    mean_beyond_error: Array
    evaluations: Array
    status: Array
    success: Array
    # For `grad_and_error`: the jackknife's copies of `value` and `mean_beyond`.
    _left_out: Array | None = None

    @property
    def message(self) -> str:
        """How far the estimates can be trusted, and what to do about it."""
        return describe(self.status)

    def table(self) -> dict[str, np.ndarray]:
        """Columns for `pandas.DataFrame`, with a row for each run."""
        means = ("mean_beyond", "mean_beyond_error")
        return with_status(self, ("value", "interval", *means, "success", "evaluations"))

    def __repr__(self) -> str:
        return summary(self)
