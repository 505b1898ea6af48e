"""Differential evolution among `Auto`'s runs."""

import jax
import jax.numpy as jnp
import numpy as np
import published
import pytest

import jaxcem
from jaxcem._methods.auto.evolution import Evolution
from jaxcem._methods.parts.evaluation import Evaluation

BOX = jaxcem.Uniform(jnp.zeros(2), 1.0)


@pytest.mark.parametrize(
    ("search", "method", "is_due"),
    [
        (BOX, jaxcem.Auto(), True),
        (jaxcem.Normal(jnp.ones(2), lower=0.0), jaxcem.Auto(), False),
        (jaxcem.Normal(jnp.ones(2)), jaxcem.Auto(), None),
        (jaxcem.Uniform(jnp.zeros(17), 1.0), jaxcem.Auto(), None),
        (BOX, jaxcem.Auto(restarts=3), None),
    ],
)
def test_only_a_small_closed_box_has_it(search, method, is_due, key):
    @jax.jit
    def is_on_after_many_steps(search):
        state = method._first_state(search, key, jnp.float32).replace(steps=jnp.int32(10**4))
        evolution = state.memory.plan.evolution
        return evolution and evolution.begun_if_due(state).is_on

    assert jax.device_get(is_on_after_many_steps(search)) == is_due


def test_a_candidate_replaces_its_own_parent_by_violation_and_then_value():
    violations, values, limits = np.float32([np.zeros(32), np.full(32, np.nan), np.zeros(32)])
    violations[2:4], values[:5], limits[:5] = 2, [0.5, 2, 9, 0, 0], [-1, -1, 1, 3, 1]

    @jax.jit
    def members():
        old = Evolution.start(BOX, 32, jnp.float32)
        old = old.replace(
            values=jnp.ones((1, 32)), violations=jnp.asarray(violations)[None], steps=jnp.int32(1)
        )
        told = Evaluation(jnp.ones((32, 2)), jnp.asarray(values), None, limits[:, None])
        return old._selected(BOX, told).members[0, 0]

    assert np.flatnonzero(members()).tolist() == [0, 2]


@pytest.mark.slow
def test_the_default_finds_the_pressure_vessels_integers(key, x64, lenient):
    runs = published.DESIGNS["Pressure vessel"].solve(key=key, replications=6)
    assert runs.success.sum() >= 5 and np.all(runs.x[0][runs.success] == np.array([13, 7]))
