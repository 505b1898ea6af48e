"""What a run returns."""

import jax
import numpy as np
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._run.status import Status


class History(Frozen):
    """One row for each step that the budget allows. After a run ends, its last row repeats.

    Attributes:
        best_value: The best value so far.
        threshold: The worst value that counted as elite; NaN if that candidate was infeasible.
        spread: The distribution's width in its widest coordinate.
        evaluations: Evaluations so far.
        details: What the method reports, such as the sample size of MRAS.
        distribution: The distribution after the step, with `history="full"`.
    """

    best_value: Array
    threshold: Array
    spread: Array
    evaluations: Array
    details: dict[str, Array]
    distribution: PyTree


class Result(Frozen):
    """The outcome of `minimize` or `maximize`. With replications, every field has a leading axis.

    Attributes:
        x: The best candidate evaluated.
        value: The objective's value there; NaN if no candidate had a usable one.
        distribution: The last distribution. Pass it back in to warm-start.
        status: A `Status` code.
        success: Whether the target was reached or, with no target, the search converged or stalled.
        feasible: Whether `x` has a usable value and meets the constraints.
        steps: Steps taken.
        evaluations: Calls of the objective.
        history: A `History`, if one was asked for.
        standard_error: With `noisy=True`, that of `value`, which is then a fresh estimate at the
            recommended point `x`.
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

    @property
    def message(self) -> str:
        """Why the runs ended, and what to do about it."""
        return describe(self.status)

    def __str__(self) -> str:
        if not checks.is_concrete(self):
            return repr(self)
        if np.ndim(self.value) == 0:
            with np.printoptions(precision=6, threshold=12):
                point = " ".join(repr(jax.device_get(self.x)).split())
            head = [
                f"value {self.value:.8g} at {point if len(point) < 200 else point[:197] + '...'}"
            ]
        else:
            head = [f"{np.size(self.value):,} runs, {np.sum(self.success):,} successful"]
            head.append(f"value: {quantiles(self.value)}")
        work = f"{total(self.evaluations):,} evaluations in {total(self.steps):,} steps"
        return "\n".join([*head, work, self.message])


def total(counts: Array) -> int:
    return int(np.sum(np.asarray(counts), dtype=np.int64))


def quantiles(values: Array) -> str:
    known = np.asarray(values)[~np.isnan(values)]
    if not known.size:
        return "none"
    return f"lowest {known.min():.6g}, median {np.median(known):.6g}, highest {known.max():.6g}"


def tally(status: Array) -> dict[Status, int]:
    """How many runs ended for each reason, the commonest first."""
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return {Status(codes[i]): int(counts[i]) for i in np.argsort(-counts, kind="stable")}


def describe(status: Array) -> str:
    return "\n".join(
        f"{code.name}{f' ({count:,})' if np.ndim(status) else ''}: {code.message}"
        for code, count in tally(status).items()
    )
