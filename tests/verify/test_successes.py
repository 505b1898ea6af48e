"""Every method's success is checked. The problems are made round a known optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import METHODS, Logistic, further, slow
from local_problems import in_turn

import jaxcem
from jaxcem import Status

CE = jaxcem.CE(128, centering="previous")


def hidden(fn):
    """The same function in a loop, which JAX cannot differentiate in reverse."""
    return lambda x: jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, fn(x)), (0, 0.0))[
        1
    ]


def convex_case(key, size, method, wrapped):
    """Squares and absolute values of turned and stretched axes, in any units and at any offset."""
    keys = iter(jax.random.split(key, 16))
    uniform = lambda low, high, *shape: jax.random.uniform(next(keys), shape, float, low, high)
    unit = 10 ** (uniform(-3, 3) + uniform(-1, 1, size))
    optimum = uniform(-2, 2, size) * 10 ** uniform(-1, 0.7)
    turn = jnp.linalg.qr(uniform(-1, 1, size, size))[0]
    stretch = 10 ** (jnp.linspace(0, 2.5, size) * uniform(0, 1) ** 2)
    axes = stretch[:, None] * jnp.where(uniform(0, 1) < 0.5, jnp.eye(size), turn)
    is_kink = uniform(0, 1, size) < uniform(-0.5, 1.5)
    factor, offset = 10 ** uniform(-6, 6), jnp.where(uniform(0, 1) < 0.5, 0, 10 ** uniform(-2, 4))

    def excess(x):
        parts = jnp.matmul(axes, x / unit - optimum, precision="highest")
        return jnp.where(is_kink, abs(parts), parts**2).sum()

    fn, start = wrapped(lambda x: factor * (offset + excess(x))), jaxcem.Normal(0 * unit, unit)
    result = jaxcem.minimize(fn, start, key=next(keys), method=method, max_evaluations=30_000)
    error, excess = abs(result.x / unit - optimum).max(), excess(result.x)
    is_right = (error < 1e-4) | ((error < 1e-3) & (excess < 1e-6 * offset))
    is_wrong = (error > 0.01) & (excess > 2e-4 * offset)
    # Gradients show where x is even if the value is already right.
    is_wrong |= (error > 0.1) & (wrapped is not hidden)
    return result, is_right, is_wrong


def on_many(case, key, count):
    return in_turn(case)(jax.random.split(key, count))


def repeated(count, *args, key, **options):
    """As `replications=count`, but with a smaller program."""
    return on_many(lambda key: jaxcem.minimize(*args, key=key, **options), key, count)


@pytest.mark.parametrize(
    ("method", "size", "wrapped", "count"),
    [
        pytest.param(CE, 4, lambda fn: fn, 1000, id="CE"),
        pytest.param(jaxcem.CE(), 2, hidden, 300, id="differences", marks=pytest.mark.slow),
        pytest.param(jaxcem.Auto(gradients=True), 5, lambda fn: fn, 100, marks=pytest.mark.slow),
        pytest.param(jaxcem.Auto(), 3, lambda fn: fn, 300, marks=further(None).marks),
        pytest.param(jaxcem.MRAS(200), 3, lambda fn: fn, 1000, marks=further(None).marks),
    ],
)
def test_no_convex_problem_has_a_wrong_success(method, size, wrapped, count, key):
    result, is_right, is_wrong = on_many(
        lambda k: convex_case(k, size, method, wrapped), key, count
    )
    assert not (result.success & is_wrong).any()
    has_settled = result.status != Status.MAX_EVALUATIONS
    assert is_right.sum() > count / 4 and result.success[is_right & has_settled].mean() >= 0.95


@pytest.mark.parametrize("wrapped", [slow(lambda fn: fn), further(hidden)])
def test_a_collapse_where_a_kink_meets_a_constraint_is_no_success(wrapped, key):
    def case(key):
        optimum, weights, rows = jax.random.normal(key, (3, 4))
        optimum /= jnp.linalg.norm(optimum)
        kinks = lambda x: abs(weights[0] * rows @ (x - optimum))
        fn = lambda x: kinks(x) - 3 * optimum @ x + jnp.sum((x - optimum) ** 2) / 10
        options = {"key": key, "method": jaxcem.CE(64), "constraint": lambda x: x @ x - 1}
        return jaxcem.minimize(wrapped(fn), jaxcem.Normal(-optimum, 0.5), **options)

    result = on_many(case, key, 60)
    assert (result.value[result.success] < -3 + 1e-3).all() and result.feasible.all()
    assert (result.status == Status.NOT_OPTIMAL).sum() > 10


NARROWING = {
    "CE": jaxcem.CE(),
    "FACE": jaxcem.FACE(64),
    "SoftCE": jaxcem.SoftCE(64, temperature=0.03),
    "Restarts": METHODS["Restarts"](),
    "MPPI": jaxcem.MPPI(64, temperature=1e-3),
}


@pytest.mark.parametrize("name", [name if name == "CE" else further(name) for name in NARROWING])
def test_a_collapse_short_of_the_optimum_is_no_success(name, key):
    fn = lambda x, centre: jnp.sum((x - centre) ** 2)
    options = {"key": key, "method": NARROWING[name], "replications": 20, "max_steps": 200}
    options |= {"patience": 3} if name == "MPPI" else {}
    solve = lambda at: jax.device_get(jaxcem.minimize(fn, jnp.zeros(2), args=(at,), **options))
    far = solve(3000.0 if name == "MPPI" else 30.0)
    assert (far.value[far.success] < 1e-4).all()
    if name == "CE":
        assert (far.status == Status.NOT_OPTIMAL).all() and (far.value > 100).all()
        near = solve(0.5)
        assert near.success.all() and "A check found" in near.message


def test_the_short_check_tells_a_flat_floor_from_rounding_and_a_plateau(key):
    functions = {
        "hinge": lambda x: jnp.maximum(1 - x[0], 0),
        "unused": lambda x: 0 * x[0],
        "weak": lambda x: 1 + 1e-8 * (x[0] - 1) ** 2,
        "faded": lambda x: 1 + jnp.exp(-x[0]),
    }
    fn = lambda x, index: jax.lax.switch(index, list(functions.values()), x) + (x[1] - 1) ** 2
    found = {
        name: jaxcem.minimize(
            fn, jaxcem.Normal([30.0 * (name == "faded"), 0], 2.0), key=key, method=CE, args=(i,)
        )
        for i, name in enumerate(functions)
    }
    assert found["hinge"].success and found["unused"].success
    assert (found["weak"].status, found["faded"].status) == (Status.ROUNDED, Status.PLATEAU)


def test_a_family_with_no_chart_is_checked_within_its_own_samples(key):
    fn, start = lambda x, centre: jnp.sum((x - centre) ** 2), Logistic(jnp.zeros(2), jnp.zeros(2))
    options = {"key": key, "method": jaxcem.CE(64, smoothing=1.0), "patience": 5, "replications": 4}
    far, near = (
        jax.device_get(jaxcem.minimize(fn, start, args=(centre,), **options))
        for centre in (100.0, 0.0)
    )
    assert (far.status == Status.NOT_OPTIMAL).all()
    assert near.success[near.value < 1e-9].all() and (near.value[near.success] < 1e-4).all()


def test_choices_that_settle_too_soon_are_no_success(key):
    start = {
        "bits": jaxcem.Bernoulli(jnp.r_[0.0, jnp.full(11, 0.5)], floor=0.0),
        "kinds": jaxcem.Categorical(jnp.ones((2, 9)), floor=0.0),
        "size": jaxcem.Choice([5, 0, 3], floor=0.0),
    }
    # The first bit is held at 0, where it does worse.
    fn = lambda x: sum(leaf.sum() for leaf in x.values()) - 2 * x["bits"][0]
    method = jaxcem.CE(10, smoothing=1.0)
    result = repeated(200, fn, start, key=key, method=method)
    assert (result.value[result.success] == 0).all() and (result.value >= 0).all()
    assert result.success.any() and (result.status == Status.NOT_OPTIMAL).any()


@pytest.mark.slow
def test_a_descent_that_stops_on_a_ridge_is_no_success(key):
    fn = lambda x: 10 * abs(jnp.diff(x)).sum() + abs(x.mean() - 3)
    method = jaxcem.Auto(gradients=True, restarts=2)
    result = repeated(8, fn, jnp.zeros(10), key=key, method=method)
    assert (result.value[result.success] < 1e-3).all()
    assert (result.status == Status.NOT_OPTIMAL).any()


@pytest.mark.slow
def test_a_line_whose_centre_and_width_run_away_together_is_no_success(key):
    times, truth = jnp.linspace(1, 2, 60), np.float32([1.2e-8, 1.4, 0.11])
    line = lambda p: p[0] * jnp.exp(-(((times - p[1]) / p[2]) ** 2) / 2)
    fn, start = lambda p: jnp.sum((line(p) - line(truth)) ** 2), jaxcem.Normal([1.5e-8, 1.6, 0.2])
    result = repeated(16, fn, start, key=key)
    assert np.isclose(abs(result.x[result.success]), truth[None], rtol=0.01, atol=0).all()
    assert result.success.any() and (result.status == Status.RAN_AWAY).any()


@pytest.mark.slow
def test_a_plateau_is_found_among_more_variables_than_there_are_axes(key):
    fn = lambda x: jnp.sum((x[1:] - 1) ** 2) + 1 + jnp.exp(-x[0])
    result = jaxcem.minimize(fn, jnp.zeros(300), key=key, method=jaxcem.Auto(gradients=True))
    assert result.status == Status.PLATEAU and "concerns x[0]." in result.message


@pytest.mark.parametrize("method", [jaxcem.CE(32), slow(None)])
def test_a_python_function_with_noise_of_its_own_is_no_success(method, key):
    random, calls = np.random.default_rng(0), []

    def fn(x, size):
        calls.append(np.sum(np.float64(x - 1) ** 2) + 1 + size * random.normal())
        return calls[-1]

    options = {"key": key, "method": method, "max_evaluations": 20_000}
    result = jaxcem.minimize(jaxcem.on_host(fn), jnp.zeros(2), args=(1.0,), **options)
    assert result.status == Status.NOISY and "two different values at one point" in result.message
    assert result.evaluations == len(calls) and result.value == np.float32(min(calls))
    # A sum taken in another order is no noise.
    assert jaxcem.minimize(jaxcem.on_host(fn), jnp.zeros(2), args=(1e-15,), **options).success


def test_a_noisy_search_ends_on_its_constraint(key):
    fn = lambda x, key: (x - 1) ** 2 + 0.1 * jax.random.normal(key)
    options = {"method": jaxcem.CE(64), "noisy": True, "constraint": lambda x: x - 0.5}
    result = repeated(40, fn, 0.0, key=key, **options)
    assert result.success.mean() > 0.9 and result.feasible.all()
    np.testing.assert_allclose(result.x[result.success], 0.5, atol=0.005)


@pytest.mark.slow
def test_skewed_noise_that_no_key_cancels_leaves_a_success_near_the_least_mean(key):
    def fn(x, key):
        for bits in jax.lax.bitcast_convert_type(x, jnp.uint32):
            key = jax.random.fold_in(key, bits)
        return jnp.sum((x - 1) ** 2) + (9 + 2 * x[0]) * (jax.random.exponential(key) - 1)

    options = {"method": jaxcem.CE(128, smoothing=1.0), "noisy": True}
    result = repeated(40, fn, jaxcem.Uniform([-4, -4], 4), key=key, **options)
    excess = np.sum((result.x - 1) ** 2, axis=1)
    assert result.success.mean() > 0.9 and np.median(excess) < 0.06
    assert (excess < 2 * result.standard_error)[result.success].all()


@pytest.mark.slow
def test_noisy_discrete_variables_are_checked_on_a_small_budget(key):
    def fn(x, key):
        misses = jnp.sum(x["bits"]) + abs(x["whole"] - 40)
        return misses.astype(float) + jax.random.normal(key)

    start = {"bits": jaxcem.Bernoulli(jnp.full(3, 0.5), floor=0.0), "whole": jaxcem.Integer(0, 50)}
    options = {"method": jaxcem.CE(10, smoothing=1.0), "noisy": True, "max_evaluations": 5000}
    result = repeated(50, fn, start, key=key, **options)
    is_right = (result.x["whole"] == 40) & (result.x["bits"] == 0).all(axis=1)
    assert is_right[result.success].all() and (result.evaluations <= 5000).all()


def test_a_noisy_run_that_settles_on_a_small_reserve_still_estimates_its_value_afresh(key):
    fn = lambda x, key: jnp.sum((x - 1) ** 2) + 0.01 * jax.random.normal(key)
    options = {"key": key, "noisy": True, "max_evaluations": 2000, "replications": 8}
    result = jaxcem.minimize(fn, jnp.zeros(5), tolerance=0.1, **options)
    errors = result.value - jnp.sum((result.x - 1) ** 2, axis=1)
    assert (abs(errors) < 5 * result.standard_error).all() and (result.evaluations <= 2000).all()
    assert (result.standard_error < 0.002).all()
