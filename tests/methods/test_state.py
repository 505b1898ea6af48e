"""`State` by itself."""

import pickle

import jax
import numpy as np
import pytest

import jaxcem

SHORTCUTS = "best_x", "best_value", "best_score", "steps", "evaluations", "iterations", "threshold"


@pytest.fixture(scope="module")
def state():
    return jax.device_get(jaxcem.CE().init(jaxcem.Normal(0.0), jax.random.key(0)))


def test_documented_attributes_are_replaced_together_and_nothing_else_changes(state):
    changes = {name: np.float32(100 + place) for place, name in enumerate(SHORTCUTS)}
    new = state.replace(**changes)
    assert {name: getattr(new, name) for name in SHORTCUTS} == changes
    pairs = zip(jax.tree.leaves(state), jax.tree.leaves(new), strict=True)
    assert sum(a is not b for a, b in pairs) == len(SHORTCUTS)
    with pytest.raises(TypeError, match="State has no field best_y"):
        state.replace(best_y=1.0)


def test_a_state_pickles(state):
    again = pickle.loads(pickle.dumps(state))
    assert jax.tree.structure(again) == jax.tree.structure(state)
    np.testing.assert_equal(jax.tree.leaves(again), jax.tree.leaves(state))
