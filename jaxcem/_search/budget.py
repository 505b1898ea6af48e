"""How a call's budget is shared between the steps, the last stage and the check."""

import jax.numpy as jnp
import numpy as np

from jaxcem._core import checks
from jaxcem._core.frozen import Number
from jaxcem._search.options import Options

# The most evaluations held back to polish, and to estimate a noisy result.
_MOST_POLISH, _MOST_FRESH = 2000, 10_000


def default_budget(dimension: int, block: int, is_expensive: bool = False) -> int:
    """The evaluations allowed when the caller sets no budget."""
    usual = min(max(100_000, 20_000 * dimension), 1_000_000)
    return max(usual // 100 if is_expensive else usual, 100 * block)


def last_stage_reserve(options: Options, step_cost: int) -> Number:
    """A tenth of the budget, and at least 4 values, if there is a polish or a contest."""
    if not (options.polish or options.has_contest):
        return 0
    most, budget = _MOST_POLISH if options.polish else _MOST_FRESH, options.max_evaluations
    budget = options.max_steps * step_cost if budget is None else budget
    limits = options.least_reserve, max(most, options.least_reserve)
    if checks.is_concrete(budget):
        return int(np.clip(budget // 10, *limits))
    return jnp.clip(budget // 10, *limits)


def require_room(options: Options, first_step: int) -> None:
    least = first_step + options.reserve
    if isinstance(options.max_evaluations, int) and options.max_evaluations < least:
        raise ValueError(
            f"max_evaluations must be at least {least} to allow one step, got "
            f"{options.max_evaluations}; raise it, or lower the method's population"
        )
