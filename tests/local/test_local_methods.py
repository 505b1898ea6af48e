"""L-BFGS, SQP and Gauss–Newton by themselves, against closed forms and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from local_problems import local_problem
from scipy import optimize

import jaxcem
from jaxcem._local.gauss_newton import GaussNewton
from jaxcem._local.jacobian import ScaledColumns, linearised
from jaxcem._local.lbfgs import LBFGS
from jaxcem._local.sqp import SQP, Curvature
from jaxcem._objective.losses import Loss

pytestmark = pytest.mark.usefixtures("x64")
TIMES = np.linspace(0, 4, 25)
DATA = 3 * np.exp(-1.3 * TIMES) + 0.05 * np.sin(7 * TIMES) + (TIMES == 2)


def descended(kind, local):
    descent = kind(local)
    return jax.lax.while_loop(
        lambda now: ~now.is_done & (now.attempts < 300),
        lambda now: descent.attempt(local, now)[0],
        descent.start(local.origin),
    )


@jax.jit
def on_rosenbrock(upper, length, factor):
    start = jaxcem.Normal(length * np.array([-1.2, 0.4, -0.5]), length, upper=length * upper)
    fn = lambda x: factor * jaxcem.problems.rosenbrock(x / length)
    return descended(LBFGS, local_problem(fn, start))


@pytest.mark.parametrize(("length", "factor"), [(1.0, 1.0), (1e-9, 1e30), (1e9, 1e-30)])
@pytest.mark.parametrize("upper", [np.inf, 0.5])
def test_lbfgs_finds_scipys_minimum_in_any_units(upper, length, factor):
    options = {"jac": optimize.rosen_der, "bounds": [(None, upper)] * 3, "tol": 1e-15}
    expected = optimize.minimize(optimize.rosen, [-1.2, 0.4, -0.5], **options)
    end = jax.device_get(on_rosenbrock(upper, length, factor))
    assert end.is_done and end.attempts < 2 * expected.nfev + 30
    np.testing.assert_allclose(end.point / length, expected.x, atol=1e-6)
    assert upper == np.inf or end.point[0] == length * upper


def spoilt(x):
    """The last derivative is NaN everywhere, and the first is infinite at its bound."""
    return x[0] - 2 * jnp.sqrt(x[0]) + (x[1] - 3) ** 2 + jnp.sqrt(0 * x[1])


def spoilt_problem(**constraints):
    start = jaxcem.Normal(np.zeros(2), 1.0, lower=np.array([0, -9.0]))
    return local_problem(spoilt, start, **constraints)


def test_lbfgs_follows_an_infinite_derivative_and_reports_one_that_is_nan():
    @jax.jit
    def solve():
        end = descended(LBFGS, local := spoilt_problem())
        return end.point, LBFGS(local).gradient_norm(end)

    point, norm = jax.device_get(solve())
    np.testing.assert_allclose(point, [1, 0], atol=1e-6)
    assert norm == np.inf


def test_sqp_gives_no_multipliers_where_a_derivative_is_nan():
    solve = jax.jit(lambda: descended(SQP, spoilt_problem(constraint=lambda x: x[0] - 0.25)))
    end = jax.device_get(solve())
    assert end.point[0] == pytest.approx(0.25) and np.isnan(end.multipliers).all()


def test_sqp_has_the_published_solution_and_multipliers_of_hock_schittkowski_71():
    def solve():
        start = jaxcem.Normal(np.array([1.0, 5.0, 5.0, 1.0]), 1.0, 1.0, 5.0)
        limits = {"constraint": lambda x: 25 - x.prod(), "equality": lambda x: x @ x - 40}
        fn = lambda x: x[0] * x[3] * x[:3].sum() + x[2]
        return descended(SQP, local_problem(fn, start, **limits))

    end = jax.device_get(jax.jit(solve)())
    assert end.is_done and end.is_feasible and end.attempts < 30 and end.point[0] == 1
    np.testing.assert_allclose(end.point, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-6)
    np.testing.assert_allclose(end.multipliers, [0.5522937, 0.1614686], atol=1e-6)


def test_sqps_model_meets_the_secant_condition_and_is_damped_under_negative_curvature():
    @jax.jit
    def product(step, change):
        empty = Curvature(jnp.ones(()), jnp.zeros((4, 3)), jnp.zeros((4, 3)), jnp.int32(0))
        model = empty.updated(step, change)
        return model.size * model.times(step)

    step, change = np.array([1.0, 2, -1]), np.array([3.0, 1, 0])
    np.testing.assert_allclose(product(step, change), change, atol=1e-12)
    # Powell's damping leaves a fifth of the old curvature.
    assert step @ np.asarray(product(step, -change)) == pytest.approx(0.2 * step @ step)


def decay(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * TIMES) - DATA


@functools.partial(jax.jit, static_argnums=0)
def on_decay(loss, upper, unit):
    start = jaxcem.Normal(unit * np.array([1, 0.1]), unit, upper=unit * upper)
    local = local_problem(lambda p: decay(p / unit), start, loss=Loss(loss, 0.1, False))
    return descended(GaussNewton, local)


@pytest.mark.parametrize("unit", [(1.0, 1.0), (1e-20, 1e20)])
@pytest.mark.parametrize("upper", [np.inf, 2.5])
@pytest.mark.parametrize("loss", ["squared", "soft_l1"])
def test_gauss_newton_finds_scipys_fit_in_any_units(loss, upper, unit):
    options = {"loss": loss.replace("squared", "linear"), "f_scale": 0.1, "args": (np,)}
    options |= {"bounds": (-np.inf, upper), "xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    expected = optimize.least_squares(decay, [1, 0.1], **options)
    end = jax.device_get(on_decay(loss, upper, np.array(unit)))
    assert end.is_done and end.attempts < 60
    np.testing.assert_allclose(end.point / unit, expected.x, rtol=1e-6)
    assert end.value == pytest.approx(2 * expected.cost, rel=1e-9)


def test_differences_replace_a_nan_derivative_and_an_infinite_one_is_marked():
    @jax.jit
    def at(x):
        fn = lambda p: jnp.stack([3 * p[0] + jnp.sqrt(0 * p[0]), jnp.sqrt(p[1])])
        local = local_problem(
            fn, jaxcem.Normal(x, 1.0, lower=0.0), loss=Loss("squared", 1.0, False)
        )
        return linearised(local, x)

    _, jacobian, lacks_derivative = jax.device_get(at(np.array([1, 4.0])))
    np.testing.assert_allclose(jacobian, [[3, 0], [0, 0.25]], atol=1e-8)
    assert not lacks_derivative.any()
    assert at(np.array([1, 0.0])).lacks_derivative.tolist() == [False, True]


def test_scaled_columns_solve_least_squares_and_drop_a_dependent_column():
    rng = np.random.default_rng(0)
    plain, units, right = rng.normal(size=(3, 9)), np.array([1e-30, 1, 1e30]), rng.normal(size=9)

    @jax.jit
    def solve(rows):
        columns = ScaledColumns.of(rows)
        factored = columns.factored(right)
        return -factored.inverse[-1] * columns.per_length, factored.is_independent

    x, is_independent = jax.device_get(solve(units[:, None] * plain))
    np.testing.assert_allclose(x * units, np.linalg.lstsq(plain.T, right)[0])
    assert is_independent.all()
    plain[2] = plain[0] - 2 * plain[1]
    x, is_independent = jax.device_get(solve(units[:, None] * plain))
    np.testing.assert_allclose(x * units, [*np.linalg.lstsq(plain[:2].T, right)[0], 0])
    assert is_independent.tolist() == [True, True, False]
