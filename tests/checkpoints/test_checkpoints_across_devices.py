"""A checkpoint from one kind of device, resumed on another."""

import contextlib
import functools
import itertools
import pathlib
import zipfile
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import released_calls_0_2
import released_calls_0_3
from cases import assert_trees_close, distance_from_one, further, slow

import jaxcem
from jaxcem._checkpoints import folder as folders
from jaxcem._checkpoints.folder import Folder
from jaxcem._checkpoints.identity import Identity
from jaxcem._checkpoints.rounding import derived_arrays
from jaxcem._core import backend
from jaxcem._drivers import chunks
from jaxcem._sweep import entry as sweeping

COVARIANCE = np.array([[4, 1.5], [1.5, 2]], "f")
WEIGHTS = np.arange(1.0, 10.0, dtype="f").reshape(3, 3)


def nudged(array):
    """Each number but 0 moves by one float, up and down in turn."""
    array = np.asarray(array)
    towards = np.where(np.arange(array.size) % 2, -np.inf, np.inf).reshape(array.shape)
    return jnp.asarray(np.where(array == 0, 0, np.nextafter(array, towards.astype(array.dtype))))


def with_nudged(family, path):
    name, _, rest = path.partition(".")
    part = getattr(family, name)
    return family.replace(**{name: with_nudged(part, rest) if rest else nudged(part)})


def with_other_logs(family):
    low, high = nudged(family.normal.lower), nudged(family.normal.upper)
    return family.replace(normal=jaxcem.Normal(low / 2 + high / 2, 1e4 * (high - low), low, high))


def fields(*paths):
    return lambda family: functools.reduce(with_nudged, paths, family)


# By name: a family from a number near 1, and what another device would make of it.
STARTS = {
    "LogUniform": (lambda a: jaxcem.LogUniform([0.1, 100.0], [10 * a, 101.0]), with_other_logs),
    "Integer": (lambda a: jaxcem.Integer(1, [round(5000 * a), 9], log=True), with_other_logs),
    "MultivariateNormal": (
        lambda a: jaxcem.MultivariateNormal(jnp.zeros(2), a * COVARIANCE),
        fields("scale"),
    ),
    "GaussianMixture": (
        lambda a: jaxcem.GaussianMixture([a, 2], [[-2, 0], [1, 1]], np.stack([COVARIANCE] * 2)),
        fields("weights", "normals.scale"),
    ),
    "GaussianCopula": (
        lambda a: jaxcem.GaussianCopula((jaxcem.Gumbel(9, 2), jaxcem.Weibull(2, 5)), 0.8 * a),
        fields("scores.scale"),
    ),
    "Categorical": (lambda a: jaxcem.Categorical(WEIGHTS**a), fields("probs")),
    "Choice": (lambda a: jaxcem.Choice([3, 1, 0], [a, 2, 4]), fields("indices.probs")),
    "Tour": (lambda a: jaxcem.Tour(WEIGHTS**a), fields("probs")),
    "Assignment": (lambda a: jaxcem.Assignment(WEIGHTS**a), fields("probs")),
}
LOGS = jaxcem.LogUniform([0.1, 0.003], 10.0)


def run(folder, search, fn=distance_from_one, **options):
    options = {"key": jax.random.key(0), "method": jaxcem.CE(16, 0.25), "max_steps": 4, **options}
    return jaxcem.minimize(fn, search, checkpoint=folder, **options)


def after(steps):
    calls = itertools.count(1)
    return lambda _: next(calls) >= steps


@contextlib.contextmanager
def in_format_3():
    with (
        mock.patch.object(folders, "FORMAT", 3),
        mock.patch.object(Identity, "arrays", {}),
    ):
        yield


@pytest.mark.parametrize("name", STARTS)
def test_rounding_is_told_from_a_change(name):
    make, elsewhere = STARTS[name]
    here, there, other = (
        derived_arrays("", family) for family in (make(1.0), elsewhere(make(1.0)), make(1.001))
    )
    leaves = zip(jax.tree.leaves(make(1.0)), jax.tree.leaves(elsewhere(make(1.0))), strict=True)
    changed = [path for path in here if (here[path].array != there[path].array).any()]
    assert len(changed) == sum(bool((a != b).any()) for a, b in leaves) > 0
    assert all(here[path].is_near(there[path].array) for path in here)
    assert not all(here[path].is_near(other[path].array) for path in here)


def test_factors_are_compared_by_their_covariances():
    covariance = np.full((8, 8), 0.9999) + 1e-4 * np.eye(8)
    factor = derived_arrays("", jaxcem.MultivariateNormal(jnp.zeros(8), covariance))[".scale"]
    exact = np.linalg.cholesky(covariance).astype("f")
    assert not np.allclose(factor.array, exact, rtol=1e-3, atol=0)
    assert factor.is_near(exact) and not factor.is_near(-exact)


@pytest.mark.parametrize(
    "name",
    [n if n == "LogUniform" else slow(n) if n[0] == "M" else further(n) for n in STARTS],
)
def test_a_start_that_rounds_differently_resumes_and_another_is_refused(name, tmp_path):
    make, elsewhere = STARTS[name]
    solve = functools.partial(run, tmp_path, tolerance=0.0)
    solve({"a": make(1.0)}, max_steps=1)
    with pytest.raises(ValueError, match="another run, which differs in search"):
        solve({"a": make(1.001)})
    assert solve({"a": elsewhere(make(1.0))}, max_steps=2).steps == 2
    assert solve({"a": make(1.0)}, max_steps=3).steps == 3


@pytest.mark.parametrize("is_old", [False, True])
def test_a_warm_start_is_not_taken_for_a_flat_one(is_old, tmp_path):
    warm = LOGS.replace(normal=LOGS.normal.replace(mean=LOGS.normal.mean + 1e-3))
    with in_format_3() if is_old else contextlib.nullcontext():
        run(tmp_path / "warm", warm)
        run(tmp_path / "flat", LOGS)
    for name, other in (("warm", LOGS), ("flat", warm)):
        with pytest.raises(ValueError, match=r"differs in search\.normal\.mean\. "):
            run(tmp_path / name, with_nudged(other, "normal.lower"))
    assert run(tmp_path / "flat", with_other_logs(LOGS)).steps == 4


def extract(release, folder):
    path = pathlib.Path(__file__).parents[1] / "released" / f"stored-{release}.zip"
    with zipfile.ZipFile(path) as archive:
        archive.extractall(folder)


@pytest.mark.slow
def test_a_released_checkpoint_of_joined_logarithms_resumes(tmp_path, monkeypatch):
    extract("0.3.0", tmp_path)
    expected = released_calls_0_3.solve("Auto-joined", tmp_path / "finished" / "Auto-joined")
    space = {k: with_other_logs(x) for k, x in released_calls_0_3.SPACES["rates"]().items()}
    monkeypatch.setitem(released_calls_0_3.SPACES, "rates", lambda: space)
    found = released_calls_0_3.solve("Auto-joined", tmp_path / "cut-off" / "Auto-joined")
    assert_trees_close(found.x, expected.x, rtol=1e-3)


@pytest.mark.slow
def test_an_old_factor_is_found_among_the_replications(tmp_path):
    make, elsewhere = STARTS["MultivariateNormal"]
    with in_format_3():
        run(tmp_path, make(1.0), replications=2)
    with pytest.raises(ValueError, match=r"differs in search\.scale"):
        run(tmp_path, make(1.001), replications=2)
    assert (run(tmp_path, elsewhere(make(1.0)), replications=2).steps == 4).all()


def with_prior(x, prior):
    return distance_from_one(x) - prior.log_prob(jnp.exp(x)[None])[0].clip(-9)


def test_a_family_among_the_args_may_round_differently(tmp_path):
    run(tmp_path, jnp.zeros(2), with_prior, args=(LOGS,))
    assert run(tmp_path, jnp.zeros(2), with_prior, args=(with_other_logs(LOGS),)).steps == 4


def by_device(x):
    return backend.by_path(x, cpu=distance_from_one, accelerator=lambda x: ((1 - x) ** 2).sum())


def test_an_objective_may_call_code_that_is_traced_for_one_device(tmp_path):
    run(tmp_path / "cpu", jnp.zeros(2), by_device)
    # On a GPU the path is left open, for the compiler to choose.
    with mock.patch.object(backend, "certain_path", lambda: None):
        assert run(tmp_path / "cpu", jnp.zeros(2), by_device).steps == 4
        run(tmp_path / "gpu", jnp.zeros(2), by_device)
    assert Folder(tmp_path / "cpu").header["run"] != Folder(tmp_path / "gpu").header["run"]
    assert run(tmp_path / "gpu", jnp.zeros(2), by_device).steps == 4


def test_a_schedule_may_round_to_the_next_decimal(tmp_path):
    def method(error):
        # The error shows in the values that describe it, and not in its traced code.
        return jaxcem.CE(16, 0.25, lambda i: 0.81235 + (error if isinstance(i, int) else 0))

    run(tmp_path, 0.0, method=method(-1e-7))
    with pytest.raises(ValueError, match=r"differs in method\.smoothing"):
        run(tmp_path, 0.0, method=method(1e-3))
    assert run(tmp_path, 0.0, method=method(1e-7)).steps == 4


def test_a_saved_state_loads_whatever_the_rounding(tmp_path, key):
    state = jaxcem.CE().init(LOGS, key)
    jaxcem.save_state(tmp_path, state)
    loaded = jaxcem.load_state(tmp_path, jaxcem.CE().init(with_other_logs(LOGS), key))
    assert_trees_close(loaded, state, 0, 0)


def in_python(x):
    return float(np.sum((x - 1) ** 2))


@pytest.mark.parametrize("place", ["traced axis", slow("untraced axis"), slow("call")])
def test_a_sweep_finds_its_runs_again(place, tmp_path, monkeypatch):
    fn = jaxcem.on_host(in_python) if place == "untraced axis" else distance_from_one
    usual, done = sweeping._work, []

    def work(schedules, *rest):
        done.append(sum(schedule.is_done.sum() for schedule in schedules))
        usual(schedules, *rest)

    def runs_found(uppers, device):
        def call(value):
            search = {"a": fixed, "b": jaxcem.Uniform(0.0, value)} if place == "call" else value
            return {"fn": fn, "search": search, "method": jaxcem.CE(16, 0.25), "max_steps": 2}

        fixed, starts = device(LOGS), [device(jaxcem.LogUniform([0.1, 0.3], u)) for u in uppers]
        grid = jaxcem.Grid(value=uppers if place == "call" else starts)
        jaxcem.sweep(call, grid, key=jax.random.key(0), checkpoint=tmp_path)
        return done[-1]

    monkeypatch.setattr(sweeping, "_work", work)
    assert runs_found([5.0, 7.0], lambda family: family) == 0
    assert runs_found([7.001, 7.0], with_other_logs) == 1
    assert runs_found([5.0, 7.0, 7.001], lambda family: family) == 3
    assert runs_found([5.0, 7.0, 7.001], with_other_logs) == 3


@pytest.mark.parametrize("method", [jaxcem.CE(16, 0.25), slow(jaxcem.Auto())], ids=["CE", "Auto"])
def test_replications_resume_on_the_lanes_that_are_asked_for(method, tmp_path):
    # Of the four queues, the last has spare rows.
    options = {"method": method, "replications": 18, "target": 0.02, "history": True}
    solve = functools.partial(run, search=jnp.zeros(2), max_steps=9, **options)
    # Some runs have ended by then, some are under way, and some wait.
    solve(tmp_path / "broken", chunk_size=2, callback=after(8))
    found = solve(tmp_path / "broken", chunk_size=5)
    assert Folder(tmp_path / "broken").header["lanes"] == 5
    assert_trees_close(found, solve(tmp_path / "unbroken", chunk_size=5), rtol=1e-3)


@pytest.mark.slow
def test_replications_resume_on_the_lanes_that_suit_the_device(tmp_path, monkeypatch):
    # As if each run were large enough to fill a CPU's cache.
    monkeypatch.setattr(chunks, "_CPU_CHUNK_BYTES", (1, 1))
    solve = functools.partial(run, search=jnp.zeros(7), replications=12)
    for steps, path, lanes in ((2, "cpu", 1), (4, "accelerator", 3), (6, "cpu", 1)):
        with backend.path(path):
            found = solve(tmp_path / "moved", max_steps=steps)
        assert Folder(tmp_path / "moved").header["lanes"] == lanes
    assert_trees_close(found, solve(tmp_path / "unbroken", max_steps=6), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cut-off", "finished"])
def test_replications_of_format_1_resume_on_other_lanes(kind, tmp_path):
    extract("0.1.0", tmp_path / "first")
    extract("0.1.0", tmp_path / "second")
    found, expected = (
        released_calls_0_2.solve("MRAS-many", tmp_path / copy / kind / "MRAS-many", chunk_size=size)
        for copy, size in (("first", 3), ("second", 2))
    )
    assert_trees_close(found, expected, rtol=1e-3)
