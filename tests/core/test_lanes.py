import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcem._core.gathering import seldom_gathered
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


@pytest.mark.parametrize("share", [0, 0.001, 0.6, 1])
def test_gathered_lanes_get_what_a_selection_gives_them(share):
    def update(due, scale, x):
        return seldom_gathered(due, lambda v: (v[0] * scale + 1, v[1] + 1), (x, jnp.ones(2)))

    rng = np.random.default_rng(0)
    due, (scale, x) = rng.random((2, 9001)) < share, rng.normal(size=(2, 9001)).astype("f4")
    found, counts = jax.jit(jax.vmap(jax.vmap(update), (0, None, None)))(due, scale, x)
    np.testing.assert_allclose(found, np.where(due, x * scale + 1, x), rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(counts[..., 0], 1 + due)
