"""Permutation families, the three problems and their local searches, against brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import ce_first
from scipy import stats

import jaxcem
from jaxcem.problems import QAP, TSP, MaxCut

ORDERS = np.array(list(itertools.permutations(range(5))))
start_of = jax.jit(TSP.start)
both_families = pytest.mark.parametrize("family", [jaxcem.Tour, jaxcem.Assignment])


@jax.jit
def log_prob(family, x):
    return family.log_prob(x)


@jax.jit
def sample(family, key):
    return family.sample(key, 100_000)


def matrix(size, seed=0, low=0):
    return np.random.default_rng(seed).integers(low, 100, (size, size))


@both_families
@pytest.mark.parametrize("dead_ends", [False, True])
def test_masses_sum_to_one_and_match_the_samples(family, dead_ends, key):
    probs = (matrix(5) + 30) * ((matrix(5, 1) > 60) if dead_ends else 1)
    masses = np.exp(np.asarray(log_prob(family(probs), ORDERS), float))
    assert masses.sum() == pytest.approx(1, abs=1e-5)
    samples = np.asarray(sample(family(probs), key))
    digits = 5 ** np.arange(5)
    counts = np.bincount(samples @ digits, minlength=5**5)[ORDERS @ digits]
    assert counts[masses > 0].sum() == len(samples)
    expected = len(samples) * masses[masses > 0] / masses.sum()
    assert stats.chisquare(counts[masses > 0], expected).pvalue > 1e-4
    assert log_prob(family(probs), np.array([0, 1, 1, 2, 3])) == -np.inf


def test_fits_are_weighted_frequencies():
    samples, weights = jnp.array([[0, 1, 2], [1, 0, 2]]), jnp.array([0.75, 0.25])
    tour, assignment = (
        jax.jit(f.fit)(f(np.ones((3, 3))), samples, weights)
        for f in (jaxcem.Tour, jaxcem.Assignment)
    )
    np.testing.assert_allclose(4 * tour.probs, [[0, 3, 1], [1, 0, 3], [3, 1, 0]])
    np.testing.assert_allclose(4 * assignment.probs, [[3, 1, 0], [1, 3, 0], [0, 0, 4]])


@ce_first
def test_every_method_finds_the_best_tour_and_assignment(make, key):
    tsp, qap = TSP(matrix(5)), QAP(matrix(5, 1), matrix(5, 2))
    fn = lambda x: tsp(x[0]) * 30 + qap(x[1])
    best = 30 * min(map(tsp.exact_value, ORDERS)) + min(map(qap.exact_value, ORDERS))
    start = start_of(tsp), qap.start()
    result = jaxcem.minimize(fn, start, key=key, method=make(400), max_steps=40)
    assert result.value == best


def with_first_value(problem, starts):
    found = jax.vmap(problem.improve)(starts)
    return found, problem(found[0])


def improved(problem, starts):
    found, first_value = jax.device_get(jax.jit(lambda xs: with_first_value(problem, xs))(starts))
    sign = -1 if problem.maximizes else 1
    value = lambda x: sign * problem.exact_value(x)
    assert all(value(x) <= value(start) for x, start in zip(found, starts, strict=True))
    assert first_value == problem.exact_value(found[0])
    return found, value


def shuffles(size):
    return np.array([np.random.default_rng(seed).permutation(size) for seed in range(8)])


@pytest.mark.parametrize("symmetric", [False, True])
def test_no_reversal_or_moved_stretch_betters_an_improved_tour(symmetric):
    costs = matrix(9) + symmetric * matrix(9).T
    found, value = improved(TSP(costs, neighbors=8), shuffles(9))
    for tour in (np.roll(x, shift) for x in found for shift in range(9)):
        least = value(tour)
        for i, j in itertools.combinations(range(1, 10), 2):
            assert value(np.r_[tour[:i], tour[i:j][::-1], tour[j:]]) >= least
            assert value(np.r_[tour[i:j], tour[:i], tour[j:]]) >= least


def test_no_swap_betters_an_improved_assignment():
    found, value = improved(QAP(matrix(8, 1), matrix(8, 2)), shuffles(8))
    for x, (i, j) in itertools.product(found, itertools.combinations(range(8), 2)):
        swapped = x.copy()
        swapped[[i, j]] = x[[j, i]]
        assert value(swapped) >= value(x)


@pytest.mark.parametrize("dense", [False, True])
def test_no_flip_betters_an_improved_cut(dense):
    rng = np.random.default_rng(0)
    edges, weights = rng.integers(0, 12, (40, 2)), rng.integers(-3, 6, 40)
    found, value = improved(
        MaxCut.from_edges(12, edges, weights, dense), rng.integers(0, 2, (8, 12))
    )
    for x in found:
        assert -value(x) == weights[x[edges[:, 0]] != x[edges[:, 1]]].sum()
        assert all(value(x ^ flip) >= value(x) for flip in np.eye(12, dtype=int))


def test_the_two_cuts_from_the_tutorial(key):
    small = [[0, 1, 3, 5, 6], [1, 0, 3, 6, 5], [3, 3, 0, 2, 2], [5, 6, 2, 0, 2], [6, 5, 2, 2, 0]]
    inside, side = (
        np.triu(np.random.default_rng(0).uniform(size=(400, 400)), 1),
        np.arange(400) < 200,
    )
    large = np.where(side[:, None] == side[None, :], inside + inside.T, 1.0)
    options = {"method": jaxcem.CE(32), "max_steps": 3}
    for cut, optimum in ((MaxCut(small), 28), (MaxCut(large), 40_000)):
        result = jaxcem.maximize(cut, cut.start(), key=key, improve=cut.improve, **options)
        assert cut.exact_value(result.x) == optimum


def test_improved_candidates_are_the_ones_scored_and_fitted(key):
    options = {"method": jaxcem.CE(20, smoothing=1), "args": (7.0,), "max_steps": 1}
    result = jaxcem.minimize(jnp.add, 0.0, key=key, improve=lambda x, to: 0 * x + to, **options)
    assert (result.x, result.value, result.distribution.mean) == pytest.approx((7, 14, 7))


def test_exact_values_do_not_round():
    assert (
        QAP([[0, 2**40 + 1], [0, 0]], [[0, 2**40 + 1], [0, 0]]).exact_value([0, 1])
        == (2**40 + 1) ** 2
    )
