"""The default method, restarts and polish."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_trees_close
from scipy import optimize
from shared_searches import UNCHECKED, told

import jaxcem
from jaxcem import Status, problems
from jaxcem._core import backend
from jaxcem._methods.auto.scales import LowRankScale


def test_a_bare_call_solves_a_rotated_badly_scaled_problem_far_away(key):
    rotation = jnp.asarray(np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0])
    fn = lambda x: jnp.sum(jnp.logspace(0, 5, 8) * (rotation @ (x - 100)) ** 2)
    result = jaxcem.minimize(fn, jnp.zeros(8), key=key, replications=8)
    assert result.success.all()
    np.testing.assert_allclose(result.x, 100, atol=1e-2)


@pytest.mark.parametrize("fn", [problems.dejong5, problems.shekel, problems.rastrigin])
@pytest.mark.slow
def test_restarts_find_the_global_optimum(fn, key):
    start = jaxcem.Uniform(jnp.full(min(fn.dimension, 4), fn.domain[0]), fn.domain[1] + 3)
    result = jaxcem.minimize(fn, start, key=key, target=fn.optimum + 1e-4, replications=12)
    assert result.success.sum() >= 11


@pytest.mark.parametrize(
    "method", [jaxcem.Auto(16), jaxcem.Restarts(jaxcem.CE(20, 0.2), patience=3)]
)
def test_ask_and_tell_restart_as_minimize_does(method, key):
    # Whole values keep rounding from changing any rank.
    fn, start = lambda x: jnp.floor(x @ x), jaxcem.Normal(jnp.full(2, 4.0), 3.0)
    options = {"method": method, "max_steps": 120, "history": True, **UNCHECKED}
    result = jax.device_get(jaxcem.minimize(fn, start, key=key, **options))
    state = told(method, method.init(start, key), lambda x: np.floor(np.sum(x**2, axis=1)), 120)
    assert state.memory.restarts == result.history.details["restarts"][-1] >= 2
    assert_trees_close(state.distribution, result.distribution, rtol=1e-2, atol=1e-2)


def test_restarts_grow_the_sample_and_stop_at_their_limit(key):
    method = jaxcem.Restarts(jaxcem.MRAS(100), limit=2)
    result = jaxcem.minimize(problems.sphere, jnp.ones(2), key=key, method=method, history=True)
    details = result.history.details
    firsts = np.searchsorted(details["restarts"], [0, 1, 2])
    assert result.status == Status.CONVERGED and details["restarts"][-1] == 2
    assert details["sample_size"][firsts].tolist() == [100, 200, 400]


def test_a_linear_objective_without_bounds_stays_finite(key):
    result = jaxcem.minimize(jnp.sum, jnp.zeros(2), key=key, max_steps=2000)
    assert result.value < -1e20 and np.isfinite(result.x).all()


def test_polish_finishes_a_smooth_problem_within_bounds_and_budget(x64, lenient, key):
    start = jaxcem.Normal(jnp.zeros(6), 1.0, upper=jnp.array([0.5, 9, 9, 9, 9, 9]))
    options = {"key": key, "method": jaxcem.CE(50), "max_evaluations": 2000}
    result = jaxcem.minimize(problems.rosenbrock, start, polish=True, **options)
    best = optimize.minimize(
        optimize.rosen, result.x, jac=optimize.rosen_der, bounds=[(None, 0.5)] + [(None, 9)] * 5
    )
    assert result.x[0] == 0.5 and result.evaluations <= 2000
    assert result.value == pytest.approx(best.fun, abs=1e-7)
    assert result.value < jaxcem.minimize(problems.rosenbrock, start, **options, **UNCHECKED).value


def rough(x, which):
    kinds = lambda x: jnp.sqrt(abs(x)).sum(), lambda x: jnp.floor(x).sum() ** 2, problems.rastrigin
    return jax.lax.switch(which, kinds, x)


@pytest.mark.parametrize("which", range(3), ids=["cusps", "terraces", "Rastrigin"])
def test_polish_never_makes_the_result_worse_or_infeasible(which, key):
    options = {"method": jaxcem.CE(50), "max_steps": 5, "replications": 20, "key": key}
    options |= {"constraint": lambda x, _: 0.2 - x[0], "args": (which,)}
    plain, polished = jax.device_get(
        [jaxcem.minimize(rough, jnp.ones(3), polish=p, **options) for p in (False, True)]
    )
    assert (polished.value <= plain.value + 1e-5).all() and (polished.x[:, 0] >= 0.2).all()


def test_coordinate_search_solves_a_separable_problem_in_a_box_and_the_answer_is_refined(key):
    fn = lambda x: jaxcem.problems.rastrigin(x / 1e6 - 1)
    search = jaxcem.Uniform(jnp.full(10, -4e6), 5e6)
    result = jaxcem.minimize(fn, search, key=key, max_evaluations=20_000, replications=16)
    # Hops and large runs alone need five times this budget.
    assert np.sum(result.value < 1e-3) >= 10
    gradients = np.asarray(jax.jit(jax.vmap(jax.grad(fn)))(result.x))[np.asarray(result.success)]
    assert len(gradients) and np.all(abs(gradients) * 1e6 < 0.5)


def test_a_small_budget_takes_a_small_population_unless_steps_are_counted(key, tmp_path):
    search = {"rate": jaxcem.LogUniform(1e-5, 1.0), "kind": jaxcem.Categorical([1, 1, 1])}
    fn = lambda x: (jnp.log10(x["rate"]) + 3) ** 2 + (x["kind"] != 1).astype(float)
    # With a target there is no check, whose evaluations would count too.
    run = functools.partial(jaxcem.minimize, search=search, key=key, **UNCHECKED)

    def population(**options):
        sizes = set()
        rates = jaxcem.vectorized(lambda x: sizes.add(len(x["rate"])) or x["rate"])
        with backend.path(backend.CPU):
            jax.eval_shape(lambda: run(rates, **options))
        return sizes

    assert population(max_steps=2) == population(max_steps=2, max_evaluations=64) == {32}
    assert population(max_evaluations=64) == {8}
    # A run that is given more goes on as it began.
    for budget in (64, 5000):
        result = run(fn, max_evaluations=budget, checkpoint=tmp_path)
        assert int(result.evaluations) == 8 * int(result.steps)


@pytest.mark.slow
def test_a_small_budget_still_takes_every_given_candidate_and_learns_choices_faster(key):
    fn, search = lambda x: x.sum().astype(float), jaxcem.Bernoulli(jnp.full(30, 0.5))
    run = functools.partial(jaxcem.minimize, fn, search, key=key, max_evaluations=256)
    assert run(candidates=np.tri(30, dtype=int)[::-1]).value <= 1
    small, usual = (run(method=jaxcem.Auto(size), replications=50) for size in (None, 64))
    assert small.value.mean() < usual.value.mean() / 2


@pytest.mark.parametrize("unit", [1.0, pytest.param(1e-15, marks=pytest.mark.slow)])
def test_above_a_hundred_dimensions_a_few_long_axes_are_learnt(unit, key):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(150, 3)))[0].astype(np.float32)

    def fn(x, unit):
        along = (x / unit) @ axes
        return jnp.sum((x / unit - axes @ along) ** 2) + jnp.sum((along / 50) ** 2)

    search = jaxcem.Normal(unit * (1 + 10 * axes.sum(axis=1)), unit)
    result = jaxcem.minimize(
        fn, search, key=key, args=(unit,), target=1e-6, max_evaluations=100_000
    )
    # A diagonal scale takes a million evaluations.
    assert result.success and np.all(abs(result.x / unit) < 0.05)


def test_a_low_rank_scale_whitens_what_it_colours_and_holds_a_fixed_coordinate():
    rng = np.random.default_rng(0)
    std = np.float32([0, *rng.uniform(0.1, 10, 40)[1:]])
    free = np.float32(std > 0)
    steps = np.float32(rng.normal([[0], [0.7]], [[0.1], [1]], (30, 2, 40))) * free

    @jax.jit
    def learnt(std):
        reshaped = lambda scale, step: (scale.reshaped(*step, np.float32(4), np.float32(39)), None)
        scale = jax.lax.scan(reshaped, LowRankScale.of(std), steps)[0]
        factor = scale.colour(jnp.diag(free))
        return scale, factor, scale.whiten(factor), scale.std

    scale, factor, whitened, std = jax.device_get(learnt(std))
    assert scale.excess.max() > 10 and not factor[0].any()
    np.testing.assert_allclose(whitened, np.diag(free), atol=1e-3)
    np.testing.assert_allclose(std, np.linalg.norm(factor, axis=1), rtol=1e-3)


@pytest.mark.parametrize("unit", [1.0, 1e12])
def test_under_noise_the_answer_is_far_more_exact_than_a_value(unit, key):
    fn = lambda x, key, unit: unit * (jnp.sum((x / unit) ** 2) + jax.random.normal(key))
    search, options = jaxcem.Normal(jnp.full(10, unit), unit), {"noisy": True, "replications": 8}
    result = jaxcem.minimize(fn, search, key=key, args=(unit,), max_evaluations=20_000, **options)
    assert np.median(np.sum((result.x / unit) ** 2, axis=1)) < 0.05


@pytest.mark.slow
def test_it_solves_the_inventory_problem(key, optimising_compiler):
    start = jaxcem.Normal([1000.0, 2000.0], 1000.0, 0.0, [2000.0, 4000.0])
    fn, cost = jaxcem.problems.inventory, jaxcem.problems.inventory_cost
    result = jaxcem.minimize(fn, start, key=key, noisy=True, replications=60)
    excess = jax.vmap(cost)(result.x) / 740.9 - 1
    # One run in thirty ends more than 1 % above the optimum.
    assert np.sum(excess < 0.01) >= 50 and np.median(excess) < 0.0025


def test_ask_and_tell_adapt_to_noise_when_asked_to(key):
    method, rng = jaxcem.Auto(noisy=True, restarts=0), np.random.default_rng(0)
    state = method.init(jaxcem.Normal(jnp.ones(4)), key)
    for _ in range(1000):
        candidates, state = method.ask(state)
        np.testing.assert_array_equal(*np.asarray(candidates)[[0, -1]])
        rows = rng.permutation(np.asarray(candidates))
        state = method.tell(state, rows, np.sum(rows**2, axis=1) + rng.normal(size=len(rows)))
    assert state.iterations < 400 and np.sum(state.distribution.mean**2) < 0.05
