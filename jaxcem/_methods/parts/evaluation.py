"""What is known of a population once it has been evaluated."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._methods.parts.ordering import total_violation
from jaxcem._numerics.precise import Precise, narrowed

# The number of constraints that a program allows for, if it is compiled before they are known.
USUAL_COLUMNS = 32


class Evaluation(Frozen):
    """One row a candidate. Lower values are better."""

    candidates: PyTree
    # In the working float type.
    values: Array
    # The values as they were given, where that type cannot hold them.
    precise: Precise | None = None
    # A column for each constraint, at most 0 where it is met.
    constraints: Array | None = None
    aux: PyTree = None
    # For a method that needs them. Gradients have the shape of the candidates.
    gradients: PyTree = None
    residuals: Array | None = None
    # With `separation`: whether a run or a descent has converged here. One for all rows, or each.
    is_optimum: Array | None = None
    # Whether a model will be fitted to the values.
    is_modelled: bool = static(default=False)
    # Whether the values are only good for ranking, as a model's are, so that none may be the best.
    is_predicted: bool = static(default=False)
    # Whether its best feasible row replaces the best so far, whose noisy value is not comparable.
    replaces_best: bool = static(default=False)

    @property
    def exact(self) -> Precise:
        return self.precise or Precise.of(self.values, self.values.dtype)

    @property
    def violations(self) -> Array | None:
        """One number a candidate; 0 when it is feasible."""
        return None if self.constraints is None else total_violation(self.constraints)


def as_constraints(values: Any, dtype: Any, xp: Any = jnp) -> Any:
    """Rows of constraint values in the working dtype. Rounding never hides a violation."""
    rows = values.reshape(len(values), -1)
    if rows.dtype.itemsize > jnp.dtype(dtype).itemsize and jnp.issubdtype(rows.dtype, jnp.floating):
        least = float(jnp.finfo(dtype).tiny)
        rows = narrowed(xp.where(rows > 0, xp.maximum(rows, least), rows), dtype, xp)
    return rows.astype(dtype)


def in_columns(constraints: Any, width: int, xp: Any = jnp) -> Any:
    """Pad or merge the last columns to this width, keeping each row's violation and margin."""
    spare = width - constraints.shape[1]
    if spare >= 0:
        return xp.pad(constraints, ((0, 0), (0, spare)), constant_values=-np.inf)
    rest = constraints[:, width - 1 :]
    violation = xp.maximum(rest, 0).sum(axis=1, keepdims=True)
    last = xp.where(violation <= 0, rest.max(axis=1, keepdims=True), violation)
    return xp.concatenate([constraints[:, : width - 1], last], axis=1)
