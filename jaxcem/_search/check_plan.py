"""Which check a call's answer gets, and the evaluations that it may take."""

import math
from typing import TYPE_CHECKING

import jax.numpy as jnp

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, static
from jaxcem._families.base import Family, chart_size, has_real_variables
from jaxcem._methods.es import ES
from jaxcem._verify import full_check, ridges, short_check

if TYPE_CHECKING:
    from jaxcem._search.options import Options

# Real variables hardly ever collapse in fewer steps, so a controller need compile no check.
_FEWEST_STEPS = 21
# Under noise, a reserve of so many values has room to improve even an answer that has not settled.
_AMPLE_RESERVE = 1000
# A short check's batch may have so many probes even in a smaller population, and so many numbers.
_SMALL_BATCH, _MOST_NUMBERS = 64, 2**20


class CheckPlan(Frozen):
    """The evaluations that a check may take, at a time and in all, and those held back for it."""

    batch: int = static()
    most: int = static()
    reserve: Number
    # Whether the method has no check of its own. One that is added may be left out, or under noise
    # made only of settled runs. So that a result's structure stays the same, it names no variables.
    is_added: bool = static()
    is_short: bool = static()
    # A run whose budget allows fewer steps is not checked, and so is no success.
    fewest_steps: int = static()
    # Whether the full check looks for ridges even where each gradient takes many evaluations.
    takes_differences: bool = static(default=False)
    is_left_out: bool = static(default=False)


def plan_check(
    options: "Options", family: Family, is_constrained: bool, takes_populations: bool
) -> CheckPlan | None:
    """`None` if the call can claim no success, or has nothing to check."""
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
    # CMA-ES follows a ridge by itself, and may have been chosen because evaluations are dear.
    takes_differences = not is_short and (needs.descents or not needs.check)
    most += ridges.most_evaluations(chart_size(family)) if takes_differences else 0
    return CheckPlan(
        batch, most, reserve, not is_asked_for, is_short, fewest_steps, takes_differences
    )
