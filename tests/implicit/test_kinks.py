"""Optima on kinks, against closed forms, and how far a result is from stationary."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import slow
from local_problems import UNCHECKED, in_turn
from scipy import optimize

import jaxcem

KEY = jax.random.key(0)
SEARCH = {"key": KEY, **UNCHECKED}


def shrunk(v, by):
    return np.sign(v) * np.maximum(abs(v) - by, 0)


def root(f, lower=-50):
    return optimize.brentq(f, lower, 50, xtol=1e-14)


def differences(f, theta):
    return np.transpose([(f(theta + h) - f(theta - h)) / 2e-6 for h in 1e-6 * np.eye(len(theta))])


def jacobians(solve, *batches, mapped=in_turn):
    """Of x in the first argument, with the results."""

    def both(*args):
        result = solve(*args)
        return result.x, result

    return jax.device_get(mapped(jax.jacrev(both, has_aux=True))(*map(np.float32, batches)))


@pytest.mark.parametrize("mode", ["nan", "smooth"])
def test_a_soft_threshold_at_any_width_scale_and_offset(mode):
    rng, count = np.random.default_rng(0), 200
    # Clear of the threshold, where the derivative changes.
    goals = rng.choice([-1, 1], (count, 2)) * rng.choice([0, 0.5, 0.9, 1.1, 2, 4], (count, 2))
    length, weight, width = (10 ** rng.uniform(*r, count) for r in ((-4, 4), (-6, 6), (0, 3)))
    offset = length * rng.choice([0, 1, 300], count)

    def solve(goal, length, weight, width, offset):
        def fn(x):
            u = (x - offset) / length
            return weight * jnp.sum((u - goal) ** 2 / 2 + abs(u))

        start = jaxcem.Uniform(
            offset - jnp.full(2, 7 * width * length), offset + 8 * width * length
        )
        options = {"method": jaxcem.CE(64), "max_steps": 60, "nondifferentiable": mode}
        return jaxcem.minimize(fn, start, **SEARCH, **options)

    found, results = jacobians(solve, goals, length, weight, width, offset)
    found, is_kinked = found / length[:, None, None], (abs(goals) < 1).any(axis=1)
    if mode == "nan":
        assert np.isnan(found[is_kinked]).all() and np.isnan(results.stationarity[is_kinked]).all()
        found, goals = found[~is_kinked], goals[~is_kinked]
    else:
        assert results.differentiable.all()
        places = (np.asarray(results.x) - offset[:, None]) / length[:, None]
        misses = abs(places - shrunk(goals, 1)).max(axis=1)
        np.testing.assert_allclose(results.stationarity / length, misses, atol=0.01)
    np.testing.assert_allclose(found, np.eye(2) * (abs(goals) > 1)[:, None], atol=0.01)


def test_a_kink_is_judged_on_its_own_scale_and_however_barely_it_holds():
    weights = [[strong, 1, 1] for strong in (1, 1e3, 1e4, 1e3, 1e3, 1e8)]
    data = np.array([[0.5, datum, 3] for datum in (0.5, 0.5, 0.5, 0.999, 1.001, 0.5)])

    def solve(data, weights):
        fn = lambda x: jnp.sum((x - data) ** 2 / 2 + weights * abs(x))
        options = {"method": jaxcem.CE(32), "max_steps": 20, "nondifferentiable": "smooth"}
        return jaxcem.minimize(fn, jnp.zeros(3), **SEARCH, **options)

    found, results = jacobians(solve, data, weights, mapped=lambda f: jax.jit(jax.vmap(f)))
    # The last is beyond float32, and may have no derivative.
    assert results.differentiable[:-1].all()
    expected = np.eye(3) * ((data > weights) & np.array(results.differentiable)[:, None])[:, None]
    np.testing.assert_allclose(found, expected, atol=0.01)


@pytest.mark.slow
def test_a_norm_holds_its_whole_group():
    goals = np.random.default_rng(0).normal(size=(30, 2, 3)) * 0.6

    def exact(goal):
        lengths = np.linalg.norm(goal.reshape(2, 3), axis=1)
        return goal * np.maximum(1 - 1 / lengths, 0).repeat(3)

    def solve(goal):
        fn = lambda x: jnp.sum((x - goal) ** 2) / 2 + jnp.linalg.norm(x.reshape(2, 3), axis=1).sum()
        options = {"method": jaxcem.CE(64), "max_steps": 30, "nondifferentiable": "smooth"}
        return jaxcem.minimize(fn, jnp.zeros(6), **SEARCH, **options)

    found, results = jacobians(solve, goals := goals.reshape(30, 6))
    exists, expected = np.array(results.differentiable), [differences(exact, g) for g in goals]
    assert exists.mean() >= 0.9
    np.testing.assert_allclose(found[exists], np.array(expected)[exists], atol=0.02)


def test_rounding_and_a_jump_in_curvature_are_no_kinks():
    rng = np.random.default_rng(0)
    rows, base = rng.normal(size=(100, 12, 3)), rng.choice([0, 1, 100], 100)
    data = base[:, None] + rng.choice([0, 0.1], (100, 1)) * rng.normal(size=(100, 12))

    def solve(data, rows, base, width):
        def fn(x):
            misses = abs(rows @ x + base - data)
            return jnp.sum(jnp.where(misses < 1, misses**2, 2 * misses - 1))

        options = {"method": jaxcem.CE(32), "max_steps": 60, "polish": True}
        return jaxcem.minimize(fn, jaxcem.Normal(jnp.zeros(3), width), **SEARCH, **options)

    found, _ = jacobians(solve, data, rows, base, 10 ** rng.uniform(0, 3, 100))
    np.testing.assert_allclose(found, np.linalg.pinv(rows), atol=1e-3)


def distance(x, t):
    return jnp.sum((x - t[:4]) ** 2) / 2


def penalised(x, t):
    return distance(x, t) + t[4] * jnp.sum(abs(x - t[5]))


def free(t, pull=0):
    return t[5] + shrunk(t[:4] - pull - t[5], t[4])


def on_simplex(t, pull):
    return np.maximum(free(t, pull), 0)


# The options, and the optimum. The kinks, the bounds and the constraints all move with t.
HELD = {
    "box": (
        lambda t: {"fn": penalised, "search": jaxcem.Uniform(-t[4] * jnp.ones(4), 0.7)},
        lambda t: np.clip(free(t), -t[4], 0.7),
    ),
    "equality": (
        lambda t: {"fn": penalised, "equality": lambda x, t: x.sum() - t[4]},
        lambda t: free(t, root(lambda pull: free(t, pull).sum() - t[4])),
    ),
    "kinked constraint": (
        lambda t: {"fn": distance, "constraint": lambda x, t: abs(x).sum() - t[4]},
        lambda t: shrunk(t[:4], root(lambda by: abs(shrunk(t[:4], by)).sum() - t[4], 0)),
    ),
    "simplex": (
        lambda t: {"fn": penalised, "search": jaxcem.Simplex(4)},
        lambda t: on_simplex(t, root(lambda pull: on_simplex(t, pull).sum() - 1)),
    ),
    "kink on a bound": (
        lambda t: {
            "fn": lambda x, t: distance(x, t) + t[4] * jax.nn.relu(x).sum(),
            "search": jaxcem.Normal(jnp.zeros(4), 1.0, lower=0.0),
        },
        lambda t: np.maximum(t[:4] - t[4], 0),
    ),
}


@pytest.mark.parametrize("name", [name if name == "box" else slow(name) for name in HELD])
def test_kinks_that_move_among_bounds_and_constraints(name):
    (options, exact), rng = HELD[name], np.random.default_rng(0)
    thetas = np.c_[rng.normal(size=(16, 4)), rng.uniform(0.3, 0.7, 16), rng.uniform(0.05, 0.2, 16)]

    def solve(t):
        given = {"search": jnp.zeros(4), "method": jaxcem.CE(128, centering="previous")}
        given |= SEARCH | options(t)
        return jaxcem.minimize(**given, args=(t,), max_steps=60, nondifferentiable="smooth")

    found, _ = jacobians(solve, thetas)
    np.testing.assert_allclose(found, [differences(exact, t) for t in thetas], atol=5e-3)


@pytest.mark.slow
def test_a_median_line_follows_the_two_points_that_it_passes_through():
    rng = np.random.default_rng(0)
    rows = np.float32(np.c_[np.ones(15), rng.normal(size=15)])
    data = rows @ [1, 2] + rng.normal(size=15)
    dual = optimize.linprog(-data, A_eq=rows.T, b_eq=[0, 0], bounds=(-1, 1)).x
    expected = np.zeros((2, 15))
    expected[:, abs(dual) < 0.999] = np.linalg.inv(rows[abs(dual) < 0.999])

    def outputs(data):
        fn = lambda x: (-abs(rows @ x - data).sum(), 2 * x)
        options = {"has_aux": True, "replications": 2, "nondifferentiable": "smooth"}
        options |= {"method": jaxcem.CE(64, centering="previous"), "max_steps": 20}
        result = jaxcem.maximize(fn, jnp.zeros(2), key=KEY, **options)[1]
        return result.x, result.aux / 2, result.value

    x, aux, value = jax.jit(jax.jacfwd(outputs))(np.float32(data))
    np.testing.assert_allclose([x, aux], [expected] * 2, atol=1e-3)
    np.testing.assert_allclose(value, -dual, atol=1e-3)


@pytest.mark.slow
def test_a_curved_kink_has_its_second_derivative(x64):
    # An exact penalty holds x on the circle, at goal / |goal|.
    def found(goal):
        fn = lambda x: jnp.sum((x - goal) ** 2) + 5 * jax.nn.relu(x @ x - 1)
        options = {"method": jaxcem.CE(64), "max_steps": 40, "nondifferentiable": "smooth"}
        return jaxcem.minimize(fn, jnp.zeros(2), key=KEY, **options).x[0]

    goal, exact = jnp.array([1.5, -1.0]), lambda goal: goal[0] / jnp.linalg.norm(goal)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(found))(goal), jax.jit(jax.hessian(exact))(goal), atol=0.01
    )


@pytest.mark.slow
def test_a_flat_share_of_a_stiff_simplex_is_held_by_its_bound():
    rng = np.random.default_rng(1)
    weights = np.array([rng.permutation(np.logspace(0, 4, 12)) for _ in range(100)])
    goals = np.float32(0.1 * rng.normal(size=(100, 12)) + rng.choice([0, 1 / 12], (100, 1)))

    def exact(goal, weights):
        at = lambda pull: np.maximum(goal - pull / weights, 0)
        return at(optimize.brentq(lambda pull: at(pull).sum() - 1, -1e6, 1e6, xtol=1e-14))

    def solve(goal, weights):
        fn = lambda x: jnp.sum(weights * (x - goal) ** 2)
        return jaxcem.minimize(fn, jaxcem.Simplex(12), key=KEY, polish=True, max_evaluations=10_000)

    pairs = zip(np.float64(goals), weights, strict=True)
    expected = [differences(lambda goal, w=w: exact(goal, w), goal) for goal, w in pairs]
    np.testing.assert_allclose(jacobians(solve, goals, weights)[0], expected, atol=0.02)


def valley(x, goal):
    return jnp.array([1.0, 30.0]) @ (x - goal) ** 2


def test_a_gradient_shows_how_far_a_short_search_has_left_to_go():
    def solve(goal):
        options = {"method": jaxcem.CE(16), "max_steps": 2, "args": (goal,)}
        return jaxcem.minimize(valley, jaxcem.Normal(jnp.zeros(2), 10.0), key=KEY, **options)

    results = jacobians(solve, np.ones((1, 2)))[1]
    assert results.stationarity[0] == pytest.approx(float(abs(results.x - 1).max()), rel=1e-4)
    with jax.debug_nans():
        plain = solve(jnp.ones(2))
    assert np.isnan(plain.stationarity) and results.stationarity > 0.1


@pytest.mark.parametrize(
    ("options", "optimum"),
    [
        ({"polish": True, "method": jaxcem.CE(16)}, [1, 1]),
        pytest.param(
            {"polish": True, "constraint": lambda x, _: x[0] - 0.5},
            [0.5, 1],
            marks=pytest.mark.slow,
        ),
        pytest.param({}, [1, 1], marks=pytest.mark.slow),
    ],
)
def test_polish_and_the_check_measure_it_too(options, optimum):
    fn = lambda x, goal: 1 + valley(x, goal)
    result = jaxcem.minimize(
        fn, jnp.zeros(2), key=KEY, args=(1.0,), max_evaluations=3000, **options
    )
    assert result.stationarity == pytest.approx(
        float(abs(result.x - np.float32(optimum)).max()), abs=1e-3
    )


def test_smoothing_is_refused_under_noise_and_for_very_many_variables():
    options = {"key": KEY, "nondifferentiable": "smooth"}
    with pytest.raises(ValueError, match=r"smooth.*noisy"):
        jaxcem.minimize(lambda x, key: abs(x), 0.0, noisy=True, **options)
    with pytest.raises(ValueError, match="at most 256 variables, got 300"):
        jaxcem.minimize(lambda x: abs(x).sum(), jnp.zeros(300), **options)


@pytest.mark.slow
def test_smoothing_under_shard_map_and_with_a_backward_rule_alone(devices):
    backward_abs = jax.custom_vjp(abs)
    backward_abs.defvjp(lambda x: (abs(x), x), lambda x, dot: (jnp.sign(x) * dot,))

    def total(goals):
        fn = lambda x: jnp.sum((x - goals[0]) ** 2 / 2 + backward_abs(x))
        options = {"method": jaxcem.CE(64), "max_steps": 40, "nondifferentiable": "smooth"}
        return jaxcem.minimize(fn, jnp.zeros(2), **SEARCH, **options).x.sum()

    mesh, rows = jax.sharding.Mesh(np.array(devices[:2]), ("rows",)), jax.P("rows")
    slopes = jax.jit(jax.shard_map(jax.grad(total), mesh=mesh, in_specs=rows, out_specs=rows))
    np.testing.assert_allclose(slopes(jnp.array([[0.5, 2], [2, 0.5]])), 1 - np.eye(2), atol=1e-3)
