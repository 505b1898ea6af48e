import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

from jaxcem._methods.auto.box import BoxTransform
from jaxcem._numerics import selection, truncated, weights
from jaxcem._numerics.redrawing import redraw_first
from jaxcem._numerics.truncated_fit import truncated_fit

floats = st.floats(width=32, allow_nan=False, allow_subnormal=False)
twelve = st.lists(floats | st.sampled_from([0.0, 1.0]), min_size=12, max_size=12)
kth_smallest, elite_weights = jax.jit(selection.kth_smallest), jax.jit(selection.elite_weights)
lowest_indices = jax.jit(selection.lowest_indices, static_argnums=1)
tempered_size = jax.jit(lambda x: weights.effective_size(weights.temper(x, 50.0)))
replacements = jax.jit(selection.replacements)


@given(twelve, st.integers(1, 12))
def test_bisection_finds_what_sorting_does(values, k):
    assert float(kth_smallest(jnp.array(values), jnp.int32(k))) == sorted(values)[k - 1]


@given(twelve, st.integers(1, 12))
def test_elite_weights_sum_to_one_and_follow_the_order(values, k):
    result = np.asarray(elite_weights(jnp.array(values), jnp.int32(k))[0])
    assert result.sum() == pytest.approx(float(min(values) < np.inf), abs=1e-6)
    assert (np.diff(result[np.argsort(values)]) <= 0).all()


@given(twelve, st.integers(1, 12))
def test_the_lowest_scores_are_those_of_a_stable_sort(values, k):
    order = np.argsort(values, kind="stable")
    assert jax.jit(selection.lowest)(jnp.array(values))[1] == order[0]
    found = lowest_indices(jnp.array(values), 1 + k % 2 * 6)
    np.testing.assert_array_equal(found, np.sort(order[: len(found)]))


@given(twelve)
def test_replacing_the_beaten_leaves_the_lowest_of_both_each_once(values):
    stays, source = replacements(jnp.array(values[:6]), jnp.array(values[6:]))
    held = np.where(stays, np.arange(6), 6 + source)
    np.testing.assert_array_equal(np.sort(held), np.sort(np.argsort(values, kind="stable")[:6]))


@pytest.mark.parametrize("size", [9, 300, 2000])
def test_ranks_match_scipy(size):
    values = np.random.default_rng(0).integers(-50, 50, size).astype(np.float32)
    lower, no_higher = jax.jit(selection.ranks)(values)
    np.testing.assert_array_equal(lower + 1, stats.rankdata(values, "min"))
    np.testing.assert_array_equal(no_higher, stats.rankdata(values, "max"))


def test_selection_holds_in_float64(x64):
    values = np.random.default_rng(0).standard_cauchy(500) ** 9
    found = jax.vmap(kth_smallest, (None, 0))(values, jnp.arange(1, 501, dtype=jnp.int32))
    np.testing.assert_array_equal(found, np.sort(values))


def test_redrawing_replaces_just_the_first_few_whatever_other_lanes_need(key):
    draw = lambda key, n: 1 + jax.random.uniform(key, (n, 2))
    redraw = jax.jit(jax.vmap(lambda count: redraw_first(jnp.zeros((40, 2)), count, draw, key, 40)))
    counts = jnp.array([0, 3, 30, 40])
    found = np.asarray(redraw(counts))
    np.testing.assert_array_equal(found[..., 0] > 0, np.arange(40) < np.asarray(counts)[:, None])
    np.testing.assert_array_equal(redraw(counts.at[3].set(0))[2], found[2])
    assert len(np.unique(found[3])) == 80


def test_ties_share_the_last_places():
    result, threshold = elite_weights(jnp.array([5.0, 1, 2, 2, 2, 2]), jnp.int32(3))
    np.testing.assert_allclose(result, [0, 1 / 3, *[1 / 6] * 4], rtol=1e-6)
    assert threshold == 2


@pytest.mark.parametrize(
    ("fraction", "size", "count"), [(0.1, 1000, 100), (0.07, 100, 7), (0.1, 256, 26), (1e-9, 5, 1)]
)
def test_the_elite_count_is_the_exact_ceiling(fraction, size, count):
    assert selection.elite_count(fraction, size) == count


@pytest.mark.parametrize("scale", [5.0, 1e3, 1e30])
def test_tempering_keeps_just_the_effective_size_asked_for(scale):
    log_weights = jnp.asarray(scale * np.random.default_rng(0).normal(size=100), jnp.float32)
    size = tempered_size(log_weights)
    assert 50 <= size < 51


def test_tempering_to_nothing_is_the_softmax():
    log_weights = np.float32([-3.0, 4.0, -np.inf, 1.0])
    found = jax.jit(weights.temper)(log_weights, 0.0)
    np.testing.assert_allclose(found, special.softmax(log_weights), 1e-5)


@pytest.mark.parametrize(("a", "b"), [(-1, 2), (30, 1e9), (-45, -30), (3, 3.01), (-1e-4, 1e-4)])
def test_truncated_quantiles_and_mass_match_scipy(a, b):
    u = np.array([1e-3, 0.1, 0.5, 0.9, 0.999], np.float32)
    ends = jnp.float32(a), jnp.float32(b)
    expected = stats.truncnorm.ppf(u, a, b)
    np.testing.assert_allclose(truncated.quantile(jnp.asarray(u), *ends), expected, 2e-5, 1e-9)
    log_mass = stats.norm.logpdf(expected[2]) - stats.truncnorm.logpdf(expected[2], a, b)
    assert truncated.log_mass(*ends, jnp.float32(b - a)) == pytest.approx(log_mass, rel=1e-4)


@pytest.mark.parametrize(
    "shape", [(2, 5), (1, 4), (0.6, 6), (5, 1.2), (3, 3), (1.2, 1.1), (0.7, 0.8)]
)
def test_the_truncated_fit_is_as_likely_as_scipy_can_make_it(shape):
    x = np.random.default_rng(0).beta(*shape, 500)

    def loss(mean, std):
        return -stats.truncnorm.logpdf(x, -mean / std, (1 - mean) / std, mean, std).mean()

    fit = truncated_fit(*(jnp.array([v], jnp.float32) for v in (x.mean(), x.std(), 0, 1)))
    best = optimize.minimize(lambda p: loss(*p), [x.mean(), x.std()], bounds=[(0, 1), (0.01, 100)])
    assert loss(*(float(v[0]) for v in fit)) < best.fun + 1e-4


def test_folding_stays_in_the_box_and_can_be_undone():
    lower, upper = np.float32([[[0], [0], [-np.inf]], [[1], [np.inf], [np.inf]]])
    box = BoxTransform(lower, upper, np.full((3, 1), 0.05, np.float32))
    points = np.tile(np.linspace(-7, 7, 1001, dtype=np.float32), (3, 1))
    inside = np.asarray(jax.jit(BoxTransform.into_box)(box, points))
    assert (inside >= lower).all() and (inside <= upper).all()
    assert abs(np.diff(inside)).max() < 0.0141
    back = jax.jit(BoxTransform.out_of_box)(box, inside, points)
    np.testing.assert_allclose(back, points, atol=1e-3)
