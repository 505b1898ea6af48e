"""The conformance suite for families, and what is particular to each."""

import functools
import itertools
import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from cases import (
    FAMILIES,
    Logistic,
    all_finite,
    assert_trees_close,
    distance_from_one,
    every_family,
    slow,
)
from scipy import special, stats

import jaxcem

# The first and second coordinate of each family in FAMILIES, according to SciPy.
MARGINALS = {
    "Normal": (stats.norm(0.5, 2), stats.norm(-1, 1.5)),
    "truncated": (
        stats.truncnorm(-0.5 / 1.5, 2.5 / 1.5, 0.5, 1.5),
        stats.truncnorm(-np.inf, 0.5 / 1.5, 2, 1.5),
    ),
    "MultivariateNormal": (stats.norm(0.5, 2), stats.norm(-1, 2**0.5)),
    "Exponential": (stats.expon(scale=0.5), stats.expon(scale=2)),
    "Uniform": (stats.uniform(-1, 4), stats.uniform(0, 3)),
    "LogUniform": (stats.loguniform(0.01, 10), stats.loguniform(0.01, 100)),
    "Integer": (stats.randint(-3, 5), stats.randint(0, 10)),
    "Integer-log": tuple(
        stats.rv_discrete(values=(k, np.log((k + 0.5) / (k - 0.5)) / np.log(2 * k[-1] + 1)))
        for k in (np.arange(1, 7), np.arange(1, 13))
    ),
    "Choice": tuple(
        stats.rv_discrete(values=([3, 1, 0], np.divide(w, sum(w)))) for w in ([1, 2, 1], [2, 1, 3])
    ),
    "Bernoulli": (stats.bernoulli(0.3), stats.bernoulli(0.6)),
    "Subset": (stats.bernoulli(0.3), stats.bernoulli(0.7)),
    "Categorical": (
        stats.rv_discrete(values=([0, 1], [0.2, 0.8])),
        stats.rv_discrete(values=([0, 1, 2, 3], [0.1, 0.2, 0.3, 0.4])),
    ),
    "GaussianMixture": tuple(
        SimpleNamespace(
            cdf=lambda x, a=a, b=b: stats.norm(a).cdf(x) / 4 + 0.75 * stats.norm(b, 2).cdf(x),
            logpdf=np.zeros_like,
        )
        for a, b in ((-2, 1.5), (0, 1))
    ),
    "LogNormal": tuple(
        stats.lognorm(np.log1p(m**-2) ** 0.5, scale=m / (1 + m**-2) ** 0.5) for m in (2.0, 1.0)
    ),
    "Gumbel": tuple(stats.gumbel_r(m - 0.675080, 1.169545) for m in (0, 2)),
    "Weibull": (stats.weibull_min(1.5, scale=2), stats.weibull_min(3, scale=2)),
    "Gamma": (stats.gamma(0.7, scale=0.8), stats.gamma(4, scale=0.8)),
    "Beta": (stats.beta(0.8, 3), stats.beta(2, 3)),
    "StudentT": (stats.t(3, -1, 2), stats.t(8, -1, 2)),
}
JOINTS = {
    "Subset": lambda x: np.where(x.sum(axis=1) == 1, stats.bernoulli(0.3).logpmf(x[:, 0]), -np.inf),
    "GaussianMixture": lambda x: np.logaddexp(
        np.log(0.25) + stats.multivariate_normal([-2, 0], 1).logpdf(x),
        np.log(0.75) + stats.multivariate_normal([1.5, 1], 4).logpdf(x),
    ),
    "MultivariateNormal": stats.multivariate_normal([0.5, -1], [[4, 1.5], [1.5, 2]]).logpdf,
}

# Everything works on blocks of this many samples, so that each family compiles few programs.
BLOCK = 4000
_sample = jax.jit(lambda family, key: family.sample(key, BLOCK))
_log_prob = jax.jit(lambda family, x: family.log_prob(x))
fit = jax.jit(lambda family, x, weights: family.fit(x, weights))
blend = jax.jit(lambda old, new, weight: old.blend(new, weight))
mode_and_spread = jax.jit(lambda family: (family.mode(), family.spread()))


def sample(family, key, blocks=1):
    drawn = jax.device_get([_sample(family, jax.random.fold_in(key, i)) for i in range(blocks)])
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *drawn)


def log_prob(family, x):
    blocks = np.resize(x, (math.ceil(len(x) / BLOCK), BLOCK, *x.shape[1:]))
    return np.concatenate([_log_prob(family, block) for block in blocks])[: len(x)]


def tilted(family, key):
    """Samples, with weights that favour the neighbourhood of 1."""
    x = sample(family, key)
    # Every subset is as far from 1 as every other.
    seen = x[:, :1] if isinstance(family, jaxcem.Subset) else x
    return x, np.float32(special.softmax(-np.sum((seen - 1.0) ** 2, axis=1) / 2))


@jax.jit
def settled(start, point):
    return start.blend(start.fit(point, jnp.ones(1)), 1.0)


@every_family
def test_samples_follow_scipy(name, key):
    x = sample(FAMILIES[name](), key, 13)
    for column, marginal in zip(x.T, MARGINALS[name], strict=True):
        if x.dtype.kind == "f":
            assert stats.kstest(column, marginal.cdf).pvalue > 1e-4
        else:
            values, counts = np.unique(column, return_counts=True)
            assert stats.chisquare(counts, len(x) * marginal.pmf(values)).pvalue > 1e-4


@every_family
def test_log_prob_matches_scipy_inside_and_outside_the_support(name, key):
    family = FAMILIES[name]()
    x = sample(family, key)[:100]
    x = np.concatenate([x, np.array([[-20, 1], [1, 200 if x.dtype.kind == "i" else 12]], x.dtype)])
    density = "logpdf" if x.dtype.kind == "f" else "logpmf"
    expected = sum(getattr(m, density)(c) for m, c in zip(MARGINALS[name], x.T, strict=True))
    expected = JOINTS[name](x) if name in JOINTS else expected
    np.testing.assert_allclose(log_prob(family, x), expected, rtol=1e-4, atol=1e-4)
    assert _log_prob(family, x[0]) == pytest.approx(expected[0], abs=1e-4)


@pytest.mark.parametrize(
    "name", [slow(name) if name in ("Gamma", "Beta", "StudentT") else name for name in FAMILIES]
)
def test_samples_agree_with_log_prob_after_a_fit(name, key):
    # E_q[p / q] = 1 holds only if q's samples follow q's density, and p is normalised.
    start = FAMILIES[name]()
    narrow = fit(start, *tilted(start, key))
    wide = blend(start, narrow, 0.3)
    x = sample(wide, jax.random.key(1), 10)
    assert np.exp(log_prob(narrow, x) - log_prob(wide, x)).mean() == pytest.approx(1, abs=0.02)


@every_family
def test_fit_maximises_the_weighted_likelihood(name, key):
    family = FAMILIES[name]()
    x, weights = tilted(family, key)
    rng, likelihood = np.random.default_rng(0), lambda rival: log_prob(rival, x) @ weights
    best = likelihood(fit(family, x, weights))
    # Rounding, and EM's fixed number of steps, make these two fits close approximations.
    slack = 5e-3 if name in ("Integer", "Integer-log", "GaussianMixture") else 1e-5
    assert best > likelihood(family) + 0.01
    for _ in range(20):
        other = weights * np.exp(np.tanh(np.asarray(x, float)) @ rng.normal(0, 0.3, 2))
        assert likelihood(fit(family, x, np.float32(other / other.sum()))) <= best + slack


@every_family
def test_blend_runs_from_the_old_to_the_new_and_keeps_its_types(name, key):
    old = FAMILIES[name]()
    x, weights = tilted(old, key)
    new = fit(old, x, weights)
    assert jax.tree.map(jax.typeof, jax.tree.leaves(blend(old, new, 0.5))) == jax.tree.map(
        jax.typeof, jax.tree.leaves(old)
    )
    likely = x[weights > weights.mean()]
    for weight, end in ((0.0, old), (1.0, new)):
        assert_trees_close(log_prob(blend(old, new, weight), likely), log_prob(end, likely), 1e-2)


@every_family
def test_a_fit_to_one_sample_sits_on_it(name, key):
    family = FAMILIES[name]()
    x = sample(family, key)
    point = fit(family, x, np.float32(np.arange(BLOCK) == 1))
    mode, spread = mode_and_spread(point)
    np.testing.assert_allclose(mode, x[1], rtol=1e-5, atol=1e-6)
    assert all_finite((spread, sample(point, key)))


@pytest.mark.parametrize("bounds", [(), (0.0, 1.0)])
def test_a_normal_of_no_width_has_no_density_beside_its_mean(bounds):
    at, beside = log_prob(jaxcem.Normal(0.25, 0.0, *bounds), np.float32([0.25, 0.5]))
    assert np.exp(at) >= 1 and np.exp(beside) == 0


def test_a_multivariate_fit_is_numpys_weighted_covariance(key):
    family = jaxcem.MultivariateNormal({"a": 1e4, "b": jnp.zeros(2)}, [1.0, 1e-12, 4.0])
    x = jax.tree.map(lambda leaf: leaf[:500], sample(family, key))
    weights = special.softmax(x["b"][:, 1])
    expected = np.cov(np.column_stack([x["a"], x["b"]]).astype(float).T, aweights=weights, ddof=0)
    np.testing.assert_allclose(fit(family, x, weights).cov, expected, rtol=2e-3)


def test_parameters_broadcast_over_a_pytree_by_prefix(key):
    family = jaxcem.Normal(
        {"w": jnp.zeros((2, 3)), "b": (0.0, 1.0)}, {"w": [1, 2, 3], "b": 0.5}, {"w": None, "b": 0}
    )
    x = sample(family, key)
    np.testing.assert_allclose(x["w"].std(axis=0), [[1, 2, 3]] * 2, rtol=0.06)
    assert x["b"][0].shape == (4000,) and x["b"][0].min() >= 0 > x["w"].min()


@pytest.mark.parametrize("family", [jaxcem.Bernoulli, jaxcem.Categorical])
def test_the_floor_keeps_choices_open_but_never_opens_an_impossible_one(family):
    bits = family is jaxcem.Bernoulli
    start = family([0.5, 0.0] if bits else [1, 1, 1, 0], floor=0.1)
    found = settled(start, np.array([[1, 0]] if bits else [1]))
    np.testing.assert_allclose(found.probs, [0.9, 0] if bits else [0.05, 0.9, 0.05, 0], 1e-6)
    assert not np.asarray(mode_and_spread(found)[1]).any()


def test_a_settled_integer_still_tries_its_neighbours(key):
    found = settled(jaxcem.Integer(0, 9, floor=0.1), np.array([4]))
    assert np.mean(sample(found, key, 5) != 4) == pytest.approx(0.1, abs=0.01)


def test_integer_masses_sum_to_one_after_a_fit(key):
    start = FAMILIES["Integer"]()
    grid = np.array(list(itertools.product(range(-3, 5), range(10))))
    masses = np.exp(log_prob(fit(start, *tilted(start, key)), grid))
    assert masses.sum() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"optimizer": optax.adam(0.05), "steps": 500}])
def test_fit_by_gradient_matches_scipy(lenient, options):
    x = stats.logistic(3, 0.5).rvs(300, random_state=0).astype(np.float32)
    padded, weights = np.append(x, np.nan)[:, None], np.append(np.full(300, 1 / 300), 0)
    start = Logistic(jnp.zeros(1), jnp.zeros(1))
    found = jax.jit(functools.partial(jaxcem.fit_by_gradient, **options))(start, padded, weights)
    np.testing.assert_allclose([found.centre[0], found.spread()[0]], stats.logistic.fit(x), 2e-3)


@pytest.mark.parametrize("method", [jaxcem.CE(), slow(jaxcem.MRAS(200)), slow(jaxcem.Auto())])
def test_a_users_family_works_with_the_methods(lenient, method, key):
    search = {"own": Logistic(jnp.zeros(2), jnp.zeros(2)), "bit": jaxcem.Bernoulli(0.5)}
    result = jaxcem.minimize(distance_from_one, search, key=key, method=method, target=1e-4)
    assert result.success and isinstance(result.distribution["own"], Logistic)


@pytest.mark.parametrize("values", [[], ["relu", "tanh"], [1, 1], [1.0, np.nan], [2**40, 1], 3])
def test_choice_refuses_values_that_it_cannot_hold(values):
    with pytest.raises((TypeError, ValueError), match="values must"):
        jaxcem.Choice(values)


@pytest.mark.slow
def test_a_choice_and_a_logarithmic_integer_are_tuned_exactly(key):
    def loss(x, centre):
        sizes = jnp.stack([x["width"] / 1500, x["depth"] / 3])
        return jnp.sum(jnp.log(sizes) ** 2) + abs(x["rate"] - 0.1) + (x["shift"] - centre) ** 2

    search = {
        "width": jaxcem.Integer(1, 4096, log=True),
        "depth": jaxcem.Integer(1, 4096, log=True),
        "rate": jaxcem.Choice([1.0, 0.1, 0.5]),
        "shift": jaxcem.Normal(0.0),
    }
    solve = lambda c: jaxcem.minimize(loss, search, key=key, args=(c,), max_evaluations=20_000).x
    with jax.numpy_dtype_promotion("standard"):
        x, derivative = jax.jit(lambda c: jax.jvp(solve, (c,), (1.0,)))(0.5)
    assert (x["width"], x["depth"], x["rate"]) == (1500, 3, np.float32(0.1))
    assert (derivative["shift"], derivative["rate"]) == pytest.approx((1, 0))
