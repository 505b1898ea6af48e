"""Searches with kernels beside the same without. A CPU runs the kernels' bodies as plain JAX."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from kernel_cases import assert_agree

import jaxcem
from jaxcem._core import backend
from jaxcem._kernels import choice, primitive

rosenbrock = jaxcem.problems.rosenbrock
ZEROS, TIMES = np.zeros(3, "f4"), np.linspace(0, 5, 20, dtype="f4")
needs_mosaic = pytest.mark.skipif(choice.machine_obstacle() is not None, reason="no kernels here")


@pytest.fixture
def both(monkeypatch):
    """A call's results with kernels and without, once it is known to have had one."""
    bound, bind = [], primitive.kernel.bind
    monkeypatch.setattr(primitive.kernel, "bind", lambda *a, **k: bound.append(1) or bind(*a, **k))

    def results(call):
        with backend.path(backend.ACCELERATOR):
            with choice.setting(False):
                expected = call()
            assert not bound
            with choice.setting(True):
                found = call()
        assert bound
        return found, expected

    return results


def assert_same_results(found, expected, tolerance=2e-4):
    fields = "x", "value", "status", "steps", "evaluations", "distribution", "aux", "top", "history"
    assert_agree(*([getattr(r, field) for field in fields] for r in (found, expected)), tolerance)


def swing(plan):
    def move(state, push):
        speed = state[1] + 0.05 * (15 * jnp.sin(state[0]) + push.sum())
        return (state[0] + 0.05 * speed, speed), 1 - jnp.cos(state[0]) + 0.1 * speed**2

    return lax.scan(move, (3.0, 0.0), plan)[1].sum()


PLAN = jaxcem.Normal(np.zeros((12, 2), "f4"), 1.0, -1.5, 1.5)
TREE = jaxcem.Normal({"a": ZEROS, "b": 1.0}, {"a": 1.0, "b": 0.0})
SEARCHES = {
    "a population that fills no warp": (rosenbrock, ZEROS, jaxcem.CE(37), {"history": True}),
    "far from its bounds": (rosenbrock, jaxcem.Normal(ZEROS, 1.0, 3.0, 9.0), jaxcem.CE(70), {}),
    "tied elites": (lambda x: jnp.floor(abs(x).sum()), ZEROS, jaxcem.CE(100), {}),
    "NaN and infinity": (
        lambda x: jnp.log(x[0]) / jnp.floor(x[1] ** 2),
        ZEROS + 3,
        jaxcem.CE(64),
        {},
    ),
    "integer values": (lambda x: (x * 9).astype(int).sum() ** 2, ZEROS, jaxcem.CE(64), {}),
    "a pytree with aux": (
        lambda x: (rosenbrock(x["a"] + x["b"]), {"sum": x["a"].sum()}),
        TREE,
        jaxcem.CE(64, weighting="rank", centering="previous"),
        {"has_aux": True, "top": 2},
    ),
    "constraints": (rosenbrock, ZEROS, jaxcem.CE(64), {"constraint": lambda x: x[:2] - 0.3}),
    "a vectorized function": (jaxcem.vectorized(lambda x: (x**2).sum(1)), ZEROS, jaxcem.CE(40), {}),
    "rows that depend on each other": (
        jaxcem.vectorized(lambda x: ((x - x[::-1] / 2) ** 2).sum(1) + jnp.arange(40.0) / 9),
        ZEROS,
        jaxcem.CE(40),
        {},
    ),
    "chunks": (rosenbrock, ZEROS, jaxcem.CE(64, clip=True), {"evaluation_chunk_size": 16}),
    "iCEM": (swing, PLAN, jaxcem.CE(50, keep=3, explore=0.5, clip=True), {}),
    "annealed MPPI": (swing, PLAN, jaxcem.MPPI(50, annealing=0.8, horizon_annealing=0.9), {}),
    "PredictiveSampling": (swing, PLAN, jaxcem.PredictiveSampling(9), {}),
    "MRAS": (rosenbrock, jaxcem.Normal(ZEROS, 2.0, -1.0), jaxcem.MRAS(41, mixing=0.9), {}),
    "another family's rollout": (swing, jaxcem.ColoredNormal(PLAN.mean, 1.0), jaxcem.CE(50), {}),
    "replications": (rosenbrock, ZEROS, jaxcem.CE(33), {"replications": 9, "chunk_size": 2}),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_ends_where_it_does_without_kernels(name, both, key):
    fn, start, method, options = SEARCHES[name]
    options = {"key": key, "method": method, "max_steps": 3, **options}
    assert_same_results(*both(lambda: jaxcem.minimize(fn, start, **options)))


def towards(centre, key, fraction=0.1, **options):
    fn, method = lambda x, centre: jnp.sum((x - centre) ** 2), jaxcem.CE(40, fraction)
    return jaxcem.minimize(fn, ZEROS, key=key, method=method, args=(centre,), **options)


def test_args_and_settings_may_differ_by_lane(both, key):
    call = jaxcem.batch(
        jax.vmap(lambda c, f: towards(c, key, f, max_steps=3), (0, None)), (None, 0)
    )
    assert_same_results(*both(lambda: call(jnp.arange(6.0).reshape(2, 3), jnp.linspace(0.1, 1, 5))))


def test_each_device_of_a_shard_map_runs_its_own(both, devices, key):
    mesh, spec = jax.sharding.Mesh(devices, "runs"), jax.P("runs")
    own = jax.vmap(lambda centre: towards(centre, key, max_steps=3).x)
    call = jax.jit(jax.shard_map(own, mesh=mesh, in_specs=spec, out_specs=spec))
    assert_agree(*both(lambda: call(jnp.arange(8.0))))
    assert ("@mosaic_gpu" in lowered_for_cuda(call, jnp.ones(8))) != bool(choice.machine_obstacle())


def test_the_gradient_of_an_optimum_is_right(both, key):
    for gradient in both(lambda: jax.grad(lambda c: towards(c, key).x.sum())(jnp.ones(3))):
        np.testing.assert_allclose(gradient, 1, rtol=1e-3)


def test_a_sweep_tells_apart_the_indices_that_are_built_into_kernels(both, key):
    def run(first):
        order, rate = np.array([first, 2]), optax.constant_schedule(0.7)
        fn, method = lambda x: jnp.sum((x[order] - 1) ** 2), jaxcem.CE(40, smoothing=rate)
        return {"fn": fn, "search": ZEROS, "method": method, "max_steps": 3}

    sweeps = both(lambda: jaxcem.sweep(run, jaxcem.Grid(first=[0, 1]), key=key))
    for found, expected in zip(*sweeps, strict=True):
        assert_same_results(found, expected)


def test_a_checkpoint_from_without_kernels_resumes_with_them(key, tmp_path):
    with backend.path(backend.ACCELERATOR):
        with choice.setting(False):
            towards(1.0, key, max_steps=2, checkpoint=tmp_path)
            expected = towards(1.0, key, max_steps=4)
        with choice.setting(True):
            assert_same_results(towards(1.0, key, max_steps=4, checkpoint=tmp_path), expected)


def decays(key, restarts=0, **options):
    def fit(rate):
        y = (2 * jnp.exp(-rate * TIMES) + 0.5 + 0.02 * np.sin(37 * TIMES)).at[3].add(0.3)
        misfit = lambda p: p[0] * jnp.exp(-p[1] * TIMES) + p[2] - y
        method = jaxcem.Auto(gradients=True, restarts=restarts)
        return jaxcem.least_squares(misfit, jnp.ones(3), key=key, method=method, **options)

    return jax.jit(jax.vmap(fit))(jnp.linspace(0.5, 1.5, 3))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"loss": "huber", "loss_scale": 0.05, "upper": jnp.array([9, 1.2, 9])}, {"restarts": None}],
)
def test_fits_have_the_same_answers_and_errors(options, both, key):
    found, expected = both(lambda: decays(key, **options))
    fields = "x", "value", "status", "parameter_errors"
    assert_agree(*([getattr(r, field) for field in fields] for r in (found, expected)), 1e-3)
    assert found.success.all()


def test_a_cpu_gets_the_same_bits_with_kernels_on(key):
    def search(setting):
        with choice.setting(setting):
            return jax.jit(lambda key: towards(1.0, key, max_steps=3, replications=3))(key)

    with jax.default_device(jax.devices("cpu")[0]):
        assert_same_results(search(True), search(False), 0)


def lowered_for_cuda(call, *args):
    with choice.setting(True):
        return jax.jit(call).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


def test_a_program_for_cuda_has_kernels_where_jax_can_make_them(key):
    text = lowered_for_cuda(lambda key: towards(1.0, key, max_steps=3), key)
    assert text.count("@mosaic_gpu") == (0 if choice.machine_obstacle() else 2)


@needs_mosaic
def test_each_device_has_its_own_kernel_or_none_has(devices, key):
    mesh = jax.sharding.Mesh(devices, "runs")
    spread = lambda key: towards(1.0, key, max_steps=3, replications=8, mesh=mesh)
    assert "@mosaic_gpu" in lowered_for_cuda(spread, key)
    centres = jax.device_put(jnp.ones(4), jax.NamedSharding(mesh, jax.P("runs")))
    divided = jax.vmap(lambda centre: towards(centre, key, max_steps=3))
    assert "@mosaic_gpu" not in lowered_for_cuda(divided, centres)


@pytest.mark.parametrize(
    ("fn", "options", "reason"),
    [
        (rosenbrock, {}, None),
        (swing, {"method": jaxcem.Auto()}, None),
        (rosenbrock, {"method": jaxcem.Auto()}, "only if their function has a loop"),
        (rosenbrock, {"method": jaxcem.Auto(gradients=True)}, "only in least_squares"),
        (lambda x, key: x[0] + jax.random.normal(key), {"noisy": True}, "noisy"),
        (jaxcem.on_host(np.sum), {}, "on_host"),
        (lambda x: abs(jnp.fft.fft(x)).sum(), {}, "fft"),
    ],
)
def test_one_call_says_why_there_is_no_kernel(fn, options, reason, key):
    options = {"key": key, "method": jaxcem.CE(), "max_steps": 2, **options}
    for _ in range(2):
        report = jaxcem.explain_kernel(jaxcem.minimize, fn, ZEROS, **options)
        assert bool(report) == (reason is None) and (reason or "kernel") in str(report)


def test_a_fit_of_five_parameters_suits_a_kernel(key):
    misfit = lambda p: p[0] * jnp.exp(-((TIMES - p[1]) ** 2) / p[2]) + p[3] * TIMES + p[4]
    method = jaxcem.Auto(gradients=True, restarts=0)
    assert jaxcem.explain_kernel(jaxcem.least_squares, misfit, jnp.ones(5), key=key, method=method)


def test_a_policy_with_too_many_weights_to_draw_is_still_scored_in_a_kernel(key):
    def episode(weights):
        return lax.scan(lambda y, _: (jnp.tanh(weights @ y), y[0]), jnp.ones(7), length=50)[1].sum()

    options = {"key": key, "method": jaxcem.CE(), "max_steps": 2}
    assert jaxcem.explain_kernel(jaxcem.minimize, episode, jnp.zeros((7, 7)), **options)


def test_a_report_says_when_no_call_gets_a_kernel(key):
    assert "no search" in jaxcem.explain_kernel(jnp.sum, ZEROS).reason
    with choice.setting(False):
        assert "gets none here" in str(jaxcem.explain_kernel(towards, 1.0, key, max_steps=2))


def test_an_older_gpu_gets_no_kernel(monkeypatch):
    class Device:
        platform, compute_capability, device_kind = "gpu", "8.0", "A100"

    monkeypatch.setattr(jax, "__version_info__", (0, 12, 0))
    monkeypatch.setattr(jax, "local_devices", lambda backend: [Device])
    assert "A100" in choice.machine_obstacle()
    Device.compute_capability = "10.0"
    assert choice.machine_obstacle() is None


def test_a_mistyped_setting_is_refused():
    command, environment = (
        [sys.executable, "-c", "import jaxcem"],
        os.environ | {"JAXCEM_KERNELS": "1"},
    )
    assert (
        b"JAXCEM_KERNELS must be"
        in subprocess.run(command, env=environment, capture_output=True).stderr
    )
