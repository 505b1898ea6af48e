"""Replications of an estimated probability, as one."""

import numpy as np

from jaxcem._rare.results import Estimate
from jaxcem._rare.tally import Z_95


def pooled(estimates: Estimate) -> Estimate:
    """With the value, error and interval of their mean, in float64. Other fields stay."""
    logs = np.ravel(np.asarray(estimates.log_value, float))
    with np.errstate(invalid="ignore"):
        log_total = np.logaddexp.reduce(logs)
        errors = np.exp(logs - log_total) * np.ravel(estimates.relative_error)
    log_mean = log_total - np.log(len(logs))
    error, interval = np.inf, np.array([0.0, 1.0])
    if log_mean != -np.inf:
        error = float(np.linalg.norm(np.where(logs == -np.inf, 0, errors)))
        interval = np.exp(np.minimum(log_mean + Z_95 * error * np.array([-1, 1]), 0))
    return estimates.replace(
        value=np.exp(log_mean), log_value=log_mean, relative_error=error, interval=tuple(interval)
    )
