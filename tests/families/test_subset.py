"""Exactly k of n, against enumeration."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_right, ce_first
from scipy import stats

import jaxcem

sample = jax.jit(lambda family, key, n: family.sample(key, n), static_argnums=2)
log_prob = jax.jit(lambda family, x: family.log_prob(x))


def masks(n, k):
    return np.array([np.isin(range(n), ones) for ones in itertools.combinations(range(n), k)], "i4")


def subset(probs):
    return jaxcem.Subset(len(probs), round(sum(probs))).replace(probs=jnp.array(probs, float))


@pytest.mark.parametrize(
    "probs",
    [
        [0.5] * 6,
        [0.9, 0.05, 0.6, 0.3, 0.17, 0.98],
        [1, 0, 0.2, 1, 0.8, 0],
        [1, 0, 0, 1, 1, 0],
        [0.999, 0.999, 0.999, 0.001, 0.001, 0.001],
    ],
)
def test_masses_sum_to_one_and_match_the_samples_and_the_chances(probs, key):
    every, digits = masks(6, 3), 2 ** np.arange(6)
    masses = np.exp(np.asarray(log_prob(subset(probs), every), float))
    assert masses.sum() == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(masses @ every, probs, rtol=5e-3)
    counts = np.bincount(np.asarray(sample(subset(probs), key, 50_000)) @ digits, minlength=64)
    assert counts[every @ digits].sum() == 50_000
    low, high = stats.binom(50_000, np.minimum(masses, 1)).interval(1 - 1e-6)
    assert ((low <= counts[every @ digits]) & (counts[every @ digits] <= high)).all()


@pytest.mark.parametrize(("n", "k"), [(1, 0), (3, 3), (2000, 2), (600, 300)])
def test_the_start_is_uniform_at_any_size(n, k, key):
    x = sample(jaxcem.Subset(n, k), key, 20)
    assert (np.sum(x, axis=1) == k).all()
    np.testing.assert_allclose(
        log_prob(jaxcem.Subset(n, k), x), -np.log(float(math.comb(n, k))), 1e-4, 1e-5
    )


def test_a_settled_search_still_swaps(key):
    def after_a_fit(start):
        settled = start.blend(start.fit(start.mode()[None], jnp.ones(1)), 1.0)
        return start.mode(), settled, settled.spread()

    first, settled, spread = jax.device_get(jax.jit(after_a_fit)(jaxcem.Subset(50, 10)))
    assert not spread.any()
    swaps = np.sum(np.asarray(sample(settled, key, 20_000)) > first, axis=1)
    assert swaps.mean() == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize(("n", "k"), [(0, 0), (3, 4), (3, -1), (3, 1.5)])
def test_sizes_that_make_no_sense_are_refused(n, k):
    with pytest.raises((TypeError, ValueError), match=r"[nk] must"):
        jaxcem.Subset(n, k)


@ce_first
def test_every_method_finds_the_best_balanced_cut(make, key):
    weights = np.triu(np.random.default_rng(0).integers(-9, 10, (12, 12)), 1)
    cut = jaxcem.problems.MaxCut(weights + weights.T)
    options = {"key": key, "method": make(200), "max_steps": 30, "replications": 10}
    best = max(map(cut.exact_value, masks(12, 6)))
    result = jaxcem.maximize(cut, jaxcem.Subset(12, 6), target=best, **options)
    # Up to one run in fifteen ends at a local optimum.
    assert np.median([cut.exact_value(x) for x in np.asarray(result.x)]) == best


@pytest.mark.slow
def test_with_a_constraint_noise_replications_and_a_checkpoint(key, tmp_path):
    gains, sizes = 1e6 * np.arange(8.0), np.array([1.0, 1, 1, 1, 1, 1, 5, 2])

    def total(x, key):
        gain = jnp.where(x["items"], gains, 0).sum() - 1e6 * (x["dial"] - 2) ** 2
        return gain + 1e5 * jax.random.normal(key)

    result = jaxcem.maximize(
        total,
        {"items": jaxcem.Subset(8, 3), "dial": jaxcem.Normal(0.0)},
        constraint=lambda x: jnp.where(x["items"], sizes, 0).sum() - 4.5,
        **{"key": key, "noisy": True, "replications": 4, "checkpoint": tmp_path},
        method=jaxcem.CE(100),
        max_evaluations=5000,
    )
    np.testing.assert_array_equal(result.x["items"], [[0, 0, 0, 0, 1, 1, 0, 1]] * 4)


@pytest.mark.slow
def test_a_hypergeometric_tail(key):
    found = jaxcem.estimate(lambda x: x[:10].sum(), jaxcem.Subset(40, 10), 8, tail="upper", key=key)
    assert_right(found, stats.hypergeom(40, 10, 10).sf(7))


def test_a_gradient_holds_the_subset_fixed(key):
    def least(prices):
        def cost(x):
            return (x["dial"] - 1) ** 2 + x["dial"] * jnp.where(x["items"], prices, 0).sum() / 10

        search = {"items": jaxcem.Subset(5, 2), "dial": jaxcem.Uniform(0.5, 2.0)}
        return jaxcem.minimize(cost, search, key=key, method=jaxcem.CE(), max_steps=20).value

    # The two cheapest cost 3, so the dial is at 1 - 3 / 20.
    gradient = jax.grad(least)(jnp.array([5.0, 1.0, 4.0, 2.0, 3.0]))
    np.testing.assert_allclose(gradient, [0, 0.085, 0, 0.085, 0], atol=1e-3)
