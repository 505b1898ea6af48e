"""How a search's last state becomes its result."""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen, PyTree
from jaxcem._core.lanes import select
from jaxcem._families.base import chart_size
from jaxcem._methods.state import State
from jaxcem._run.gradients.implicit import with_gradients
from jaxcem._run.interior import lacks_interior
from jaxcem._run.noise import recommend
from jaxcem._run.objective.landscape import Landscape
from jaxcem._run.polish import polish
from jaxcem._run.result import Result
from jaxcem._run.run import Run
from jaxcem._run.status import Status
from jaxcem._run.stopping import (
    STANDARD_ERRORS,
    StopFlags,
    above_target,
    has_status,
    is_success,
    status_of,
)


class FinalState(Frozen):
    """What a result needs of a last state. It leaves out the method's memory, which is large."""

    state: State
    status: Array
    flags: StopFlags
    # What the method recommends, under noise.
    contenders: list[PyTree]

    @classmethod
    def of(cls, run: Run, state: State, status: Array) -> Self:
        contenders = [] if run.options.noise is None else run.options.method.recommendations(state)
        return cls(state.replace(memory=None), status, run.flags(state), contenders)


def is_light(run: Run) -> bool:
    """Whether a result is only read off, with nothing more to evaluate."""
    return (
        not run.options.polish and run.options.noise is None and run.objective.constraints is None
    )


def differentiable_result(run: Run, final: FinalState) -> Result:
    """The result, with the derivatives that hold at an optimum."""
    return with_gradients(run.objective, run.family, result_of(lax.stop_gradient(run), final))


def result_of(run: Run, final: FinalState) -> Result:
    """The result, less its history, after the stage that spends the reserve."""
    state, status, error = final.state, final.status, None
    # Integer values have no slope to follow.
    if run.options.polish and chart_size(run.family) and not run.objective.is_precise:
        state, status = _polished(run, final)
    if run.options.noise is not None:
        state, status, error = _recommended(run, final)
    if run.objective.constraints is not None and chart_size(run.family):
        landscape = Landscape(run.objective, run.family, state.best_x)
        is_stuck = lacks_interior(*lax.stop_gradient((landscape, state)))
        is_stuck &= has_status(status, Status.CONVERGED, Status.STALLED)
        status = jnp.where(is_stuck, jnp.int32(Status.NO_INTERIOR), status)
    return Result(
        x=state.best_x,
        value=run.options.sign * state.best_value,
        distribution=state.distribution,
        status=status,
        success=is_success(run.options, status),
        feasible=state.feasible,
        steps=state.steps,
        evaluations=state.evaluations,
        history=None,
        standard_error=error,
    )


def _has_candidate(state: State) -> Array:
    return (state.steps > 0) & (abs(state.best_score) < jnp.inf)


def _polished(run: Run, final: FinalState) -> tuple[State, Array]:
    worth_it = _has_candidate(final.state) & ~has_status(final.status, Status.TARGET_REACHED)
    landscape = Landscape(run.objective, run.family, final.state.best_x)
    state = polish(landscape, final.state, jnp.where(worth_it, run.options.reserve, 0))
    status = status_of(run.options, state, final.flags, run.step_cost)
    return state, jnp.where(worth_it, status, final.status)


def _recommended(run: Run, final: FinalState) -> tuple[State, Array, Array]:
    worth_it, status = _has_candidate(final.state), final.status
    contenders = [*final.contenders, final.state.best_x]
    contenders += [] if run.incumbent is None else [run.incumbent]
    reserve = jnp.where(worth_it, run.options.reserve, 0)
    state, error = recommend(run.objective, final.state, contenders, reserve)
    if run.options.target is not None:
        # One step's mean can be lucky too.
        misses = above_target(run.options, state.best_value) > STANDARD_ERRORS * error
        refuted = has_status(status, Status.TARGET_REACHED) & (misses | ~state.feasible)
        status = jnp.where(refuted, jnp.int32(Status.UNCONFIRMED), status)
    return select(worth_it, state, final.state), status, error
