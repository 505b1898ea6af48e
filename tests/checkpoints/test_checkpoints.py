"""Saving, killing and resuming."""

import functools
import json
import shutil
import subprocess
import sys
import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_trees_close, ce_first
from saved_runs import FIXTURES, bowl, interrupt, run

import jaxcem
from jaxcem._checkpoints import names
from jaxcem._checkpoints.folder import Folder
from jaxcem._core.frozen import Frozen


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    interrupt(lambda: run(folder))
    return folder


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """A call with no checkpoint is another program, which may round differently."""
    result = run(tmp_path_factory.mktemp("unbroken"))
    assert_trees_close(result, run(), rtol=1e-5, atol=0)
    return result


@pytest.fixture
def saved(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


@ce_first
def test_resumed_replications_have_the_bits_of_unbroken_ones(make, tmp_path):
    options = {"method": make(), "replications": 18, "chunk_size": 2, "history": True}
    solve = functools.partial(run, target=1e-2, **options)
    interrupt(lambda: solve(tmp_path / "broken"))
    resumed = solve(tmp_path / "broken")
    chex.assert_trees_all_equal(resumed, solve(tmp_path / "unbroken"))
    # Without saves it is another program, which this suite's compiler options round differently.
    # The SIGKILL test compares their bits under the default options.
    assert_trees_close(resumed, solve(), rtol=1e-3)


def test_a_finished_run_is_read_back_and_keeps_one_save(saved, unbroken):
    first, before = run(saved), contents(saved)
    chex.assert_trees_all_equal(run(saved, progress=True), first, unbroken)
    assert contents(saved) == before and len(list(saved.iterdir())) == 1


@pytest.mark.slow
def test_a_run_resumes_on_other_devices(tmp_path, devices):
    interrupt(lambda: run(tmp_path, replications=9))
    three = jax.sharding.Mesh(np.array(devices[:3]), ("three",))
    assert_trees_close(run(tmp_path, replications=9, mesh=three), run(replications=9))


def other_bowl(x, centre):
    return jnp.sum((x - centre) ** 4)


other_bowl.__name__ = "bowl"


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("key", {"key": jax.random.key(1)}),
        (r"args\[0\]", {"args": (2.0,)}),
        ("search.std", {"std": 3.0}),
        ("method.smoothing", {"method": jaxcem.CE(32, smoothing=0.5)}),
        ("max_steps", {"max_steps": 11}),
        ("replications", {"replications": 2}),
        ("maximize", {"solve": jaxcem.maximize}),
        ("the code or data of the objective", {"fn": other_bowl}),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(saved, cause, options):
    before = contents(saved)
    with pytest.raises(ValueError, match=f"another run, which differs in {cause}"):
        run(saved, **options)
    assert contents(saved) == before


@pytest.mark.parametrize("harm", [lambda b: b[: len(b) // 2], lambda b: b[:-9] + b"7" * 9, None])
def test_harm_to_any_file_is_reported_or_harmless(original, unbroken, tmp_path, harm):
    expected, refusals = unbroken, 0
    for index, path in enumerate(contents(original)):
        folder = shutil.copytree(original, tmp_path / str(index))
        victim = folder / path.relative_to(original)
        victim.unlink() if harm is None else victim.write_bytes(harm(victim.read_bytes()))
        before = contents(folder)
        try:
            chex.assert_trees_all_equal(run(folder), expected)
        except ValueError as error:
            assert "is damaged" in str(error) and contents(folder) == before
            refusals += 1
    assert refusals >= 3


def test_a_later_format_and_a_folder_of_other_things_are_refused(saved, tmp_path):
    (header,) = saved.glob("*/header/metadata")
    header.write_text(json.dumps({"format": 99}))
    with pytest.raises(ValueError, match="has the format 99"):
        run(saved)
    with pytest.raises(ValueError, match="not one of jaxcem's: the folder holds 'run'"):
        run(tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        run(header)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_transformation_is_refused(tmp_path, transform):
    with pytest.raises(TypeError, match="cannot be used under jit"):
        transform(lambda c: run(tmp_path, lambda x, _: bowl(x, c)).value)(1.0)


def fixture_run(folder):
    """The call that wrote tests/checkpoints/format-1, interrupted after its first step."""
    return run(folder, replications=6, chunk_size=1, history=True, max_steps=6)


def test_the_stored_format_still_resumes(tmp_path):
    folder = shutil.copytree(FIXTURES / "format-1", tmp_path / "run")
    assert Folder(folder).arrays["states.steps"].max() == 1
    assert_trees_close(fixture_run(folder), fixture_run(None))


PROGRAM = """
import sys, jax, numpy as np, jaxcem
from jaxcem._drivers import host_loop
from jaxcem._checkpoints import resuming

# Save after every short round, so that most of the time goes into saving.
host_loop._SECONDS_A_ROUND, resuming._SHORTEST_GAP, resuming._LONGEST_GAP = 0.02, 0, 0
resuming._SAVING_SHARE = float("inf")
options = dict(method=jaxcem.CE(64, smoothing=0.001), max_steps=4000, tolerance=0.0)
result = jaxcem.minimize(
    jaxcem.problems.rosenbrock, jax.numpy.zeros(20), key=jax.random.key(0), replications=4,
    checkpoint=sys.argv[1] or None, **options,
)
print([np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result)])
"""


@pytest.mark.slow
def test_sigkill_in_and_between_saves_loses_no_bit(quick_compiler, tmp_path):
    line = [sys.executable, "-c", PROGRAM]
    for moment in ("jaxcem-1.*tmp*", "jaxcem-3.*tmp*/*", "jaxcem-4"):
        with subprocess.Popen([*line, tmp_path]) as process:
            while process.poll() is None and not list(tmp_path.glob(moment)):
                time.sleep(0.001)
            process.kill()
        assert process.returncode == -9
    resumed, unbroken = (subprocess.check_output([*line, path]) for path in (tmp_path, ""))
    assert resumed == unbroken and len(list(tmp_path.iterdir())) == 1


def test_another_lambda_in_the_method_is_refused(tmp_path):
    run(tmp_path, method=jaxcem.CE(32, weighting=lambda values: 1 / (1 + values)))
    with pytest.raises(ValueError, match=r"differs in the code of method\.weighting"):
        run(tmp_path, method=jaxcem.CE(32, weighting=lambda values: 1 / (2 + values)))


def test_a_url_is_refused_and_a_new_volume_accepted(unbroken, tmp_path):
    with pytest.raises(ValueError, match="got the URL"):
        run("gs://bucket/run")
    (tmp_path / "lost+found").mkdir()
    chex.assert_trees_all_equal(run(tmp_path), unbroken)


def test_a_full_disk_warns_and_loses_nothing(saved, unbroken, monkeypatch):
    def write_part(path, items):
        path.with_suffix(".orbax-checkpoint-tmp").mkdir()
        raise OSError(28, "No space left on device")

    before = contents(saved)
    monkeypatch.setattr("orbax.checkpoint.v1.save_checkpointables", write_part)
    with pytest.warns(UserWarning, match="No space left"):
        chex.assert_trees_all_equal(run(saved), unbroken)
    assert contents(saved) == before and len(list(saved.iterdir())) == 1


def test_stored_names_are_those_of_the_format():
    def descendants(kind):
        return [kind, *(each for child in kind.__subclasses__() for each in descendants(child))]

    ours = {kind.__name__: kind for kind in descendants(Frozen) if "jaxcem." in kind.__module__}
    lines = (FIXTURES / "stored_fields.txt").read_text().splitlines()
    listed = dict(line.split(":") for line in lines if line[0] != "#")
    assert names.FIELDS.keys() <= listed.keys()
    for name, fields in listed.items():
        renamed = names.FIELDS.get(name, {})
        assert renamed.keys() <= ours[name]._fields.keys(), name
        stored = {renamed.get(field, field) for field in ours[name]._fields}
        assert stored - {""} == set(fields.split()), name


@pytest.mark.parametrize("name", ["layers=[64,64]", "a*b?", "50% #1 {x}"])
def test_a_folder_may_have_any_name(name, tmp_path):
    state = jaxcem.CE().init(3.0, jax.random.key(0))
    jaxcem.save_state(tmp_path / name / "run", state)
    assert jaxcem.load_state(tmp_path / name / "run", state).distribution.mean == 3


def test_one_whole_save_survives_a_loss_of_power(tmp_path, monkeypatch):
    first, second = (jaxcem.CE().init(mean, jax.random.key(0)) for mean in (3.0, 4.0))
    jaxcem.save_state(tmp_path, first)

    def lose_power(descriptor):
        # What has not been flushed is lost.
        for path in (tmp_path / "jaxcem-2" / "arrays").rglob("*"):
            if path.is_file():
                path.write_bytes(b"")
        raise OSError("power lost")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="power lost"):
        patch.setattr("os.fsync", lose_power)
        jaxcem.save_state(tmp_path, second)
    with pytest.warns(UserWarning, match="so an earlier one is used"):
        assert jaxcem.load_state(tmp_path, first).distribution.mean == 3
        jaxcem.save_state(tmp_path, second)
    assert [path.name for path in tmp_path.iterdir()] == ["jaxcem-3"]
