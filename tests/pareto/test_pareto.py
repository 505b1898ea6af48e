"""`pareto` on problems whose fronts are known."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcem
from jaxcem import Status

BOX = jaxcem.Uniform(np.zeros(4, "f4"), 1.0)


def zdt1(x, best=0.4):
    g = 1 + 9 * jnp.mean(abs(x[1:] - best))
    return jnp.stack([x[0], g - jnp.sqrt(x[0] * g)])


def points_of(front):
    return np.asarray(front._as_matrix(), float)[np.asarray(front.valid)]


def assert_is_a_front(front, fn):
    """No point dominates or repeats another, and the values are the function's own."""
    rows, valid = points_of(front), np.asarray(front.valid)
    assert (rows[:, None] <= rows[None]).all(axis=2).sum() == len(rows) > 0
    assert (np.diff(rows[:, 0]) >= 0).all() and valid[: len(rows)].all()
    for own, kept in zip(*map(jax.tree.leaves, (jax.vmap(fn)(front.x), front.values)), strict=True):
        assert own.dtype == kept.dtype
        np.testing.assert_allclose(kept[valid], own[valid], rtol=1e-5, atol=1e-6)


def test_many_fronts_are_found_in_one_call(key):
    fronts = jaxcem.pareto(zdt1, BOX, key=key, max_evaluations=2000, replications=3)
    assert (fronts.status == Status.MAX_EVALUATIONS).all() and (fronts.evaluations == 2000).all()
    # The true front is 1 - √f, which leaves two thirds of the unit square.
    volumes = fronts.hypervolume([1, 1])
    assert ((volumes > 0.63) & (volumes < 2 / 3)).all() and len(set(volumes.tolist())) == 3
    assert_is_a_front(fronts[1], zdt1)
    table = fronts.table()
    assert list(table)[:4] == ["run", "values[0]", "values[1]", "x[0]"]
    np.testing.assert_array_equal(table["values[1]"][table["run"] == 1], points_of(fronts[1])[:, 1])
    assert "3 runs" in repr(fronts) and "MAX_EVALUATIONS (3)" in fronts.message
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fronts)).values, fronts.values)
    with pytest.raises(ValueError, match="reference must have 2"):
        fronts.hypervolume([1, 1, 1])


def test_scales_failures_and_an_empty_front_under_vmap(key):
    def fn(x, scale, hole, limit):
        return jnp.where(x[0] > hole, jnp.nan, zdt1(x) * jnp.stack([scale, 1 / scale]))

    def search(*args):
        constraint = lambda x, scale, hole, limit: limit - x[0]
        options = {"args": args, "constraint": constraint, "max_evaluations": 1500}
        return jaxcem.pareto(fn, BOX, key=key, size=30, **options)

    cases = jnp.array([[1, 2, 0], [1e6, 2, 0], [1, 0.75, 0.25], [1, 2, 1.5], [1, -1, 0]])
    fronts = jax.jit(jax.vmap(search))(*cases.T)
    for lane in (0, 1):
        assert fronts[lane].hypervolume([cases[lane, 0], 1 / cases[lane, 0]]) > 0.6
    firsts = points_of(fronts[2])[:, 0]
    assert 0.25 <= firsts.min() < 0.27 and 0.73 < firsts.max() <= 0.75
    assert fronts.status[3:].tolist() == [Status.INFEASIBLE, Status.NO_FINITE_VALUE]
    assert not fronts.valid[3:].any() and np.isnan(fronts.values[3:]).all()
    assert fronts[3].hypervolume([1, 1]) == 0 and not len(fronts[3].table()["x[0]"])


def test_a_mixed_space_with_named_and_whole_objectives(key):
    search = {
        "layers": jaxcem.Integer(1, 8),
        "rate": jaxcem.LogUniform(1e-5, 1.0),
        "kind": jaxcem.Choice([0, 1, 2]),
    }

    def fn(x):
        misfit = (jnp.log10(x["rate"]) + 3) ** 2 + jnp.where(x["kind"] == 1, 0.0, 1.0)
        return {"cost": 10 * x["layers"], "error": 1 / x["layers"].astype(float) + misfit}

    front = jaxcem.pareto(fn, search, key=key, max_evaluations=1000)
    assert_is_a_front(front, fn)
    table = front.table()
    assert table["values.cost"].tolist() == list(range(10, 90, 10)) and (table["x.kind"] == 1).all()
    np.testing.assert_allclose(table["values.error"], 1 / np.arange(1, 9), atol=0.01)
    assert front.hypervolume({"error": 2, "cost": 20}) == pytest.approx(10, abs=0.1)
    for reference in ([2, 20], {"error": 2, "price": 20}):
        with pytest.raises(ValueError, match="dict with the keys"):
            front.hypervolume(reference)


@pytest.mark.slow
def test_a_knapsack_gives_the_front_of_all_subsets(key):
    gains, weights = np.random.default_rng(0).integers(1, 30, (2, 8)).astype("f4")
    fn = lambda x: jnp.stack([weights @ x.astype(float), -gains @ x.astype(float)])
    front = jaxcem.pareto(fn, jaxcem.Bernoulli(jnp.full(8, 0.5)), key=key, max_evaluations=4000)
    rows = np.asarray(jax.vmap(fn)((np.arange(256)[:, None] >> np.arange(8)) & 1))
    best = {tuple(r) for r in rows if not ((rows <= r).all(1) & (rows < r).any(1)).any()}
    found = set(map(tuple, points_of(front)))
    assert len(best & found) >= len(best) - 1


@pytest.mark.parametrize("objectives", [3, pytest.param(5, marks=pytest.mark.slow)])
def test_the_front_between_some_corners_is_their_simplex(objectives, key):
    corners = np.eye(objectives, objectives + 1, dtype="f4")
    fn = jaxcem.vectorized(lambda xs: jnp.sum((xs[:, None] - corners[None]) ** 2, axis=2))
    front = jaxcem.pareto(fn, jnp.ones(objectives + 1), key=key, size=20, max_evaluations=3000)
    assert_is_a_front(front, lambda x: fn(x[None])[0])
    assert front.valid.all() and (front.values.min(axis=0) < 0.1).all()
    assert np.median(abs(front.x[:, -1])) < 0.15


@pytest.mark.slow
def test_gradients_carry_a_front_through_many_variables(key):
    fn = lambda x: jnp.stack([jnp.sum(x**2), jnp.sum((x - 1) ** 2)]) / 200
    options = {"key": key, "max_evaluations": 2000}
    fronts = (jaxcem.pareto(fn, jnp.full(200, 2.0), gradients=g, **options) for g in (True, False))
    guided, blind = (front.hypervolume([1, 1]) for front in fronts)
    # The true front leaves five sixths.
    assert guided > 0.7 and guided > blind


@pytest.mark.parametrize("objectives", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_python_function_is_called_within_the_budget(objectives, key):
    calls = []

    def fn(x):
        calls.append(x)
        return None if x[0] > 0.9 else (float(x[0]), float(1 - x[0] + x[1]))

    options = {"key": key, "max_evaluations": 400, "objectives": objectives}
    front = jaxcem.pareto(jaxcem.on_host(fn), BOX, **options)
    assert 380 < front.evaluations == len(calls) <= 400
    rows, x = points_of(front), np.asarray(front.x)[np.asarray(front.valid)]
    np.testing.assert_allclose(rows, list(map(fn, x)), atol=1e-6)
    assert np.median(rows.sum(axis=1)) < 1.02


def test_a_stopped_search_resumes_to_the_same_front(key, tmp_path):
    seen, options = [], {"key": key, "size": 10, "max_evaluations": 400}
    stop = lambda front: seen.append(front) or True
    first = jaxcem.pareto(zdt1, BOX, checkpoint=tmp_path, callback=stop, **options)
    assert first.status == Status.STOPPED and first.evaluations < 400
    assert_is_a_front(seen[0], zdt1)
    resumed = jaxcem.pareto(zdt1, BOX, checkpoint=tmp_path, **options)
    np.testing.assert_allclose(resumed.x, jaxcem.pareto(zdt1, BOX, **options).x, atol=1e-5)


@pytest.mark.parametrize(
    ("fn", "options", "message"),
    [
        (jnp.sum, {}, "two or more values"),
        (jaxcem.on_host(np.sum), {}, "two or more values"),
        (zdt1, {"noisy": True}, "does not take noisy"),
        (zdt1, {"method": jaxcem.CE()}, "does not take method"),
        (zdt1, {"size": 0}, "size"),
        (zdt1, {"size": 10**6}, "at most 2,000"),
        (zdt1, {"population": 0}, "population"),
        (zdt1, {"population": 10**6}, "at most 2,000"),
        (zdt1, {"objectives": 2}, "without on_host"),
        (zdt1, {"max_evaluations": 5}, "max_evaluations"),
        (jaxcem.on_host(zdt1), {"gradients": True}, "on_host"),
    ],
)
def test_a_mistake_is_refused_by_name(fn, options, message, key):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcem.pareto(fn, BOX, key=key, **options)


def test_minimize_points_here_and_a_derivative_is_refused(key):
    for fn in (zdt1, lambda x: {"a": x[0], "b": x[1]}):
        with pytest.raises((TypeError, ValueError), match=r"jaxcem\.pareto"):
            jaxcem.minimize(fn, BOX, key=key)
    total = lambda best: jaxcem.pareto(zdt1, BOX, key=key, args=(best,)).values.sum()
    with pytest.raises(NotImplementedError, match="no derivatives"):
        jax.eval_shape(jax.grad(total), 0.4)
