"""The options of `minimize` that seldom change between calls, as one checked record."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcem._core import checks
from jaxcem._core.caching import Flattened, TreeSpec, cached
from jaxcem._core.frozen import Frozen, Number, is_ours, static
from jaxcem._families.base import Family, chart_size, has_real_variables
from jaxcem._families.joining import Joining, joining_of
from jaxcem._methods.auto.cma import affordable_population
from jaxcem._methods.auto.method import Auto
from jaxcem._methods.base import Method
from jaxcem._methods.needs import CallDefaults
from jaxcem._methods.restarts import Restarts
from jaxcem._numerics.precise import Precise
from jaxcem._objective.losses import Loss
from jaxcem._objective.objective import Noise
from jaxcem._objective.risk import Risk, check_risk
from jaxcem._search.check_plan import CheckPlan, plan_check

# The most evaluations held back to polish, and to estimate a noisy result.
_MOST_POLISH, _MOST_FRESH = 2000, 10_000
# Smoothing forms matrices over the variables, and a gradient for each piece of each column.
_MOST_SMOOTHED = 256
# In evaluations times variables.
_SMALL_STEP = 2048


class Options(Frozen, kw_only=True):
    """As `minimize` describes them. `None` turns a stop rule off, or leaves it to the method."""

    method: Method
    # -1 to maximise.
    sign: float = static(default=1.0)

    max_evaluations: Number = None
    max_steps: Number = None
    target: Number = None
    # A target from the host with all its digits, for integer values.
    precise_target: Precise | None = None
    tolerance: Number = None
    patience: Number = None
    equality_tolerance: Number = None
    # Evaluations held back for the stage after the loop.
    reserve: Number = 0
    check: CheckPlan | None = None

    noise: Noise | None = None
    loss: Loss | None = None
    evaluation_chunk_size: int | None = static(default=None)
    polish: bool = static(default=False)
    history: bool | str = static(default=False)
    top: int | None = static(default=None)
    separation: Number = None
    nondifferentiable: str = static(default="nan")
    # Whether derivatives go through the steps.
    is_unrolled: bool = static(default=False)
    # The steps that the budget allows, where the history or unrolling makes that a shape.
    fixed_steps: int = static(default=0)
    # The same, where an enclosing `jit` has made the budget a constant of its program. 1 where a
    # callback must see each step.
    planned_steps: int | None = static(default=None)
    # Whether a search with gradients is known to make its first descent and no other.
    is_one_descent: bool = static(default=False)
    joining: Joining | None = static(default=None)
    # Whether a search has much to compile, and only small arrays to work on.
    is_small: bool = static(default=False)

    def rules(self) -> Iterator[checks.Rule]:
        for name in ("max_evaluations", "max_steps", "patience"):
            if getattr(self, name) is not None:
                yield checks.at_least(name, getattr(self, name), 1)
        if self.separation is not None:
            yield checks.positive("separation", self.separation)
        if self.loss is not None:
            yield from self.loss.rules()
        if self.noise is not None and isinstance(self.noise.risk, Frozen):
            yield from self.noise.risk.rules()
        if self.target is not None:
            yield checks.Rule("target", "a number", lambda v: v == v, (self.target,))
        for name in ("tolerance", "equality_tolerance"):
            if getattr(self, name) is not None:
                yield checks.at_least(name, getattr(self, name), 0)

    @property
    def has_contest(self) -> bool:
        return self.noise is not None and self.noise.has_contest

    @property
    def least_reserve(self) -> int:
        return 4 * (1 if self.noise is None else self.noise.calls)

    @property
    def compiles_check(self) -> bool:
        return self.check is not None and not self.check.is_left_out

    @property
    def may_skip_check(self) -> bool:
        """Whether there is a check, and a run that has not settled needs no last stage at all."""
        is_plain = not self.polish and self.noise is None and self.nondifferentiable == "nan"
        return self.compiles_check and is_plain and self.loss is None

    @property
    def names_variables(self) -> bool:
        return self.check is not None and not self.check.is_added

    def is_too_short_to_check(self, step_cost: int) -> Any:
        fewest = 0 if self.check is None else self.check.fewest_steps
        return fewest > 0 and self.most_steps(step_cost) < fewest

    def most_steps(self, step_cost: int) -> Number:
        """An upper limit on the steps."""
        if self.max_evaluations is None:
            return self.max_steps
        affordable = (self.max_evaluations - self.reserve) // step_cost
        if self.max_steps is None:
            return affordable
        least = min if checks.is_concrete((affordable, self.max_steps)) else jnp.minimum
        return least(affordable, self.max_steps)


@cached
def checked_options(
    *,
    method: Any,
    defaults: CallDefaults | None,
    search: TreeSpec,
    has_incumbent: bool,
    is_staged: bool,
    has_callback: bool,
    has_replications: bool,
    is_vectorized: bool,
    has_improve: bool,
    is_constrained: bool,
    sign: float,
    loss: tuple[str, Number, bool] | None,
    max_evaluations: Number,
    max_steps: Number,
    target: Number,
    tolerance: Number,
    patience: Number,
    noisy: bool,
    observations: int,
    common_random_numbers: bool,
    evaluation_chunk_size: int | None,
    polish: bool,
    history: Any,
    top: int | None,
    separation: Number,
    equality_tolerance: Number,
    nondifferentiable: str,
    risk: Risk | None,
    contest: bool | None,
) -> Flattened[Options]:
    """`defaults` are those of a run that is being resumed."""
    noise = checked_noise(noisy, observations, common_random_numbers, polish)
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method, such as jaxcem.CE(), got {method!r}")
    reasons = {"target": target is not None, "incumbent": has_incumbent}
    noise = _with_risk(noise, risk, contest, method, reasons)
    checks.one_of("history", history, (False, True, "full"))
    # Under a wrapper, polish and `nondifferentiable` ask for the derivatives of an optimum.
    is_soft = len(method._layers) == 1 and method.needs(search.blank()).unrolled
    if is_soft and polish:
        raise ValueError("polish cannot follow SoftCE, whose steps are differentiated")
    checks.one_of("nondifferentiable", nondifferentiable, ("nan", "zero", "smooth"))
    if is_soft and nondifferentiable != "nan":
        raise ValueError(
            "nondifferentiable has no effect on SoftCE, whose steps are differentiated"
        )
    if nondifferentiable == "smooth":
        _require_smoothing(search.blank(), noisy)
    if (chunk_size := evaluation_chunk_size) is not None:
        chunk_size = checks.whole_number("evaluation_chunk_size", chunk_size, 1)

    if top is not None:
        top = checks.whole_number("top", top, 1)
        if noisy:
            raise ValueError("top cannot be used with noisy, where the best values are only lucky")

    if separation is not None:
        _require_restarts(method, top)

    # A user's own method may look into the candidates and the distribution.
    may_join = (defaults is None or defaults.is_joined) and all(map(is_ours, method._layers))
    joining = joining_of(search) if may_join and not method.needs(search.blank()).leaves else None
    family = search.blank() if joining is None else joining.blank
    observations = noise.observations if noise else 1
    max_evaluations = as_count("max_evaluations", max_evaluations, 1)
    # A limit on the steps would mean less work if the steps were made smaller.
    budget = max_evaluations // observations if isinstance(max_evaluations, int) else None
    has_own_noise = noise is not None and not noise.common
    affordable = affordable_population(family, budget if max_steps is None else None)
    defaults = defaults or CallDefaults(affordable, has_own_noise)
    method = method._with_defaults(defaults, family)
    needs = method.needs(family)
    if needs.residuals and loss is None:
        raise ValueError(f"{type(method).__name__} needs residuals, but fn returns one number")
    if needs.unrolled and loss is not None:
        raise ValueError("least_squares cannot use SoftCE, whose steps are differentiated")
    if needs.descents:
        _require_descents(family, noisy=noisy, improve=has_improve)
    step_cost = method.block_size(family) * observations
    if max_evaluations is None and max_steps is None:
        max_evaluations = default_budget(family.dimension, step_cost, needs.few_evaluations)
    is_small = isinstance(method, Auto) and step_cost * family.dimension <= _SMALL_STEP
    options = Options(
        method=method,
        sign=sign,
        max_evaluations=max_evaluations,
        max_steps=as_count("max_steps", max_steps, 1),
        target=_as_float("target", target),
        tolerance=_as_float("tolerance", tolerance),
        patience=as_count("patience", patience, 1),
        noise=noise,
        loss=loss and Loss(loss[0], _as_float("loss_scale", loss[1]), loss[2]),
        evaluation_chunk_size=chunk_size,
        polish=polish,
        history=history,
        top=top,
        separation=_as_float("separation", separation),
        equality_tolerance=_as_float("equality_tolerance", equality_tolerance),
        nondifferentiable=nondifferentiable,
        is_unrolled=needs.unrolled and not polish and nondifferentiable == "nan",
        is_one_descent=needs.descents and _has_no_restarts(method),
        joining=joining,
        # Replications are compiled as they would be under `vmap`, so that they round alike.
        is_small=is_small and not has_replications,
        planned_steps=1 if has_callback else None,
    )
    if isinstance(target, int | float | np.number | np.ndarray):
        given = np.asarray(target)
        given = given.astype(float) if given.dtype == object else given
        options = options.replace(precise_target=Precise.of(given, np.float32))
    if polish or options.has_contest:
        options = options.replace(reserve=_reserve(options, step_cost))
    # A target is a test of the answer in itself.
    if target is None and defaults.is_checked:
        plan = plan_check(options, family, is_constrained, is_vectorized and not polish)
        options = _with_check(options, plan, step_cost)
    _require_room(options, step_cost + (has_incumbent and not noisy))
    steps = options.most_steps(step_cost)
    if history or is_soft or (options.is_unrolled and checks.is_concrete(steps)):
        fixed_steps = checks.whole_number("with history or SoftCE, the budget", steps, 0)
        options = options.replace(fixed_steps=fixed_steps)
    if is_staged and isinstance(steps, int):
        options = options.replace(planned_steps=max(steps, 1))
    return Flattened.of(options)


def default_budget(dimension: int, block: int, is_expensive: bool = False) -> int:
    """The evaluations allowed when the caller sets no budget."""
    usual = min(max(100_000, 20_000 * dimension), 1_000_000)
    return max(usual // 100 if is_expensive else usual, 100 * block)


def as_count(name: str, value: Number, least: int) -> Number:
    """A budget as an integer, checked if it is concrete."""
    if value is None or not checks.is_concrete(value):
        return _as_scalar(name, value)
    count = checks.whole_number(name, value, least)
    most = jnp.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    if count > most:
        raise ValueError(f"{name} must be at most {most} (more with jax_enable_x64), got {value}")
    return count


def _as_float(name: str, value: Number) -> Number:
    """Plain numbers in one type, so that they share a compilation."""
    return float(value) if isinstance(value, int | np.generic) else _as_scalar(name, value)


def _as_scalar(name: str, value: Number) -> Number:
    if getattr(value, "shape", ()) != () or isinstance(value, list | tuple):
        raise ValueError(f"{name} must be one number, got the shape {np.shape(value)}")
    return value


def checked_noise(noisy: bool, observations: int, common: bool, polish: bool) -> Noise | None:
    for name, flag in (("noisy", noisy), ("common_random_numbers", common), ("polish", polish)):
        checks.one_of(name, flag, (False, True))
    if not noisy:
        if observations != 1 or common:
            raise ValueError("observations and common_random_numbers have no effect without noisy")
        return None
    if polish:
        raise ValueError("polish needs exact values, so it cannot be used with noisy")
    return Noise(checks.whole_number("observations", observations, 1), common)


def _with_risk(
    noise: Noise | None, risk: Any, contest: bool | None, method: Method, reasons: dict[str, bool]
) -> Noise | None:
    """`reasons` are the options that only the contest can honour, and whether each is given."""
    checks.one_of("contest", contest, (None, False, True))
    if noise is None:
        if risk is not None or contest is not None:
            raise ValueError("risk and contest have no effect without noisy")
        return None
    if risk is not None:
        check_risk(risk)
    given = [name for name, is_given in reasons.items() if is_given]
    if contest is None:
        # The last step of a method that restarts may be the first of a poor run.
        contest = risk is None or bool(given) or isinstance(method, Restarts)
    if given and not contest:
        raise ValueError(f"{given[0]} is judged in the contest, so contest cannot be False")
    return noise.replace(risk=risk, has_contest=bool(contest))


def _require_restarts(method: Method, top: int | None) -> None:
    if top is None:
        raise ValueError("separation has no effect without top")
    # Other methods' runs can collapse on a slope, which would pass for an optimum.
    if not isinstance(method, Auto) or method.surrogate:
        raise ValueError("separation needs a run for each optimum: use Auto, with no surrogate")


def _has_no_restarts(method: Method) -> bool:
    limit = getattr(method, "limit", None)
    return isinstance(limit, int | float) and limit < 1


def _require_smoothing(family: Family, noisy: bool) -> None:
    if noisy:
        raise ValueError(
            "nondifferentiable='smooth' needs exact values, so it cannot be used with noisy; "
            "average over fixed keys inside fn"
        )
    if (size := chart_size(family)) > _MOST_SMOOTHED:
        raise ValueError(
            f"nondifferentiable='smooth' takes at most {_MOST_SMOOTHED} variables, got {size}"
        )


def _require_descents(family: Family, **options: bool) -> None:
    if given := [name for name, is_given in options.items() if is_given]:
        raise ValueError(f"{given[0]} cannot be used with gradients=True; use jaxcem.Auto()")
    if not (chart_size(family) and has_real_variables(family)):
        raise ValueError("gradients=True needs a real variable to follow them; use jaxcem.Auto()")


def _reserve(options: Options, step_cost: int) -> Number:
    """A tenth of the budget, and at least 4 values."""
    most, budget = _MOST_POLISH if options.polish else _MOST_FRESH, options.max_evaluations
    budget = options.max_steps * step_cost if budget is None else budget
    limits = options.least_reserve, max(most, options.least_reserve)
    if checks.is_concrete(budget):
        return int(np.clip(budget // 10, *limits))
    return jnp.clip(budget // 10, *limits)


def _with_check(options: Options, plan: CheckPlan | None, step_cost: int) -> Options:
    """The check is left out of a program that is known to have no use for it."""
    options = options.replace(check=plan)
    if plan is None or not plan.is_added:
        return options
    is_short, tolerance = options.is_too_short_to_check(step_cost), options.tolerance
    never_settles = isinstance(tolerance, float) and not tolerance
    never_settles &= options.patience is None and options.noise is None
    is_left_out = never_settles or (checks.is_concrete(is_short) and bool(is_short))
    return options.replace(check=plan.replace(is_left_out=is_left_out))


def _require_room(options: Options, first_step: int) -> None:
    least = first_step + options.reserve
    if isinstance(options.max_evaluations, int) and options.max_evaluations < least:
        raise ValueError(
            f"max_evaluations must be at least {least} to allow one step, got "
            f"{options.max_evaluations}; raise it, or lower the method's population"
        )
