"""The simulated-annealing baseline of Fu, Hu and Marcus.

The paper gives the first temperature, the cooling factor and the neighbourhood, but not how long
each temperature lasts. Here the budget is divided evenly among 100 temperatures.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

FIRST_TEMPERATURE, COOLING, STAGES = 50_000.0, 0.85, 100


def anneal(fn: Callable[[Array], Array], start: Array, key: Array, evaluations: int) -> Array:
    """The best value met."""
    moves_a_stage = (evaluations - 1) // STAGES
    Walk = tuple[Array, Array, Array]

    def move(walk: Walk, draw: tuple[Array, Array]) -> tuple[Walk, None]:
        (x, value, best), (step, tolerated) = walk, draw
        proposed = fn(x + step)
        accept = proposed <= value + tolerated
        x, value = jnp.where(accept, x + step, x), jnp.where(accept, proposed, value)
        return (x, value, jnp.minimum(best, proposed)), None

    def stage(walk: Walk, index: Array) -> tuple[Walk, None]:
        step_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        steps = jax.random.uniform(step_key, (moves_a_stage, len(start)), minval=-1, maxval=1)
        temperature = FIRST_TEMPERATURE * COOLING**index
        tolerated = temperature * jax.random.exponential(accept_key, (moves_a_stage,))
        return jax.lax.scan(move, walk, (steps, tolerated))

    return jax.lax.scan(stage, (start, fn(start), fn(start)), jnp.arange(STAGES))[0][2]
