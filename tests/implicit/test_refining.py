"""A finite derivative is that of an optimum, however far from it the search stopped."""

import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest
from local_problems import UNCHECKED, in_turn
from scipy import optimize

import jaxcem


def short(fn, search, key, **options):
    return jaxcem.minimize(fn, search, key=key, method=jaxcem.CE(32), max_steps=3, **options)


@pytest.mark.parametrize(
    "kind, least_share",
    [
        pytest.param((False, True, "nan", 500), 0.99, id="smooth"),
        pytest.param((True, False, "zero", 250), 0.9, id="kinks in the way"),
        pytest.param((True, False, "smooth", 500), 0.95, id="on kinks", marks=pytest.mark.slow),
    ],
)
def test_planted_optima_have_the_right_derivative_or_none(kind, least_share, pytestconfig):
    has_kinks, has_constraints, mode, count = kind
    seed, options = pytestconfig.getoption("--seed"), {"nondifferentiable": mode, **UNCHECKED}
    errors, on_kinks = planted.outcomes(seed, count, has_kinks, has_constraints, **options)
    assert not (errors > 0.05).any()
    is_due = ~on_kinks | (mode == "smooth")
    assert np.mean(errors[is_due] <= 0.05) >= least_share


def test_a_short_layer_that_refines_in_every_call_has_the_gradient_of_its_optimums_loss(key):
    goals = np.float32(np.random.default_rng(0).normal(size=(32, 8)))

    def loss(goal):
        fn = lambda x: (-jnp.sum(jnp.cosh(x - goal)), 2 * x)
        options = {"key": key, "method": jaxcem.CE(32), "max_steps": 10, "has_aux": True}
        box, limit = jaxcem.Uniform(-jnp.ones(8), 1.0), lambda x: x[0] - 0.3
        result = jaxcem.maximize(fn, box, constraint=limit, nondifferentiable="zero", **options)
        return jnp.sum(result.x**2) / 2, (result.x, result.value, result.aux)

    slopes, (x, value, aux) = in_turn(jax.grad(loss, has_aux=True))(goals)
    optima = np.clip(goals, -1, np.r_[0.3, np.ones(7)])
    np.testing.assert_allclose([x, aux / 2], [optima] * 2, atol=1e-4)
    np.testing.assert_allclose(value, -np.cosh(optima - goals).sum(axis=1), rtol=1e-4)
    np.testing.assert_allclose(slopes, np.where(optima == goals, goals, 0), atol=1e-4)
    assert (x[:, 0] - 0.3 <= 0).all()


def test_a_search_that_collapses_early_has_the_optimums_first_and_second_derivatives(key):
    def outputs(theta):
        fn = lambda x: (jnp.exp(x) - theta * x, jnp.exp(x))
        result = jaxcem.minimize(fn, 0.0, key=key, method=jaxcem.CE(32), has_aux=True, **UNCHECKED)
        return jnp.stack([result.x, result.value, result.aux])

    first, second = jax.jit(lambda t: jax.jvp(jax.jacfwd(outputs), (t,), (1.0,)))(1000.0)
    np.testing.assert_allclose(first, [1e-3, -np.log(1000), 1], rtol=1e-4)
    np.testing.assert_allclose(second[:2], [-1e-6, -1e-3], rtol=1e-3)


def test_no_optimum_gives_no_derivative(key):
    # An optimum at 2; a slope that never ends; a valley with no curvature; a wall; no values.
    def outputs(theta, case):
        def fn(x):
            bowl = (x - theta) ** 2
            walls = (bowl + jnp.where(x > 1, height, 0) for height in (9, jnp.nan))
            return jnp.stack([bowl, -theta * x, x**4 - (theta - 2) * x, *walls])[case]

        result = short(fn, 0.0, key)
        return jnp.stack([result.x, result.value])

    found = in_turn(jax.jacfwd(outputs))(np.full(5, 2, "f"), np.arange(5))
    np.testing.assert_allclose(found[0], [1, 0], atol=1e-5)
    assert np.isnan(found[1:, 0]).all() and np.isnan(found[np.array([1, 3, 4]), 1]).all()


@pytest.mark.slow
def test_a_rough_fit_has_the_derivatives_of_the_errors_at_its_optimum(key):
    times = np.linspace(0.1, 2, 8, dtype="f")
    data = np.float32(np.exp(times) + 0.3 * np.sin(9 * times))

    def errors(data):
        residuals = lambda rate: jnp.exp(rate * times) - data
        options = {"key": key, "method": jaxcem.CE(8), "max_steps": 1, **UNCHECKED}
        return jaxcem.least_squares(residuals, -1.0, **options).parameter_errors

    def exact(data):
        model = lambda t, rate: np.exp(rate * t)
        slopes = lambda t, rate: (t * model(t, rate))[:, None]
        options = {"jac": slopes, "xtol": 1e-14, "ftol": 1e-14}
        return optimize.curve_fit(model, np.float64(times), data, [1.0], **options)[1][0, 0] ** 0.5

    expected = [(exact(data + h) - exact(data - h)) / 2e-3 for h in 1e-3 * np.eye(8)]
    np.testing.assert_allclose(jax.jit(jax.grad(errors))(data), expected, atol=1e-4)


def test_constraints_that_coincide_give_no_derivative_in_what_parts_them(key):
    def found(limits):
        options = {"constraint": lambda x: x - limits, "nondifferentiable": "zero"}
        result = short(lambda x: (x - 3) ** 2, 0.0, key, **options)
        return result.x, result.differentiable

    slopes, exists = in_turn(jax.grad(found, has_aux=True))(np.float32([[1, 1], [1, 1.001]]))
    np.testing.assert_allclose(slopes, [[0, 0], [1, 0]], atol=1e-5)
    assert exists.tolist() == [False, True]
