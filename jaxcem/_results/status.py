"""Why a run ended."""

import enum
import operator
from typing import Any

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """The codes in `result.status`. Each has a `message` that suggests what to do.

    Examples:
        >>> jaxcem.Status(1).name
        'TARGET_REACHED'
    """

    RUNNING = 0
    TARGET_REACHED = 1
    CONVERGED = 2
    STALLED = 3
    MAX_EVALUATIONS = 4
    MAX_STEPS = 5
    FLAT = 6
    INFEASIBLE = 7
    NO_FINITE_VALUE = 8
    UNBOUNDED = 9
    INVALID_INPUT = 10
    RESISTANT = 11
    ESTIMATED = 12
    UNRELIABLE = 13
    UNREACHED = 14
    INVALID_VALUES = 15
    NO_INTERIOR = 16
    UNCONFIRMED = 17
    TIME_LIMIT = 18
    STOPPED = 19
    MISSED_MODES = 20
    NOT_OPTIMAL = 21
    RAN_AWAY = 22
    PLATEAU = 23
    ROUNDED = 24
    HEAVY_TAIL = 25
    NOISY = 26

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        # So that `Status(result.status)` works, although arrays cannot be hashed.
        return cls(operator.index(value)) if getattr(value, "shape", None) == () else None  # type: ignore[arg-type]

    @property
    def message(self) -> str:
        """What happened, and the usual remedy."""
        return _MESSAGES[self]


# The search has stopped moving. That is a success if the answer then passes its check.
SETTLED = Status.CONVERGED, Status.STALLED


def first_that_applies(causes: dict[Status, Any], otherwise: Status) -> Array:
    status = jnp.int32(otherwise)
    for code, applies in reversed(causes.items()):
        status = jnp.where(applies, jnp.int32(code), status)
    return status


_MESSAGES = {
    Status.RUNNING: "The run has not ended. Let it take more steps.",
    Status.TARGET_REACHED: "A value as good as the target was found. Tighten target to go further.",
    Status.CONVERGED: (
        "The search converged. If the value is too poor, raise the population or the budget, or "
        "widen the start."
    ),
    Status.NOT_OPTIMAL: (
        "The search stalled, but a check found better points near x. Go on from result.x, with a "
        "start as wide in each variable as that variable is uncertain, or pass polish=True."
    ),
    Status.NOISY: (
        "The function gave two different values at one point, so the best value is only the "
        "luckiest. Pass noisy=True, or fix the function's random seed."
    ),
    Status.RAN_AWAY: (
        "Variables ran far from the start, and nothing holds them there. Bound them, or give each "
        "a start of its own size, such as Normal(x0, abs(x0))."
    ),
    Status.PLATEAU: (
        "The search ended on a plateau, where a variable that matters elsewhere no longer does. "
        "Bound it, or give it a start of its own size, such as Normal(x0, abs(x0))."
    ),
    Status.ROUNDED: (
        "Inputs or values round alike or underflow, so this float type cannot settle the answer. "
        "Use float64 in place of float32, remove any large constant, or take a logarithm."
    ),
    Status.HEAVY_TAIL: (
        "The mean does not settle: the tail is so heavy that it may be infinite. A quantile's "
        "level still holds. Cap the function, or ask for a quantile or a probability."
    ),
    Status.NO_INTERIOR: (
        "The feasible set has no width round x, as with an equality, so the search could not move "
        "along it. State an equality with equality=, or widen a band."
    ),
    Status.UNCONFIRMED: (
        "The search settled, but its budget was too small for a check: raise it, and under noise "
        "pass contest=True. Or a step's noisy values met the target, but the fresh estimate at x "
        "does not: raise observations or the population."
    ),
    Status.STALLED: "The threshold stopped improving. Raise patience or the population to go on.",
    Status.MAX_EVALUATIONS: (
        "The evaluations ran out. Raise max_evaluations, or go on from result.distribution."
    ),
    Status.MAX_STEPS: "The steps ran out. Raise max_steps, or go on from result.distribution.",
    Status.TIME_LIMIT: "The time ran out. Raise time_limit, or go on from a checkpoint.",
    Status.STOPPED: "The callback returned True. Go on from a checkpoint or result.distribution.",
    Status.FLAT: (
        "Every candidate had the same value, to within rounding. Check that the objective depends "
        "on x, remove any large constant from it, or widen the start."
    ),
    Status.INFEASIBLE: (
        "No candidate met the constraints; x violates them least. Check that they can be met, "
        "or raise the budget."
    ),
    Status.NO_FINITE_VALUE: (
        "Every value was NaN or infinitely bad. Check the objective and args, or start where the "
        "objective is defined."
    ),
    Status.UNBOUNDED: "A value was infinitely good. Bound the search, or check the objective.",
    Status.RESISTANT: (
        "Iterations at the greatest sample size brought no improvement. Raise max_sample_size or "
        "the number of elites, or use Restarts."
    ),
    Status.ESTIMATED: "The estimate and its error look sound. Raise max_evaluations to narrow it.",
    Status.UNRELIABLE: (
        "The estimate rests on a few samples with large weights, so it may be much further off "
        "than stated. Raise max_evaluations, or use the default method."
    ),
    Status.MISSED_MODES: (
        "A check found ways to fail that the sample hardly reaches, so the estimate may be too "
        "low. Raise max_evaluations, or return each way's margin apart, with system=."
    ),
    Status.UNREACHED: (
        "No sample reached the event, so nothing is known of it. Check level and tail against "
        "levels, or raise max_evaluations."
    ),
    Status.INVALID_VALUES: (
        "The function returned NaN, or a negative value to expectation. Those samples count as 0; "
        "mend the function."
    ),
    Status.INVALID_INPUT: (
        "A traced setting, start, incumbent or candidate was out of range, so nothing ran. Make "
        "the same call outside jit and vmap for an error that names it."
    ),
}


def has_status(status: Array, *codes: Status) -> Array:
    return jnp.stack([status == jnp.int32(code) for code in codes]).any(axis=0)


def is_running(status: Array) -> Array:
    return status == jnp.int32(Status.RUNNING)


def has_settled(status: Array) -> Array:
    return has_status(status, *SETTLED)
