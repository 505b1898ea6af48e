"""The differentiable cross-entropy method of Amos and Yarats (2020)."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcem._core import checks
from jaxcem._core.frozen import Number, PyTree, static
from jaxcem._core.lanes import select, varying_like
from jaxcem._core.tracing import moving_with
from jaxcem._families.base import Family
from jaxcem._methods.base import Method
from jaxcem._methods.hooks import Needs
from jaxcem._methods.parts.refit import Centering, rate_at, rate_rules, refit
from jaxcem._methods.state import State
from jaxcem._numerics.bisection import bisect
from jaxcem._numerics.linalg import safe_sqrt
from jaxcem._numerics.selection import elite_count

# Below about this temperature the number of elites rounds up to a whole one, as it does in CE.
_COLD = 0.01


class SoftCE(Method):
    """`CE` with a smooth top-k, so that `result.distribution` has derivatives.

    Candidate i has the weight sigmoid((ν - s_i) / temperature), where s are the standardised values
    and ν makes the weights sum to ρN. `minimize` unrolls a fixed number of steps, and recomputes
    each in the backward pass. Derivatives reach `args`, the start and these hyperparameters.

    After Amos and Yarats (2020), "The Differentiable Cross-Entropy Method".

    Args:
        population: N, the candidates in one step.
        elite_fraction: ρ.
        smoothing: The weight of the new fit: a number or an optax schedule.
        temperature: In standard deviations of the values. Toward 0 the method becomes `CE`.
        centering: As for `CE`.

    Examples:
        >>> def found(goal):
        ...     fn, key = lambda x: (x - goal) ** 2, jax.random.key(0)
        ...     result = jaxcem.minimize(fn, 0.0, key=key, method=jaxcem.SoftCE(), max_steps=20)
        ...     return result.distribution.mean
        >>> round(float(jax.grad(found)(0.5)), 2)
        1.0
    """

    population: int = static(default=256)
    elite_fraction: Number = 0.1
    smoothing: Number = 0.7
    temperature: Number = 0.1
    centering: Centering = "fitted"

    def rules(self) -> Iterator[checks.Rule]:
        yield checks.fraction("elite_fraction", self.elite_fraction)
        yield checks.positive("temperature", self.temperature)
        yield from rate_rules(smoothing=self.smoothing)

    def needs(self, family: Family) -> Needs:
        return super().needs(family)._replace(unrolled=True)

    def update(self, state: State, candidates: PyTree, scores: Array) -> State:
        exact = self.elite_fraction * self.population
        whole = elite_count(self.elite_fraction, self.population).astype(scores.dtype)
        elites = exact + (whole - exact) / (1 + (self.temperature / _COLD) ** 4)
        usable = abs(scores) < jnp.inf
        members = soft_top_k(-_standardized(scores, usable) / self.temperature, usable, elites)
        weights = members / jnp.where(members.sum() > 0, members.sum(), 1)
        rate = rate_at(self.smoothing, state.iterations, state.family.dtype)
        family = refit(state.family, candidates, weights, self.centering, rate)
        if (lagrangian := state.ranking.lagrangian) is not None:
            # On a constraint, a step ranked by rounding errors would make the derivative chaotic.
            is_rounding = ~lagrangian.is_ranking & (lagrangian.weights > 0).any()
            held = jax.tree.map(moving_with, lax.stop_gradient(family), state.family)
            family = select(is_rounding, held, family)
        likely = members >= members.max() / 2
        threshold = jnp.where(likely, lax.stop_gradient(scores), -jnp.inf).max()
        return state.after_iteration(family, threshold)


def _standardized(scores: Array, usable: Array) -> Array:
    """Less the lowest score, where floats are densest, and over the standard deviation."""
    lowest = lax.stop_gradient(jnp.where(usable, scores, jnp.inf).min())
    gaps = jnp.where(usable, scores - lowest, 0)
    # Scores that differ by less than this count as tied, or their derivative would overflow.
    widest = lax.stop_gradient(gaps.max())
    differ = widest > jnp.finfo(scores.dtype).tiny ** 0.9
    gaps = jnp.where(differ, gaps / jnp.where(differ, widest, 1), 0)
    count = jnp.maximum(usable.sum(), 1).astype(scores.dtype)
    variance = jnp.where(usable, (gaps - gaps.sum() / count) ** 2, 0).sum() / count
    return gaps / jnp.maximum(safe_sqrt(variance), 1e-6)


def soft_top_k(logits: Array, usable: Array, k: Array) -> Array:
    """sigmoid(logits + ν), with ν chosen so that the usable entries sum to k."""

    def members(offset: Array) -> Array:
        return jnp.where(usable, jax.nn.sigmoid(logits + offset), 0)

    def solve(excess: Callable[[Array], Array], _: Array) -> Array:
        ends = lax.stop_gradient(varying_like((-logits.max() - 20, -logits.min() + 20), k))
        return bisect(lambda x: excess(x) > 0, jnp.finfo(logits.dtype).nmant + 8, *ends)[1]

    def divide(linear: Callable[[Array], Array], y: Array) -> Array:
        return y / jnp.maximum(linear(jnp.ones_like(y)), 1e-6)

    guess = varying_like(jnp.zeros_like(k), logits)
    return members(lax.custom_root(lambda offset: members(offset).sum() - k, guess, solve, divide))
