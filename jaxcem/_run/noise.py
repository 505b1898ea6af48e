"""The answer of a search whose values are noisy."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core.frozen import Number, PyTree
from jaxcem._core.lanes import varying_like
from jaxcem._core.ravel import take
from jaxcem._methods.state import State
from jaxcem._numerics import streams
from jaxcem._numerics.selection import to_scores
from jaxcem._run.objective.traced import Objective

_BLOCK = 32


def recommend(
    objective: Objective, state: State, contenders: list[PyTree], evaluations: Number
) -> tuple[State, Array]:
    """The state with the best contender and a fresh estimate of it; and that estimate's error.

    Half of the evaluations choose, on common random numbers. Only the other half is reported,
    so having won does not flatter the winner.
    """
    stacked = objective.improved(jax.tree.map(lambda *x: jnp.stack(x), *contenders))
    violations, each = objective.violations(stacked), evaluations // (2 * len(contenders))
    choosing, measuring = (streams.subkey(state.key, index) for index in (5, 6))
    means, _, used = jax.vmap(lambda x: _estimate(objective, x, choosing, each))(stacked)
    winner = jnp.argmin(to_scores(jnp.where(used > 0, means, 0), violations))

    x = take(stacked, winner)
    mean, error, fresh = _estimate(objective, x, measuring, evaluations - used.sum())
    score = to_scores(mean, None if violations is None else violations[winner])
    spent = state.evaluations + (used.sum() + fresh).astype(state.evaluations.dtype)
    return state.replace(best_x=x, best_value=mean, best_score=score, evaluations=spent), error


def _estimate(objective: Objective, x: PyTree, key: Array, most: Number) -> tuple[Array, ...]:
    """The mean and standard error of at most so many observations, and their number."""

    def observing(size: int, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        def add(totals: tuple[Array, ...]) -> tuple[Array, ...]:
            count, mean, squares = totals
            values = objective.observe(x, key, count + jnp.arange(size))
            # Welford's update, a block at a time.
            new_mean = mean + (values - mean).sum() / (count + size).astype(mean.dtype)
            within = jnp.square(values - values.mean()).sum()
            weight = size * count.astype(mean.dtype) / (count + size).astype(mean.dtype)
            return count + size, new_mean, squares + within + weight * (values.mean() - mean) ** 2

        return lax.while_loop(lambda totals: totals[0] + size <= most, add, totals)

    zero = jnp.zeros((), objective.dtype)
    totals = varying_like((jnp.zeros((), int), zero, zero), x, objective)
    count, mean, squares = observing(1, observing(_BLOCK, totals))
    n = count.astype(mean.dtype)
    return mean, jnp.sqrt(squares / (n * (n - 1))), count
