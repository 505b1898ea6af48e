"""Derivatives under constraints, and of objectives that JAX differentiates only one way."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import all_finite, assert_trees_close, slow
from local_problems import UNCHECKED, in_turn
from scipy import optimize

import jaxcem

KEY, GOAL = jax.random.key(0), np.array([1.0, 0.6, -0.9])


def distance(x, goal, *_):
    return jnp.sum((x - goal) ** 2)


def project(goal, *args, fn=distance, search=None, **options):
    search = jaxcem.Normal(jnp.zeros(3), 1.0) if search is None else search
    options = {"key": KEY, "method": jaxcem.CE(64), "max_steps": 25} | UNCHECKED | options
    return jaxcem.minimize(fn, search, args=(goal, *args), **options)


def on_ball(goal, size):
    return size * goal / jnp.linalg.norm(goal)


def on_plane(goal, size):
    return goal - (goal.sum() - size) / 3


def on_face(goal, size):
    return jnp.append(goal[:2] - (goal[:2].sum() - 1) / 2, 0 * size)


PROJECTIONS = {
    "ball": (lambda: {"constraint": lambda x, _, size: x @ x - size**2}, on_ball),
    "plane": (lambda: {"equality": lambda x, _, size: x.sum() - size}, on_plane),
    "simplex": (lambda: {"search": jaxcem.Simplex(3)}, on_face),
}


@pytest.mark.parametrize("name", ["ball", slow("plane"), slow("simplex")])
def test_a_polished_projection_and_its_jacobians_are_the_closed_forms(x64, name):
    options, exact = PROJECTIONS[name]

    def found(goal, size):
        result = project(goal, size, polish=True, **options())
        return ((result.x, result.value),) * 2

    def expected(goal, size):
        return ((exact(goal, size), distance(exact(goal, size), goal)),) * 2

    both = (jax.jit(jax.jacrev(f, (0, 1), has_aux=True))(GOAL, 0.5) for f in (found, expected))
    assert_trees_close(*both, atol=1e-6)


def by_slsqp(hessian, linear, rows, limits):
    """Two equalities, six inequalities and a box."""
    constraints = [
        {
            "type": kind,
            "fun": lambda x, i=i: limits[i] - rows[i] @ x,
            "jac": lambda _, i=i: -rows[i],
        }
        for kind, i in (("eq", slice(2)), ("ineq", slice(2, None)))
    ]
    fn = lambda x: (x @ hessian @ x / 2 + linear @ x, hessian @ x + linear)
    options = {"jac": True, "bounds": [(-1, 1)] * 10, "constraints": constraints, "tol": 1e-15}
    x = optimize.minimize(fn, np.zeros(10), method="SLSQP", **options).x
    # SLSQP leaves errors of 1e-7, too much for differences. Its active set gives the exact point.
    rows, limits = np.vstack([rows, np.eye(10), -np.eye(10)]), np.r_[limits, np.ones(20)]
    is_active = limits - rows @ x < 1e-6
    active = rows[is_active]
    kkt = np.block([[hessian, active.T], [active, np.zeros((len(active),) * 2)]])
    return np.linalg.solve(kkt, np.r_[-linear, limits[is_active]])[:10]


@pytest.mark.slow
def test_quadratic_programmes_match_finite_differences_of_slsqp(x64):
    rng = np.random.default_rng(0)
    roots, rows = rng.normal(size=(20, 10, 10)), rng.normal(size=(20, 8, 10))
    hessians = roots @ roots.mT / 10 + 0.3 * np.eye(10)
    thetas = np.hstack([3 * rng.normal(size=(20, 10)), rng.uniform(0.1, 0.6, (20, 8))])

    def solve(theta, hessian, rows):
        result = jaxcem.minimize(
            lambda x: x @ hessian @ x / 2 + theta[:10] @ x,
            jaxcem.Uniform(-jnp.ones(10), 1.0),
            key=KEY,
            equality=lambda x: rows[:2] @ x - theta[10:12],
            constraint=lambda x: rows[2:] @ x - theta[12:],
            polish=True,
            max_evaluations=2000,
        )
        return result.x, result

    jacobians, results = in_turn(jax.jacrev(solve, has_aux=True))(thetas, hessians, rows)
    assert results.feasible.all() and (results.multipliers[:, :6] > 0).sum() > 40
    for jacobian, x, multipliers, theta, h, a in zip(
        jacobians, results.x, results.multipliers, thetas, hessians, rows, strict=True
    ):
        exact = lambda theta, h=h, a=a: by_slsqp(h, theta[:10], a, theta[10:])
        differences = [(exact(theta + e) - exact(theta - e)) / 2e-4 for e in 1e-4 * np.eye(18)]
        np.testing.assert_allclose(x, exact(theta), atol=1e-5)
        np.testing.assert_allclose(jacobian, np.transpose(differences), atol=1e-3)
        gradient = h @ x + theta[:10] + np.roll(multipliers, 2) @ a
        np.testing.assert_allclose(gradient[abs(x) < 1], 0, atol=1e-4)


def test_a_rough_search_is_roughly_right_whether_its_constraint_holds_it_or_is_idle():
    def slopes(limit, key):
        options = {"constraint": lambda x, _: x.sum() - limit, "max_steps": 8, "key": key}
        return jax.jacrev(lambda goal: project(goal, **options).x)(jnp.float32(GOAL))

    found = in_turn(slopes)(np.float32([100, 0]).repeat(32), jax.random.split(KEY, 64))
    np.testing.assert_allclose(found[:32], np.tile(np.eye(3), (32, 1, 1)), atol=1e-4)
    np.testing.assert_allclose(found[32:], np.tile(np.eye(3) - 1 / 3, (32, 1, 1)), atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*dtype")
def test_scales_redundant_constraints_and_multipliers():
    def outputs(size, length, weight, force):
        # The ball is given twice, and holds a linear objective, so all the curvature is its own.
        ball = lambda x, *_: force * jnp.array([1, 2.0]) * (jnp.sum((x / length) ** 2) - size**2)
        fn = lambda x, goal: -weight * (x / length) @ goal
        options = {"search": jaxcem.Normal(jnp.zeros(3), length), "constraint": ball}
        result = project(jnp.float32(GOAL), fn=fn, polish=True, **options)
        pull = result.multipliers @ jnp.array([1, 2.0]) * force / weight
        return jnp.hstack([result.x / length, result.value / weight, pull])

    scales = np.float32([[1, 1, 1], [1e6, 1e-12, 1e9], [1e-6, 1e12, 1e-9]])
    values, slopes = in_turn(lambda s: jax.jvp(lambda r: outputs(r, *s), (0.5,), (1.0,)))(scales)
    norm = np.linalg.norm(GOAL)
    np.testing.assert_allclose(values, [[*GOAL / norm / 2, -norm / 2, norm]] * 3, rtol=2e-3)
    np.testing.assert_allclose(slopes, [[*GOAL / norm, -norm, -2 * norm]] * 3, rtol=2e-3)


@pytest.mark.slow
def test_second_derivatives_on_a_ball(x64):
    options = {"polish": True, **PROJECTIONS["ball"][0]()}
    found = jax.jit(jax.hessian(lambda goal: project(goal, 0.5, **options).x[0]))(GOAL)
    expected = jax.jit(jax.hessian(lambda goal: on_ball(goal, 0.5)[0]))(GOAL)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_a_large_problem_with_many_constraints_forms_no_matrix(x64):
    goal = np.random.default_rng(0).normal(size=2000)
    options = {"search": jnp.zeros(2000), "method": jaxcem.CE(8), "max_steps": 99, "polish": True}
    # Each pair of neighbours may sum to at most 0.5.
    options["constraint"] = lambda x, _: x.reshape(-1, 2).sum(axis=1) - 0.5
    gradient = jax.jit(jax.grad(lambda goal: project(goal, **options).x[::2].sum()))
    program = gradient.lower(goal).compile()
    is_held = goal.reshape(-1, 2).sum(axis=1, keepdims=True) > 0.5
    np.testing.assert_allclose(
        program(goal), np.where(is_held, [0.5, -0.5], [1, 0]).ravel(), atol=1e-5
    )
    assert program.memory_analysis().temp_size_in_bytes < 8 * 2000 * 1000


@pytest.mark.parametrize("nondifferentiable", [slow("nan"), "zero"])
def test_an_element_without_a_derivative_spoils_no_other(nondifferentiable):
    def one(goal, kink, curve, limit):
        fn = lambda x, goal: curve @ (x - goal) ** 2 + kink * jnp.sum(abs(x - goal))
        options = {"constraint": lambda x, _: jnp.maximum(x @ x - limit, 0), "max_steps": 40}
        result = project(goal, fn=fn, nondifferentiable=nondifferentiable, **options)
        return result.x.sum(), result.differentiable

    # Sound; a kink; a flat direction; held by a hinge; infeasible.
    kinks, limits = np.float32([0, 1, 0, 0, 0]), np.float32([99, 99, 99, 1, -1])
    curves, goals = np.ones((5, 3), "f"), np.tile(np.float32(GOAL), (5, 1))
    curves[2, 0] = 0
    gradients = jax.jit(jax.vmap(jax.grad(one, has_aux=True)))
    slopes, exists = jax.device_get(gradients(goals, kinks, curves, limits))
    np.testing.assert_allclose(slopes[0], 1, rtol=1e-4)
    if nondifferentiable == "nan":
        assert np.isnan(slopes[1:]).any(axis=1).all() and exists is None
    else:
        assert not slopes[1:].any() and exists.tolist() == [True] + [False] * 4


@jax.custom_vjp
def exp_backward(x):
    return jnp.exp(x)


exp_backward.defvjp(lambda x: (exp_backward(x),) * 2, lambda y, dot: (y * dot,))


def exp_outside(x):
    return jax.pure_callback(np.exp, jax.typeof(x), x, vmap_method="broadcast_all")


exp_opaque = jax.custom_vjp(exp_outside)
exp_opaque.defvjp(lambda x: (exp_outside(x), x), lambda x, dot: (exp_outside(x) * dot,))


def exp_forward(x):
    add = lambda now: (now[0] + 1, now[1] * x / now[0], now[2] + now[1])
    return jax.lax.while_loop(lambda now: now[0] < 30, add, (1.0, 1 + 0 * x, 0 * x))[2]


@pytest.mark.parametrize("exp", [exp_backward, slow(exp_opaque), slow(exp_forward)])
def test_an_objective_with_one_kind_of_derivative_gives_both_for_x_value_aux_and_top(exp):
    def outputs(theta):
        # Least at log θ, but for the second coordinate, which is held at 0.
        fn = lambda x, t: (jnp.sum((y := exp(x)) - t * x), (y[0], x > 0))
        options = {"search": jnp.zeros(2), "has_aux": True, "top": 2, "polish": True}
        result = project(theta, fn=fn, constraint=lambda x, _: exp(x[1]) - 1, **options)
        return jnp.hstack([result.x, result.value, result.aux[0], result.top.value[1]])

    # At the optimum exp(x) is θ, and a runner-up's value moves as -x.
    expected = [[0.5, 0], [0, 0], [-np.log(2), 0], [1, 0], [-np.log(2), 0]]
    found = jax.jit(jax.vmap(jax.jacrev(outputs)))(np.float32([[2, 3]]))
    np.testing.assert_allclose(found, [expected], atol=5e-3)


def test_an_objective_with_no_derivative_is_told_so():
    with pytest.raises(TypeError, match=r"cannot differentiate fn.*custom_vjp"):
        jax.grad(lambda t: project(t, fn=lambda x, t: t * exp_outside(x).sum()).value)(1.0)


@pytest.mark.slow
def test_a_diffrax_fit_is_differentiated_in_its_data(lenient):
    times = np.linspace(0.2, 2, 5, dtype="f")

    def by_diffrax(rate):
        """Time is scaled, so that each component ends at its own time."""
        term, first = diffrax.ODETerm(lambda t, y, _: -rate * times * y), jnp.ones(5)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 5e-4, first, throw=False).ys[0]

    def fitted(data):
        fn = lambda rate, data: jnp.sum((by_diffrax(rate) - data) ** 2)
        return project(data, fn=fn, search=jaxcem.Uniform(0.1, 3.0)).x

    # With a perfect fit, the derivative is the model's slope over its squared length.
    slopes = -times * np.exp(-0.8 * times)
    found = jax.jit(jax.grad(fitted))(np.exp(-0.8 * times))
    np.testing.assert_allclose(found, slopes / (slopes @ slopes), rtol=5e-3)


def test_under_noise_the_mean_is_differentiated():
    def outputs(theta):
        # The mean is (x - θ₀)² + θ₁² x², least at θ₀ / (1 + θ₁²).
        fn = lambda x, key, t: (
            (x - t[0]) ** 2 + (t[1] * x * jax.random.normal(key)) ** 2,
            t[0] * x,
        )
        options = {"search": 0.0, "method": jaxcem.CE(256), "observations": 4, "has_aux": True}
        result = project(theta, fn=fn, noisy=True, common_random_numbers=True, **options)
        return jnp.stack([result.x, result.value, result.aux])

    found = jax.jit(jax.jacrev(outputs))(jnp.array([1.0, 0.3]))
    expected = [[0.917, -0.505], [0.165, 0.505], [1.835, -0.505]]
    np.testing.assert_allclose(found, expected, atol=0.2)


@pytest.mark.parametrize("kind", ["constraint", slow("equality")])
def test_soft_ce_differentiates_a_projection(kind):
    def mean(goal, steps):
        options = {kind: lambda x, _: x.sum() - 0.8, "method": jaxcem.SoftCE(), "max_steps": steps}
        return (project(goal, search=jnp.zeros(2), **options).distribution.mean,) * 2

    for steps in (20, 100):
        both = jax.jit(jax.jacrev(mean, has_aux=True), static_argnums=1)
        jacobian, point = both(np.float32([1, 0.6]), steps)
        np.testing.assert_allclose(point, [0.6, 0.2], atol=0.01)
        np.testing.assert_allclose(jacobian, [[0.5, -0.5], [-0.5, 0.5]], atol=0.05)


def test_soft_ce_is_not_spoilt_by_candidates_that_score_nan():
    def mean(c):
        options = {"search": jaxcem.Normal(1.0, 2.0), "method": jaxcem.SoftCE()}
        return project(c, fn=lambda x, c: (jnp.sqrt(x) - c) ** 2, **options).distribution.mean

    slope = jax.jit(jax.grad(mean))(1.2)
    assert all_finite(slope) and slope == pytest.approx(2.4, rel=0.03)
