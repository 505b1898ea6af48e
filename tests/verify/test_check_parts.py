"""Parts of the checks by themselves, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from local_problems import local_problem

import jaxcem
from jaxcem._objective.losses import Loss
from jaxcem._verify.fits.covariance import Jacobian
from jaxcem._verify.gradients import Gradients
from jaxcem._verify.noise.parabolas import Parabolas, least_step

# Rows for the two probes of each axis. Beside a bound the second goes the same way, twice as far.
ALONG, REACH = np.diag(np.float32([0.5, 2])), np.float32([-1, 2])
PROBES = np.vstack([np.zeros(2, "f"), ALONG, REACH[:, None] * ALONG])


def parabolic_step(lower, **constraints):
    """From 0, on (x - 1)² + 2 (y + 3)²."""
    fn = lambda x: (x[0] - 1) ** 2 + 2 * (x[1] + 3) ** 2
    local = local_problem(fn, jaxcem.Normal(jnp.zeros(2), 1.0, lower=lower), **constraints)
    values, found = jax.vmap(fn)(PROBES), local.objective.constraint_values(PROBES)
    model = Parabolas.through(values[1:] - values[0], REACH)
    step = least_step(local, ALONG, REACH, model, found, True)
    return step * np.diag(ALONG), values[0] + model.rise(step)


@pytest.mark.parametrize(("lower", "x", "value"), [(-9.0, [1, -3], 0), (-1.0, [1, -1], 8)])
def test_parabolas_step_to_a_quadratics_minimum_in_a_box(lower, x, value):
    found, predicted = jax.jit(parabolic_step)(lower)
    np.testing.assert_allclose([*np.asarray(found), predicted], [*x, value], atol=1e-4)


def test_parabolas_step_to_the_minimum_on_a_constraint():
    x, _ = jax.device_get(
        jax.jit(lambda: parabolic_step(-9.0, constraint=lambda x: -x.sum() - 0.5))()
    )
    np.testing.assert_allclose(x, [2, -2.5], atol=0.01)
    assert x.sum() >= -0.5


@pytest.mark.parametrize("spacing", [None, np.full(2, 1e-7)], ids=["by JAX", "by differences"])
def test_gradients_are_scaled_and_taken_within_the_bounds(x64, spacing):
    points, scale = np.array([[0.5, 7.0], [1.0, -2.0]]), np.array([2.0, 10.0])

    @jax.jit
    def gradients():
        fn = lambda x: jnp.where(x[0] > 3, jnp.nan, x[0] ** 2 * x[1])
        local = local_problem(fn, jaxcem.Normal(np.zeros(2), 1.0, upper=3.0))
        return Gradients(local, scale, spacing).of_values(points)

    x, y = np.minimum(points, 3)
    np.testing.assert_allclose(gradients(), scale[:, None] * [2 * x * y, x**2], rtol=1e-5)


@jax.jit
def jacobian_of(design, data, x):
    loss = Loss("squared", 1.0, False)
    return Jacobian.at(local_problem(lambda p: design @ p - data, jaxcem.Normal(x), loss=loss))


def test_a_jacobian_gives_the_textbook_covariance_whatever_the_padding():
    rng = np.random.default_rng(0)
    design, data = rng.normal(size=(20, 2)), rng.normal(size=20)
    x, value = np.linalg.lstsq(design, data)[:2]
    padded = np.pad(design, ((0, 10), (0, 0))), np.pad(data, (0, 10))
    found = jax.device_get(jacobian_of(*map(np.float32, (*padded, x))))
    expected = np.linalg.inv(design.T @ design) * value / 18
    np.testing.assert_allclose(found.noise**2 * found.basis.T @ found.basis, expected, rtol=1e-4)
    assert not found.rounding.hides_gain.any()


@pytest.mark.parametrize(("trend", "hides_gain"), [(0, False), (3600, True)])
def test_a_dropped_column_hides_a_gain_unless_it_is_exactly_dependent(trend, hides_gain):
    u = np.linspace(0, 1, 30)
    design, data = np.c_[u**0, 1.7e9 + trend * u], 1 + 5 * u
    found = jacobian_of(*map(np.float32, (design, data, [data.mean(), 0])))
    assert found.is_independent.tolist() == [True, False]
    assert found.rounding.hides_gain.tolist() == [hides_gain] * 2
