"""Risks over the observations of a randomised model, and noisy searches with no contest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_trees_close, lane, slow
from scipy import optimize, stats

import jaxcem

KEY, START = jax.random.key(0), jaxcem.Normal(0.0, 1.0)


def gamble(x, key, goal=1.0):
    """Its mean is least at the goal, and its spread at 0."""
    return (x - goal) ** 2 + x * jax.random.normal(key)


def solve(fn=gamble, run=jaxcem.minimize, **options):
    defaults = {"key": KEY, "noisy": True, "observations": 8, "common_random_numbers": True}
    defaults |= {"method": jaxcem.CE(16), "max_steps": 3, "risk": jaxcem.CVaR(0.25)}
    return run(fn, START, **defaults | options)


@pytest.mark.parametrize("fraction", [0.01, 0.25, 0.3, 1.0])
def test_cvar_is_the_minimum_of_rockafellar_and_uryasev(fraction):
    costs = np.random.default_rng(0).normal(size=8).astype("f")
    least = min(t + np.maximum(costs - t, 0).mean() / fraction for t in costs)
    assert jaxcem.CVaR(fraction)(costs) == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize(
    ("risk", "exact"),
    [
        (jaxcem.CVaR(0.25), lambda rewards: np.sort(rewards)[:2].mean()),
        ("worst", np.min),
        (lambda rewards: rewards.mean() - rewards.std(), lambda r: r.mean() - r.std()),
    ],
    ids=["CVaR", "worst", "own"],
)
def test_a_control_step_calls_fn_population_times_observations(risk, exact):
    seen = []

    def reward(x, seed):
        value = 1e6 * float(x) * np.random.default_rng(seed).normal() - float(x) ** 2
        seen.append((float(x), value))
        return value

    method = jaxcem.PredictiveSampling(5)
    result = solve(jaxcem.on_host(reward), jaxcem.maximize, risk=risk, method=method, max_steps=1)
    assert len(seen) == result.evaluations == 5 * 8 and result.standard_error is None
    risks = {x: exact(np.array([v for other, v in seen if other == x])) for x, _ in seen}
    assert float(result.x) == max(risks, key=risks.get) == result.distribution.mean
    assert result.value == pytest.approx(max(risks.values()), rel=1e-5)


def test_with_no_contest_the_answer_is_the_last_steps_best_and_has_its_own_aux():
    # Luck that all candidates share would favour the luckiest step.
    def fn(x, key):
        return (x - 1) ** 2 + 100 * jax.random.normal(key), 2 * x

    options = {"has_aux": True, "max_steps": 25, "constraint": lambda x: x - 0.5}
    results = solve(fn, method=jaxcem.CE(64, centering="previous"), replications=8, **options)
    np.testing.assert_allclose(results.x, 0.5, atol=0.05)
    assert (results.aux == 2 * results.x).all() and results.feasible.all()


def test_with_no_contest_nothing_is_a_success():
    result = solve(risk=None, contest=False, max_steps=500, tolerance=0.01)
    assert result.status == jaxcem.Status.UNCONFIRMED and not result.success


def test_one_nan_spoils_a_candidate():
    fn = lambda x, key: jnp.where(jax.random.uniform(key) < x, jnp.nan, -x)
    assert solve(fn, risk="worst", observations=256).x < 0.05


@pytest.mark.parametrize("method", [jaxcem.CE(64, centering="previous"), slow(jaxcem.Auto())])
def test_the_contest_estimates_the_risk_within_the_budget(method):
    # For x > 0 the risk is (x - 1)² + k x, where k is the mean of the worst half of 16 normals.
    k = np.sort(stats.norm.rvs(size=(100_000, 16), random_state=0))[:, 8:].mean()
    exact = lambda x: (x - 1) ** 2 + k * x
    options = {"risk": jaxcem.CVaR(0.5), "observations": 16, "common_random_numbers": False}
    contest = True if isinstance(method, jaxcem.CE) else None
    result = solve(
        method=method, contest=contest, max_steps=None, max_evaluations=200_000, **options
    )
    assert result.x == pytest.approx(optimize.minimize_scalar(exact).x, abs=0.15)
    assert abs(result.value - exact(result.x)) < 4 * result.standard_error < 0.1
    assert result.evaluations <= 200_000


def test_the_fraction_is_swept_and_a_bad_one_gets_a_status():
    one = lambda fraction: solve(risk=jaxcem.CVaR(fraction), observations=64, max_steps=10)
    results = jax.vmap(one)(jnp.array([1.0, 0.1, 2.0]))
    assert results.x[0] > 0.7 > 0.4 > results.x[1]
    assert results.status[2] == jaxcem.Status.INVALID_INPUT
    assert_trees_close(lane(results.x, 1), one(0.1).x)


@pytest.mark.slow
def test_the_optimum_of_a_risk_has_its_derivative():
    # The worst half's mean is (x - goal)² + k x, so x moves with the goal.
    options = {"risk": jaxcem.CVaR(0.5), "method": jaxcem.CE(64), "max_steps": 15}
    assert jax.grad(lambda goal: solve(args=(goal,), **options).x)(1.5) == pytest.approx(
        1, abs=0.01
    )


@pytest.mark.slow
def test_a_checkpoint_resumes_under_its_own_risk_alone(tmp_path):
    options = {"method": jaxcem.CE(16, min_std=0.1, explore=0.25), "risk": lambda v: v.max()}
    solve(checkpoint=tmp_path, **options)
    assert_trees_close(
        solve(checkpoint=tmp_path, max_steps=6, **options), solve(max_steps=6, **options)
    )
    with pytest.raises(ValueError, match="risk"):
        solve(checkpoint=tmp_path, **options | {"risk": lambda v: v.min()})


@pytest.mark.parametrize(
    ("words", "options"),
    [
        (
            "risk.*without noisy",
            {"noisy": False, "observations": 1, "common_random_numbers": False},
        ),
        ("risk must be", {"risk": "best"}),
        ("risk must be", {"risk": jaxcem.CVaR}),
        ("risk must return one number", {"risk": jnp.sort}),
        ("target.*contest", {"target": 0.0, "contest": False}),
        ("incumbent.*contest", {"incumbent": 0.0, "contest": False}),
    ],
)
def test_mistakes_are_named(words, options):
    with pytest.raises(ValueError, match=words):
        solve(**options)
