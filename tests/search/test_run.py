"""Stop rules, history, results and batches."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_trees_close, lane

import jaxcem
from jaxcem import Status
from jaxcem._core import backend
from jaxcem.problems import rosenbrock, sphere

START = jaxcem.Normal(jnp.ones(3), 2.0)


def run(fn=sphere, start=START, **options):
    options = {"key": jax.random.key(0), "method": jaxcem.CE(100), **options}
    return jaxcem.minimize(fn, start, **options)


def test_target_stops_at_the_first_step_that_reaches_it():
    result = jax.device_get(run(target=1e-3, history=True, max_steps=50))
    assert result.status == Status.TARGET_REACHED and result.success
    assert result.history.best_value[result.steps - 2] > 1e-3 >= result.value


def test_converging_short_of_the_target_is_no_success():
    result = run(target=-1.0)
    assert result.status == Status.CONVERGED and not result.success


def test_tolerance_stops_at_the_first_step_that_is_narrow_enough():
    result = jax.device_get(run(tolerance=1e-2, history=True, max_steps=50))
    assert result.status == Status.CONVERGED
    assert result.history.spread[result.steps - 2] > 1e-2 >= result.distribution.std.max()


def test_patience_counts_iterations_without_a_better_threshold():
    result = run(lambda x: jnp.floor(sphere(x)), patience=5, tolerance=0.0, history=True)
    thresholds = np.asarray(result.history.threshold)[: result.steps]
    assert result.status == Status.STALLED and thresholds.argmin() == result.steps - 6


def test_zero_tolerance_runs_to_the_nearer_budget():
    result = run(tolerance=0.0, max_steps=400, max_evaluations=1e6)
    assert (result.status, result.steps, result.evaluations) == (Status.MAX_STEPS, 400, 40_000)


def test_maximize_mirrors_minimize():
    options = {
        "key": jax.random.key(0),
        "method": jaxcem.CE(100),
        "history": "full",
        "max_steps": 30,
    }
    low = jaxcem.minimize(sphere, START, target=1e-2, **options)
    high = jaxcem.maximize(lambda x: -sphere(x), START, target=-1e-2, **options)
    assert_trees_close((high.x, -high.value, high.steps), (low.x, low.value, low.steps))
    assert_trees_close(-high.history.threshold, low.history.threshold)
    assert (np.diff(high.history.best_value) >= 0).all()
    assert_trees_close(lane(low.history.distribution, -1), low.distribution)


def test_the_distribution_warm_starts_another_run():
    first = run(max_steps=5)
    assert run(start=first.distribution, max_steps=5).value < first.value / 10


def test_a_result_and_a_method_survive_pickling():
    method = jaxcem.CE(100)
    result = run(method=method, max_steps=5)
    copied_method, copied = pickle.loads(pickle.dumps((method, result)))
    assert_trees_close(copied, run(method=copied_method, max_steps=5))


def test_remembered_options_serve_every_context(devices):
    method, mesh = jaxcem.CE(100, 0.15), jax.make_mesh((4,), ("runs",), devices=devices)
    solve = lambda start: run(start=start, method=method, max_steps=4).value
    spec = jax.sharding.PartitionSpec()
    with jax.checking_leaks():
        inside = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=spec, out_specs=spec))(START)
    assert_trees_close((solve(START), jax.jit(solve)(START)), (inside, inside))
    with jax.enable_x64(True):
        assert solve(jaxcem.Normal(np.ones(3), 2.0)).dtype == jnp.float64


@pytest.mark.parametrize("method", [jaxcem.CE(100), jaxcem.SoftCE(100)])
def test_progress_works_under_vmap_and_grad(method):
    def value(shift, progress):
        fn = lambda x: sphere(x) + shift
        return run(fn, method=method, max_steps=20, progress=progress).value

    values, slopes = jax.vmap(jax.value_and_grad(value), (0, None))(jnp.arange(2.0), True)
    assert_trees_close((values, slopes), (np.arange(2), np.ones(2)), atol=1e-2)


def test_a_result_prints_as_a_summary():
    assert "MAX_STEPS: The steps ran out" in str(run(max_steps=5))
    assert str(run(replications=9, tolerance=1e-6)).startswith("9 runs, 9 successful")
    assert Status(run().status) is Status.CONVERGED and all(code.message for code in Status)


@pytest.mark.parametrize("replications", [None, 9])
def test_progress_draws_one_bar_and_changes_nothing(replications, capfd):
    shown = run(replications=replications, tolerance=1e-6, progress=True)
    jax.block_until_ready(shown)
    jax.effects_barrier()
    assert capfd.readouterr().err.count("  0%|") == 1
    assert_trees_close(shown, run(replications=replications, tolerance=1e-6))


@pytest.mark.parametrize(("count", "chunk_size"), [(1, None), (13, None), (13, 1), (13, 3)])
def test_replications_are_vmap_over_split_keys(count, chunk_size, key):
    options = {"fn": rosenbrock, "max_steps": 12}
    expected = jax.vmap(lambda key: run(key=key, **options))(jax.random.split(key, count))
    assert_trees_close(run(key=key, replications=count, chunk_size=chunk_size, **options), expected)


def test_replications_use_every_device_or_the_mesh_given(devices):
    assert len(run(replications=8, max_steps=2).value.devices()) == 4
    mesh = jax.sharding.Mesh(np.array(devices[:2]), ("pair",))
    assert run(replications=8, max_steps=2, mesh=mesh).value.devices() == set(devices[:2])


def test_memory_grows_only_by_the_results():
    def scratch(count):
        solve = jax.jit(lambda: run(method=jaxcem.CE(1000), replications=count))
        return solve.lower().compile().memory_analysis().temp_size_in_bytes

    # One replication's population alone takes 12,000 bytes.
    # An accelerator's chunk is 512 times larger, and both counts must fill one.
    few = 2000 if backend.local_path() == backend.CPU else 1_000_000
    assert (scratch(10 * few) - scratch(few)) / (9 * few) < 200


@pytest.mark.parametrize(
    ("in_axes", "out_axes"), [((0, None, None), 0), (({"a": 1, "b": 0}, None, None), (1, None))]
)
def test_batch_stands_in_for_vmap(in_axes, out_axes):
    def f(tree, scale, copies, *, shift):
        return jnp.tile(tree["a"] * tree["b"] * scale + shift, copies), scale + 1

    args = ({"a": jnp.arange(49.0).reshape(7, 7), "b": np.arange(7.0)}, 0.5, 2)
    expected = jax.vmap(f, in_axes, out_axes)(*args, shift=jnp.arange(7.0))
    batched = jaxcem.batch(f, in_axes, out_axes, chunk_size=2)
    assert_trees_close(batched(*args, shift=jnp.arange(7.0)), expected)


def test_batch_nests_and_differentiates():
    x = jnp.arange(15.0).reshape(3, 5)
    total = lambda x: jaxcem.batch(jaxcem.batch(jnp.sin))(x).sum()
    assert_trees_close(jax.grad(total)(x), jnp.cos(x))
    assert jaxcem.batch(jnp.sin)(jnp.zeros(0)).shape == (0,)
