"""The options of a search, and the plan of its budget, as one record."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, static
from jaxcem._families.joining import Joining
from jaxcem._methods.base import Method
from jaxcem._numerics.precise import Precise
from jaxcem._objective.losses import Loss
from jaxcem._objective.objective import Noise


class CheckPlan(Frozen):
    """How the answer is checked, and the evaluations that this may take."""

    # At a time, and in all.
    batch: int = static()
    most: int = static()
    # The part of the budget that the search leaves for the check.
    reserve: Number
    # True if neither the method nor polish asks for a check. It may then be left out, or under
    # noise be made only of runs that have converged. So that the structure of a result does not
    # depend on that, it names no variables.
    is_added: bool = static()
    is_short: bool = static()
    # A run whose budget allows fewer steps is not checked, and so is no success.
    fewest_steps: int = static()
    # Whether the full check looks for ridges even where gradients need finite differences.
    takes_differences: bool = static(default=False)
    is_left_out: bool = static(default=False)


def _number(checked: Callable[[str, Any], Any], is_static: bool = False) -> Any:
    """A field for the argument of `minimize` with this name, which may be `None`."""

    def unless_none(name: str, value: Any) -> Any:
        return None if value is None else checked(name, value)

    return dataclasses.field(default=None, metadata={"static": is_static, "checked": unless_none})


def _choice(*choices: Any) -> Any:
    """The same for an argument with a few possible values, of which the first is the default."""

    def checked(name: str, value: Any) -> Any:
        checks.one_of(name, value, choices)
        return value

    return dataclasses.field(default=choices[0], metadata={"static": True, "checked": checked})


_as_size = functools.partial(checks.whole_number, least=1)


class Options(Frozen, kw_only=True):
    """A new option of `minimize` needs only its argument there, and a field here."""

    method: Method

    # As `minimize` describes them. `None` turns a stop rule off, or leaves it to the method.
    max_evaluations: Number = _number(checks.as_count)
    max_steps: Number = _number(checks.as_count)
    target: Number = _number(checks.as_float)
    tolerance: Number = _number(checks.as_float)
    patience: Number = _number(checks.as_count)
    equality_tolerance: Number = _number(checks.as_float)
    separation: Number = _number(checks.as_float)
    top: int | None = _number(_as_size, is_static=True)
    evaluation_chunk_size: int | None = _number(_as_size, is_static=True)
    polish: bool = _choice(False, True)
    history: bool | str = _choice(False, True, "full")
    nondifferentiable: str = _choice("nan", "zero", "smooth")

    # These follow from the call. The sign is -1 to maximise.
    sign: float = static(default=1.0)
    noise: Noise | None = None
    loss: Loss | None = None
    # A target from the host with all its digits, for integer values.
    precise_target: Precise | None = None
    joining: Joining | None = static(default=None)
    # Whether derivatives go through the steps.
    is_unrolled: bool = static(default=False)
    # Whether a search with gradients is known to make its first descent and no other.
    is_one_descent: bool = static(default=False)
    # Whether a run that would have stopped when its restarts agreed has been resumed with a budget.
    pursues_budget: bool = static(default=False)
    # Whether the budget ends within a surrogate's global stage.
    stays_global: bool = static(default=False)
    # Whether a search has much to compile, and only small arrays to work on.
    is_small: bool = static(default=False)

    # The plan of the budget. The reserve is held back for the polish or the contest.
    reserve: Number = 0
    check: CheckPlan | None = None
    # The steps that the budget allows, where the history or unrolling makes that a shape.
    fixed_steps: int = static(default=0)
    # The same, where an enclosing `jit` has made the budget a constant of its program. 1 where a
    # callback must see each step.
    planned_steps: int | None = static(default=None)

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


# The arguments of `minimize` that are fields of `Options`, each with the function that checks it.
CHECKERS = {
    field.name: field.metadata["checked"]
    for field in dataclasses.fields(Options)
    if "checked" in field.metadata
}
