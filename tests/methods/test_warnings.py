"""Calls that run, but are probably not what was meant."""

import jax
import jax.numpy as jnp
import pytest

import jaxcem

KEY = jax.random.key(0)


def test_a_search_that_looks_like_something_else_warns():
    with pytest.warns(UserWarning, match="Uniform"):
        assert len(jaxcem.CE().init([(-5, 5), (-5, 5)], KEY).best_x) == 2
    with pytest.warns(UserWarning, match="Choice"):
        assert jaxcem.Categorical([16, 32, 64, 128]).mode() == 3


def test_an_option_that_a_users_family_cannot_follow_warns():
    class Own(jaxcem.Family):
        mean: jax.Array
        sample = log_prob = fit = None
        spread = mode = lambda self: self.mean

    with pytest.warns(UserWarning, match="define its widened"):
        jaxcem.Restarts(jaxcem.CE(centering="previous")).init({"a": Own(jnp.ones(1))}, KEY)
    with pytest.warns(UserWarning, match="define its blend"):
        jaxcem.CE(scale_smoothing=0.1).init(Own(jnp.ones(1)), KEY)
