"""`separation`, which makes `top` hold distinct optima."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import assert_trees_close, further, slow
from scipy.spatial.distance import cdist
from test_checkpoints import interrupt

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
