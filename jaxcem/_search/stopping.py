"""The rules that end a run."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcem._core.frozen import Frozen, Number
from jaxcem._methods.base import Method
from jaxcem._methods.es import ES
from jaxcem._methods.parts.evaluation import Evaluation
from jaxcem._methods.parts.scores import mean_score
from jaxcem._methods.state import State
from jaxcem._numerics.linalg import row_norms
from jaxcem._numerics.precise import Precise
from jaxcem._numerics.selection import count
from jaxcem._results.status import Status, first_that_applies, has_settled, has_status
from jaxcem._search.options import Options

# With no usable value after this many steps and evaluations, there is nothing to learn from.
_HOPELESS_STEPS, _HOPELESS_EVALUATIONS = 3, 500
# Under noise, a difference of this many standard errors counts as real.
STANDARD_ERRORS = 2


class StopFlags(Frozen):
    """What a method says of a state."""

    converged: Array
    best_has_settled: Array
    given_up: Array

    @classmethod
    def of(cls, method: Method, state: State) -> Self:
        tests = method.has_converged, method._best_has_settled, method.has_given_up
        return cls(*(test(state) for test in tests))


def status_of(
    options: Options, state: State, flags: StopFlags, step_cost: int, last: Evaluation | None = None
) -> Array:
    """Why the run ends in this state, after the `last` step; `Status.RUNNING` if it does not."""
    next_cost = step_cost + options.reserve
    if options.check is not None:
        # The check's reserve is held back only if a run has converged or a polish will follow, and
        # never from the first step.
        is_due = flags.best_has_settled & (options.tolerance is None) | options.polish
        next_cost += jnp.where(is_due & (state.steps > 0), options.check.reserve, 0)
    out_of_evaluations, out_of_steps = budget_spent(options, state, next_cost)
    spent, started = out_of_evaluations | out_of_steps, state.steps > 0
    stalled = _exceeds(state.convergence.stalled_iterations, options.patience, 1)
    if options.tolerance is None:
        converged = started & flags.converged & (not options.pursues_budget)
    else:
        widest = state.family.spread().max()
        tolerance = jnp.asarray(options.tolerance).astype(widest.dtype)
        converged = started & (tolerance > 0) & (widest <= tolerance)
        if options.method.needs(state.family).descents:
            # Descents have no spread, and converge to the last digit.
            converged |= (tolerance > 0) & flags.converged
    if state.ranking.lagrangian is not None:
        # While no candidate is feasible, the best may be an early and lucky one, far from here.
        is_current = ~(state.feasible & state.ranking.lagrangian.is_outside)
        stalled, converged = stalled & is_current, converged & is_current

    empty = state.best_score == jnp.inf
    ended = spent | stalled | converged | flags.given_up
    settled = converged | (spent & flags.best_has_settled & (options.tolerance is None))
    never_varied = started & ~state.progress.varied
    causes = {
        Status.INVALID_INPUT: spent & (state.evaluations == 0),
        Status.UNBOUNDED: state.best_score == -jnp.inf,
        Status.TARGET_REACHED: state.feasible & _meets_target(options, state, last),
        Status.NO_FINITE_VALUE: empty & (ended | is_hopeless(state)),
        Status.INFEASIBLE: ended & ~state.feasible,
        Status.FLAT: never_varied & (stalled | settled | flags.given_up),
        Status.UNCONFIRMED: (settled | stalled)
        & (options.noise is not None and not options.has_contest),
        Status.CONVERGED: settled,
        Status.STALLED: stalled,
        Status.RESISTANT: flags.given_up,
        Status.MAX_EVALUATIONS: out_of_evaluations,
        Status.MAX_STEPS: out_of_steps,
    }
    return first_that_applies(causes, Status.RUNNING)


def budget_spent(options: Options, state: State, next_cost: Number) -> tuple[Array, Array]:
    """Whether the evaluations, and whether the steps, allow no further step."""
    out_of_evaluations = _exceeds(state.evaluations, options.max_evaluations, next_cost)
    return out_of_evaluations, _exceeds(state.steps, options.max_steps, 1)


def is_hopeless(state: State) -> Array:
    """Whether a run that has no usable value should end."""
    return (state.steps >= _HOPELESS_STEPS) & (state.evaluations >= _HOPELESS_EVALUATIONS)


def is_success(options: Options, status: Array) -> Array:
    if options.target is not None or (isinstance(options.method, ES) and options.check is None):
        return has_status(status, Status.TARGET_REACHED)
    return has_settled(status)


def above_target(options: Options, values: Array, precise: Precise | None = None) -> Array:
    """By how much values to be minimised miss the target."""
    if precise is None:
        return values - options.sign * jnp.asarray(options.target).astype(values.dtype)
    target = options.precise_target or Precise.of(jnp.asarray(options.target), values.dtype)
    return precise.minus(target.replace(words=options.sign * target.words.astype(values.dtype)))


def _meets_target(options: Options, state: State, last: Evaluation | None) -> Array | bool:
    if options.target is None:
        return False
    if options.noise is None:
        best = None if state.ranking.origin is None else state.ranking.origin.best
        return above_target(options, state.best_value, best) <= 0
    if last is None:
        return False
    # The luckiest value proves nothing, so the mean of the step's feasible ones must clear it.
    misses, violations = above_target(options, last.values, last.precise), last.violations
    counted = (last.values < jnp.inf) & (True if violations is None else violations <= 0)
    mean, size = mean_score(misses, counted), count(counted).astype(misses.dtype)
    error = row_norms(jnp.where(counted, misses - mean, 0)) / jnp.sqrt(size * (size - 1))
    return (mean == -jnp.inf) | (mean + STANDARD_ERRORS * error <= 0)


def _exceeds(count: Array, limit: Number, more: Number) -> Array:
    """Whether `more` on top of `count` would pass the limit."""
    if limit is None:
        return jnp.asarray(False)
    return count > jnp.asarray(limit - more).astype(count.dtype)
