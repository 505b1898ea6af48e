import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcem._core.lanes import seldom, when


@pytest.mark.parametrize("branch", [when, seldom])
def test_an_update_reaches_only_the_lanes_and_entries_that_ask_for_it(branch):
    negated = lambda condition, x: branch(condition, jnp.negative, x)
    asks, x = np.array([[True, False], [False, False]]), np.float32([[1, 2], [3, 4]])
    inner_is_shared = jax.vmap(jax.vmap(negated, (None, 0)))
    outer_is_shared = jax.vmap(jax.vmap(negated), (None, 0))
    for whole in (negated, jax.vmap(negated), jax.vmap(jax.vmap(negated))):
        np.testing.assert_array_equal(jax.jit(whole)(asks, x), [[-1, 2], [3, 4]])
    np.testing.assert_array_equal(inner_is_shared(asks[0], x), [[-1, -2], [3, 4]])
    np.testing.assert_array_equal(outer_is_shared(asks[0], x), [[-1, 2], [-3, 4]])
