"""A fit by gradient steps, for families that have no closed form."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcem._core import checks
from jaxcem._core.frozen import PyTree
from jaxcem._core.lanes import select, varying_like
from jaxcem._core.ravel import choose, take
from jaxcem._families.base import Family

F = TypeVar("F", bound=Family)


def fit_by_gradient(
    family: F,
    samples: PyTree,
    weights: Array,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 20,
) -> F:
    """Climb Σ weights · log_prob from `family`, and return the likeliest parameters met.

    Every leaf of the family is a free parameter, so store logarithms of positive ones.

    Args:
        family: The starting point; its `log_prob` must be differentiable in its leaves.
        samples: Candidates, stacked along a leading axis.
        weights: One weight a sample.
        optimizer: Any optax optimiser. The default, L-BFGS, needs no learning rate.
        steps: The number of updates.

    Examples:
        >>> samples, weights = jnp.array([1.0, 3.0]), jnp.array([0.75, 0.25])
        >>> round(float(jaxcem.fit_by_gradient(jaxcem.Exponential(2.0), samples, weights).mean), 2)
        1.5
    """
    steps = checks.whole_number("steps", steps, 1)
    solver = optax.with_extra_args_support(optax.lbfgs() if optimizer is None else optimizer)
    # An unused sample may have no density, and its NaN derivative would survive a weight of 0.
    heaviest = take(samples, jnp.argmax(weights)[None])
    samples = choose(weights > 0, samples, heaviest)

    def loss(candidate: F) -> Array:
        return -(weights * candidate.log_prob(samples)).sum()

    def step(carry: Any, _: None) -> tuple[Any, None]:
        current, memory, best = carry
        value, gradient = jax.value_and_grad(loss)(current)
        best = select(value < best[0], (value, current), best)
        updates, memory = solver.update(
            gradient, memory, current, value=value, grad=gradient, value_fn=loss
        )
        return (optax.apply_updates(current, updates), memory, best), None

    start = (family, solver.init(family), (jnp.asarray(jnp.inf, family.dtype), family))
    (_, _, (_, best)), _ = lax.scan(step, varying_like(start, samples, weights), length=steps + 1)
    return best
