"""`Auto(gradients=True)`, and the local methods that it shares with polish."""

import jax
import jax.numpy as jnp
import numpy as np
import published
import pytest
import scipy.optimize
from cases import assert_trees_close
from local_problems import in_turn
from saved_runs import interrupt

import jaxcem
from jaxcem._core import backend
from jaxcem._local.lbfgs import InverseHessian

METHOD, ROSENBROCK = jaxcem.Auto(gradients=True), jaxcem.problems.rosenbrock


def wells(x, tilt=0.3):
    """Two minima in each variable, of which the lower lies near -1."""
    return jnp.sum((x**2 - 1) ** 2 + tilt * x)


def well_near(start, tilt=0.3):
    return scipy.optimize.newton(lambda x: 4 * x * (x**2 - 1) + tilt, start)


def test_the_compact_model_is_bfgs_on_its_last_pairs(x64):
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(23, 30))
    changes = steps * rng.uniform(1, 9, 30)
    model, update = InverseHessian.empty(jnp.zeros(30)), jax.jit(InverseHessian.updated)
    for step, change in zip(steps, changes, strict=True):
        model = update(update(model, step, change, True), change, -step, False)
    expected = np.eye(30) * (steps[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for s, y in list(zip(steps, changes, strict=True))[-len(model.steps) :]:
        turn = np.eye(30) - np.outer(s, y) / (s @ y)
        expected = turn @ expected @ turn.T + np.outer(s, s) / (s @ y)
    found = jax.jit(InverseHessian.times)(model, steps[0])
    np.testing.assert_allclose(found, expected @ steps[0], rtol=1e-9)


def wells_or_misleading(x, scale, width, misleads):
    """The second function is least at 2, but its gradient leads to 0."""
    misleading = jnp.sum(jax.lax.stop_gradient((x - 2) ** 2 - x**2) + x**2)
    return jnp.where(misleads, misleading, scale * wells(x / width))


def from_mean(key, mean, scale=1.0, width=1.0, restarts=10**6, misleads=0, budget=100_000):
    """All its calls share one program."""
    start, method = (
        jaxcem.Normal(np.full(3, mean * width, "f"), width),
        METHOD.replace(restarts=restarts),
    )
    options = {"key": key, "method": method, "max_evaluations": budget}
    args = scale, width, misleads
    return jax.device_get(jaxcem.minimize(wells_or_misleading, start, args=args, **options))


def test_it_descends_from_the_start_and_then_finds_the_better_minimum(key):
    for scale, width in ((1.0, 1.0), (1e20, 1e-6), (1e-20, 1e6)):
        local, best = (from_mean(key, 1.2, scale, width, restarts) for restarts in (0, 10**6))
        assert local.success and best.success
        np.testing.assert_allclose(local.x / width, well_near(1.0), atol=2e-3)
        np.testing.assert_allclose(best.x / width, well_near(-1.0), atol=2e-3)
        np.testing.assert_allclose(best.distribution.mean, best.x)
        assert local.evaluations < 300 and best.evaluations < 10_000


@pytest.mark.slow
def test_a_cluster_reaches_its_published_energy(key, x64, lenient):
    runs = published.CLUSTERS["13 atoms"].solve(key=key, method=METHOD, replications=8)
    assert runs.success.all() and np.all(runs.value > -44.326802)
    assert np.median(runs.evaluations) < 3000


@pytest.mark.slow
def test_it_follows_constraints_and_searches_integers(key, x64, lenient):
    problem = published.DESIGNS["Pressure vessel"]
    result = problem.solve(key=key, method=METHOD, target=None, polish=True)
    assert result.success and result.x[0].tolist() == [13, 7]
    assert result.value == pytest.approx(6059.714335, rel=1e-8)
    assert np.all(result.multipliers[np.array([0, 2])] > 0)


@pytest.mark.slow
def test_hock_schittkowski_71_takes_few_evaluations(key, x64):
    result = jaxcem.minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        jaxcem.Normal(jnp.array([1.0, 5.0, 5.0, 1.0]), 1.0, 1.0, 5.0),
        key=key,
        method=METHOD,
        constraint=lambda x: 25 - x.prod(),
        equality=lambda x: x @ x - 40,
        target=17.0140173 + 1e-6,
    )
    assert result.success and result.evaluations <= 32 and result.value > 17.0140172


@pytest.mark.slow
def test_choices_are_searched_beside_real_variables(key):
    depths = jnp.array([3.0, 2.0, 5.0, 0.5, 4.0, 1.0])

    def fn(p):
        value = ROSENBROCK(p["x"] - depths[p["kind"]]) + depths[p["kind"]] + jnp.log(p["rate"]) ** 2
        return value, 2 * p["x"]

    space = {
        "x": jaxcem.Normal(jnp.zeros(2)),
        "kind": jaxcem.Categorical(jnp.ones(6)),
        "rate": jaxcem.LogUniform(2.0, 1e4),
    }
    result = jaxcem.minimize(fn, space, key=key, method=METHOD, has_aux=True, top=2)
    assert result.success and result.x["kind"] == 3 and result.x["rate"] == pytest.approx(2.0)
    np.testing.assert_allclose(result.x["x"], 1.5, atol=0.01)
    np.testing.assert_allclose(result.aux, 2 * result.x["x"])
    assert result.top.value[0] == result.value


@pytest.mark.slow
def test_useless_gradients_cost_little(key):
    stairs = lambda x: jnp.sum(jnp.floor(abs(x) * 10))

    def solve(method):
        one = lambda key: jaxcem.minimize(
            stairs, jnp.full(6, 3.0), key=key, method=method, target=0.0
        )
        return in_turn(one)(jax.random.split(key, 32))

    runs, plain = solve(METHOD), solve(None)
    assert runs.success.all() and np.median(runs.evaluations) < 2 * np.median(plain.evaluations)


def test_a_wrong_gradient_makes_no_wrong_success(key):
    result = from_mean(key, -1.0, misleads=1, budget=9000)
    assert result.success == np.allclose(result.x, 2, atol=0.01)


@pytest.mark.slow
def test_replications_vmap_and_the_accelerators_path_agree(key):
    def solve(key, **options):
        return jaxcem.maximize(
            lambda x: -wells(x), jnp.ones(2), key=key, method=METHOD, target=0.61, **options
        )

    runs = solve(key, replications=5, chunk_size=2)
    with backend.path(backend.ACCELERATOR):
        mapped = jax.jit(jax.vmap(solve))(jax.random.split(key, 5))
    for found in (runs, mapped):
        assert found.success.all()
        np.testing.assert_allclose(found.x, well_near(-1.0), atol=0.02)


@pytest.mark.slow
def test_the_result_has_the_optimums_derivative(key):
    # Only the lower well reaches the target.
    options, x = {"key": key, "method": METHOD, "target": 0.0}, well_near(-1.0)
    solve = lambda tilt: jaxcem.minimize(wells, jnp.ones(1), args=(tilt,), **options).x[0]
    assert jax.jit(jax.grad(solve))(0.3) == pytest.approx(-1 / (12 * x**2 - 4), rel=3e-3)


@pytest.mark.slow
def test_a_checkpoint_resumes_and_the_callers_points_are_used(key, tmp_path):
    def solve(folder, method=METHOD):
        given = {"incumbent": jnp.full(8, 0.5), "candidates": jnp.full((1, 8), -1.0)}
        options = {"key": key, "method": method, "max_steps": 40, "history": True}
        return jaxcem.minimize(wells, jnp.ones(8), checkpoint=folder, **given, **options)

    interrupt(lambda: solve(tmp_path / "broken"))
    whole = solve(tmp_path / "whole")
    assert_trees_close(solve(tmp_path / "broken"), whole)
    assert whole.history.best_value[0] == pytest.approx(-2.4)
    np.testing.assert_allclose(whole.x, well_near(-1.0), atol=2e-3)
    with pytest.raises(ValueError, match=r"method\.gradients"):
        solve(tmp_path / "whole", jaxcem.Auto())


def opaque(x):
    return jax.pure_callback(np.sum, x[0], x, vmap_method="sequential")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fn": opaque}, "cannot differentiate fn"),
        ({"fn": jaxcem.on_host(np.sum)}, "cannot differentiate fn"),
        ({"fn": lambda x: jnp.sum(x > 0)}, "cannot differentiate fn"),
        ({"constraint": opaque}, "cannot differentiate constraint"),
        ({"noisy": True}, "noisy cannot be used with gradients"),
        ({"improve": lambda x: x}, "improve cannot be used with gradients"),
        ({"search": jaxcem.Integer(0, 9)}, "needs a real variable"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(key, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        jaxcem.minimize(**{"fn": wells, "search": jnp.ones(2)} | options, key=key, method=METHOD)


def test_the_method_keeps_its_flag_and_refuses_ask_and_tell(key):
    assert repr(METHOD.replace(restarts=2)) == "Auto(population=None, restarts=2, gradients=True)"
    assert not METHOD.replace(gradients=False).needs(jaxcem.Normal(0.0)).descents
    with pytest.raises(ValueError, match="surrogate cannot be used with gradients"):
        METHOD.replace(surrogate=True)
    with pytest.raises(ValueError, match="needs gradients"):
        METHOD.init(jnp.ones(2), key)


@pytest.mark.slow
def test_a_gradient_that_is_not_finite_is_never_taken_for_zero(key):
    """The last derivative is NaN everywhere, and the first is infinite at its bound."""

    def fn(x):
        return x[0] - 2 * jnp.sqrt(x[0]) + (x[1] - 3) ** 2 + jnp.sqrt(0 * x[1])

    start = jaxcem.Normal(jnp.zeros(2), 1.0, lower=jnp.array([0, -9]))
    options = {"key": key, "method": jaxcem.CE(8), "max_steps": 2, "polish": True}
    polished = jaxcem.minimize(fn, start, **options)
    assert not polished.success and np.isnan(polished.stationarity)
    fenced = jaxcem.minimize(fn, start, constraint=lambda x: x[0] - 0.25, **options)
    assert np.isnan(fenced.multipliers)
    once = {"key": key, "method": jaxcem.Auto(gradients=True, restarts=0)}
    assert not jaxcem.minimize(fn, start, **once).success
    # With a target there is no check to move the descent's end.
    assert jaxcem.minimize(fn, start, target=-9.0, **once).x[0] == pytest.approx(1, abs=0.1)
