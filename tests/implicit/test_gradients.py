"""Derivatives through the optimiser, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import Logistic, all_finite, assert_trees_close, slow
from local_problems import UNCHECKED

import jaxcem

A = jnp.array([[3.0, 1.0], [1.0, 2.0]])
THETA, FREE = jnp.array([1.0, -2.0]), jaxcem.Normal(jnp.zeros(2), 2.0)
METHOD = jaxcem.CE(200, centering="previous")


def quadratic(x, theta):
    """Least at A⁻¹θ, where its value is -θᵀA⁻¹θ / 2."""
    return x @ A @ x / 2 - theta @ x


def solve(theta, fn=quadratic, start=FREE, method=METHOD, **options):
    options = {"key": jax.random.key(0), "method": method, "args": (theta,)} | UNCHECKED | options
    return jaxcem.minimize(fn, start, **options)


@pytest.mark.parametrize(("jacobian", "method"), [(jax.jacrev, None), (jax.jacfwd, METHOD)])
def test_x_value_and_distribution_follow_the_closed_form(jacobian, method):
    def outputs(theta):
        result = solve(theta, method=method, max_evaluations=3000, target=None)
        return result.x, result.value, result.distribution.mean

    inverse = np.linalg.inv(A)
    expected = (inverse, -inverse @ THETA, inverse)
    assert_trees_close(jax.jit(jacobian(outputs))(THETA), expected, atol=2e-3)


def test_closures_maximize_vmap_and_replications(key):
    def peak(theta):
        fn = lambda x: -quadratic(x, theta)
        options = {"key": key, "method": METHOD, "replications": 3, "max_steps": 20}
        return jaxcem.maximize(fn, FREE, **options).value.mean()

    thetas = np.float32([[1], [2]]) * np.asarray(THETA)
    found = jax.jit(jax.vmap(jax.grad(peak)))(thetas)
    assert_trees_close(found, thetas @ np.linalg.inv(A), atol=3e-3)
    assert_trees_close(jax.grad(peak)(THETA), THETA @ np.linalg.inv(A), atol=3e-3)


def test_first_and_second_derivatives_of_a_curved_problem(x64):
    # The optimum is log θ, with the value θ - θ log θ.
    fn = lambda x, theta: jnp.exp(x) - theta * x
    both = lambda theta: (lambda r: (r.x, r.value))(solve(theta, fn, jaxcem.Normal(0.0, 1.0)))
    first, second = jax.jit(lambda theta: jax.jvp(jax.jacrev(both), (theta,), (1.0,)))(2.0)
    assert_trees_close(first, (1 / 2, -np.log(2)))
    assert_trees_close(second, (-1 / 4, -1 / 2))


def two_in_a_loop(fn, theta, output, **options):
    """The mean of two searches that run one after another."""
    start = jaxcem.Normal(0.0, 1.0)
    return output(solve(theta, fn, start, replications=2, chunk_size=1, **options)).mean()


def test_second_derivatives_pass_through_a_loop_of_searches(x64):
    # x is log θ, and the aux is θ. A square asks for their values in the backward pass.
    fn = lambda x, theta: (jnp.exp(x) - theta * x, jnp.exp(x))
    loss = lambda theta: two_in_a_loop(fn, theta, lambda r: r.x**2 + r.aux**2, has_aux=True)
    assert jax.jit(jax.hessian(loss))(2.0) == pytest.approx((1 - np.log(2)) / 2 + 2, rel=1e-4)


@pytest.mark.slow
def test_soft_ce_has_the_second_derivative_of_its_steps(x64):
    fn, options = lambda x, theta: jnp.exp(x) - theta * x, {"method": jaxcem.SoftCE(50)}
    mean = lambda result: result.distribution.mean**2
    slope = jax.grad(lambda theta: two_in_a_loop(fn, theta, mean, max_steps=3, **options))
    both = jax.jit(lambda theta: jax.jvp(slope, (theta,), (1.0,)))
    difference = (both(2 + 1e-4)[0] - both(2 - 1e-4)[0]) / 2e-4
    assert both(2.0)[1] == pytest.approx(float(difference), rel=1e-5)


@pytest.mark.parametrize(
    "family", [lambda *b: jaxcem.Normal(jnp.zeros(2), 2.0, *b), jaxcem.Uniform]
)
def test_a_coordinate_on_its_bound_follows_the_bound(family):
    def outputs(theta, floor):
        result = solve(theta, start=family(jnp.array([-5.0, floor]), 5.0))
        return result.x, result.value

    # x1 = floor = -1, and x0 = (θ0 - floor) / 3 = 2/3.
    x_rates = (np.array([[1 / 3, 0], [0, 0]]), np.array([-1 / 3, 1]))
    value_rates = (np.array([-2 / 3, 1]), 2 / 3 - 2 + 2)
    found = jax.jit(jax.jacrev(outputs, (0, 1)))(THETA, -1.0)
    assert_trees_close(found, (x_rates, value_rates), atol=3e-3)


@pytest.mark.slow
def test_discrete_variables_are_held_fixed():
    search = {
        "n": jaxcem.Integer(0, 9),
        "r": jaxcem.LogUniform(0.1, 100),
        "b": jaxcem.Bernoulli(0.5),
    }

    def fn(x, theta):
        n = x["n"].astype(float)
        return (n - theta) ** 2 + (x["r"] - theta * n) ** 2 / 10 + x["b"].astype(float)

    outputs = lambda theta: (lambda r: (r.x["r"], r.value))(solve(theta, fn, search))
    assert_trees_close(jax.jit(jax.jacrev(outputs))(3.2), (3, 0.4), atol=1e-2)


def test_a_large_problem_needs_no_dense_hessian(key):
    weights = jnp.linspace(1, 5, 3000)
    fn = lambda x, theta: jnp.sum(weights * x**2 / 2 - theta * x)

    def total(theta):
        return solve(theta, fn, jnp.zeros(3000), jaxcem.CE(8), max_steps=99, polish=True).x.sum()

    program = jax.jit(jax.grad(total)).lower(weights).compile()
    assert_trees_close(program(weights), 1 / weights)
    assert program.memory_analysis().temp_size_in_bytes < 3000 * 3000


def test_memory_does_not_grow_with_the_steps():
    def scratch(steps):
        gradient = jax.jit(jax.grad(lambda theta: solve(theta, max_steps=steps).x.sum()))
        return gradient.lower(THETA).compile().memory_analysis().temp_size_in_bytes

    assert scratch(100_000) == scratch(30)


@pytest.mark.parametrize(
    ("options", "value_exists"),
    [
        ({"fn": lambda x, theta: (x.sum() - theta[0]) ** 2 + theta[1]}, True),
        (
            {"fn": lambda x, theta: (x.sum() - theta[0]) ** 2 + theta[1], "start": jnp.zeros(70)},
            True,
        ),
        ({"start": Logistic(jnp.zeros(2), jnp.zeros(2)), "max_steps": 30}, True),
        ({"fn": lambda x, theta: jnp.sum(9 * abs(x - theta) + x**2)}, False),
    ],
    ids=["singular", "singular and large", "no chart", "kink"],
)
def test_a_derivative_that_does_not_exist_is_nan(lenient, options, value_exists):
    outputs = lambda theta: (lambda r: (r.x[0], r.value))(solve(theta, **options))
    x_rate, value_rate = jax.jit(jax.jacrev(outputs))(THETA)
    assert np.isnan(x_rate).any() and all_finite(value_rate) == value_exists


def test_an_inactive_constraint_changes_nothing():
    found = lambda theta: solve(theta, constraint=lambda x, _: x @ x - 9).x
    assert_trees_close(jax.jit(jax.jacrev(found))(THETA), np.linalg.inv(A))


def test_an_objective_without_derivatives_still_runs():
    def outside(x, theta):
        distance = lambda x: np.square(np.asarray(x) - 1).sum(axis=-1)
        return jax.pure_callback(distance, jax.typeof(x[0]), x, vmap_method="broadcast_all")

    assert solve(THETA, outside, target=None).value < 1e-6


@pytest.mark.parametrize(
    "family",
    [
        jaxcem.Normal,
        slow(jaxcem.MultivariateNormal),
        slow(lambda mean, std: jaxcem.Normal(mean, std, lower=-1.0)),
        slow(lambda mean, std: jaxcem.ColoredNormal(mean, std, -3.0, 3.0)),
    ],
    ids=["Normal", "MultivariateNormal", "truncated", "ColoredNormal"],
)
def test_soft_ce_matches_finite_differences_in_every_input(x64, family):
    @jax.jit
    def outcome(p):
        start, method = family(p[2:4], p[4]), jaxcem.SoftCE(50, p[5], p[6], p[7])
        fn = lambda x, theta: x @ A.astype(float) @ x / 2 - theta @ x
        found = solve(p[:2], fn, start, method, max_steps=3).distribution
        return found.mean.sum() + found.spread().sum()

    p = np.array([1.0, -2.0, 0.3, 0.1, 1.5, 0.21, 0.8, 0.5])
    differences = [(float(outcome(p + h)) - float(outcome(p - h))) / 2e-5 for h in 1e-5 * np.eye(8)]
    np.testing.assert_allclose(jax.jit(jax.grad(outcome))(p), differences, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("steps", [25, 300])
def test_soft_ce_converges_to_the_closed_form_and_stays_finite(steps):
    found = lambda theta: solve(theta, method=jaxcem.SoftCE(), max_steps=steps).distribution.mean
    assert_trees_close(jax.jit(jax.jacrev(found))(THETA), np.linalg.inv(A), atol=0.05)


def test_soft_ce_has_a_derivative_once_its_scores_tie():
    fn = lambda x, offset: x @ x + offset
    value = lambda offset: solve(offset, fn, method=jaxcem.SoftCE(100), max_steps=60).value
    slopes = jax.jit(jax.vmap(jax.grad(value)))(np.float32([0, 1, 1e3, 1e12]))
    np.testing.assert_allclose(slopes, 1, atol=1e-2)


def test_cold_soft_ce_is_ce():
    soft = solve(THETA, method=jaxcem.SoftCE(64, temperature=1e-6), max_steps=4)
    assert_trees_close(
        soft.distribution, solve(THETA, method=jaxcem.CE(64), max_steps=4).distribution
    )


def test_soft_ce_keeps_no_population_for_the_backward_pass():
    def scratch(steps):
        mean = lambda t: solve(t, method=jaxcem.SoftCE(5000), max_steps=steps).distribution.mean[0]
        return jax.jit(jax.grad(mean)).lower(THETA).compile().memory_analysis().temp_size_in_bytes

    assert (scratch(110) - scratch(10)) / 100 < 1000
