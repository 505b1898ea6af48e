"""`Auto` in very many dimensions, with held variables, and told of points outside its box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcem
from jaxcem import Status
from jaxcem.problems import rosenbrock, sphere

KEY = jax.random.key(0)


def test_the_default_runs_in_a_million_dimensions():
    result = jaxcem.minimize(sphere, jnp.ones(10**6), key=KEY, method=jaxcem.Auto(4), max_steps=2)
    assert result.status == Status.MAX_STEPS and np.isfinite(result.distribution.std).all()


@pytest.mark.slow
def test_variables_with_equal_bounds_cost_little():
    def evaluations(held):
        upper = jnp.r_[jnp.full(4, 5.0), jnp.zeros(held)]
        options = {"key": KEY, "target": 1e-6, "replications": 16}
        found = jaxcem.minimize(
            lambda x: rosenbrock(x[:4]), jaxcem.Uniform(-upper, upper), **options
        )
        return np.median(found.evaluations)

    assert evaluations(40) < 1.6 * evaluations(0)


def told_moved(move, values_of):
    """The distribution after each step, when the candidates are changed before they are told."""
    method = jaxcem.Auto(restarts=0)
    state = method.init(jaxcem.Normal(jnp.zeros(3), 0.3, -1.0, 1.0), KEY)
    for _ in range(60):
        candidates, state = method.ask(state)
        moved = move(np.asarray(candidates))
        state = method.tell(state, moved, values_of(moved))
        yield jax.device_get(state.distribution)


def test_candidates_changed_before_tell_are_learnt_from():
    *_, last = told_moved(lambda x: (x + 0.6) / 2, lambda x: np.arange(len(x)))
    np.testing.assert_allclose(last.mean, 0.6, atol=0.06)


@pytest.mark.parametrize("move", [lambda x: x + 10, lambda x: 10 * x, lambda x: 5 * x - 3])
def test_candidates_told_outside_the_bounds_leave_the_spread_sound(move):
    for distribution in told_moved(move, lambda x: np.sum(x**2, axis=1)):
        assert (distribution.std < 2).all()


def test_auto_shows_and_replaces_its_arguments():
    changed = jaxcem.Auto(16).replace(population=8, restarts=2)
    assert (jaxcem.Auto(16).population, changed.population, changed.restarts) == (16, 8, 2)
    assert "Auto" not in Status.CONVERGED.message


@pytest.mark.slow
def test_ten_thousand_dimensions_improve_in_linear_memory(request, key):
    solve = lambda: jaxcem.minimize(sphere, jnp.ones(10_000), key=key, max_steps=600, history=True)
    assert jax.jit(solve).lower().compile().memory_analysis().temp_size_in_bytes < 10_000 * 2000
    # It then runs several times faster, in the program that the next test needs too.
    request.getfixturevalue("optimising_compiler")
    best = np.asarray(solve().history.best_value)
    # The default deviation is ten times too wide here, and takes some 200 steps to narrow.
    assert best[599] < best[399] < best[0] and best[599] < 0.6 * best[0]


@pytest.mark.slow
def test_the_step_size_neither_collapses_nor_swings_in_10000_dimensions(optimising_compiler, key):
    start = jaxcem.Normal(jnp.ones(10_000), 0.03)
    found = jaxcem.minimize(jaxcem.problems.sphere, start, key=key, max_steps=600, history=True)
    found = jax.device_get(found)
    # On a sphere the best deviation is about μ_eff × distance / dimension.
    shares = found.history.spread / (9.2 * np.sqrt(found.history.best_value) / 10_000)
    assert found.history.spread.min() > 0.027
    assert shares[200:].min() > 0.8 and shares[200:].max() < 2.2
