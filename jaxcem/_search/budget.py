"""The plan of a call's budget: what the steps, the last stage and the check may each take."""

import math

import jax.numpy as jnp
import numpy as np

from jaxcem._core import checks
from jaxcem._core.frozen import Number
from jaxcem._families.base import Family, chart_size, has_real_variables
from jaxcem._methods.es import ES
from jaxcem._search.options import CheckPlan, Options
from jaxcem._verify import full_check, ridges, short_check

# The most evaluations held back to polish, and to estimate a noisy result.
_MOST_POLISH, _MOST_FRESH = 2000, 10_000
# Real variables hardly ever collapse in fewer steps, so a controller need compile no check.
_FEWEST_STEPS = 21
# Under noise, a reserve of so many values can improve even an answer that has not converged.
_AMPLE_RESERVE = 1000
# A short check's batch may have this many probes whatever the population, and at most this many
# numbers.
_SMALL_BATCH, _MOST_NUMBERS = 64, 2**20


def plan_check(
    options: Options, family: Family, is_constrained: bool, is_vectorized: bool, step_cost: int
) -> CheckPlan | None:
    """`None` if the call can claim no success, or has nothing to check."""
    # A target is a test of the answer in itself.
    if options.target is not None:
        return None
    plan = _plan(options, family, is_constrained, is_vectorized and not options.polish)
    if plan is None or not plan.is_added:
        return plan
    # The check is left out of a program that is known to have no use for it.
    is_short = options.replace(check=plan).is_too_short_to_check(step_cost)
    never_converges = isinstance(options.tolerance, float) and not options.tolerance
    never_converges &= options.patience is None and options.noise is None
    is_left_out = never_converges or (checks.is_concrete(is_short) and bool(is_short))
    return plan.replace(is_left_out=is_left_out)


def _plan(
    options: Options, family: Family, is_constrained: bool, takes_populations: bool
) -> CheckPlan | None:
    method, noise, needs = options.method, options.noise, options.method.needs(family)
    is_asked_for = needs.check or (options.polish and chart_size(family) > 0)
    # `ES` stalls as readily when its steps are too long as when it has arrived.
    if isinstance(method, ES) and not is_asked_for:
        return None
    if not family.dimension:
        return None
    if noise is not None:
        if not noise.has_contest:
            return None
        values = options.reserve // noise.calls
        is_ample = not checks.is_concrete(values) or values >= _AMPLE_RESERVE
        is_asked_for = has_real_variables(family) and (is_asked_for or is_ample)
    stops_early = options.tolerance is not None or options.patience is not None
    is_real = has_real_variables(family)
    fewest_steps = _FEWEST_STEPS if is_real and not (is_asked_for or stops_early) else 0
    if noise is not None:
        # The check is part of the last stage, and shares its evaluations.
        return CheckPlan(1, 0, 0, not is_asked_for, False, fewest_steps)

    # Only Newton's steps can follow a constraint.
    is_short = not (is_asked_for or is_constrained or options.loss is not None)
    population = method.block_size(family)
    held = min(population, options.evaluation_chunk_size or population)
    if not is_short:
        batch = (
            population * math.ceil(full_check.BATCH / population)
            if takes_populations
            else full_check.BATCH
        )
    elif takes_populations:
        batch = held
    else:
        widest = options.evaluation_chunk_size or max(population, _SMALL_BATCH)
        batch = short_check.batch_for(
            family, min(widest, math.ceil(_MOST_NUMBERS / family.dimension))
        )
    most = (short_check if is_short else full_check).most_evaluations(family, batch)
    reserve: Number = 0
    if (budget := options.max_evaluations) is not None:
        share, wanted = budget // (10 if options.polish else 5), most
        if options.separation is not None:
            # Each optimum is checked too, and a pass takes about a fifth of the most.
            share, wanted = budget // 3, most * ((options.top or 1) + 2) // 4
        reserve = (min if checks.is_concrete(share) else jnp.minimum)(share, wanted)
    # CMA-ES follows a ridge by itself, and may have been chosen because evaluations are costly.
    takes_differences = not is_short and (needs.descents or not needs.check)
    most += ridges.most_evaluations(chart_size(family)) if takes_differences else 0
    return CheckPlan(
        batch, most, reserve, not is_asked_for, is_short, fewest_steps, takes_differences
    )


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
