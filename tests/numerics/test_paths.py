"""The accelerator's path, forced on a CPU, gives the answers of the CPU's path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_trees_close, ce_first, distance_from_one, slow
from scipy import stats

import jaxcem
from jaxcem._core.backend import ACCELERATOR, CPU, path
from jaxcem._numerics import selection, streams, truncated
from jaxcem._numerics.moments import weighted_moments
from jaxcem._numerics.redrawing import redraw_first
from jaxcem._numerics.weights import temper

both_paths = pytest.mark.parametrize("chosen", [CPU, ACCELERATOR])


def on_both(call):
    results = []
    for chosen in (CPU, ACCELERATOR):
        with path(chosen):
            results.append(call())
    return results


@both_paths
@pytest.mark.parametrize("size", [9, 31, 32, 1024, 3000])
def test_ranks_and_order_statistics_are_scipys(chosen, size):
    scores = np.random.default_rng(size).integers(-40, 40, size).astype(np.float32)
    scores[:4] = -0.0, np.inf, -np.inf, np.inf
    with path(chosen):
        below, within = jax.jit(selection.ranks)(scores)
        kth = jax.jit(jax.vmap(selection.kth_smallest, (None, 0)))(scores, np.array([1, 9, size]))
    np.testing.assert_array_equal(below, stats.rankdata(scores, "min") - 1)
    np.testing.assert_array_equal(within, stats.rankdata(scores, "max"))
    np.testing.assert_array_equal(kth, np.sort(scores)[[0, 8, -1]])


@both_paths
def test_moments_are_right_at_any_scale_and_far_from_the_guess(chosen):
    random = np.random.default_rng(0)
    scales, shifts = np.array([1e-30, 1, 1e30, 1]), np.array([0, 0, 0, 1e3])
    points = (scales[:, None] * random.normal(size=(4, 99)) + shifts[:, None]).astype(np.float32)
    weights = random.dirichlet(np.ones(99)) * (np.arange(99) % 3 == 0)
    weights /= weights.sum()
    with path(chosen):
        found = weighted_moments(points, *map(np.float32, (weights, np.zeros(4), scales)))
    mean = points @ weights
    np.testing.assert_allclose(found[0], mean, rtol=1e-4)
    np.testing.assert_allclose(found[1], np.sqrt((points - mean[:, None]) ** 2 @ weights), 1e-4)


@both_paths
def test_moments_are_right_where_no_spread_was_expected(chosen):
    points = np.float32([[1, 3], [1e-25, 3e-25], [1e37, 3e37], [5, 5]])
    with path(chosen):
        found = weighted_moments(points, np.float32([0.5, 0.5]), *np.zeros((2, 4), np.float32))
    np.testing.assert_allclose(found, [points.mean(axis=1), [1, 1e-25, 1e37, 0]], rtol=1e-5)


@both_paths
def test_samples_of_a_remote_interval_are_scipys(chosen):
    u = np.float32([1e-7, 0.01, 0.5, 0.99, 1 - 1e-7])[None]
    a, b = np.float32([[1.01, 1e9], [-1e9, -1.5], [3, 3.5], [-31, -30], [900, 1e9], [-1, 2]]).T
    with path(chosen):
        found = truncated.quantile(u, a[:, None], b[:, None])
    expected = stats.truncnorm.ppf(*map(np.float64, (u, a[:, None], b[:, None])))
    np.testing.assert_allclose(found, expected, rtol=3e-6, atol=2e-6)


def test_ties_share_the_last_places_on_both_paths(key):
    start, method = jaxcem.Normal(jnp.zeros(2), 2.0), jaxcem.CE(100, smoothing=1.0)
    candidates, state = method.ask(method.init(start, key))
    values = np.float32([0] * 4 + [1] * 90 + [np.nan] * 6)
    weights = np.where(values == 0, 0.1, (values == 1) * 0.6 / 90)
    for told in on_both(lambda: method.tell(state, candidates, values)):
        np.testing.assert_allclose(told.distribution.mean, weights @ candidates, atol=1e-5)


@pytest.mark.slow
def test_the_long_axes_agree(key):
    options = {"key": key, "max_steps": 12, "target": 0.0}
    results = on_both(lambda: jaxcem.minimize(distance_from_one, jnp.zeros(101), **options))
    assert_trees_close(*results, rtol=1e-2, atol=1e-3)


def test_draws_and_tempered_weights_agree(key):
    def call():
        draw, population = jaxcem.Normal(jnp.zeros(2)).sample, jnp.zeros((41, 2))
        redrawn = [redraw_first(population, n, draw, key, 41) for n in jnp.array([0, 19, 41])]
        large = streams.normal(key, (1100, 1000), jnp.float32)[::97, ::89]
        return redrawn, large, temper(-(jnp.arange(50.0) ** 2), 20.0)

    assert_trees_close(*on_both(lambda: jax.jit(call)()), rtol=1e-3)


@ce_first
def test_a_budget_that_ends_inside_a_burst_gives_the_same_search(make, key):
    start = jaxcem.MultivariateNormal(jnp.array([3.0, -2.0]), 4.0)
    options = {"key": key, "method": make(), "max_steps": 3, "history": True, "target": -1.0}
    results = on_both(lambda: jaxcem.minimize(distance_from_one, start, **options))
    assert_trees_close(*results, rtol=1e-2, atol=1e-3)
    assert results[1].steps == 3


@pytest.mark.parametrize(
    "options",
    [
        {"replications": 5, "chunk_size": 2, "target": 0.01, "history": True},
        slow({"noisy": True, "progress": True, "constraint": lambda x: x - 0.5}),
    ],
)
def test_options_give_the_same_search(options, key):
    fn = lambda x, *keys: distance_from_one(x) + sum(map(jax.random.normal, keys))
    start = jaxcem.Normal(jnp.zeros(2), 2.0, -3.0, 3.0)
    options = {"key": key, "method": jaxcem.CE(32), "max_evaluations": 400, **options}
    results = on_both(lambda: jaxcem.minimize(fn, start, **options))
    assert_trees_close(*results, rtol=1e-2, atol=1e-3)


@pytest.mark.slow
def test_gradients_checkpoints_and_estimates_agree(key, tmp_path):
    def found(goal, method, **options):
        fn = lambda x: jnp.sum((x - goal) ** 2)
        result = jaxcem.minimize(fn, jnp.zeros(2), key=key, method=method, max_steps=11, **options)
        return (result.distribution.mean if isinstance(method, jaxcem.SoftCE) else result.x).sum()

    def call():
        gradients = [jax.grad(found)(0.5, method) for method in (jaxcem.CE(), jaxcem.SoftCE())]
        saved = found(0.5, jaxcem.Auto(), checkpoint=tmp_path / path.value, replications=3)
        tail = jaxcem.estimate(jnp.sum, jaxcem.Normal(jnp.zeros(2)), 5.0, key=key)
        return gradients, saved, tail.log_probability

    assert_trees_close(*on_both(call), rtol=2e-2)
