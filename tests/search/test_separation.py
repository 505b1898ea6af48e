"""`separation`, which makes `top` hold distinct optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import assert_trees_close, further, slow
from saved_runs import interrupt
from scipy.spatial.distance import cdist

import jaxcem

# Himmelblau's published minima.
MINIMA = np.array([[3, 2], [-2.805118, 3.131312], [-3.779310, -3.283186], [3.584428, -1.848126]])


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@pytest.mark.parametrize("gradients", [False, slow(True)])
def test_top_holds_each_minimum_once(key, gradients):
    for unit in (1.0, 1e-6):
        result = jaxcem.minimize(
            lambda x, unit: (himmelblau(x / unit), x.sum()),
            jaxcem.Normal(jnp.zeros(2), 3 * unit),
            key=key,
            method=jaxcem.Auto(gradients=gradients),
            max_evaluations=30_000,
            args=(unit,),
            has_aux=True,
            top=4,
            separation=0.3 * unit,
        )
        result = jax.device_get(result)
        assert cdist(MINIMA, result.top.x / unit).min(axis=1).max() < 0.01
        assert result.top.value[0] == result.value and np.all(np.diff(result.top.value) >= 0)
        np.testing.assert_allclose(result.top.aux, result.top.x.sum(axis=1), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("gradients", [False, further(True)])
def test_the_slopes_of_a_deep_basin_do_not_crowd_out_a_shallow_one(key, gradients):
    fn = lambda x: (x[0] ** 2 - 1) ** 2 + 0.5 * x[0] + jnp.sum(x[1:] ** 2)
    options = {"method": jaxcem.Auto(gradients=gradients), "max_evaluations": 30_000}
    runs = jaxcem.minimize(
        fn, jnp.zeros(5), key=key, top=3, separation=0.2, replications=3, **options
    )
    expected = scipy.optimize.newton(lambda x: 4 * x * (x**2 - 1) + 0.5, np.array([-1.0, 1.0]))
    np.testing.assert_allclose(runs.top.x[:, :2, 0], [expected] * 3, atol=0.01)
    assert np.isnan(runs.top.value[:, 2]).all() and not runs.top.feasible[:, 2].any()


@pytest.mark.slow
def test_no_root_is_refined_twice_so_a_small_budget_finds_them_all(key, x64):
    fn = lambda x: (x @ x - 5) ** 2 + (x[0] * x[1] - 2) ** 2
    options = {"top": 4, "separation": 0.3, "max_evaluations": 10_000, "replications": 50}
    runs = jaxcem.minimize(fn, jnp.zeros(2), key=key, **options)
    roots = [[2, 1], [1, 2], [-2, -1], [-1, -2]]
    furthest = np.array([cdist(roots, found).min(axis=1).max() for found in runs.top.x])
    assert runs.success.all() and np.mean(furthest < 1e-12) >= 0.9
    assert (runs.evaluations <= 10_000).all()


@pytest.mark.slow
@pytest.mark.parametrize("gradients", [False, further(True)])
def test_a_plateau_or_a_saddle_is_no_optimum(key, gradients):
    """Far from the wells the value fades out. A descent from the start stays between them."""
    centres = np.array([[-1, 0], [1, 0]], np.float32)
    wells = lambda x: 1 - jnp.exp(-4 * jnp.square(x[None] - centres).sum(axis=1)).sum()
    options = {"top": 5, "separation": 0.3, "max_evaluations": 20_000, "replications": 8}
    start, method = jaxcem.Normal(jnp.zeros(2), 3.0), jaxcem.Auto(gradients=gradients)
    runs = jaxcem.minimize(wells, start, key=key, method=method, **options)
    assert runs.success.all() and runs.top.feasible.sum(axis=1).mean() > 1.7
    assert cdist(runs.top.x[runs.top.feasible], centres).min(axis=1).max() < 0.01


@pytest.mark.slow
def test_optima_that_the_budget_cannot_check_are_no_success(key):
    options = {"top": 70, "separation": 0.3, "method": jaxcem.Auto(gradients=True)}
    start = jaxcem.Normal(jnp.zeros(2), 3.0)
    fn = lambda x: jnp.sum(0.01 * x**2 - jnp.cos(6 * x))
    result = jaxcem.minimize(fn, start, key=key, max_evaluations=2000, **options)
    assert result.status == jaxcem.Status.MAX_EVALUATIONS and result.evaluations <= 2000
    assert result.top.feasible.sum() > 20
    result = jaxcem.minimize(fn, start, key=key, max_evaluations=40_000, **options)
    assert result.success and result.top.feasible.all()
    np.testing.assert_allclose(0.02 * result.top.x + 6 * np.sin(6 * result.top.x), 0, atol=0.05)


@pytest.mark.slow
def test_constrained_optima_survive_a_checkpoint(key, tmp_path):
    def solve(folder, separation=0.5):
        return jaxcem.maximize(
            lambda x: x[0] ** 2 + 0.1 * x[0],
            jaxcem.Uniform(-jnp.ones(2), 1.0),
            key=key,
            constraint=lambda x: x @ x - 0.25,
            top=2,
            separation=separation,
            max_evaluations=30_000,
            checkpoint=tmp_path / folder,
        )

    interrupt(lambda: solve("broken"))
    whole = solve("whole")
    assert_trees_close(solve("broken"), whole)
    np.testing.assert_allclose(whole.top.x, [[0.5, 0], [-0.5, 0]], atol=0.01)
    with pytest.raises(ValueError, match="separation"):
        solve("whole", 0.4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"top": None}, "without top"),
        ({"separation": 0.0}, "separation must be finite and above 0"),
        ({"separation": jnp.ones(2)}, "separation must be one number"),
        ({"method": jaxcem.Restarts(jaxcem.CE())}, "a run for each optimum"),
        ({"method": jaxcem.Auto(surrogate=True)}, "no surrogate"),
    ],
)
def test_a_mistake_is_named(key, options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxcem.minimize(himmelblau, jnp.zeros(2), key=key, **{"top": 2, "separation": 1} | options)
