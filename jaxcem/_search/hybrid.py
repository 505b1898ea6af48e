"""A search that shares its steps between local descents and the method, by their recent gains."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Frozen
from jaxcem._core.lanes import select, varying_like, when
from jaxcem._families.base import Family
from jaxcem._kernels.choice import kernel_or
from jaxcem._kernels.graph import NoKernel
from jaxcem._local.hopping import Hopping, Hops
from jaxcem._methods import step
from jaxcem._methods.state import State, is_separating
from jaxcem._numerics import streams
from jaxcem._numerics.streams import Stream
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._results.result import History
from jaxcem._results.status import is_running
from jaxcem._search.kernel_fits import a_thread_a_fit
from jaxcem._search.run import Run
from jaxcem._search.stopping import StopFlags

R = TypeVar("R")
# The steps are shared out in cycles of this many. Descents go first in each, so that replications
# mostly take the same branch.
_CYCLE = 12
# Each side's weight is this, plus up to 1 if it has improved the best value lately.
_LEAST_CREDIT = 0.1


class HybridMemory(Frozen):
    inner: Any
    hops: Hops
    descent_steps: Array
    # The steps at which descents, and the method, last bettered the best value.
    gained_at: Array


class HybridSearch(Run):
    """A step of descents makes as many evaluations as one of the method, one after another."""

    def start(self, key: Array) -> tuple[State, Array]:
        state, status = Run(**vars(self)).start(key)
        memory = HybridMemory(
            state.memory,
            self._hopping(state).start(),
            0 * state.steps,
            jnp.zeros(2, state.steps.dtype),
        )
        return varying_like(state.replace(memory=memory)), status

    def step(self, state: State, status: Array, is_due: Any = False) -> tuple[State, Array]:
        options = self.options
        shows_steps = options.history or options.planned_steps == 1
        if options.is_one_descent and self.candidates is None and not shows_steps:
            # A kernel makes all the steps at once.
            usual = functools.partial(self._step, self._descended)
            return kernel_or(self._in_thread(self._to_the_end), usual)(state, status)
        descended = kernel_or(self._in_thread(self._descended), self._descended)
        return self._step(descended, state, status)

    def _in_thread(self, function: Callable[..., R]) -> Callable[..., R]:
        """The function with a thread for each search of a batch, if the searches are fits."""

        def call(*args: Any) -> R:
            if self.objective.loss is None:
                raise NoKernel("Descents have a kernel only in least_squares")
            return a_thread_a_fit(function)(*args)

        return call

    def _to_the_end(self, state: State, status: Array) -> tuple[State, Array]:
        return lax.while_loop(
            lambda carry: is_running(carry[1]),
            lambda carry: self._step(self._descended, *carry),
            varying_like((state, status)),
        )

    def _step(
        self, descended: Callable[[State], State], state: State, status: Array
    ) -> tuple[State, Array]:
        is_active, descends = is_running(status), self._is_descents_turn(state)
        new = when(is_active & descends, descended, state)
        if self.candidates is not None or not self.options.is_one_descent:
            new = when(is_active & ~descends, self._sampled, new)

        has_gained = _best_value(new) < _best_value(state) - state.memory.hops.best.margin()
        if self._stops:
            # An equally good minimum must not replace the answer just because it rounds lower.
            stays = state.memory.hops.is_settled & state.feasible & ~has_gained
            stays &= new.best_value < state.best_value
            best, leaders = select(stays, (state.best, state.leaders), (new.best, new.leaders))
            new = new.replace(best=best, leaders=leaders)
        sides = jnp.stack([descends, ~descends])
        gained_at = jnp.where(sides & has_gained, new.steps, new.memory.gained_at)
        hops = new.memory.hops.offered(new.best_x, _best_value(new))
        new = new.remembering(hops=select(is_active, hops, new.memory.hops), gained_at=gained_at)
        return new, jnp.where(is_active, self._status(new), status)

    def flags(self, state: State) -> StopFlags:
        own, hops = super().flags(_inner(state)), state.memory.hops
        return own.replace(
            converged=self._hopping(state).is_finished(hops),
            best_has_settled=own.best_has_settled | hops.is_settled,
        )

    def last_distribution(self, state: State) -> Family:
        """The start moved to the best point, where a search that goes on from it should begin."""
        point = LocalProblem(self.objective, self.family, state.best_x).origin
        return state.family.with_chart(point, self.family.chart().scale)

    def record(self, state: State) -> History | None:
        if (row := super().record(_inner(state))) is None:
            return None
        memory = state.memory
        own = {"descents": memory.hops.descents, "gradients": memory.descent_steps * self.step_cost}
        return row.replace(details=row.details | own)

    def _hopping(self, state: State) -> Hopping:
        x = self.family.mode() if self.incumbent is None else self.incumbent
        local = LocalProblem(self.objective, self.family, jax.tree.map(jnp.asarray, x))
        optima = state.leaders if is_separating(state) else None
        return Hopping(local.with_derivatives(), self._restarts, self._stops, optima)

    @property
    def _stops(self) -> bool:
        """Whether the search ends once several starts have found the same minimum."""
        return self.options.target is None and self.options.separation is None

    @property
    def _restarts(self) -> Any:
        """A Python 0 lets the program leave out all that comes after the first descent."""
        return 0 if self.options.is_one_descent else getattr(self.options.method, "limit", None)

    def _is_descents_turn(self, state: State) -> Array:
        memory, steps = state.memory, jnp.maximum(state.steps, 1).astype(jnp.float32)
        own, other = jnp.square(memory.gained_at.astype(jnp.float32) / steps) + _LEAST_CREDIT
        turns = jnp.where(memory.hops.descents > 0, _CYCLE * own / (own + other) - 0.5, _CYCLE - 1)
        # Where the gradient is mostly 0, descents end at once and gain only by luck.
        is_flat = 3 * memory.hops.descents.astype(int) > 2 * memory.descent_steps * self.step_cost
        turns = jnp.where(is_flat, 1, turns)
        descends = (state.steps % _CYCLE).astype(jnp.float32) < turns
        descends |= ~is_flat & self._hopping(state).has_easy_starts(memory.hops)
        if self._restarts is not None:
            has_ended = super().flags(_inner(state)).converged
            descends |= has_ended | (self._restarts < 1)
        # The caller's candidates belong to the first step.
        return descends if self.candidates is None else descends & (state.steps > 0)

    def _sampled(self, state: State) -> State:
        """A step of the method, which sees a count of its own steps alone."""
        told, _ = self._ask_and_tell(
            _inner(state).replace(steps=state.steps - state.memory.descent_steps)
        )
        return told.replace(memory=state.memory.replace(inner=told.memory), steps=state.steps + 1)

    def _descended(self, state: State) -> State:
        hopping, key = self._hopping(state), streams.subkey(state._key, Stream.HOPS)
        first = state.memory.descent_steps * self.step_cost

        def attempt(hops: Hops, index: Array) -> Any:
            return hopping.attempt(hops, key, first + index)

        hops, trials = lax.scan(attempt, state.memory.hops, jnp.arange(self.step_cost))
        trials = jax.tree.map(lambda rows: rows[:, 0], trials)
        state = step.compare(state, trials)
        if (lagrangian := state.ranking.lagrangian) is not None:
            # Where the method's candidates lie says nothing of a best point that a descent found.
            lagrangian = lagrangian.replace(is_outside=jnp.zeros_like(lagrangian.is_outside))
            state = state.replace(ranking=state.ranking.replace(lagrangian=lagrangian))
        varied = state.progress.varied | (trials.values != state.best_value).any()
        state = state.replace(progress=state.progress.replace(steps=state.steps + 1, varied=varied))
        return state.remembering(hops=hops, descent_steps=state.memory.descent_steps + 1)


def _inner(state: State) -> State:
    return state.replace(memory=state.memory.inner)


def _best_value(state: State) -> Array:
    return jnp.where(state.feasible, state.best_value, jnp.inf)
