"""What a method asks of the code that runs it, and what it takes from the call."""

from typing import NamedTuple


class Needs(NamedTuple):
    """What `Method.needs` returns. A wrapper such as `Restarts` passes it on whole.

    Attributes:
        unrolled: The distribution is a smooth function of the values, so derivatives go through
            the steps and not through the conditions of an optimum.
        asked_order: `update` gets the candidates in the order that they were asked for, and
            `state.foreign` marks any that came from elsewhere.
        few_evaluations: The objective is expensive, so the default budget is a hundredth.
        gradients: In `update`, `state.evaluation.gradients` has the gradient of each candidate's
            value, in the candidates' shape.
        residuals: The same for `state.evaluation.residuals`, whose squares sum to the value. A
            call whose function returns none refuses the method.
        check: The answer gets the full check, where other methods get the short one.
        values: In `update`, `state.evaluation` has the values and constraints behind the scores.
        descents: Descents along the gradient take some of the steps. The method sees none of
            their candidates, but for the best.
        leaves: The method reads the shapes of the search's leaves, so like ones are not joined.
        own_rows: So many of a step's first candidates must be evaluated, so `candidates=` takes
            the places after them.

    Examples:
        >>> jaxcem.Restarts(jaxcem.SoftCE()).needs(jaxcem.Normal(0.0)).unrolled
        True
    """

    unrolled: bool = False
    asked_order: bool = False
    few_evaluations: bool = False
    gradients: bool = False
    residuals: bool = False
    check: bool = False
    values: bool = False
    descents: bool = False
    leaves: bool = False
    own_rows: int = 0


class CallDefaults(NamedTuple):
    """What a method that needs no tuning takes from the call that it is used in."""

    # A smaller population than the usual one, for a small budget.
    affordable: int | None = None
    is_noisy: bool = False
    # False for a run that was saved with the leaves of its search space apart.
    is_joined: bool = True
