"""`es_value_and_grad`, against the closed forms of smoothed objectives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_trees_close
from scipy import stats

import jaxcem

WEIGHTS = np.linspace(-1, 1, 12, dtype="f").reshape(3, 4)


def waves(w):
    return jnp.sum(jnp.sin(w))


@pytest.mark.parametrize("scale", [1.0, 1e-12])
def test_the_gradient_is_that_of_the_smoothed_objective(key, scale):
    fn = lambda w, level: waves(w["smooth"] / scale) + jnp.sum(w["step"] > level).astype("f")
    weights = {"smooth": scale * WEIGHTS, "step": WEIGHTS[0]}
    estimator = jaxcem.es_value_and_grad(fn, {"smooth": 0.8 * scale, "step": 0.5}, 100_000)
    value, gradient = estimator(weights, key, -0.7)
    np.testing.assert_allclose(value, 2, atol=1e-5)
    smoothed = np.cos(WEIGHTS) * np.exp(-(0.8**2) / 2)
    np.testing.assert_allclose(scale * gradient["smooth"], smoothed, atol=0.06)
    np.testing.assert_allclose(gradient["step"], stats.norm.pdf(WEIGHTS[0], -0.7, 0.5), atol=0.1)


def test_low_rank_has_no_bias_on_a_quadratic_and_chunks_change_nothing(key, true_float32):
    x = np.arange(4, dtype="f") / 4
    fn = lambda w: jnp.sum((w @ x - 1) ** 2) / 2
    gradient = lambda **more: jaxcem.es_value_and_grad(fn, 0.3, 100_000, rank=1, **more)
    whole = gradient()(WEIGHTS, key)[1]
    np.testing.assert_allclose(whole, np.outer(WEIGHTS @ x - 1, x), atol=0.08)
    assert_trees_close(gradient(evaluation_chunk_size=7001)(WEIGHTS, key)[1], whole)


def test_common_random_numbers_cancel_noise_and_the_aux_is_the_weights_own(key):
    fn = lambda w, key: (waves(w) + 100 * jax.random.normal(key), {"largest": w.max()})
    options = {"has_aux": True, "noisy": True, "common_random_numbers": True}
    (_, aux), gradient = jaxcem.es_value_and_grad(fn, 0.1, 20_000, **options)(WEIGHTS, key)
    assert aux == {"largest": 1}
    np.testing.assert_allclose(gradient, np.cos(WEIGHTS), atol=0.15)


def test_ranks_keep_the_direction_where_some_values_are_nan(key):
    fn = lambda w: jnp.where(abs(w[0, 0] + 1) < 0.02, waves(w), jnp.nan)
    std = np.where(WEIGHTS < 1, 0.01, 0)
    found = jaxcem.es_value_and_grad(fn, std, 20_000, centered_ranks=True)(WEIGHTS, key)[1]
    truth = np.cos(WEIGHTS) * (std > 0)
    assert found[-1, -1] == 0 and stats.pearsonr(found.ravel(), truth.ravel())[0] > 0.95


def test_bfloat16_weights_get_a_sum_made_in_float32(key):
    # A sum of so many chunks in bfloat16 would stop growing at about a half.
    fn = lambda w: jnp.sum(w.astype("f"))
    estimator = jaxcem.es_value_and_grad(fn, 0.5, 40_000, evaluation_chunk_size=20)
    gradient = jax.jit(estimator)(jnp.asarray(WEIGHTS, jnp.bfloat16), key)[1]
    assert gradient.dtype == jnp.bfloat16
    np.testing.assert_allclose(gradient.astype("f"), 1, atol=0.15)


@pytest.mark.parametrize(
    "dtype, std, rank",
    [(jnp.bfloat16, 0.01, None), (jnp.float16, 0.002, 1)],
    ids=["full", "formed"],
)
def test_a_deviation_below_the_weights_rounding_is_kept_on_average(key, dtype, std, rank):
    weights = jnp.array([[0.1, 1, 4, 16], [-0.1, -1, -4, -16], [0, 3, 7, 15]], dtype)
    fn = lambda w: jnp.sum(abs(w.astype("f") + 20))
    gradient = jaxcem.es_value_and_grad(fn, std, 100_000, rank=rank)(weights, key)[1]
    np.testing.assert_allclose(gradient.astype("f"), 1, atol=0.2)


@pytest.mark.parametrize(
    "fn, weights, message",
    [
        (waves, np.float32([1, 1e6]), "rounding of weights to float32"),
        (jnp.sum, jnp.full(2, 8, jnp.bfloat16), "half precision, whose rounding"),
    ],
)
def test_a_deviation_that_rounding_swallows_is_named_or_under_jit_gives_nan(
    key, fn, weights, message
):
    estimator = jaxcem.es_value_and_grad(fn, 0.01)
    with pytest.raises(ValueError, match=message):
        estimator(weights, key)
    assert jnp.isnan(jax.jit(estimator)(weights, key)[1][1])


def test_a_vectorized_function_and_a_sweep_of_the_width(key):
    fn = jaxcem.vectorized(jax.vmap(waves))
    at_width = lambda std: jaxcem.es_value_and_grad(fn, std, 100_000)(WEIGHTS, key)[1]
    narrow, wide, negative = jax.vmap(at_width)(jnp.array([0.1, 1.0, -1.0]))
    assert_trees_close((narrow, wide), (np.cos(WEIGHTS), np.cos(WEIGHTS) / np.e**0.5), atol=0.07)
    assert np.isnan(negative).all()


@pytest.mark.parametrize(
    "changes, weights, message",
    [
        ({"population": 7}, WEIGHTS, "must be even"),
        ({"rank": 0}, WEIGHTS, "rank"),
        ({"std": -1.0}, WEIGHTS, "std"),
        ({"std": abs(WEIGHTS), "rank": 1}, WEIGHTS, "one number for the whole matrix"),
        ({"common_random_numbers": True}, WEIGHTS, "noisy"),
        ({"fn": jaxcem.on_host(np.sum)}, WEIGHTS, "on_host"),
        ({}, {"count": np.arange(3)}, r"weights\['count'\] must be an array of floats"),
    ],
)
def test_bad_input_is_named(key, changes, weights, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcem.es_value_and_grad(**{"fn": waves, "std": 0.1} | changes)(weights, key)
