"""What a run returns."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, PyTree, static
from jaxcem._methods.auto.surrogate.trials import Trials
from jaxcem._results.status import SETTLED, Status
from jaxcem._results.summaries import (
    Indexed,
    as_text,
    by_run,
    columns,
    describe,
    quantiles,
    summary,
    total,
    with_error,
    with_status,
)

# Stored for a distance that is not known. A NaN in every result would set off `jax_debug_nans`.
UNMEASURED = -1.0
# The same, at a point that has passed a check.
ONLY_CHECKED = -2.0
_CHECKED = " A check found x to be a local optimum."
_UNCHECKED = " It collapsed or stalled with no check, so x need not be an optimum."


class History(Frozen):
    """One row for each step that the budget allows. After a run ends, its last row repeats.

    Attributes:
        best_value: The best value so far.
        threshold: The worst value that counted as elite; NaN while the elites are infeasible.
        spread: The distribution's width in its widest coordinate.
        evaluations: Evaluations so far.
        details: What the method reports, such as the sample size of MRAS.
        distribution: The distribution after the step, with `history="full"`.

    Examples:
        >>> fn, key = jaxcem.problems.sphere, jax.random.key(0)
        >>> options = {"key": key, "method": jaxcem.CE(100), "max_steps": 10, "history": "full"}
        >>> result = jaxcem.minimize(fn, jnp.ones(2), **options)
        >>> result.history.evaluations[:3].tolist(), result.history.distribution.mean.shape
        ([100, 200, 300], (10, 2))
    """

    best_value: Array
    threshold: Array
    spread: Array
    evaluations: Array
    details: dict[str, Array]
    distribution: PyTree

    def table(self) -> dict[str, np.ndarray]:
        """Columns for `pandas.DataFrame`: a row for each step that was taken, in each run."""
        counts = np.asarray(self.evaluations)
        runs, steps = np.indices((int(np.prod(counts.shape[:-1])), counts.shape[-1]))
        places = {"run": runs} if counts.ndim > 1 else {}
        fields = {name: value for name, value in vars(self).items() if name != "details"}
        table = columns(runs.shape, **places, step=steps + 1)
        table |= columns(counts.shape, **fields, **self.details)
        was_taken = np.diff(counts, prepend=0).ravel() > 0
        return {name: column[was_taken] for name, column in table.items()}


class Top(Indexed):
    """The best distinct candidates evaluated, best first. Places left empty have the value NaN.

    Attributes:
        x: The candidates, along a leading axis.
        value: The objective's values.
        aux: With `has_aux`, what it returned beside each.
        feasible: Which meet the constraints. They come first, then the others by their violation.
    """

    x: PyTree
    value: Array
    aux: PyTree
    feasible: Array


class Result(Indexed):
    """The outcome of `minimize`, `maximize` or `least_squares`.

    With replications every field has a leading axis, and `results[i]` is the result of one run.

    Attributes:
        x: The best candidate evaluated.
        value: The objective's value there; NaN if no candidate had a usable one.
        distribution: The last distribution. Pass it back in to warm-start.
        status: A `Status` code.
        success: Whether the target was reached or, with no target, the search converged or stalled
            and `x` passed a check.
        feasible: Whether `x` has a usable value and meets the constraints.
        steps: Steps taken.
        evaluations: Calls of the objective.
        history: A `History`, if one was asked for.
        standard_error: With `noisy=True`, that of `value`, which is then a fresh estimate at the
            recommended point `x`.
        aux: With `has_aux`, what the objective returned beside its value at `x`.
        top: With `top`, the best few candidates: `top.x`, `top.value`, `top.aux`, `top.feasible`.
        multipliers: With `polish` and constraints, the Lagrange multipliers of the inequalities and
            then of the equalities: how much the value would gain if each were eased by 1. NaN if
            the polish did not reach a KKT point.
        differentiable: With `nondifferentiable="zero"` or `"smooth"`, whether `x` has a derivative.
        parameter_errors: From `least_squares`, the standard errors, shaped like `x`. They are
            infinite for parameters that the data cannot tell apart, which `message` names.
        covariance: The same as a matrix, over the flattened leaves of `x`.

    Examples:
        >>> fn, key = jaxcem.problems.sphere, jax.random.key(0)
        >>> options = {"key": key, "method": jaxcem.CE(100), "max_steps": 10, "history": "full"}
        >>> result = jaxcem.minimize(fn, jnp.ones(2), **options)
        >>> result.x.shape, bool(result.success), jaxcem.Status(result.status).name
        ((2,), False, 'MAX_STEPS')
    """

    x: PyTree
    value: Array
    distribution: PyTree
    status: Array
    success: Array
    feasible: Array
    steps: Array
    evaluations: Array
    history: History | None
    standard_error: Array | None = None
    aux: PyTree = None
    top: Top | None = None
    multipliers: Array | None = None
    differentiable: Array | None = None
    _maximized: bool = static(default=False)
    # After a check: over x's flattened leaves, the variables that the message names.
    _variables: Array | None = None
    parameter_errors: PyTree = None
    covariance: Array | None = None
    _gap: Any = None
    _trials: Trials | None = None

    @property
    def importance(self) -> PyTree:
        """With a surrogate, how much each variable matters: shares that sum to 1, shaped like `x`.

        A share is the variance of the modelled values, over the whole search space, that involves
        the variable. It is NaN if all values were equal, and `None` with no surrogate.
        """
        return self._trials and self._trials.importance()

    @property
    def stationarity(self) -> Array:
        """How far `x` is from a stationary point: the most that Newton's steps change a variable.

        It is measured wherever derivatives were taken: by `polish`, by a check, under `jax.grad`,
        and with `nondifferentiable`. Elsewhere it is NaN. At a kink only "smooth" can measure it.
        """
        gap = jnp.full(self._batch, UNMEASURED) if self._gap is None else self._gap
        return jnp.where(gap >= 0, gap, jnp.nan)

    def best(self) -> Self:
        """The run with the best value, among the feasible ones if there are any."""
        if not self._batch:
            return self
        if "_predates_best" in vars(self):
            checks.warn("a result stored by 0.1.0 is taken to come from minimize, not maximize")
        values = jnp.ravel(-self.value if self._maximized else self.value)
        eligible = (jnp.ravel(self.feasible) | ~jnp.any(self.feasible)) & ~jnp.isnan(values)
        least = jnp.where(eligible, values, jnp.inf).min()
        return self[jnp.unravel_index(jnp.argmax(eligible & (values == least)), self._batch)]

    def table(self) -> dict[str, np.ndarray]:
        """Columns for `pandas.DataFrame`, with a row for each run."""
        outcome = "value", "standard_error", "success", "feasible"
        return with_status(self, (*outcome, "steps", "evaluations", "x", "parameter_errors", "aux"))

    def __setstate__(self, fields: dict[str, Any]) -> None:
        super().__setstate__(
            fields if "_maximized" in fields else {**fields, "_predates_best": True}
        )

    def __repr__(self) -> str:
        return summary(self)

    @property
    def message(self) -> str:
        """Why the runs ended, which variables that concerns, and what to do about it."""
        return describe(self.status, lambda code: code.message + self._remark(code))

    @property
    def _was_checked(self) -> np.ndarray:
        if self._variables is not None or self._gap is None:
            return np.full(self._batch, self._variables is not None)
        return np.asarray(self.success) & (np.asarray(self._gap) != UNMEASURED)

    def _remark(self, code: Status) -> str:
        has_code, remark = np.ravel(self.status) == code, ""
        is_settled = code in SETTLED
        if is_settled:
            remark = _CHECKED if np.ravel(self._was_checked)[has_code].all() else _UNCHECKED

        def about(marks: Any, sentence: Callable[[str, int], str]) -> str:
            marks = np.asarray(marks).reshape(len(has_code), -1)
            return by_run(self.x, self._batch, marks, has_code, sentence)

        is_open: Any = np.zeros((*self._batch, 1), bool)
        if self.covariance is not None:
            # A variance may overflow where its root does not, but then the covariances are finite.
            is_open = np.isposinf(self.covariance).all(axis=-1)
        if self._variables is not None and is_settled:
            is_loose = np.asarray(self._variables) & ~is_open.any(axis=-1, keepdims=True)
            remark += about(is_loose, _could_move)
        elif self._variables is not None:
            remark += about(self._variables, lambda names, _: f"this concerns {names}")
        if self.covariance is not None:
            remark += about(is_open, lambda names, _: f"the data cannot determine {names}")
        return remark

    def __str__(self) -> str:
        if not checks.is_concrete(self):
            return repr(self)
        if np.ndim(self.value) == 0:
            head = [f"value {with_error(self.value, self.standard_error)} at {as_text(self.x)}"]
        else:
            head = [f"{np.size(self.value):,} runs, {np.sum(self.success):,} successful"]
            head.append(f"value: {quantiles(self.value)}")
        work = f"{total(self.evaluations):,} evaluations in {total(self.steps):,} steps"
        return "\n".join([*head, work, self.message])


def _could_move(names: str, count: int) -> str:
    together = ", though they may have to move together" if count > 1 else ""
    return f"some other values of {names} would do as well{together}"
