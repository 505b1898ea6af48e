"""Fits, against NIST's certified values, closed forms and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import regression_sets
import scipy.optimize
from cases import assert_trees_close, further
from saved_runs import interrupt

import jaxcem
from jaxcem._core import backend
from jaxcem._numerics.linalg import gram_schmidt
from jaxcem._objective.callers import Layout
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._objective.losses import Loss
from jaxcem._objective.objective import Objective
from jaxcem._objective.problem import Problem
from jaxcem._verify.fits.check import check_fit
from jaxcem._verify.fits.covariance import Jacobian

ONCE = jaxcem.Auto(gradients=True, restarts=0)
TIMES = np.linspace(0, 4, 30, dtype=np.float32)
NOISE = np.random.default_rng(0).normal(0, 0.05, 30).astype(np.float32)
DATA = 2 * np.exp(-0.7 * TIMES) + NOISE


def decay(p, data=DATA, xp=jnp):
    return p[0] * xp.exp(-p[1] * TIMES) - data


def by_scipy(data=DATA, **options):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
    return scipy.optimize.least_squares(decay, [1.0, 0.1], args=(data, np), **tight, **options)


def test_gram_schmidt_factors_and_finds_a_dependent_row(x64):
    rows = np.random.default_rng(0).normal(size=(5, 9))
    rows[2] = rows[0] - 2 * rows[1]
    factor, inverse, is_independent = map(np.asarray, gram_schmidt(jnp.array(rows), 4, 1e-10))
    assert is_independent.tolist() == [True, True, False, True]
    np.testing.assert_allclose(factor[:4] @ factor[:4].T, rows[:4] @ rows[:4].T, atol=1e-12)
    np.testing.assert_allclose(inverse[2], [-1, 2, 1, 0], atol=1e-12)
    best = np.linalg.lstsq(rows[[0, 1, 3]].T, -rows[4])[0]
    np.testing.assert_allclose(inverse[4], np.insert(best, 2, 0), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("huber", lambda z: np.where(z > 1, 2 * np.sqrt(z) - 1, z)),
        ("soft_l1", lambda z: 2 * np.expm1(np.log1p(z) / 2)),
        ("cauchy", np.log1p),
    ],
)
def test_a_robust_loss_is_its_formula_and_smooth_at_zero(name, formula):
    residuals = np.array([0, 1e-12, -1e-3, 0.2, 0.3, -2, 7, 1e9], np.float32)
    roots, slopes = jax.jit(Loss(name, 2.0, False).roots_and_derivatives)(residuals)
    np.testing.assert_allclose(roots**2, 4 * formula(residuals.astype(float) ** 2 / 4), rtol=1e-5)
    assert slopes[0] == 1 and np.all(slopes > 0)


def test_a_fit_and_its_errors_are_scipys_at_any_scale(key):
    def misfit(p, size, unit):
        residuals = size * decay([p["a"] / unit, p["b"] * unit])
        return {"early": residuals[:10], "late": residuals[10:].reshape(4, 5)}

    found = by_scipy()
    covariance = np.linalg.inv(found.jac.T @ found.jac) * 2 * found.cost / 28
    for size, unit in ((1.0, 1.0), (1e12, 1e8), (1e-12, 1e-8)):
        start, units = {"a": 50 * unit, "b": 0.01 / unit}, np.array([unit, 1 / unit])
        fit = jaxcem.least_squares(misfit, start, key=key, args=(size, unit))
        assert fit.success and fit.evaluations < 2000
        assert fit.value == pytest.approx(2 * found.cost * size**2, rel=1e-4, abs=0)
        np.testing.assert_allclose(jax.tree.leaves(fit.x), found.x * units, rtol=1e-3)
        np.testing.assert_allclose(fit.covariance, covariance * np.outer(units, units), rtol=3e-3)
        errors = np.sqrt(np.diag(covariance)) * units
        np.testing.assert_allclose(jax.tree.leaves(fit.parameter_errors), errors, rtol=3e-3)
    assert fit.table()["parameter_errors.a"] == fit.parameter_errors["a"]
    assert_trees_close(pickle.loads(pickle.dumps(fit)), fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [n if n in ("BoxBOD", "MGH10") else further(n) for n in regression_sets.MODELS]
)
def test_nists_certified_values_from_both_starts(key, x64, data, name):
    problem = regression_sets.RegressionSet.read(data / "nist", name)
    residuals = problem.residuals
    for start in problem.starts:
        fit = jaxcem.least_squares(residuals, start, key=key)
        assert fit.success and fit.value == pytest.approx(problem.least, rel=1e-6, abs=0)
        np.testing.assert_allclose(fit.parameter_errors, problem.errors, rtol=1e-3)


@pytest.mark.slow
def test_it_looks_beyond_the_first_minimum(key):
    misfit = lambda p: jnp.sin(p * TIMES) - np.sin(5 * TIMES) + NOISE
    solve = lambda n: jaxcem.least_squares(misfit, 2.0, key=key, method=ONCE.replace(restarts=n))
    assert abs(solve(0).x - 5) > 1 and solve(1000).x == pytest.approx(5, abs=0.03)


@pytest.mark.slow
def test_parameters_that_the_data_cannot_tell_apart_are_named(key):
    misfit = lambda p: decay([p["gain"] * p["size"], p["rate"]]) + 0 * p["unused"]
    fit = jaxcem.least_squares(
        misfit, dict.fromkeys(["gain", "size", "rate", "unused"], 1.0), key=key
    )
    assert fit.success and "determine x['gain'], x['size'], x['unused']." in fit.message
    found = by_scipy()
    error = np.sqrt(np.linalg.inv(found.jac.T @ found.jac)[1, 1] * 2 * found.cost / 28)
    expected = [np.inf, error, np.inf, np.inf]
    np.testing.assert_allclose(jax.tree.leaves(fit.parameter_errors), expected, rtol=3e-3)


@pytest.mark.slow
def test_bounds_and_a_robust_loss_give_scipys_fit(key):
    data = DATA + 3 * (np.arange(30) % 10 == 4).astype(np.float32)
    options = {"key": key, "args": (data,), "loss": "soft_l1", "loss_scale": 0.1}
    for most in (0.5, 9.0):
        fit = jaxcem.least_squares(
            decay, jnp.array([1, 0.1]), upper=jnp.array([9, most]), **options
        )
        found = by_scipy(data, loss="soft_l1", f_scale=0.1, bounds=(-np.inf, [9, most]))
        assert fit.success and fit.value == pytest.approx(2 * found.cost, rel=1e-4)
        np.testing.assert_allclose(fit.x, found.x, rtol=3e-3)


@pytest.mark.slow
def test_robust_errors_match_the_scatter_of_many_fits(key):
    data = 2 * np.exp(-0.7 * TIMES[None]) + 0.03 * jax.random.t(key, 2.0, (400, 30))
    options = {"key": key, "method": ONCE, "loss": "huber", "loss_scale": 0.05}
    fit = lambda data: jaxcem.least_squares(decay, jnp.ones(2), args=(data,), **options)
    fits = jaxcem.batch(fit)(data)
    assert fits.success.mean() > 0.99
    misses = abs(fits.x - np.array([[2, 0.7]], np.float32)) / fits.parameter_errors
    np.testing.assert_allclose(np.mean(misses < 1, axis=0), 0.66, atol=0.1)


@pytest.mark.slow
def test_the_covariance_is_in_the_users_variables_and_order(key):
    design = np.stack([np.ones(30), TIMES, TIMES**2, np.sin(3 * TIMES)], 1).astype(np.float32)
    data = design @ np.array([1, 2, 0.5, 3], np.float32) + NOISE
    space = [jaxcem.LogUniform(0.1, 9), jaxcem.Normal(0.0), jaxcem.LogUniform(0.1, 9)]
    space += [jaxcem.Normal(3.0, 0.0)]
    misfit = lambda p: (design @ jnp.stack(p) - data) / 0.05
    fits = jaxcem.least_squares(misfit, space, key=key, standardized=True, replications=2)
    expected = np.pad(0.05**2 * np.linalg.inv(design[:, :3].T @ design[:, :3]), (0, 1))
    assert fits.success.all()
    np.testing.assert_allclose(fits[1].covariance, expected, rtol=1e-3)
    np.testing.assert_allclose(fits[1].parameter_errors, np.diag(expected) ** 0.5, rtol=1e-3)


@pytest.mark.slow
def test_the_fit_and_its_errors_have_derivatives_in_the_data(key, x64):
    def ours(data):
        fit = jaxcem.least_squares(lambda p: decay(p, data), jnp.ones(2), key=key, method=ONCE)
        return fit.x[1] + fit.value + fit.parameter_errors[1]

    def scipys(data):
        found = by_scipy(data, jac="cs")
        variance = np.linalg.inv(found.jac.T @ found.jac)[1, 1] * 2 * found.cost / 28
        return found.x[1] + 2 * found.cost + np.sqrt(variance)

    data, change = DATA.astype(float), np.cos(np.arange(30.0))
    expected = (scipys(data + 1e-4 * change) - scipys(data - 1e-4 * change)) / 2e-4
    with jax.numpy_dtype_promotion("standard"):
        assert jax.grad(ours)(data) @ change == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_a_plain_fit_takes_a_short_check_and_its_starts_soon_agree(key):
    once = jaxcem.least_squares(decay, jnp.ones(2), key=key, method=ONCE)
    assert once.success and once.evaluations == 8 * once.steps + 5
    fits = jaxcem.least_squares(decay, jnp.ones(2), key=key, replications=32)
    assert fits.success.all() and np.median(fits.evaluations) < 200
    np.testing.assert_allclose(fits.x, np.tile(by_scipy().x, (32, 1)), rtol=1e-3)


def bump(p):
    """Centred between two peaks, it is at a saddle whose Jacobian has full rank."""
    t = np.linspace(-4, 4, 41, dtype=np.float32)
    return p[0] * jnp.exp(-((t - p[1]) ** 2)) - np.exp(-((abs(t) - 1.5) ** 2))


@pytest.mark.parametrize(
    ("residuals", "place", "lower", "passes"),
    [
        (decay, lambda x: x, None, True),
        (decay, lambda x: x + np.array([0.003, 0]), None, False),
        (decay, lambda x: x, by_scipy().x, False),
        (lambda p: decay(jnp.stack([p[0] * p[1], 0.7])), lambda x: [x[0], 1], None, False),
        (lambda p: decay(p + jax.lax.stop_gradient(jnp.round(p, 1) - p)), lambda x: x, None, False),
        (bump, lambda _: [1, 0], None, False),
    ],
    ids=["minimum", "beside it", "on a bound", "undetermined", "staircase", "saddle"],
)
def test_the_short_check_passes_only_a_plain_minimum(residuals, place, lower, passes):
    x, start = jnp.array(place(by_scipy().x), jnp.float32), jaxcem.Normal(jnp.ones(2), 1.0, lower)
    if residuals is bump:
        shape, data = bump(jnp.array([1.0, 0])) - bump(jnp.zeros(2)), -bump(jnp.zeros(2))
        x = x.at[0].set(shape @ data / (shape @ shape))

    @jax.jit
    def verdict(x):
        problem, loss = Problem(residuals, ()), Loss("squared", 1.0, False)
        objective = Objective.of(problem, x, (), Layout(1), sign=1.0, loss=loss)
        fit = LocalProblem(objective, start, x).with_derivatives()
        return check_fit(fit, Jacobian.at(fit), objective(x))

    assert verdict(x).has_passed == passes


def test_a_summit_where_the_gradient_vanishes_is_no_success(key):
    misfit = lambda p: jnp.stack([p[0] - 1, p[1], 1 - 2 * p[1] ** 2])
    fit = jaxcem.least_squares(misfit, jnp.array([3.0, 0.0]), key=key, method=ONCE)
    assert not fit.success or fit.value == pytest.approx(7 / 16, rel=1e-3)


@pytest.mark.slow
def test_a_checkpoint_resumes_on_the_accelerators_path_and_knows_its_loss(key, tmp_path):
    def solve(**options):
        return jaxcem.least_squares(decay, jnp.ones(2), key=key, checkpoint=tmp_path, **options)

    with backend.path(backend.ACCELERATOR):
        interrupt(solve)
        np.testing.assert_allclose(solve().x, by_scipy().x, rtol=1e-3)
        with pytest.raises(ValueError, match=r"loss\.name"):
            solve(loss="huber")


def test_a_method_of_ones_own_sees_the_residuals(key):
    class Reader(jaxcem.CE):
        def needs(self, family):
            return jaxcem.extend.Needs(residuals=True)

        def update(self, state, candidates, scores):
            return super().update(state, candidates, abs(state.evaluation.residuals[:, 0]))

    misfit = lambda x: jnp.stack([x - 1, x + 1])
    fit = jaxcem.least_squares(misfit, jaxcem.Normal(0.0), key=key, method=Reader(), max_steps=20)
    assert fit.distribution.mean == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"residuals": None}, "residuals must be a function"),
        ({"residuals": lambda p: ()}, "at least one number"),
        ({"residuals": jaxcem.on_host(decay)}, "on_host"),
        ({"loss": "l1"}, "loss must be one of"),
        ({"loss_scale": 0.0}, "loss_scale"),
        ({"loss_scale": jnp.ones(30)}, "loss_scale must be one number"),
        ({"constraint": jnp.sum}, "constraint cannot"),
        ({"noisy": True}, "noisy cannot"),
        ({"method": jaxcem.SoftCE()}, "SoftCE"),
        ({"search": jaxcem.Normal(jnp.ones(2)), "lower": 0.0}, "its own bounds"),
        ({"lower": 2.0, "upper": 1.0}, "lower <= upper"),
    ],
)
def test_a_mistake_is_named(key, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jaxcem.least_squares(**{"residuals": decay, "search": jnp.ones(2)} | options, key=key)
