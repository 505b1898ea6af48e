"""Equalities, the augmented Lagrangian, and the simplex."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import METHODS, assert_trees_close, slow
from scipy import integrate, stats

import jaxcem
from jaxcem import Status

GOAL = np.arange(12, dtype="f").reshape(3, 4) / 10
sample = jax.jit(jaxcem.Simplex.sample, static_argnums=2)
log_prob = jax.jit(jaxcem.Simplex.log_prob)


def distance(x, goal):
    return jnp.sum((x - goal) ** 2)


@pytest.mark.parametrize("name", ["CE", slow("MRAS"), slow("ArchiveCE")])
def test_an_equality_is_followed_at_any_scale(name, key):
    def solve(weight, force):
        # The nearest point of the unit circle.
        fn = lambda x: weight * distance(x, jnp.array([1.2, 1.6]))
        options = {"equality": lambda x: force * (x @ x - 1), "equality_tolerance": force * 1e-4}
        options |= {"method": METHODS[name](), "max_steps": 300}
        # The check is the same for every method, so one of them compiles it.
        options |= {} if name == "CE" else {"tolerance": 0.0}
        return jaxcem.minimize(fn, jnp.zeros(2), key=key, **options)

    scales = np.float32([1, 1e-20, 1e20]), np.float32([1, 1e15, 1e-15])
    results = jax.device_get(jax.jit(jax.vmap(solve))(*scales))
    assert results.feasible.all() and abs((results.x**2).sum(axis=1) - 1).max() <= 1e-4
    np.testing.assert_allclose(results.x, [[0.6, 0.8]] * 3, atol=0.02)


def test_the_default_succeeds_on_rows_that_sum_to_one(key):
    rows = lambda x, goal: x.sum(axis=1) - 1
    result = jaxcem.minimize(distance, 0 * GOAL, key=key, args=(GOAL,), equality=rows)
    assert result.success and abs(rows(np.asarray(result.x), GOAL)).max() <= 1e-5
    assert result.value == pytest.approx(float(np.sum(rows(GOAL, GOAL) ** 2) / 4), rel=1e-4)


@pytest.mark.slow
def test_equalities_that_conflict_are_no_success(key):
    options = {"equality": lambda x: x.sum() - jnp.array([0, 1.0]), "polish": True}
    result = jaxcem.minimize(jnp.linalg.norm, jnp.zeros(2), key=key, max_steps=200, **options)
    assert result.status == Status.INFEASIBLE and np.isnan(result.multipliers).all()


@pytest.mark.parametrize("count", [6, slow(40)])
def test_ask_and_tell_reach_a_vertex_of_many_constraints(count, key, tmp_path):
    # All of them hold at 0, which is the optimum, since the slope is a positive sum of theirs.
    rows = np.random.default_rng(0).normal(size=(count, 5)) + 1.2
    method = jaxcem.Auto()
    state = first = method.init(jaxcem.Normal(-jnp.ones(5), 1.0), key)
    for _ in range(250):
        x, state = method.ask(state)
        x = np.asarray(x, float)
        state = method.tell(state, x, 1e6 - x @ rows.mean(axis=0), x @ rows.T)
    best = np.asarray(state.best_x)
    assert (rows @ best <= 0).all() and -best @ rows.mean(axis=0) < 1e-5
    jaxcem.save_state(tmp_path, state)
    assert_trees_close(jaxcem.load_state(tmp_path, first), state, 0, 0)


def test_constraints_are_told_inside_a_scan(key):
    method = jaxcem.CE(100)

    def step(state, _):
        x, state = method.ask(state)
        misses = x.sum(axis=1, keepdims=True) - 1
        edges = jnp.hstack([misses, -misses]) - 1e-4
        return method.tell(state, x, jnp.sum(x**2, axis=1), edges), None

    state, _ = jax.lax.scan(step, method.init(jnp.zeros(3), key), length=40)
    assert state.feasible and state.best_value == pytest.approx(1 / 3, abs=1e-3)


def test_an_idle_constraint_leaves_the_search_as_it_was(key):
    options = {"key": key, "method": jaxcem.CE(64), "args": (1.0,), "max_steps": 8}
    fenced = jaxcem.minimize(distance, jnp.zeros(3), constraint=lambda x, _: x - 100, **options)
    assert_trees_close(fenced, jaxcem.minimize(distance, jnp.zeros(3), **options), 1e-5, 1e-6)


@pytest.mark.slow
def test_a_value_that_is_nan_outside_the_constraint_does_no_harm(key):
    fn, ball = lambda x: x.sum() + jnp.sqrt(1 - x @ x), lambda x: x @ x - 1
    result = jaxcem.minimize(fn, jnp.ones(3), key=key, constraint=ball, max_evaluations=20_000)
    # The root is steep: a point 2e-4 inside the ball is already 0.02 worse.
    assert result.feasible and result.value == pytest.approx(-(3**0.5), abs=0.02)


@pytest.mark.parametrize("name", ["Auto", "CE", slow("MRAS")])
def test_a_face_and_a_corner_of_the_simplex_are_reached(name, key):
    goals = np.float32([[0.9, 0.3, -0.5, 0.0], [0, 2.0, 0, 0], [0.1, 0.2, 0.3, 0.4]])
    options = {"key": key, "method": METHODS[name](), "max_steps": 200}
    # `Auto` always checks its answer. The others need not compile a check as well.
    options["tolerance"] = None if name == "Auto" else 0.0
    solve = lambda goal: jaxcem.minimize(distance, jaxcem.Simplex(4), args=(goal,), **options).x
    found = np.asarray(jax.jit(jax.vmap(solve))(goals))
    np.testing.assert_allclose(found, [[0.8, 0.2, 0, 0], [0, 1, 0, 0], goals[2]], atol=2e-3)
    np.testing.assert_allclose(found.sum(axis=1), 1, atol=1e-6)
    assert found.min() >= 0


@pytest.mark.slow
def test_a_simplex_learns_from_late_answers_beside_other_variables(key):
    method, goal = jaxcem.Auto(), np.array([0.9, 0.3, -0.5, -0.2])
    state = method.init({"shares": jaxcem.Simplex(4), "rate": jaxcem.Uniform(0.0, 1.0)}, key)
    late, state = method.ask(state)
    for _ in range(150):
        (x, state), told = method.ask(state), jax.device_get(late)
        values = ((told["shares"] - goal) ** 2).sum(axis=1) + (told["rate"] - 0.3) ** 2
        state, late = method.tell(state, told, values), x
    np.testing.assert_allclose(state.best_x["shares"], [0.8, 0.2, 0, 0], atol=2e-3)


@pytest.mark.parametrize("std", [[0.5, 0.4, 0.6], [0.02, 0.001, 0.01]])
def test_the_simplex_has_the_density_of_its_normals_along_a_ray(std, key):
    mean, std = np.array([0.7, 0.0, 0.3]), np.array(std)
    family = jaxcem.Simplex(3).replace(normal=jaxcem.Normal(mean, std, lower=0.0))
    x, normals = (
        np.asarray(sample(family, key, 5000)),
        stats.truncnorm(-mean / std, np.inf, mean, std),
    )
    drawn = normals.rvs((5000, 3), random_state=0)
    assert stats.ks_2samp(x[:, 0], drawn[:, 0] / drawn.sum(axis=1)).pvalue > 1e-4
    lengths = np.linspace(0, 8, 16_001)[:, None]
    along = lambda x: integrate.trapezoid(
        lengths[:, 0] ** 2 * normals.pdf(lengths * x).prod(1), dx=5e-4
    )
    outside = np.float32([[0.5, 0.6, -0.1], [0.5, 0.6, 0.1]])
    found = np.asarray(log_prob(family, np.vstack([x[:5], outside])))
    np.testing.assert_allclose(found[:5], np.log([along(point) for point in x[:5]]), atol=2e-3)
    assert (found[5:] == -np.inf).all()


def test_a_lucky_feasible_point_is_no_success_when_a_run_is_taken_up_again(key, tmp_path):
    # The spread is within the tolerance long before another candidate meets the equality.
    options = {"equality": lambda x: x.sum() - 1, "incumbent": [3.0, -2.0], "tolerance": 0.5}
    options |= {"key": key, "method": jaxcem.CE(64), "checkpoint": tmp_path}
    fn = lambda x: x @ x
    early = jaxcem.minimize(fn, jnp.zeros(2), max_steps=3, **options)
    assert early.value == 13 and not early.success
    later = jaxcem.minimize(fn, jnp.zeros(2), max_steps=60, **options)
    assert later.success and later.value == pytest.approx(0.5, abs=0.05)
