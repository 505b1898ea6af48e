"""What model-predictive control and sweeps need."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_trees_close, ce_first, lane, slow
from scipy import fft, interpolate, stats

import jaxcem

sample = jax.jit(jaxcem.ColoredNormal.sample, static_argnums=2)
log_prob = jax.jit(jaxcem.ColoredNormal.log_prob)
interpolated = jax.jit(jaxcem.interpolate, static_argnums=(1, 2))


@pytest.mark.parametrize("beta", [0.0, 1.0, 2.0])
def test_coloured_noise_has_its_spectrum_and_unit_variance(beta, key):
    x = np.asarray(sample(jaxcem.ColoredNormal(jnp.zeros((64, 2)), beta=beta), key, 4000))
    power = (fft.dct(x, axis=1) ** 2).mean(axis=(0, 2))
    slope = np.polyfit(np.log(np.arange(4, 64)), np.log(power[4:]), 1)[0]
    assert slope == pytest.approx(-beta, abs=0.1)
    np.testing.assert_allclose(x.std(axis=0), 1, atol=0.06)
    assert abs(np.corrcoef(x[:, 5].T)[0, 1]) < 0.07


def test_coloured_density_is_the_multivariate_normals(key):
    family = jaxcem.ColoredNormal(jnp.arange(4.0), [1.0, 2, 3, 4])
    x = np.asarray(sample(family, key, 200_000))
    reference = stats.multivariate_normal(np.arange(4), np.cov(x.T))
    np.testing.assert_allclose(log_prob(family, x[:50]), reference.logpdf(x[:50]), atol=0.1)


def test_bounded_coloured_noise_keeps_its_marginals_and_a_true_density(key):
    family = jaxcem.ColoredNormal(jnp.zeros(3), 1.0, -0.5, 2.0, beta=1.0)
    x = np.asarray(sample(family, key, 20_000))
    assert stats.kstest(x[:, 1], stats.truncnorm(-0.5, 2).cdf).pvalue > 1e-4
    grid = jax.random.uniform(key, (200_000, 3), minval=-0.5, maxval=2.0)
    assert np.exp(log_prob(family, grid)).mean() * 2.5**3 == pytest.approx(1, abs=0.03)


def test_shift_moves_plans_and_restores_the_spread():
    assert jaxcem.shift({"u": jnp.arange(3)})["u"].tolist() == [1, 2, 2]
    ramp = jnp.array([0.1, 0.2, 0.3])
    start = {"u": jaxcem.Normal(jnp.zeros(3), 2.0), "on": jaxcem.Bernoulli(jnp.full(3, 0.5))}
    moved = jaxcem.shift({"u": jaxcem.Normal(ramp, 0.01), "on": jaxcem.Bernoulli(ramp)}, start)
    expected = {"u": jaxcem.Normal([0.2, 0.3, 0], 2.0), "on": jaxcem.Bernoulli([0.2, 0.3, 0.5])}
    assert_trees_close(moved, expected)


@pytest.mark.parametrize("steps", [0, 0.25, 1.5, 2, 9.0])
def test_a_shift_by_any_time_reads_the_plan_that_much_later(steps):
    plan, times = np.float32([1, 4, -2, 3]), np.arange(4)
    expected = np.interp(times + steps, [*times, 4], [*plan, 0.5])
    np.testing.assert_allclose(jaxcem.shift(plan, 0.5, steps), expected)
    start = jaxcem.Normal(jnp.full(4, 0.5), 2.0)
    moved = jax.jit(jaxcem.shift)(jaxcem.Normal(plan, 0.1), start, float(steps))
    assert_trees_close(moved, jaxcem.Normal(expected, 2.0))


@pytest.mark.parametrize(
    "make",
    [
        lambda std: jaxcem.Normal(jnp.zeros(3), std, -1.0, 1.0),
        lambda std: jaxcem.ColoredNormal(jnp.zeros(3), std),
        lambda std: {"u": jaxcem.MultivariateNormal(jnp.zeros(3), np.square(std))},
    ],
)
def test_without_a_start_the_deviations_move_with_the_mean(make):
    assert_trees_close(jaxcem.shift(make([0.1, 0.2, 0.4])), make([0.2, 0.4, 0.4]), atol=1e-6)
    moved = jaxcem.shift(make([0.1, 0.2, 0.4]), steps=0.5)
    assert_trees_close(moved, make([0.15, 0.3, 0.4]), atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "steps", "row"), [("hold", 0.27, 1), ("hold", 1.75, 7), ("cubic", 0.4, 2)]
)
def test_shifted_knots_are_what_would_have_been_played(kind, steps, row):
    knots = jnp.array([0.0, 1.0, 0.0, 3.0])
    played = np.asarray(interpolated(knots, 16, kind))[row :: 4 if kind == "hold" else 5]
    moved = jax.jit(jaxcem.shift, static_argnames="kind")(
        jaxcem.Normal(knots), None, steps, kind=kind
    )
    for found in (jaxcem.shift(knots, steps=steps, kind=kind), moved.mean):
        np.testing.assert_allclose(found[: len(played)], played, atol=1e-6)


def test_knots_are_interpolated_as_scipy_does():
    knots, times = np.float32([[0, 1], [1, 5], [1, -2], [-1, 0], [0, 0.5]]), np.linspace(0, 4, 21)
    line = interpolate.make_interp_spline(range(5), knots, k=1)(times)
    np.testing.assert_allclose(interpolated(knots, 21), line, atol=1e-6)
    cubic = np.asarray(interpolated({"u": knots}, 21, "cubic")["u"])
    # The slopes at the two ends are a matter of convention.
    pchip = interpolate.PchipInterpolator(range(5), knots)(times)
    np.testing.assert_allclose(cubic[5:16], pchip[5:16], atol=1e-5)
    assert (cubic >= knots.min(axis=0)).all() and (cubic <= knots.max(axis=0)).all()
    assert jaxcem.interpolate(jnp.array([3, 7]), 4, "hold").tolist() == [3, 3, 7, 7]


def fitted_mean(method, *steps):
    state = method.init(0.0, jax.random.key(0))
    for x, values in steps:
        state = method.tell(state, jnp.array(x), jnp.array(values))
    return state.distribution


def test_kept_elites_compete_in_the_next_iteration():
    steps = ([1.0, 2, 3, 4], [0.0, 9, 9, 9]), ([5.0, 6, 7, 8], [1.0, 2, 3, 4])
    assert fitted_mean(jaxcem.CE(4, 0.5, 1.0, keep=1), *steps).mean == 3


def test_mppi_is_the_softmax_average_with_a_fixed_spread():
    x, values = np.array([1.0, 2, 3, 4]), np.array([1003.0, 1001, np.nan, 1002])
    found = fitted_mean(jaxcem.MPPI(4, temperature=2.0), (x, values))
    weights = np.nan_to_num(np.exp((1001 - values) / 2))
    assert (found.mean, found.std) == pytest.approx((np.average(x, weights=weights), 1))


@pytest.mark.parametrize(
    ("weighting", "values", "weights"),
    [
        ("rank", [1, 2, 4], np.log(3.5 / np.arange(1, 4))),
        ("score", [1, 2, 4], [1, 1 / 2, 1 / 4]),
        ("score", [-4, -2, -1], [4, 2, 1]),
        ("score", [-1, 0, 2], [3, 2, 0]),
        (lambda v: 10 - v, [1, 2, 4], [9, 8, 6]),
        (jnp.zeros_like, [1, 2, 4], [1, 1, 1]),
    ],
)
def test_elite_weightings(weighting, values, weights):
    method = jaxcem.CE(4, 0.75, 1.0, weighting=weighting)
    found = fitted_mean(method, ([1.0, 2, 3, 4], [*values, 50.0]))
    assert found.mean == pytest.approx(np.average([1, 2, 3], weights=weights))


@pytest.mark.parametrize(
    "method",
    [
        jaxcem.CE(64, keep=4),
        jaxcem.MPPI(64, 0.1),
        slow(jaxcem.CE(64, min_std=0.1, explore=0.2)),
        slow(jaxcem.PredictiveSampling(64)),
        slow(jaxcem.MPPI(64, 0.1, annealing=0.7, horizon_annealing=0.95)),
    ],
)
def test_a_closed_loop_runs_in_one_scan_over_many_environments(method, key):
    start = jaxcem.ColoredNormal(jnp.zeros(12), 0.5, -1.0, 1.0)
    move = lambda s, u: jnp.stack([s[0] + 0.2 * s[1], s[1] + 0.2 * u])

    def cost(plan, s):
        return jax.lax.scan(lambda s, u: (move(s, u), s @ s), s, plan)[1].sum()

    def control(carry, key):
        s, search = carry
        result = jaxcem.minimize(cost, search, key=key, method=method, args=(s,), max_steps=3)
        return (move(s, result.x[0]), jaxcem.shift(result.distribution, start)), None

    episode = lambda s: jax.lax.scan(control, (s, start), jax.random.split(key, 60))[0][0]
    ends = jaxcem.batch(episode)(np.float32([[2, 0], [-1, 1], [0, -1]]))
    assert abs(np.asarray(ends)).max() < 0.15


@ce_first
def test_a_sweep_is_one_trace_and_reshapes_to_its_grid(make, key):
    traces = []

    def fn(x, data):
        traces.append(x)
        return jnp.sum((x - data["centre"]) ** 2)

    def one(method, key, data):
        return jaxcem.minimize(fn, jnp.zeros(2), key=key, method=method, args=(data,), max_steps=4)

    methods = [jax.tree.map(lambda v, f=f: f * v, make()) for f in (1.0, 0.95)]
    keys, centres = jax.random.split(key, 3), jnp.arange(8.0).reshape(4, 2)
    grid = jaxcem.Grid(method=methods, key=keys, data={"centre": centres})
    results = grid.reshape(jax.device_get(jaxcem.batch(one)(**grid.points)))
    assert len(traces) == 1 and results.x.shape == (2, 3, 4, 2)
    assert_trees_close(lane(results, (1, 2, 3)), one(methods[1], keys[2], {"centre": centres[3]}))
