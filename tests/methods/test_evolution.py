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
    ("search", "method", "is_enabled"),
    [
        (BOX, jaxcem.Auto(), True),
        (jaxcem.Normal(jnp.ones(2), lower=0.0), jaxcem.Auto(), False),
        (jaxcem.Normal(jnp.ones(2)), jaxcem.Auto(), None),
        (jaxcem.Uniform(jnp.zeros(17), 1.0), jaxcem.Auto(), None),
        (BOX, jaxcem.Auto(restarts=3), None),
    ],
)
def test_only_a_small_closed_box_has_it(search, method, is_enabled):
    evolution = method._first_plan(search, jnp.ones(())).evolution
    assert (evolution and bool(evolution.is_enabled)) == is_enabled


def test_a_candidate_replaces_its_own_parent_by_violation_and_then_value():
    old = Evolution.start(BOX, 32, jnp.float32)
    violations = jnp.zeros((1, 32)).at[0, 2:4].set(2.0)
    old = old.replace(values=jnp.ones((1, 32)), violations=violations, steps=jnp.int32(1))
    values = jnp.full(32, jnp.nan).at[:5].set(jnp.array([0.5, 2, 9, 0, 0]))
    limits = jnp.zeros((32, 1)).at[:5, 0].set(jnp.array([-1.0, -1, 1, 3, 1]))
    new = jax.jit(Evolution._selected)(
        old, BOX, Evaluation(jnp.ones((32, 2)), values, None, limits)
    )
    assert np.flatnonzero(new.members[0, 0]).tolist() == [0, 2]


@pytest.mark.slow
def test_the_default_finds_the_pressure_vessels_integers(key, x64, lenient):
    runs = published.DESIGNS["Pressure vessel"].solve(key=key, replications=6)
    assert runs.success.sum() >= 5 and np.all(runs.x[0][runs.success] == np.array([13, 7]))
