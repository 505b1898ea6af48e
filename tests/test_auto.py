"""The default method, restarts and polish."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_trees_close, slow
from scipy import optimize

import jaxcem
from jaxcem import Status, problems


def test_a_bare_call_solves_a_rotated_badly_scaled_problem_far_away(key):
    rotation = jnp.asarray(np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0])
    fn = lambda x: jnp.sum(jnp.logspace(0, 5, 8) * (rotation @ (x - 100)) ** 2)
    result = jaxcem.minimize(fn, jnp.zeros(8), key=key, replications=8)
    assert result.success.all()
    np.testing.assert_allclose(result.x, 100, atol=1e-2)


@pytest.mark.parametrize("fn", [problems.dejong5, problems.shekel, problems.rastrigin])
@pytest.mark.slow
def test_restarts_find_the_global_optimum(fn, key):
    start = jaxcem.Uniform(jnp.full(min(fn.dimension, 4), fn.domain[0]), fn.domain[1] + 3)
    result = jaxcem.minimize(fn, start, key=key, target=fn.optimum + 1e-4, replications=12)
    assert result.success.sum() >= 11


@pytest.mark.parametrize("method", [jaxcem.Auto(), jaxcem.Restarts(jaxcem.CE(20, 0.2), patience=3)])
def test_ask_and_tell_restart_as_minimize_does(method, key):
    # Whole values keep rounding from changing any rank.
    fn, start = jax.jit(lambda x: jnp.floor(x @ x)), jaxcem.Normal(jnp.full(2, 4.0), 3.0)
    result = jaxcem.minimize(fn, start, key=key, method=method, max_steps=120, history=True)
    state = method.init(start, key)
    for _ in range(120):
        candidates, state = method.ask(state)
        state = method.tell(state, candidates, jax.vmap(fn)(candidates))
    assert state.memory.restarts == result.history.details["restarts"][-1] >= 2
    assert_trees_close(state.distribution, result.distribution, rtol=1e-2, atol=1e-2)


def test_restarts_grow_the_sample_and_stop_at_their_limit(key):
    method = jaxcem.Restarts(jaxcem.MRAS(100), limit=2)
    result = jaxcem.minimize(problems.sphere, jnp.ones(2), key=key, method=method, history=True)
    details = result.history.details
    firsts = np.searchsorted(details["restarts"], [0, 1, 2])
    assert result.status == Status.CONVERGED and details["restarts"][-1] == 2
    assert details["sample_size"][firsts].tolist() == [100, 200, 400]


def test_candidates_changed_before_tell_are_learnt_from(key):
    method = jaxcem.Auto()
    state = method.init(jaxcem.Normal(jnp.zeros(3), 1.0, upper=9.0), key)
    for _ in range(60):
        candidates, state = method.ask(state)
        moved = (candidates + 5) / 2
        state = method.tell(state, moved, jnp.arange(len(moved)))
    np.testing.assert_allclose(state.distribution.mean, 5, atol=0.5)


@pytest.mark.slow
def test_ten_thousand_dimensions_improve_in_linear_memory(key):
    solve = lambda: jaxcem.minimize(
        problems.sphere, jnp.ones(10_000), key=key, max_steps=600, history=True
    )
    program = jax.jit(solve).lower().compile()
    assert program.memory_analysis().temp_size_in_bytes < 10_000 * 2000
    best = np.asarray(program().history.best_value)
    assert best[599] < best[399] < best[199] < best[0]


def test_a_linear_objective_without_bounds_stays_finite(key):
    result = jaxcem.minimize(jnp.sum, jnp.zeros(2), key=key, max_steps=2000)
    assert result.value < -1e20 and np.isfinite(result.x).all()


def test_polish_finishes_a_smooth_problem_within_bounds_and_budget(x64, lenient, key):
    start = jaxcem.Normal(jnp.zeros(6), 1.0, upper=jnp.array([0.5, 9, 9, 9, 9, 9]))
    options = {"key": key, "method": jaxcem.CE(50), "max_evaluations": 2000}
    result = jaxcem.minimize(problems.rosenbrock, start, polish=True, **options)
    best = optimize.minimize(
        optimize.rosen, result.x, jac=optimize.rosen_der, bounds=[(None, 0.5)] + [(None, 9)] * 5
    )
    assert result.x[0] == 0.5 and result.evaluations <= 2000
    assert result.value == pytest.approx(best.fun, abs=1e-7)
    assert result.value < jaxcem.minimize(problems.rosenbrock, start, **options).value


@pytest.mark.parametrize(
    "fn",
    [
        slow(lambda x: jnp.sqrt(abs(x)).sum()),
        slow(lambda x: jnp.floor(x).sum() ** 2),
        problems.rastrigin,
    ],
)
def test_polish_never_makes_the_result_worse_or_infeasible(fn, key):
    options = {"method": jaxcem.CE(50), "max_steps": 5, "replications": 20, "key": key}
    options["constraint"] = lambda x: 0.2 - x[0]
    plain, polished = (jaxcem.minimize(fn, jnp.ones(3), polish=p, **options) for p in (False, True))
    assert (polished.value <= plain.value + 1e-5).all() and (polished.x[:, 0] >= 0.2).all()
