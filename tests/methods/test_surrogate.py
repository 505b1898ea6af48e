"""`Auto(surrogate=True)`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve
from shared_searches import UNCHECKED

import jaxcem
from jaxcem import Status
from jaxcem._methods.auto.surrogate.memory import scattered_failures
from jaxcem._numerics.kriging import Kernel, Points, Regression, Warp

METHOD = jaxcem.Auto(surrogate=True)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0].astype(np.float32)


def ellipsoid(x, unit=1.0, size=1.0):
    return size * jnp.sum(jnp.array([1.0, 3, 10, 30]) * (ROTATION @ (x / unit - 1)) ** 2)


def test_held_out_predictions_are_those_of_a_fit_without_the_point(x64):
    rng = np.random.default_rng(0)
    points = Points(rng.normal(size=(2, 12)), rng.integers(2, size=(1, 12)))
    kernel, values = Kernel(1.0, 0.5, np.array([2.0, 1.0, 3.0]), 0.0), rng.normal(size=(1, 12))

    @jax.jit
    def fit(kernel, points, values):
        whitening = kernel.whitening(points, jnp.arange(12) < 10)
        return Regression.of(kernel, whitening, values)[1], kernel(points, points)

    held_out, matrix = jax.device_get(fit(kernel, points, values))
    for i in range(10):
        rest = np.delete(np.arange(10), i)
        expected = matrix[i, rest] @ solve(matrix[np.ix_(rest, rest)], values[0, rest])
        np.testing.assert_allclose(held_out[0, i], expected, rtol=1e-6)


@jax.jit
def warped_and_back(values, is_known):
    warps = Warp.grid(values, is_known)
    warped = jax.vmap(lambda warp: warp(values))(warps)
    return warped, jax.vmap(Warp.inverse)(warps, warped)


@pytest.mark.parametrize("size", [1e-25, 1.0, 1e25])
def test_a_warp_keeps_the_order_and_can_be_undone(size):
    values = np.float32(size * np.array([-3.0, -1.0, 0.5, 2.0, 70.0, 900.0]))
    warped, back = jax.device_get(warped_and_back(values, values > -2 * size))
    assert np.all(np.diff(warped) > 0)
    np.testing.assert_allclose(back / values, 1, rtol=1e-4)


def unreliable(x, unit, size, chance, wall):
    """NaN beyond a wall, and by a chance that depends on the last bits of x alone."""
    bits = jax.lax.bitcast_convert_type(x, jnp.uint32).sum()
    has_failed = (jax.random.uniform(jax.random.key(bits)) < chance) | (x[0] > wall * unit)
    return jnp.where(has_failed, jnp.nan, ellipsoid(x, unit, size))


def to_target(key, method, unit=1.0, size=1.0, chance=0.0, wall=np.inf):
    options = {"target": 1e-5 * size, "max_evaluations": 3000, "replications": 4}
    search, args = jaxcem.Normal(jnp.zeros(4), 2 * unit), (unit, size, chance, wall)
    result = jaxcem.minimize(unreliable, search, key=key, method=method, args=args, **options)
    assert np.all(result.success)
    np.testing.assert_allclose(result.x / unit, 1, atol=5e-3)
    return np.median(result.evaluations)


def test_it_needs_a_fraction_of_the_evaluations_at_any_scale_though_some_fail(key):
    plain = to_target(key, jaxcem.Auto())
    for unit, size in [(1.0, 1.0), (1e-12, 1e20), (1e12, 1e-20)]:
        assert to_target(key, METHOD, unit, size) < plain / 5
        assert to_target(key, METHOD, unit, size, chance=0.15) < plain / 4
        assert to_target(key, METHOD, unit, size, wall=1.5) < plain / 3


def test_scattered_failures_are_accidents_and_those_of_a_region_are_not():
    rng = np.random.default_rng(0)
    x, is_known = rng.uniform(size=(200, 2, 48)).astype(np.float32), np.arange(48) < 40

    scattered = jax.jit(jax.vmap(scattered_failures, (0, None, 0)))

    def share_forgiven(has_failed):
        has_failed = has_failed & is_known
        found = np.asarray(scattered(Points(x, x[:, :0]), is_known, has_failed))
        assert not np.any(found & ~has_failed)
        return np.sum(found) / has_failed.sum()

    assert share_forgiven(rng.uniform(size=(200, 48)) < 0.2) > 0.85
    assert share_forgiven(x[:, 0] > 0.7) < 0.05
    assert share_forgiven(np.ones((200, 48), bool)) == 0


@pytest.mark.slow
def test_only_values_that_were_evaluated_are_reported(key):
    seen = {}

    def fn(x):
        seen[x.tobytes()] = float(np.abs(x - 1).sum() ** 0.5) if x[0] > -1 else np.nan
        return seen[x.tobytes()]

    limit = jaxcem.on_host(lambda x: x.sum() - 1)
    options = {"max_evaluations": 150, "top": 3, "history": True, "constraint": limit}
    given = np.float32([[0, 0], [-2, 1], [3, 3]])
    result = jaxcem.minimize(
        jaxcem.on_host(fn), jnp.zeros(2), key=key, method=METHOD, candidates=given, **options
    )
    assert len(seen) <= result.evaluations == result.steps == 150
    assert list(seen)[:3] == [x.tobytes() for x in given]
    feasible = [v for x, v in seen.items() if np.frombuffer(x, np.float32).sum() <= 1 and v == v]
    np.testing.assert_allclose(result.top.value, np.sort(feasible)[:3], rtol=1e-6)
    assert result.value == np.float32(seen[np.asarray(result.x).tobytes()]) < 1.01
    for shown in (result.history.best_value, result.history.threshold):
        shown = np.asarray(shown)[np.isfinite(shown)]
        assert len(shown) and abs(shown[:, None] - np.array(feasible)).min(axis=1).max() < 1e-6


def test_ask_and_tell_search_mixed_variables_without_repeats(key):
    search = {
        "rate": jaxcem.LogUniform(1e-5, 1.0),
        "depth": jaxcem.Integer(1, 12),
        "kind": jaxcem.Choice([10, 20, 30, 40]),
    }
    offsets = {10: 0.4, 20: 0.9, 30: 0.0, 40: np.nan}

    def fn(rate, depth, kind):
        return 1e6 + (np.log10(rate) + 3) ** 2 + 0.1 * (depth - 7) ** 2 + offsets[kind]

    def best_of(seed, at_once):
        state, seen = METHOD.init(search, jax.random.key(seed)), []
        for _ in range(60 // at_once):
            asked = []
            for _ in range(at_once):
                candidate, state = METHOD.ask(state)
                asked.append(candidate)
            for candidate in reversed(asked):
                seen.append(tuple(candidate[name].item() for name in search))
                state = METHOD.tell(state, candidate, [fn(*seen[-1])])
        assert len(set(seen)) > 55 and state.evaluations == 60
        return fn(*(state.best_x[name].item() for name in search)) - 1e6

    # The values need more digits than float32 has. Random search has a median of about 0.3.
    assert np.median([best_of(seed, 1) for seed in range(5)]) < 1e-3
    assert np.median([best_of(seed, 4) for seed in range(5)]) < 0.02


@pytest.mark.slow
def test_it_searches_choices_and_permutations_alone(key):
    costs = np.random.default_rng(1).random((2, 5, 5)).astype(np.float32)
    search = jaxcem.Categorical(jnp.ones((5, 5))), jaxcem.Assignment(jnp.ones((5, 5)))
    fn = lambda x: sum(
        jnp.asarray(c)[jnp.arange(5), i].sum() for c, i in zip(costs, x, strict=True)
    )
    orders = np.array(list(itertools.permutations(range(5))))
    least = costs[0].min(axis=1).sum() + costs[1][np.arange(5), orders].sum(axis=1).min()
    result = jaxcem.minimize(
        fn, search, key=key, method=METHOD, max_evaluations=200, replications=8, **UNCHECKED
    )
    assert np.all(np.sort(result.x[1]) == np.arange(5))
    # The space has 375,000 points.
    assert np.median(result.value) < least + 0.05


@pytest.mark.slow
def test_it_follows_constraints_and_has_their_gradient(key):
    def optimum(centre):
        limits = lambda x, _: jnp.stack([x.sum() - 1, jnp.where(x[2] > 3, 1.0, 0.0)])
        fn = lambda x, centre: jnp.sum((x - centre) ** 2)
        options = {"args": (centre,), "constraint": limits, "max_evaluations": 400}
        return jaxcem.minimize(fn, jnp.zeros(3), key=key, method=METHOD, **options).x

    x, change = jax.jvp(optimum, (jnp.array([1.0, 2.0, 1.0]),), (jnp.array([1.0, 0, 0]),))
    assert x.sum() <= 1
    np.testing.assert_allclose(x, [0, 1, 0], atol=3e-3)
    np.testing.assert_allclose(change, [2 / 3, -1 / 3, -1 / 3], atol=1e-2)


@pytest.mark.slow
def test_a_success_is_right_where_no_model_fits(key):
    def fn(x, which):
        y = ROTATION @ (x - 1)
        ridge = y[0] ** 2 + 30 * jnp.linalg.norm(y[1:])
        return jnp.stack([ridge, abs(y).max() ** 0.3, jnp.floor(10 * y @ y), 3.0, jnp.nan])[which]

    def run(which):
        method, options = METHOD.replace(restarts=0), {"max_evaluations": 2500, "replications": 2}
        return jaxcem.minimize(fn, jnp.zeros(4), key=key, method=method, args=(which,), **options)

    for which, reach in enumerate([0.01, 1e-4, 0.32]):
        result = run(which)
        assert np.any(result.success) and np.all(abs(result.x - 1)[result.success] < reach)
    assert np.all(run(3).status == Status.FLAT)
    assert np.all(run(4).status == Status.NO_FINITE_VALUE)


@pytest.mark.slow
def test_it_works_under_noise_and_resumes_from_a_checkpoint(key, tmp_path):
    fn = lambda x, key: jnp.sum((x - 1) ** 2) + 0.1 * jax.random.normal(key)
    options = {"key": key, "method": METHOD, "noisy": True, "replications": 6}
    options |= {"max_evaluations": 400, "checkpoint": tmp_path / "cut"}
    stop = lambda so_far: bool(so_far.steps.max() >= 30)
    cut = jaxcem.minimize(fn, jnp.zeros(3), callback=stop, **options)
    resumed = jaxcem.minimize(fn, jnp.zeros(3), callback=lambda _: False, **options)
    options["checkpoint"] = tmp_path / "whole"
    whole = jaxcem.minimize(fn, jnp.zeros(3), callback=lambda _: False, **options)
    assert np.all(cut.status == Status.STOPPED)
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert np.median(np.sum((whole.x - 1) ** 2, axis=1)) < 0.03


@pytest.mark.slow
def test_a_population_is_evaluated_together_under_vmap_and_on_a_mesh(key, devices):
    method, keys = jaxcem.Auto(4, surrogate=True), jax.random.split(key, 4)
    run = lambda key, **more: jaxcem.minimize(
        ellipsoid, jnp.zeros(4), key=key, method=method, max_steps=30, **UNCHECKED, **more
    )
    mesh = jax.sharding.Mesh(np.array(devices[:2]), ("runs",))
    for result in (jax.vmap(run)(keys), run(key, replications=4, mesh=mesh)):
        assert np.all(result.evaluations == 120) and np.median(result.value) < 1e-4


def test_above_a_hundred_variables_it_is_the_plain_method(key):
    search = jaxcem.Normal(jnp.zeros(101))
    shapes = lambda method: jax.eval_shape(method.init, search, key)
    assert METHOD.block_size(search) == jaxcem.Auto().block_size(search)
    assert jax.tree.structure(shapes(METHOD)) == jax.tree.structure(shapes(jaxcem.Auto()))


def test_its_arguments_are_checked_and_shown():
    with pytest.raises(ValueError, match="surrogate"):
        jaxcem.Auto().replace(surrogate="yes")
    assert repr(jaxcem.Auto(8).replace(surrogate=True, population=1)) == (
        "Auto(population=1, restarts=None, surrogate=True)"
    )
    with pytest.raises(ValueError, match="population"):
        jaxcem.Auto(1)
    with pytest.raises(ValueError, match="surrogate"):
        jaxcem.Auto(surrogate="gp")
    with pytest.raises(ValueError, match="surrogate restarts by itself"):
        jaxcem.Restarts(METHOD)
