"""Inputs that once gave a wrong answer, each with the right one."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from cases import assert_trees_close, ce_first, main_methods_first, slow

import jaxcem
from jaxcem import Status
from jaxcem.problems import rosenbrock, sphere

KEY = jax.random.key(0)


def bowl(x):
    return jnp.sum((x - 2) ** 2)


def told(method, fn, steps, search=None):
    state = method.init(jaxcem.Normal(jnp.zeros(2), 3.0) if search is None else search, KEY)
    for _ in range(steps):
        candidates, state = method.ask(state)
        state = method.tell(state, candidates, fn(np.asarray(candidates, np.float64)))
    return state


@pytest.mark.parametrize("method", [jaxcem.Auto(), jaxcem.CE(centering="previous")])
def test_the_width_of_the_start_does_not_limit_the_accuracy(method):
    fn = lambda x: jnp.sum(abs(x - 2))
    for width in (1e12, 1e35):
        search = jaxcem.Uniform(jnp.full(4, -width), width)
        result = jaxcem.minimize(fn, search, key=KEY, method=method, max_evaluations=300_000)
        assert result.success and result.value < 1e-5
    with pytest.raises(ValueError, match="lower must be within"):
        jaxcem.Uniform(-3e38, 3e38)


@main_methods_first
@pytest.mark.parametrize(("scale", "offset"), [(1, 1e9), (1, -1e9), (1e-200, 0), (1e200, 0)])
def test_told_values_keep_their_precision(make, scale, offset):
    state = told(make(), lambda x: offset + scale * ((x - 2) ** 2).sum(axis=1), 80)
    np.testing.assert_allclose(state.best_x, 2, atol=5e-3)


def test_the_threshold_is_shown_as_a_value():
    method, x = jaxcem.CE(4, 0.5), jnp.arange(4.0)
    start = method.init(0.0, KEY)
    state = method.tell(start, x, [10**15 + k for k in (3, 1, 0, 2)])
    assert state.best_x == 2 and state.threshold == pytest.approx(1e15)
    state = method.tell(start, x, [0.0, 1, 2, 3], [1e-60, 1, 1, 0])
    assert state.best_x == 3 and state.feasible and np.isnan(state.threshold)


@pytest.mark.parametrize(("solve", "sign"), [(jaxcem.minimize, 1), (jaxcem.maximize, -1)])
def test_integer_values_are_exact(solve, sign):
    fn, search = lambda x: sign * (10**8 + abs(x - 7).sum()), jaxcem.Integer([-50] * 5, 50)
    for target, is_met in ((10**8, True), (10**8 - 1, False)):
        result = solve(fn, search, key=KEY, target=sign * target, max_evaluations=20_000)
        assert result.x.tolist() == [7] * 5 and result.success == is_met


@dataclasses.dataclass
class Config:
    centre: np.ndarray

    def __call__(self, x):
        return jnp.sum((x - self.centre) ** 2)


def test_a_changed_object_gives_the_new_answer():
    config, method, with_args = Config(np.float32([1])), jaxcem.CE(), lambda x, config: config(x)
    for _ in range(2):
        for fn, args in ((with_args, (config,)), (config, ()), (config.__call__, ())):
            result = jaxcem.minimize(fn, jnp.zeros(1), key=KEY, method=method, args=args)
            np.testing.assert_allclose(result.x, config.centre, atol=1e-3)
        config.centre[0] = -1


def test_a_lambda_is_freed_with_what_it_holds():
    data = jnp.ones(2)
    fn = lambda x, data=data: jnp.sum((x - data) ** 2)
    jaxcem.minimize(fn, jnp.zeros(2), key=KEY, method=jaxcem.CE(), max_steps=1)
    references = weakref.ref(fn), weakref.ref(data)
    del fn, data
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def distance(x, scale, offset):
    return offset + scale * jnp.sum((x - jnp.array([1.0, 0.6])) ** 2)


def half_plane(x, scale, offset):
    return x.sum() - 0.8


@pytest.mark.parametrize("method", [jaxcem.SoftCE(), slow(jaxcem.CE()), slow(jaxcem.MRAS(200))])
def test_the_distribution_closes_in_on_a_constrained_optimum(method):
    options = {"method": method, "constraint": half_plane, "max_steps": 60, "history": True}
    for scale in (1.0, 1e-20, 1e35):
        result = jaxcem.minimize(distance, jnp.ones(2), key=KEY, args=(scale, 0.0), **options)
        np.testing.assert_allclose(result.distribution.mean, [0.6, 0.2], atol=0.02)
        assert not (result.history.threshold > 30 * scale).any()
        assert result.history.threshold[-1] == pytest.approx(0.32 * scale, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxcem.Auto(), jaxcem.CE()])
def test_an_equality_is_solved_or_no_success(method):
    goal = jnp.arange(12.0).reshape(3, 4) / 10
    fn, rows = lambda x: jnp.sum((x - goal) ** 2), lambda x: abs(x.sum(axis=1) - 1)
    search = jaxcem.Normal(jnp.zeros((3, 4)))
    result = jaxcem.minimize(fn, search, key=KEY, method=method, constraint=rows, replications=4)
    optimum = float(jnp.sum((goal.sum(axis=1) - 1) ** 2) / 4)
    assert (~result.success | (result.value < 1.001 * optimum)).all()


@pytest.mark.parametrize(
    "constraint", [lambda x: x.max() - 1, slow(lambda x: jnp.maximum(x.sum() - 6, 0))]
)
def test_a_corner_or_a_hinge_is_no_equality(constraint):
    result = jaxcem.minimize(bowl, jnp.zeros(6), key=KEY, constraint=constraint)
    assert result.success and result.value == pytest.approx(6, rel=1e-3)


@ce_first
def test_a_noisy_target_is_met_under_a_constraint(make):
    fn = lambda x, key, *args: distance(x, *args) + 0.02 * jax.random.normal(key)
    options = {"noisy": True, "constraint": half_plane, "target": 0.45, "args": (1.0, 0.0)}
    result = jaxcem.minimize(fn, jnp.zeros(2), key=KEY, method=make(), **options)
    assert result.status == Status.TARGET_REACHED and distance(result.x, 1, 0) < 0.45


def test_a_search_that_looks_like_something_else_warns():
    with pytest.warns(UserWarning, match="Uniform"):
        assert len(jaxcem.CE().init([(-5, 5), (-5, 5)], KEY).best_x) == 2
    with pytest.warns(UserWarning, match="Choice"):
        assert jaxcem.Categorical([16, 32, 64, 128]).mode() == 3


def test_an_option_that_a_users_family_cannot_follow_warns():
    class Own(jaxcem.Family):
        mean: jax.Array
        sample = log_prob = fit = None
        spread = mode = lambda self: self.mean

    with pytest.warns(UserWarning, match="define its widened"):
        jaxcem.Restarts(jaxcem.CE(centering="previous")).init({"a": Own(jnp.ones(1))}, KEY)
    with pytest.warns(UserWarning, match="define its blend"):
        jaxcem.CE(scale_smoothing=0.1).init(Own(jnp.ones(1)), KEY)


def test_the_default_runs_in_a_million_dimensions():
    result = jaxcem.minimize(sphere, jnp.ones(10**6), key=KEY, method=jaxcem.Auto(4), max_steps=2)
    assert result.status == Status.MAX_STEPS and np.isfinite(result.distribution.std).all()


@pytest.mark.slow
def test_variables_with_equal_bounds_cost_little():
    def evaluations(held):
        upper = jnp.r_[jnp.full(4, 5.0), jnp.zeros(held)]
        options = {"key": KEY, "target": 1e-6, "replications": 16}
        found = jaxcem.minimize(
            lambda x: rosenbrock(x[:4]), jaxcem.Uniform(-upper, upper), **options
        )
        return np.median(found.evaluations)

    assert evaluations(40) < 1.6 * evaluations(0)


@pytest.mark.parametrize("move", [lambda x: x + 10, lambda x: 10 * x, lambda x: 5 * x - 3])
def test_candidates_told_outside_the_bounds_leave_the_spread_sound(move):
    method = jaxcem.Auto(restarts=0)
    state = method.init(jaxcem.Normal(jnp.zeros(3), 0.3, -1.0, 1.0), KEY)
    for _ in range(60):
        candidates, state = method.ask(state)
        state = method.tell(state, move(candidates), jax.vmap(sphere)(move(candidates)))
        assert (state.distribution.std < 2).all()


def test_auto_shows_and_replaces_its_arguments():
    changed = jaxcem.Auto(16).replace(population=8, restarts=2)
    assert (jaxcem.Auto(16).population, changed.population, changed.restarts) == (16, 8, 2)
    assert "Auto" not in Status.CONVERGED.message and "collapsed" in Status.CONVERGED.message


@ce_first
def test_replications_leak_no_tracer(make):
    with jax.checking_leaks():
        result = jaxcem.minimize(bowl, jnp.zeros(2), key=KEY, method=make(), replications=3)
    assert result.value.shape == (3,)


def test_orbax_round_trips_a_result_a_state_and_a_family(tmp_path):
    result = jaxcem.minimize(bowl, jnp.zeros(2), key=KEY, method=jaxcem.CE(), max_steps=2)
    trees = result, told(jaxcem.Auto(), lambda x: x.sum(axis=1), 1), result.distribution
    with ocp.StandardCheckpointer() as checkpointer:
        for index, tree in enumerate(trees):
            checkpointer.save(tmp_path / str(index), tree)
            checkpointer.wait_until_finished()
            assert_trees_close(checkpointer.restore(tmp_path / str(index), tree), tree)
