"""Restarts with a growing sample, round any method."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcem._core import checks
from jaxcem._core.frozen import Frozen, Number, PyTree
from jaxcem._core.lanes import select, when
from jaxcem._families.base import Family, mix
from jaxcem._methods.base import Method
from jaxcem._methods.hooks import CallDefaults, Hooks, Needs
from jaxcem._methods.parts.scores import Record, Score
from jaxcem._methods.state import Convergence, State

# The weight of the newest iteration in a run's recent mean score.
_RECENCY = 0.2
# A later run may better a settled score by this many ulps, on the same optimum.
_ROUNDING = 16
# A run that stalls with a spread of at most this many ulps has been stopped by rounding.
_GRAIN = 512
# A run is given up when its scores differ by less than this share of their gap to the best.
_HOPELESS = 1e-3


class Finalist(Frozen):
    """A run's mode and its recent mean score, which luck does not bias."""

    mode: PyTree
    mean_score: Record


class RestartsMemory(Frozen):
    inner: Any
    start: Family
    restarts: Array
    # Whatever `_next_run` needs to decide the next run.
    plan: Any
    # The best score of this run, and of the whole search when a run last converged.
    run_score: Score
    settled_score: Record
    recent_score: Score
    # The best run to have ended.
    champion: Finalist


class Restarts(Method):
    """Runs a method again from the start whenever it converges or stalls, on a larger sample.

    The search then ends at its target or its budget, unless `limit` is given.

    After Auger and Hansen (2005), "A Restart CMA Evolution Strategy with Increasing Population
    Size".

    Args:
        method: The method to restart.
        growth: Each run draws this many times more blocks an iteration than the last.
        limit: The most restarts to make.
        patience: Restart after this many iterations with no better threshold; `None` never does.

    Examples:
        >>> method = jaxcem.Restarts(jaxcem.CE(population=50))
    """

    method: Method
    growth: Number = 2.0
    limit: Number = None
    patience: Number = 30.0

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method):
            raise TypeError(f"method must be a method, such as jaxcem.CE(), got {self.method!r}")
        if getattr(self.method, "surrogate", False):
            raise ValueError(
                "a method with a surrogate restarts by itself; use it without Restarts"
            )
        super().__post_init__()

    def rules(self) -> Iterator[checks.Rule]:
        yield from self.method.rules()
        yield checks.at_least("growth", self.growth, 1)
        if self.limit is not None:
            yield checks.at_least("the limit on restarts", self.limit, 0)
        if self.patience is not None:
            yield checks.at_least("patience", self.patience, 1)

    def block_size(self, family: Family) -> int:
        return self.method.block_size(family)

    def needs(self, family: Family) -> Needs:
        return self.method.needs(family)

    def begin(self, family: Family, dtype: Any, growth: Array | None) -> RestartsMemory:
        growth = jnp.ones((), dtype) if growth is None else growth
        inner, zero = self.method.begin(family, dtype, growth), jnp.zeros((), dtype)
        plan = self._first_plan(family, growth)
        worst = zero + jnp.inf
        champion = Finalist(jax.tree.map(jnp.asarray, family.mode()), worst)
        return RestartsMemory(inner, family, zero, plan, worst, worst, worst, champion)

    def propose(self, state: State, key: Array) -> tuple[PyTree, State]:
        candidates, inner = self.method.propose(_inner(state), key)
        return candidates, _outer(inner, state.memory)

    def adopt(self, state: State, candidates: PyTree) -> State:
        return _outer(self.method.adopt(_inner(state), candidates), state.memory)

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        inner = self.method.update(_inner(state), candidates, scores)
        converged = self.method.has_converged(inner)
        mean_score = state.convergence.mean_feasible_score
        recent = mix(state.memory.recent_score, mean_score, _RECENCY / self._blocks(state))
        run_score = jnp.minimum(state.memory.run_score, scores.min())
        settled = jnp.where(converged, _best_minus_rounding(inner, run_score), jnp.inf)
        memory = state.memory.replace(
            recent_score=jnp.where(mean_score < jnp.inf, recent, state.memory.recent_score),
            run_score=run_score,
            settled_score=jnp.minimum(settled, state.memory.settled_score),
        )
        state = _outer(inner, memory)
        over = converged | self.method.has_given_up(inner) | self._abandons(state, scores)
        if self.patience is not None:
            over |= state.convergence.stalled_iterations.astype(scores.dtype) >= self.patience
        return when(over & self._may_restart(state), self._restart, state)

    def has_converged(self, state: State) -> Array:
        return ~self._may_restart(state) & self.method.has_converged(_inner(state))

    def _best_has_settled(self, state: State) -> Array:
        settled = state.memory.settled_score
        slack = _ROUNDING * jnp.finfo(settled.dtype).eps * abs(settled)
        has_settled = (settled < jnp.inf) & (state.best_score >= settled - slack)
        return has_settled | self.method._best_has_settled(_inner(state))

    def has_given_up(self, state: State) -> Array:
        return ~self._may_restart(state) & self.method.has_given_up(_inner(state))

    def recommendations(self, state: State) -> list[PyTree]:
        own, champion = self.method.recommendations(_inner(state)), state.memory.champion
        return [*own, select(state.memory.restarts > 0, champion.mode, own[0])]

    def report(self, state: State) -> dict[str, Array]:
        return {**self.method.report(_inner(state)), "restarts": state.memory.restarts}

    @property
    def _layers(self) -> tuple[Hooks, ...]:
        return self, *self.method._layers

    def _first_plan(self, family: Family, growth: Array) -> Any:
        """What is kept between runs, as `state.memory.plan`: here the last growth."""
        return growth

    def _abandons(self, state: State, scores: Array) -> Array:
        """Whether to end a run that has not converged."""
        gap = state.memory.run_score - state.best_score
        return scores.max() - scores.min() < _HOPELESS * gap

    def _next_run(self, state: State) -> tuple[Family, Array, Any]:
        """The next run's start and growth, and the plan after it."""
        growth = self._grown(state.memory.plan, state.steps)
        return state.memory.start, growth, growth

    def _grown(self, growth: Array, steps: Array) -> Array:
        # Growth stops where a few iterations would outlast all the search so far.
        longest = jnp.maximum(growth, steps.astype(growth.dtype) / 4)
        return jnp.minimum(growth * self.growth, longest)

    def _with_defaults(self, defaults: CallDefaults, family: Family) -> Self:
        return self.replace(method=self.method._with_defaults(defaults, family))

    def _between_steps(self, state: State) -> State:
        return _outer(self.method._between_steps(_inner(state)), state.memory)

    def _blocks(self, state: State) -> Number:
        """The steps in an iteration, where that is known."""
        return 1

    def _may_restart(self, state: State) -> Array:
        return jnp.asarray(True) if self.limit is None else state.memory.restarts < self.limit

    def _restart(self, state: State) -> State:
        held, worst = state.memory.champion, jnp.full_like(state.best_score, jnp.inf)
        ended = Finalist(state.family.mode(), state.memory.recent_score)
        state = state.remembering(champion=select(ended.mean_score < held.mean_score, ended, held))
        family, growth, plan = self._next_run(state)
        memory = state.memory.replace(
            inner=self.method.begin(family, growth.dtype, growth),
            restarts=state.memory.restarts + 1,
            plan=plan,
            run_score=worst,
            recent_score=worst,
        )
        convergence = Convergence.start(worst.dtype)
        return state.replace(family=family, memory=memory, convergence=convergence)


def _best_minus_rounding(state: State, run_score: Array) -> Array:
    """The best score, less what the rounding of x could take off it on the same optimum."""
    scatter = state.convergence.mean_feasible_score - run_score
    is_rounding = state._is_within(_GRAIN) & (run_score - state.best_score <= scatter)
    return state.best_score - jnp.where(is_rounding & (scatter < jnp.inf), scatter, 0)


def _inner(state: State) -> State:
    return state.replace(memory=state.memory.inner)


def _outer(inner: State, memory: RestartsMemory) -> State:
    return inner.replace(memory=memory.replace(inner=inner.memory))
