"""From the arguments of `minimize` to `Options`: which go together, and what follows from them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcem._core import checks
from jaxcem._core.caching import Flattened, TreeSpec, cached
from jaxcem._core.frozen import Number, is_ours
from jaxcem._families.base import Family, chart_size, has_real_variables
from jaxcem._families.joining import joining_of
from jaxcem._methods.auto.cma import affordable_population
from jaxcem._methods.auto.method import Auto
from jaxcem._methods.auto.surrogate.memory import global_length
from jaxcem._methods.base import Method
from jaxcem._methods.hooks import CallDefaults
from jaxcem._methods.pareto.method import Pareto
from jaxcem._methods.restarts import Restarts
from jaxcem._methods.soft_ce import SoftCE
from jaxcem._numerics.precise import Precise
from jaxcem._objective.losses import Loss
from jaxcem._objective.objective import Noise
from jaxcem._objective.risk import check_risk
from jaxcem._search.budget import default_budget, last_stage_reserve, plan_check, require_room
from jaxcem._search.options import CHECKERS, Options

# The arguments that `checked_options` takes by name.
NAMES = (*CHECKERS, "noisy", "observations", "common_random_numbers", "risk", "contest")
# Smoothing forms matrices over the variables, and a gradient for each piece of each column.
_MOST_SMOOTHED = 256
# In evaluations times variables.
_SMALL_STEP = 2048


class CallFacts(NamedTuple):
    """What the options depend on in the rest of a call. It can be hashed, unlike the call."""

    search: TreeSpec
    sign: float
    loss: tuple[str, Number, bool] | None
    # Those of a run that is being resumed.
    defaults: CallDefaults | None
    # The names of the arguments that are not `None`.
    given: frozenset[str]
    is_vectorized: bool
    # Whether the call is inside a `jit`.
    is_staged: bool


@cached
def checked_options(*, facts: CallFacts, method: Any, **given: Any) -> Flattened[Options]:
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method, such as jaxcem.CE(), got {method!r}")
    loss = facts.loss and Loss(
        facts.loss[0], checks.as_float("loss_scale", facts.loss[1]), facts.loss[2]
    )
    options = Options(
        method=method,
        sign=facts.sign,
        loss=loss,
        noise=_noise(given, method, "incumbent" in facts.given),
        precise_target=_with_all_digits(given["target"]),
        **{name: checked(name, given[name]) for name, checked in CHECKERS.items()},
    )
    options, family = _with_method_fitted(options, facts)
    _require_compatible(options, family, facts)
    return Flattened.of(_with_plan(options, family, facts))


def checked_noise(noisy: bool, observations: int, common: bool) -> Noise | None:
    checks.one_of("noisy", noisy, (False, True))
    checks.one_of("common_random_numbers", common, (False, True))
    if noisy:
        return Noise(checks.whole_number("observations", observations, 1), common)
    if observations != 1 or common:
        raise ValueError("observations and common_random_numbers have no effect without noisy")
    return None


def _noise(given: dict[str, Any], method: Method, has_incumbent: bool) -> Noise | None:
    noise = checked_noise(given["noisy"], given["observations"], given["common_random_numbers"])
    risk, contest = given["risk"], given["contest"]
    checks.one_of("contest", contest, (None, False, True))
    if noise is None:
        if risk is not None or contest is not None:
            raise ValueError("risk and contest have no effect without noisy")
        return None
    if risk is not None:
        check_risk(risk)
    # Only the contest can honour these two options.
    reason = "target" if given["target"] is not None else "incumbent" if has_incumbent else None
    if contest is None:
        # The last step of a method that restarts may be the first of a poor run.
        contest = risk is None or reason is not None or isinstance(method, Restarts)
    if reason and not contest:
        raise ValueError(f"{reason} is judged in the contest, so contest cannot be False")
    return noise.replace(risk=risk, has_contest=contest)


def _with_all_digits(target: Any) -> Precise | None:
    if not isinstance(target, int | float | np.number | np.ndarray):
        return None
    array = np.asarray(target)
    return Precise.of(array.astype(float) if array.dtype == object else array, np.float32)


def _with_method_fitted(options: Options, facts: CallFacts) -> tuple[Options, Family]:
    """With the method's defaults taken from the call; and the family that the method sees."""
    method, noise = options.method, options.noise
    defaults, family = facts.defaults, facts.search.blank()
    # A user's own method may look into the candidates and the distribution.
    may_join = (defaults is None or defaults.is_joined) and all(map(is_ours, method._layers))
    joining = joining_of(facts.search) if may_join and not method.needs(family).leaves else None
    family = family if joining is None else joining.blank
    if defaults is None:
        # Under a limit on the steps, a smaller population would only mean less work.
        is_known = isinstance(options.max_evaluations, int) and options.max_steps is None
        budget = options.max_evaluations // _observations(options) if is_known else None
        has_own_noise = noise is not None and not noise.common
        affordable, is_open_ended = (
            affordable_population(family, budget),
            _is_open_ended(options, family),
        )
        defaults = CallDefaults(affordable, has_own_noise, is_open_ended=is_open_ended)
    options = options.replace(
        pursues_budget=defaults.is_open_ended and not _is_open_ended(options, family)
    )
    return options.replace(method=method._with_defaults(defaults, family), joining=joining), family


def _is_open_ended(options: Options, family: Family) -> bool:
    """Whether it is for the default's restarts to decide when the search has ended.

    Runs can be seen to agree only in real variables with exact values.
    """
    method, ends = options.method, (options.max_evaluations, options.max_steps, options.target)
    if not isinstance(method, Auto) or method.surrogate or method.gradients or method.noisy:
        return False
    others = method.limit, options.tolerance, options.separation, options.noise
    is_real = chart_size(family) == family.dimension and all(jax.tree.leaves(family._continuous()))
    return is_real and all(option is None for option in (*ends, *others))


def _require_compatible(options: Options, family: Family, facts: CallFacts) -> None:
    method, needs = options.method, options.method.needs(family)
    is_noisy = options.noise is not None
    is_soft, is_smoothed = isinstance(method, SoftCE), options.nondifferentiable == "smooth"
    is_separating, name = options.separation is not None, type(method).__name__
    soft, use_auto = "SoftCE, whose steps are differentiated", "use jaxcem.Auto()"
    size = chart_size(family)
    conflicts = {
        "polish needs exact values, so it cannot be used with noisy": options.polish and is_noisy,
        f"polish cannot follow {soft}": is_soft and options.polish,
        f"nondifferentiable has no effect on {soft}": is_soft
        and options.nondifferentiable != "nan",
        "nondifferentiable='smooth' needs exact values, so it cannot be used with noisy; "
        "average over fixed keys inside fn": is_smoothed and is_noisy,
        f"nondifferentiable='smooth' takes at most {_MOST_SMOOTHED} variables, got {size}": (
            is_smoothed and size > _MOST_SMOOTHED
        ),
        "top cannot be used with noisy, where the best values are only lucky": (
            options.top is not None and is_noisy
        ),
        "separation has no effect without top": is_separating and options.top is None,
        # Other methods' runs can collapse on a slope, which would pass for an optimum.
        "separation needs a run for each optimum: use Auto, with no surrogate": (
            is_separating and (not isinstance(method, Auto) or method.surrogate)
        ),
        f"{name} needs residuals, but fn returns one number": needs.residuals and not options.loss,
        f"least_squares cannot use {soft}": needs.unrolled and options.loss is not None,
        f"noisy cannot be used with gradients=True; {use_auto}": needs.descents and is_noisy,
        f"improve cannot be used with gradients=True; {use_auto}": (
            needs.descents and "improve" in facts.given
        ),
        f"gradients=True needs a real variable to follow them; {use_auto}": (
            needs.descents and not (size and has_real_variables(family))
        ),
    }
    for message, applies in conflicts.items():
        if applies:
            raise ValueError(message)


def _with_plan(options: Options, family: Family, facts: CallFacts) -> Options:
    """With the budget shared out, and what is known of the program before it is traced."""
    method, needs = options.method, options.method.needs(family)
    step_cost = method.block_size(family) * _observations(options)
    limit = getattr(method, "limit", None)
    if options.max_evaluations is None and options.max_steps is None:
        budget = default_budget(family.dimension, step_cost, needs.few_evaluations)
        options = options.replace(max_evaluations=budget)
    is_small = isinstance(method, Auto | Pareto) and step_cost * family.dimension <= _SMALL_STEP
    options = options.replace(
        reserve=last_stage_reserve(options, step_cost),
        # Polish and `nondifferentiable` ask for implicit derivatives instead.
        is_unrolled=needs.unrolled and not options.polish and options.nondifferentiable == "nan",
        is_one_descent=needs.descents and isinstance(limit, int | float) and limit < 1,
        # Replications are compiled as they would be under `vmap`, so that they round alike.
        is_small=is_small and "replications" not in facts.given,
        planned_steps=1 if "callback" in facts.given else None,
    )
    is_constrained = not facts.given.isdisjoint(("constraint", "equality"))
    check = plan_check(options, family, is_constrained, facts.is_vectorized, step_cost)
    options, steps = options.replace(check=check), options.most_steps(step_cost)
    require_room(options, step_cost + ("incumbent" in facts.given and options.noise is None))
    is_shape = options.is_unrolled and checks.is_concrete(steps)
    if options.history or is_shape or isinstance(method, SoftCE):
        fixed_steps = checks.whole_number("with history or SoftCE, the budget", steps, 0)
        options = options.replace(fixed_steps=fixed_steps)
    if isinstance(steps, int) and (screening := method._screening(family)):
        options = options.replace(
            stays_global=steps * screening.size <= global_length(screening.size)
        )
    if facts.is_staged and isinstance(steps, int):
        options = options.replace(planned_steps=max(steps, 1))
    return options


def _observations(options: Options) -> int:
    return 1 if options.noise is None else options.noise.observations
