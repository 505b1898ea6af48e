"""Calls that many tests make with other numbers, so that each method compiles them once."""

import jax.numpy as jnp
import numpy as np

import jaxcem

START = jaxcem.Normal(jnp.array([3.0, -2.0]), 2.0)
# No objective here is negative. With a target a call compiles no check, which is most of a program.
UNCHECKED = {"target": -1.0}


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def few_steps(method, key, centre=1.0, **options):
    options = {"max_steps": 8, "tolerance": 0.0, **UNCHECKED, **options}
    return jaxcem.minimize(bowl, START, key=key, method=method, args=(centre,), **options)


def told(method, state, fn, steps):
    """The state after so many steps of ask and tell. `fn` takes the rows in float64."""
    for _ in range(steps):
        candidates, state = method.ask(state)
        state = method.tell(state, candidates, fn(np.asarray(candidates, float)))
    return state
