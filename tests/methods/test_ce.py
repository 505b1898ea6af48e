import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcem

CANDIDATES = jnp.array([[9.0], [1.0], [-7.0], [3.0], [8.0]])
VALUES = jnp.array([4.0, 0.0, 3.0, 1.0, 2.0])


def after(method, steps=1):
    """The elites are 1 and 3, with mean 2 and deviation 1; the start has mean 0 and deviation 4."""
    state = method.init(jaxcem.Normal(jnp.zeros(1), 4.0), jax.random.key(0))
    for _ in range(steps):
        state = method.tell(state, CANDIDATES, VALUES)
    assert (state.threshold, state.best_x, state.best_value) == (1, 1, 0)
    return float(state.distribution.mean[0]), float(state.distribution.std[0])


@pytest.mark.parametrize(
    ("options", "mean", "std"),
    [
        ({"smoothing": 1}, 2, 1),
        ({"smoothing": 0.75}, 1.5, 0.75 + 1),
        ({"smoothing": 0.75, "scale_smoothing": 0.5}, 1.5, 0.5 + 2),
        ({"smoothing": 0.75, "centering": "smoothed"}, 1.5, 0.75 * (1 + 0.5**2) ** 0.5 + 1),
        ({"smoothing": 0.75, "centering": "previous"}, 1.5, 0.75 * 5**0.5 + 1),
    ],
)
def test_one_step_matches_a_hand_calculation(options, mean, std):
    assert after(jaxcem.CE(5, elite_fraction=0.4, **options)) == pytest.approx((mean, std))


def test_an_optax_schedule_is_read_at_each_iteration():
    method = jaxcem.CE(5, 0.4, smoothing=optax.linear_schedule(0.5, 0.25, 1))
    assert after(method, 2) == pytest.approx((1 + 0.25 * (2 - 1), 2.5 + 0.25 * (1 - 2.5)))


def test_dynamic_smoothing_follows_its_formula():
    method = jaxcem.CE(5, 0.4, smoothing=0.8, scale_smoothing=jaxcem.DynamicSmoothing(0.7, 5))
    first, second = 4 + 0.7 * (1 - 4), 0.7 - 0.7 * 0.5**5
    assert after(method, 2) == pytest.approx((1.92, first + second * (1 - first)))


def test_without_smoothing_it_is_emna(key):
    method = jaxcem.CE(200, 0.25, smoothing=1.0)
    candidates, state = method.ask(method.init(jaxcem.MultivariateNormal(jnp.zeros(3), 4.0), key))
    values = np.asarray(candidates) @ [1.0, 2.0, -1.0]
    fitted = method.tell(state, candidates, values).distribution
    elites = np.asarray(candidates)[np.argsort(values)[:50]]
    np.testing.assert_allclose(fitted.mean, elites.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(fitted.cov, np.cov(elites.T, ddof=0), atol=1e-4)


def test_the_two_bump_example_finds_the_higher_bump(key):
    bumps = lambda x: jnp.exp(-((x - 2) ** 2)) + 0.8 * jnp.exp(-((x + 2) ** 2))
    method, start = jaxcem.CE(100, 0.1, smoothing=1.0), jaxcem.Normal(-6.0, 10.0)
    result = jaxcem.maximize(bumps, start, key=key, method=method, max_steps=100, replications=200)
    assert np.mean(abs(result.distribution.mean - 2) < 1e-2) > 0.9
    assert np.median(result.value) == pytest.approx(1, abs=1e-6)
