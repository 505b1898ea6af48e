"""The options of `minimize` that seldom change between calls, checked once."""

from typing import Any, NamedTuple

from jaxcem._core import checks
from jaxcem._core.caching import Flattened, TreeSpec, cached
from jaxcem._core.frozen import Frozen, Number, static
from jaxcem._methods.base import Method
from jaxcem._run.objective.traced import Noise
from jaxcem._run.run import Shape
from jaxcem._run.stopping import Stopping, default_budget

# The most evaluations held back to polish, and to estimate a noisy result.
_MOST_POLISH, _MOST_FRESH = 2000, 10_000


class Scoring(Frozen):
    """How the objective is evaluated."""

    noise: Noise | None
    sign: float = static()
    chunk_size: int | None = static()


class Settings(NamedTuple):
    method: Method
    stopping: Stopping
    scoring: Scoring
    shape: Shape


@cached
def checked_settings(
    method: Any,
    search: TreeSpec,
    sign: float,
    evaluation_chunk_size: int | None,
    has_incumbent: bool,
    history: Any,
    polish: bool,
    noisy: bool,
    observations: int,
    common_random_numbers: bool,
    max_evaluations: Number,
    max_steps: Number,
    *other_stop_rules: Number,
) -> Flattened[Settings]:
    noise = _noise(noisy, observations, common_random_numbers, polish)
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method, such as jaxcem.CE(), got {method!r}")
    checks.one_of("history", history, (False, True, "full"))
    if method.is_smooth and polish:
        raise ValueError("polish cannot follow SoftCE, whose steps are differentiated")

    if evaluation_chunk_size is not None:
        evaluation_chunk_size = checks.whole_number(
            "evaluation_chunk_size", evaluation_chunk_size, 1
        )

    family = search.blank()
    step_cost = method.block_size(family) * (noise.observations if noise else 1)
    if max_evaluations is None and max_steps is None:
        max_evaluations = default_budget(family.dimension, step_cost)
    stopping = Stopping.of(max_evaluations, max_steps, *other_stop_rules)
    if polish or noisy:
        stopping = stopping.reserving(_MOST_POLISH if polish else _MOST_FRESH, step_cost, noisy)
    stopping.require_room(step_cost, extra=has_incumbent and not noisy)
    length = stopping.most_steps(step_cost) if history or method.is_smooth else 0
    length = checks.whole_number("with history or SoftCE, the budget", length, 0)
    scoring = Scoring(noise, sign, evaluation_chunk_size)
    return Flattened.of(Settings(method, stopping, scoring, Shape(length, history, polish)))


def _noise(noisy: bool, observations: int, common: bool, polish: bool) -> Noise | None:
    for name, flag in (("noisy", noisy), ("common_random_numbers", common), ("polish", polish)):
        checks.one_of(name, flag, (False, True))
    if not noisy:
        if observations != 1 or common:
            raise ValueError("observations and common_random_numbers have no effect without noisy")
        return None
    if polish:
        raise ValueError("polish needs exact values, so it cannot be used with noisy")
    return Noise(checks.whole_number("observations", observations, 1), common)
