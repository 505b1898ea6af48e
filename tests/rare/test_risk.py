"""Derivatives of probabilities, quantiles and dependent inputs, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_right, slow
from scipy import integrate, stats

import jaxcem
from jaxcem import Status

OPTIONS = {"key": jax.random.key(0), "max_evaluations": 40_000}
CRUDE = {**OPTIONS, "method": jaxcem.MonteCarlo(), "max_evaluations": 100_000}
PLANE = jaxcem.Normal(jnp.zeros(2))


def weighted_sum(x, weights):
    return x @ weights


@pytest.mark.parametrize(
    "method", [None, slow(jaxcem.SubsetSimulation())], ids=["default", "subset"]
)
def test_the_log_probability_moves_with_the_nominal_the_level_and_args(method):
    def estimated(mean, std, level, weights):
        nominal, options = jaxcem.Normal(mean, std), {"args": (weights,), "method": method}
        return jaxcem.estimate(weighted_sum, nominal, level, **options, **OPTIONS).log_probability

    def exact(mean, std, level, weights):
        return jax.scipy.stats.norm.logsf(level, mean @ weights, jnp.linalg.norm(std * weights))

    point = jnp.array([1e3, -2e3]), jnp.array([1e3, 2e3]), 11e3, jnp.array([2.0, 1.0])
    found, wanted = jax.device_get(
        [jax.jit(jax.grad(f, range(4)))(*point) for f in (estimated, exact)]
    )
    for got, truth in zip(found, wanted, strict=True):
        np.testing.assert_allclose(got, truth, atol=(0.35 if method else 0.1) * abs(truth).max())


@pytest.mark.slow
def test_a_probability_moves_with_bounds_chances_and_shapes():
    def estimated(upper, chance, df):
        inputs = jaxcem.Uniform(0, upper), jaxcem.Bernoulli(chance), jaxcem.StudentT(df)
        fn = lambda x: jnp.minimum(jnp.minimum(x[0] - 1, x[1].astype(float) - 0.5), x[2] - 1)
        return jaxcem.estimate(fn, inputs, 0.0, **{**CRUDE, "max_evaluations": 100_000}).value

    exact = lambda upper, chance, df: (1 - 1 / upper) * chance * stats.t(df).sf(1)
    point = np.array([3.0, 0.6, 2.0])
    wanted = [(exact(*point + h) - exact(*point - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(estimated, range(3)))(*point), wanted, rtol=0.25)


def test_a_function_on_the_host_has_derivatives_in_the_nominal_and_the_level():
    fn = jaxcem.on_host(jaxcem.vectorized(lambda x: x))
    estimated = lambda mean, level: jaxcem.estimate(fn, jaxcem.Normal(mean), level, **CRUDE).value
    slope = stats.norm.pdf(1.0)
    np.testing.assert_allclose(jax.grad(estimated, (0, 1))(0.0, 1.0), [slope, -slope], rtol=0.07)


def log_chance(mean, **options):
    """Of a unit normal passing 3, which is log Φ(mean - 3)."""
    options |= {"proposal": jaxcem.Normal(3.0), "key": jax.random.key(0), "max_evaluations": 4000}
    return jaxcem.estimate(lambda x: x, jaxcem.Normal(mean), 3.0, **options).log_value.mean()


@pytest.mark.parametrize("options", [{}, {"replications": 2, "chunk_size": 1}])
def test_a_second_derivative_of_an_estimate_is_refused(options):
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda mean: log_chance(mean, **options)), 0.0)


@pytest.mark.slow
def test_a_search_over_an_estimate_has_a_derivative():
    traced_once = jax.jit(log_chance)

    def best(goal):
        fn, options = lambda mean: (mean - goal) ** 2 + traced_once(mean), {"max_steps": 15}
        return jaxcem.minimize(fn, 0.0, key=jax.random.key(1), method=jaxcem.CE(32), **options).x

    exact = lambda mean: (mean - 4) ** 2 + jax.scipy.stats.norm.logcdf(mean - 3)
    means = jnp.linspace(0, 5, 5001)
    bend = jax.jit(lambda: jax.hessian(exact)(means[jnp.argmin(exact(means))]))()
    assert jax.jit(jax.grad(best))(4.0) == pytest.approx(2 / float(bend), rel=0.1)


def test_an_expectation_has_derivatives_in_each_replication():
    def estimated(mean, rate):
        fn, options = (
            lambda x, rate: jnp.exp(rate * x),
            {**CRUDE, "replications": 3, "max_evaluations": 20_000},
        )
        return jaxcem.expectation(fn, jaxcem.Normal(mean), args=(rate,), **options).log_value

    found = jax.jit(jax.jacrev(estimated, (0, 1)))(1.0, 0.5)
    np.testing.assert_allclose(found, [[0.5] * 3, [1.5] * 3], rtol=0.08)


@pytest.mark.slow
def test_value_at_risk_and_the_mean_beyond_it_with_their_derivatives():
    def risks(mean, weights, chance):
        nominal = jaxcem.Normal(mean, 1e-3)
        found = jaxcem.quantile(weighted_sum, nominal, chance, args=(weights,), **OPTIONS)
        return jnp.stack([found.value, found.mean_beyond]), found

    @jax.jit
    def exact(mean, weights, chance):
        score = -jax.scipy.special.ndtri(chance)
        both = jnp.stack([score, jax.scipy.stats.norm.pdf(score) / chance])
        return mean @ weights + 1e-3 * jnp.linalg.norm(weights) * both

    slopes_of = jax.jit(jax.jacrev(risks, range(3), has_aux=True))
    for chance in (1e-7, 0.05):
        point = jnp.array([1e-3, 0.0]), jnp.array([3.0, 4.0]), chance
        (slopes, found), (level, beyond) = jax.device_get((slopes_of(*point), exact(*point)))
        low, high = found.interval
        assert found.success and abs(found.value - level) < 1.5 * (high - low) < 0.05 * level
        assert abs(found.mean_beyond - beyond) < 5 * found.mean_beyond_error < 0.03 * beyond
        for got, truth in zip(slopes, jax.jacrev(exact, range(3))(*point), strict=True):
            np.testing.assert_allclose(got, truth, atol=0.2 * abs(truth).max())
    assert slopes_of(*point[:2], 2.0)[1].status == Status.INVALID_INPUT


def test_the_quantile_of_a_count_is_one_of_its_values():
    bits, reference = jaxcem.Bernoulli(jnp.full(20, 0.7)), stats.binom(20, 0.7)
    found = jaxcem.quantile(jnp.sum, bits, 0.01, tail="lower", **CRUDE)
    level = reference.ppf(0.01)
    shortfall = reference.expect(lambda k: np.maximum(level - k, 0)) / 0.01
    assert found.value == level and found.success
    assert found.mean_beyond == pytest.approx(level - shortfall, abs=0.15)


def test_a_copula_has_its_marginals_its_correlation_and_its_density(key):
    marginals = {"a": jaxcem.Uniform(1.0, 3.0), "b": jaxcem.Gumbel(0.5772157, 1.2825498)}
    copula, own = jaxcem.GaussianCopula(marginals, -0.6), (stats.uniform(1, 2), stats.gumbel_r())
    x = jax.device_get(jax.jit(lambda copula, key: copula.sample(key, 20_000))(copula, key))
    ranks = np.stack([m.cdf(np.asarray(v, float)) for m, v in zip(own, x.values(), strict=True)])
    assert min(stats.kstest(row, "uniform").pvalue for row in ranks) > 1e-4
    scores = stats.norm.ppf(ranks)
    assert np.corrcoef(scores)[0, 1] == pytest.approx(-0.6, abs=0.02)
    joint = stats.multivariate_normal(cov=[[1, -0.6], [-0.6, 1]]).logpdf(scores.T)
    wanted = joint - stats.norm.logpdf(scores).sum(0) + own[0].logpdf(2) + own[1].logpdf(x["b"])
    log_prob = jax.jit(jaxcem.GaussianCopula.log_prob)
    np.testing.assert_allclose(log_prob(copula, x), wanted, atol=0.02)
    assert log_prob(copula, {"a": 0.0, "b": 1.0}) == -np.inf


def all_beyond(score, count, correlation):
    """The chance that so many equally correlated standard normals all exceed a score."""
    own = lambda z: stats.norm.sf((score - correlation**0.5 * z) / (1 - correlation) ** 0.5)
    return integrate.quad(lambda z: stats.norm.pdf(z) * own(z) ** count, -9, 9, epsabs=0)[0]


@pytest.mark.slow
def test_two_dependent_loads_are_both_high_more_often_as_their_correlation_grows():
    def estimated(correlation):
        loads = jaxcem.GaussianCopula(jaxcem.Exponential(jnp.ones(2)), correlation)
        found = jaxcem.estimate(jnp.min, loads, 8.0, **OPTIONS)
        return found.log_probability, found

    slope, found = jax.jit(jax.grad(estimated, has_aux=True))(0.5)
    low, truth, high = (all_beyond(stats.norm.isf(np.exp(-8)), 2, r) for r in (0.49, 0.5, 0.51))
    assert_right(found, truth)
    assert slope == pytest.approx(np.log(high / low) / 0.02, rel=0.1)


def test_a_copula_joins_discrete_marginals():
    marginals = jaxcem.Bernoulli([0.05] * 3), jaxcem.Choice([0, 1], [0.95, 0.05])
    defaults, fn = jaxcem.GaussianCopula(marginals, 0.4), lambda x: x[0].sum() + x[1]
    for options in (CRUDE, {**OPTIONS, "method": jaxcem.SubsetSimulation()}):
        found = jaxcem.estimate(fn, defaults, 4, **options)
        assert_right(found, all_beyond(stats.norm.isf(0.05), 4, 0.4), 0.2)
    with pytest.raises(ValueError, match="over a Bernoulli has no density"):
        jax.eval_shape(lambda copula: copula.log_prob(copula.mode()), defaults)


@pytest.mark.parametrize(
    ("message", "marginals", "correlation"),
    [
        ("marginals must be a family", jnp.zeros(2), 0.5),
        ("Tour has no quantiles", jaxcem.Tour(np.ones((3, 3))), 0.5),
        (r"the shape \(2, 2\)", PLANE, np.eye(3)),
        ("diagonal of correlation must be 1", PLANE, 2 * np.eye(2)),
        ("positive semi-definite", PLANE, 1.5),
    ],
)
def test_a_bad_copula_is_named(message, marginals, correlation):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcem.GaussianCopula(marginals, correlation)


def test_a_derivative_that_samples_cannot_give_is_refused():
    def estimated(upper):
        inputs = jaxcem.GaussianCopula(jaxcem.Uniform(jnp.zeros(2), upper), 0.5)
        return jaxcem.estimate(jnp.sum, inputs, 1.0, **CRUDE).value

    with pytest.raises(NotImplementedError, match="bounds of a GaussianCopula"):
        jax.eval_shape(jax.grad(estimated), 1.0)


@pytest.mark.parametrize("on_host", [False, True])
def test_a_common_quantile_of_values_with_many_digits(on_host):
    fn = jaxcem.on_host(lambda x: float(x)) if on_host else jnp.sum
    nominal = jaxcem.Normal(10.0) if on_host else jaxcem.Bernoulli(jnp.full(20, 0.7))
    exact = stats.norm(10) if on_host else stats.binom(20, 0.7)
    for probability in (0.5, 0.3):
        found = jaxcem.quantile(fn, nominal, probability, **CRUDE | {"max_evaluations": 10_000})
        assert found.success and found.value == pytest.approx(exact.isf(probability), abs=0.06)
