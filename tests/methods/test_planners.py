"""The rules of the planners, against their formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from shared_searches import UNCHECKED

import jaxcem


def bowl(x):
    return sum(jnp.sum((leaf.astype(float) - 0.5) ** 2) for leaf in jax.tree.leaves(x))


def run(method, start, key, steps=20, **options):
    return jaxcem.minimize(bowl, start, key=key, method=method, max_steps=steps, **options)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_least_deviation_spares_fixed_variables(scale, key):
    start = {
        "u": jaxcem.Normal(jnp.zeros(3), scale * jnp.array([1.0, 1, 0]), -scale, scale),
        "on": jaxcem.Bernoulli(0.5),
    }
    fn = lambda x, scale: jnp.sum((x["u"] / scale) ** 2)
    options = {"method": jaxcem.CE(8, 0.1, 1.0, min_std=scale / 4), "args": (scale,)}
    found = jaxcem.minimize(fn, start, key=key, max_steps=3, **options).distribution["u"]
    np.testing.assert_allclose(np.asarray(found.std) / scale, [0.25, 0.25, 0], rtol=1e-5)


def test_the_least_deviation_of_a_covariance_holds_in_every_direction(key):
    method, points = jaxcem.CE(2, 1.0, 1.0, min_std=0.1), jnp.array([[1.0, 1, 0], [-1, -1, 0]])
    state = method.init(jaxcem.MultivariateNormal(jnp.zeros(3), 1.0), key)
    cov = method.tell(state, points, jnp.zeros(2)).distribution.cov
    np.testing.assert_allclose(np.linalg.eigvalsh(cov), [0.01, 0.01, 2], rtol=1e-3)


@pytest.mark.parametrize("share", [0.0, 0.2])
def test_a_share_explores_round_the_current_mean_at_the_starts_width(share, key):
    method = jaxcem.CE(5000, smoothing=1.0, explore=share)
    state = method.init({"u": jaxcem.Normal(0.0, 2.0), "v": jaxcem.Normal(0.0, 2.0)}, key)
    state = method.tell(state, {"u": jnp.full(5000, 7.0), "v": jnp.zeros(5000)}, jnp.zeros(5000))
    drawn = np.asarray(method.ask(state)[0]["u"])
    wide = drawn[abs(drawn - 7) > 2e-4]
    assert len(wide) == pytest.approx(5000 * share, abs=1)
    assert not share or stats.kstest(wide, stats.norm(7, 2).cdf).pvalue > 1e-4


def test_predictive_sampling_keeps_its_plan_beside_given_candidates(key):
    start, method = jaxcem.Normal(jnp.full(3, 0.5), 0.3, -1.0, 1.0), jaxcem.PredictiveSampling(4)
    result = run(method, start, key, 1, candidates=jnp.zeros((3, 3)), top=2)
    assert result.top.value.tolist() == [0, 0.75] and result.evaluations == 4
    with pytest.raises(ValueError, match="only 3 places"):
        run(method, start, key, 1, candidates=jnp.zeros((4, 3)))


def test_predictive_sampling_moves_to_the_best_and_keeps_its_spread(key):
    start = {"u": jaxcem.Normal(jnp.zeros(2), 0.3, -1.0, 1.0), "gear": jaxcem.Choice([9, 1, 5])}
    result = run(jaxcem.PredictiveSampling(32), start, key)
    found = result.distribution
    assert (found["u"].mean == result.x["u"]).all()
    np.testing.assert_allclose(found["u"].std, 0.3, rtol=1e-5)
    assert found["gear"].mode() == 1 and result.value < 0.26


@pytest.mark.parametrize(
    "start",
    [
        jaxcem.Normal([0.0], 1.0, -1.0, 1.0),
        jaxcem.Uniform([-1.0], 1.0),
        jaxcem.MultivariateNormal([0.0], 1.0, lower=-1, upper=1),
    ],
)
def test_mppi_moves_to_the_weighted_average_within_bounds(start, key):
    x, method = np.float32([[-0.5], [0.3], [0.8], [0.95]]), jaxcem.MPPI(4)
    found = method.tell(method.init(start, key), x, -x[:, 0]).distribution
    assert found.mode()[0] == pytest.approx(np.average(x[:, 0], weights=np.exp(x[:, 0])), rel=1e-5)
    np.testing.assert_allclose(found.spread(), start.spread(), rtol=1e-5)


@pytest.mark.parametrize(
    "method", [jaxcem.MPPI(4000), jaxcem.PredictiveSampling(4000), jaxcem.CE(4000, clip=True)]
)
def test_planners_clip_a_normal_and_leave_a_flat_start_flat(method, key):
    start = {"u": jaxcem.ColoredNormal(jnp.zeros(2), 1.0, -1.0, 0.5), "v": jaxcem.Uniform(0.0, 1.0)}
    plans, state = method.ask(method.init(start, key))
    assert np.mean(plans["u"] == 0.5) == pytest.approx(stats.norm.sf(0.5), abs=0.04)
    assert plans["u"].min() == -1 and stats.kstest(plans["v"], "uniform").pvalue > 1e-4
    assert (method.tell(state, plans, plans["v"]).distribution["u"].upper == 0.5).all()


def test_a_chunked_mppi_within_bounds_is_the_whole_one(key):
    start, method = jaxcem.Normal(jnp.zeros(3), 1.0, -1.0, 0.6), jaxcem.MPPI(64, 0.2)
    whole, chunked = (run(method, start, key, 3, evaluation_chunk_size=n) for n in (None, 16))
    np.testing.assert_allclose(chunked.distribution.mean, whole.distribution.mean, atol=1e-5)


def test_annealing_narrows_each_iteration_and_each_earlier_row(key):
    method = jaxcem.MPPI(4000, annealing=0.5, horizon_annealing=0.8, min_std=0.3)
    state = method.init(jaxcem.Normal(jnp.zeros((4, 2)), 2.0), key)
    for iteration in range(3):
        plans, state = method.ask(state)
        expected = np.maximum(2 * 0.5**iteration * 0.8 ** np.array([3, 2, 1, 0]), 0.3)
        np.testing.assert_allclose(plans.std(axis=0).T, [expected] * 2, rtol=0.06)
        state = method.tell(state, plans, jnp.zeros(4000))
    assert (state.distribution.std == 2).all()


def test_annealing_sees_each_leafs_own_rows_and_is_no_convergence(key):
    start = jaxcem.Normal({"arm": jnp.zeros(2), "leg": jnp.zeros(2)}, 1.0)
    result = run(jaxcem.MPPI(64, 0.01, annealing=0.5, horizon_annealing=1e-6), start, key, 60)
    np.testing.assert_allclose(jax.tree.leaves(result.x), [[0, 0.5]] * 2, atol=0.1)
    assert result.status == jaxcem.Status.MAX_STEPS


def test_mppi_learns_a_covariance_about_the_previous_mean(key):
    x, method = np.float32([[1, 1], [2, 1], [0, -1]]), jaxcem.MPPI(3, scale_smoothing=0.25)
    state = method.init(jaxcem.MultivariateNormal(jnp.zeros(2), 1.0), key)
    found = method.tell(state, x, jnp.zeros(3)).distribution
    np.testing.assert_allclose(found.cov, 0.75 * np.eye(2) + 0.25 * x.T @ x / 3, rtol=1e-4)


def test_a_covariance_within_bounds_has_truncated_marginals_and_a_true_density(key):
    family = jaxcem.MultivariateNormal([0.0, 1.0], [[1, 1.2], [1.2, 4]], lower=-0.5, upper=2.0)
    x = np.asarray(jax.jit(lambda family: family.sample(key, 20_000))(family))
    marginals = stats.truncnorm(-0.5, 2), stats.truncnorm(-0.75, 0.5, 1, 2)
    levels = np.array([m.cdf(column) for m, column in zip(marginals, x.T, strict=True)])
    assert min(stats.kstest(level, "uniform").pvalue for level in levels) > 1e-4
    scores = stats.norm.ppf(levels)
    assert np.corrcoef(scores)[0, 1] == pytest.approx(0.6, abs=0.03)
    copula = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).logpdf(scores.T)
    own = sum(m.logpdf(column) for m, column in zip(marginals, x.T, strict=True))
    expected = own + copula - stats.norm.logpdf(scores).sum(axis=0)
    both = jax.jit(lambda x: (family.log_prob(x), family.from_standard(family.to_standard(x))))
    log_prob, back = both(x[:200])
    np.testing.assert_allclose(log_prob, expected[:200], atol=0.01)
    np.testing.assert_allclose(back, x[:200], atol=1e-3)


@pytest.mark.parametrize("method", [jaxcem.CE(128), jaxcem.MRAS(128), jaxcem.Auto()], ids=type)
@pytest.mark.slow
def test_a_covariance_within_bounds_closes_in_on_a_bound(method, key):
    start = jaxcem.MultivariateNormal(jnp.zeros(3), [1, 1, 0], lower=-1, upper=[0.2, 1, 1])
    np.testing.assert_allclose(
        run(method, start, key, 150, **UNCHECKED).x, [0.2, 0.5, 0], atol=5e-3
    )


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("min_std must", lambda key: jaxcem.CE(min_std=-1)),
        ("explore must", lambda key: jaxcem.CE(explore=1.5)),
        ("annealing must", lambda key: jaxcem.MPPI(annealing=0)),
        ("scale_smoothing.*annealing", lambda key: jaxcem.MPPI(annealing=0.5, scale_smoothing=0.1)),
        ("min_std needs", lambda key: run(jaxcem.CE(min_std=0.1), jaxcem.Bernoulli(0.5), key)),
        ("time axis", lambda key: run(jaxcem.MPPI(horizon_annealing=0.5), 0.0, key)),
        ("lower and upper", lambda key: jaxcem.MultivariateNormal([0.0], 1, lower=1, upper=0)),
    ],
)
def test_mistakes_are_named(words, call, key):
    with pytest.raises(ValueError, match=words):
        call(key)


def test_mppi_refuses_to_weigh_only_some_candidates():
    with pytest.raises(ValueError, match="weighting=Softmax"):
        jaxcem.MPPI().replace(elite_fraction=0.5)
