"""A success is a statement about the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_trees_close, slow
from local_problems import in_turn
from regression_sets import RegressionSet

import jaxcem
from jaxcem import Status
from jaxcem._families.product import Product
from jaxcem._methods.parts.ranking import Ranking
from jaxcem._methods.state import first_state
from jaxcem._objective.callers import Layout
from jaxcem._objective.local_problem import LocalProblem
from jaxcem._objective.objective import Objective
from jaxcem._objective.problem import Problem
from jaxcem._verify import full_check as check

KEY, ONCE = jax.random.key(0), jaxcem.Auto(restarts=0)
RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(12, 3)).astype("f")


def valley(x):
    """No axis leads down its floor."""
    return 1 + 1e6 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 2) ** 2 + x[2] ** 2


# Each has its answer, its status, and the variables that the message must name.
ANSWERS = {
    "optimum": (valley, [1, 1, 0], Status.CONVERGED, []),
    "stall that Newton's steps mend": (valley, [3, 3, 0], Status.CONVERGED, []),
    "kink": (lambda x: abs(ROWS @ (x - 1)).sum() + 1, [1, 1, 1], Status.CONVERGED, []),
    "stall beside a kink": (lambda x: abs(x - 1).sum(), [1, 1, 5], Status.NOT_OPTIMAL, [2]),
    "unused variable": (lambda x: x[0] ** 2 + x[2] ** 2 + 1, [0, 1e9, 0], Status.CONVERGED, [1]),
    "hinge": (lambda x: jnp.maximum(2 - x, 0).sum(), [2, 3, 500], Status.CONVERGED, [0, 1, 2]),
    "only a sum matters": (
        lambda x: (x[0] + x[1] - 1) ** 2 + x[2] ** 2 + 1,
        [9, -8, 0],
        Status.CONVERGED,
        [0, 1],
    ),
    "only a direction matters": (
        lambda x: 2 - x.sum() ** 2 / (3 * x @ x),
        [1e4, 1e4, 1e4],
        Status.CONVERGED,
        [0, 1, 2],
    ),
    "false slopes": (
        lambda x: jnp.sum((x + jax.lax.stop_gradient(jnp.round(x) - x) - 2.3) ** 2),
        [2, 2, 2],
        Status.CONVERGED,
        [0, 1, 2],
    ),
    "plateau": (
        lambda x: 1 + jnp.exp(-x[1]) + x[0] ** 2 + x[2] ** 2,
        [0, 50, 0],
        Status.PLATEAU,
        [1],
    ),
    "underflow": (
        lambda x: jnp.exp(-x[1]) + x[0] ** 2 + x[2] ** 2,
        [0, 90, 0],
        Status.ROUNDED,
        [1],
    ),
    "large constant": (lambda x: 1e6 + jnp.sum((x - 1) ** 2), [1, 1, 1], Status.ROUNDED, [0, 1, 2]),
    "ratio": (
        lambda x: 1 + (x[0] / (1 + abs(x[1])) - 1) ** 2 + 1 / (1 + abs(x[1])) + x[2] ** 2,
        [1e9, 1e9, 0],
        Status.RAN_AWAY,
        [0, 1],
    ),
    "far optimum": (lambda x: 1 + jnp.sum((x - 1e5) ** 2), [1e5, 1e5, 1e5], Status.CONVERGED, []),
}


def checked(problem, start, x):
    objective = Objective.of(problem, x, None, Layout(check.BATCH), sign=1.0)
    value, ranking = objective(x), Ranking()
    state = first_state(start, KEY, None, objective.dtype)
    if objective.is_constrained:
        ranking = Ranking.start(value.dtype, precise=False, constrained=True)
    state = state.replace(best_x=x, best_value=value, best_score=value, ranking=ranking)
    most = check.most_evaluations(start, check.BATCH)
    return check.check(LocalProblem(objective, start, x), state, most, None, check.BATCH)


@jax.jit
def checked_answer(index, x, unit, factor):
    """One program for all the answers, with the variables and the values in any units."""
    functions = [answer[0] for answer in ANSWERS.values()]
    fn = lambda x: factor * jax.lax.switch(index, functions, x / unit)
    return checked(Problem(fn, ()), jaxcem.Normal(jnp.zeros(3), unit), unit * x)


@pytest.mark.parametrize(("unit", "factor"), [(1.0, 1.0), (2.0**-20, 2.0**40), (2.0**15, 2.0**-30)])
@pytest.mark.parametrize("name", ANSWERS)
def test_an_answer_gets_its_verdict_in_any_units(name, unit, factor):
    fn, x, status, variables = ANSWERS[name]
    if name == "underflow":
        factor = 1.0
    state, verdict = checked_answer(list(ANSWERS).index(name), np.float32(x), unit, factor)
    assert Status(verdict.status) == status
    assert np.flatnonzero(verdict.variables).tolist() == variables
    assert state.best_value <= factor * fn(np.float32(x)) * (1 + 1e-6)
    if "mend" in name:
        np.testing.assert_allclose(state.best_x / unit, [1, 1, 0], atol=0.01)


def test_a_stall_on_a_constraint_is_no_success_unless_it_is_mended():
    problem = Problem(lambda x: x[0] + 2 * x[1], (), constraint=lambda x: x @ x - 1)
    run = jax.jit(lambda x: checked(problem, jaxcem.Normal(jnp.zeros(2)), x))
    optimum = -np.float32([1, 2]) / np.float32(5**0.5) * np.float32(1 - 2e-7)
    assert run(optimum)[1].status == Status.CONVERGED
    # From here every move along an axis is worse or infeasible.
    state, verdict = run(np.float32([-0.8, -0.6]) * np.float32(1 - 2e-7))
    assert verdict.status == Status.CONVERGED and state.feasible
    assert state.best_value == pytest.approx(-(5**0.5), rel=1e-3)


def test_a_better_discrete_neighbour_is_found():
    fn = lambda x: (x["whole"] - 7).astype(float) ** 2 + x["bits"].sum().astype(float)
    start = {"whole": jaxcem.Integer(1, 99, log=True), "bits": jaxcem.Bernoulli(jnp.full(3, 0.5))}
    run = jax.jit(lambda x: checked(Problem(fn, ()), Product(start), x))
    for whole, bit, passes in ((7, 0, True), (8, 0, False), (7, 1, False)):
        _, verdict = run({"whole": np.int32(whole), "bits": np.full(3, bit, np.int32)})
        assert verdict.status == (Status.CONVERGED if passes else Status.NOT_OPTIMAL)


def test_python_functions_are_checked_within_the_budget_and_the_message_names_the_variable():
    calls = []

    def fn(x):
        calls.append(1 + np.exp(-float(x["rate"])) + float(x["size"][0] - 2) ** 2)
        return calls[-1]

    start = {"rate": 0.0, "size": jnp.zeros(1)}
    result = jaxcem.minimize(jaxcem.on_host(fn), start, key=KEY, max_evaluations=4000)
    assert len(calls) == result.evaluations <= 4000 and result.value == np.float32(min(calls))
    assert result.status == Status.PLATEAU and not result.success
    assert "x['rate']" in result.message and "size'" not in result.message


@pytest.mark.slow
def test_replications_resumed_under_a_larger_budget_are_checked_as_unbroken_ones(tmp_path):
    fn = lambda x: ((x[0] - 1) ** 2 + 1, 2 * x)

    def solve(budget, folder):
        options = {"replications": 3, "has_aux": True, "top": 2, "checkpoint": tmp_path / folder}
        return jaxcem.minimize(fn, jnp.zeros(2), key=KEY, max_evaluations=budget, **options)

    solve(1500, "resumed")
    result = solve(2500, "resumed")
    assert_trees_close(result, solve(2500, "unbroken"))
    assert result.success.all() and "other values of x[1] would" in result.message
    np.testing.assert_array_equal(result.top.x[:, 0], result.x)
    np.testing.assert_array_equal(result.aux, 2 * result.x)


def test_what_a_polish_finds_sets_the_status_both_ways():
    def fn(x, kinked):
        return jnp.where(kinked, abs(ROWS @ (x - 30)).sum(), jaxcem.problems.rosenbrock(x))

    options = {"key": KEY, "method": jaxcem.CE(50), "polish": True}
    short = jaxcem.minimize(fn, jnp.zeros(3), args=(0,), max_evaluations=1000, **options)
    assert short.success and short.value < 1e-8 and short.evaluations <= 1000
    # Plain CE collapses long before it has travelled so far, and the polish often stops on a kink.
    ends = [
        jaxcem.minimize(fn, jnp.zeros(3), args=(1,), max_evaluations=20_000, **options | {"key": k})
        for k in jax.random.split(KEY, 8)
    ]
    stuck = [end for end in ends if end.value > 1e-5]
    assert stuck and all(end.steps * 50 < 15_000 for end in ends)
    assert all(end.status == Status.NOT_OPTIMAL for end in stuck)


def test_a_controller_compiles_no_check_and_claims_no_success(monkeypatch):
    monkeypatch.setattr("jaxcem._search.check_stages.check_briefly", None)
    monkeypatch.setattr("jaxcem._search.last_stages.descend_mean", None)
    # With one elite and no smoothing, it collapses at once.
    options = {"key": KEY, "method": jaxcem.CE(10, smoothing=1.0), "max_steps": 5}
    for fn, noisy in ((lambda x: x @ x, False), (lambda x, key: x @ x, True)):
        search = lambda fn=fn, noisy=noisy: jaxcem.minimize(fn, jnp.ones(2), noisy=noisy, **options)
        for result in (search(), jax.jit(search)()):
            assert result.status == Status.UNCONFIRMED and not result.success


@pytest.mark.slow
def test_a_stall_in_a_thousand_dimensions_is_no_success(x64, optimising_compiler):
    fn = lambda x: 1e5 * jnp.sum((x - 1) ** 2) + (jnp.sum(x**2) - 0.25) ** 2
    sizes = jnp.arange(1.0, 1001)
    result = jaxcem.minimize(fn, jaxcem.Normal(sizes, sizes), key=KEY, method=ONCE)
    assert result.status != Status.MAX_EVALUATIONS
    assert not result.success or result.value == pytest.approx(961_756, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "dtype", "failure"),
    [
        pytest.param("Kirby2", np.float64, Status.RAN_AWAY, marks=pytest.mark.slow),
        pytest.param("Misra1a", np.float32, Status.PLATEAU, marks=pytest.mark.slow),
        pytest.param("Rat43", np.float64, Status.RAN_AWAY, marks=pytest.mark.slow),
        ("Bennett5", np.float32, Status.ROUNDED),
    ],
)
def test_a_regression_from_a_bare_start_is_right_or_says_why_not(data, name, dtype, failure):
    case = RegressionSet.read(data / "nist", name)
    with jax.enable_x64(dtype == np.float64):
        start = case.starts[0].astype(dtype)
        options = {"key": KEY, "replications": 8, "max_evaluations": 30_000}
        result = jax.device_get(jaxcem.minimize(case.sum_of_squares, start, **options))
    is_right = np.isclose(result.x, case.certified, rtol=0.015).all(axis=1)
    for index in np.flatnonzero(result.success & ~is_right):
        # Rat43 has a local minimum in which only two ratios matter.
        assert name == "Rat43" and "would do as well" in result[index].message
    assert (result.status == failure).any()
    assert "This concerns x[" in result.message


def distance(x):
    return jnp.sum((x - 1) ** 2)


def noisy(x, key, is_skewed):
    wide = (1 + 5 * distance(x)) * jax.random.normal(key)
    skewed = (9 + 2 * x[0]) * (jax.random.exponential(key) - 1)
    return distance(x) + jnp.where(is_skewed, skewed, wide)


@pytest.mark.parametrize("method", [None, slow(jaxcem.CE())])
def test_under_uneven_noise_it_is_the_mean_that_is_minimised(method, key):
    def solve(key, is_skewed):
        options = {"key": key, "method": method, "noisy": True, "args": (is_skewed,)}
        return jaxcem.minimize(noisy, jaxcem.Uniform([-4, -4], 4), **options)

    solve_each, keys = in_turn(solve), jax.random.split(key, 10)
    for is_skewed in (0, 1):
        result = solve_each(keys, np.full(10, is_skewed))
        excess = np.sum((result.x - 1) ** 2, axis=1)
        assert np.median(excess) < 0.05 and (excess[result.success] < 0.5).all()
        assert (result.evaluations <= 100_000).all()
