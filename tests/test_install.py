"""The package, installed as a stranger would install it."""

import json
import os
import pathlib
import subprocess
import sys
import tomllib
import zipfile

import pytest

ROOT = pathlib.Path(__file__).parents[1]
pytestmark = pytest.mark.slow


def call(*line, folder):
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    return subprocess.run(line, cwd=folder, env=env, text=True, capture_output=True)


def install_and_run(folder, package, *pinned):
    assert call(sys.executable, "-m", "venv", "env", folder=folder).returncode == 0
    if pinned and (uv := os.environ.get("UV")):
        # This only saves time. It is still pip that must accept them, and add what is missing.
        call(uv, "pip", "install", "--python", "env/bin/python", *pinned, folder=folder)
    done = call("env/bin/pip", "install", "--no-compile", package, *pinned, folder=folder)
    assert done.returncode == 0, done.stderr
    line = ["env/bin/jaxcem", "minimize", "sphere", "--dim", "2", "--json"]
    done = call(*line, folder=folder)
    assert json.loads(done.stdout)["solved"] == 1, done.stderr
    return line


def test_a_wheel_runs_and_names_the_extras_it_lacks(tmp_path):
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT, folder=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    assert "jaxcem/py.typed" in zipfile.ZipFile(wheel).namelist()
    line = install_and_run(tmp_path, wheel)
    for flag, extra in (("--plot", "'plot'"), ("--checkpoint", "'checkpoint'")):
        done = call(*line, flag, "out.png", folder=tmp_path)
        assert done.returncode and done.stderr.count("\n") == 1 and extra in done.stderr


def test_a_git_url_runs_with_the_oldest_dependencies_allowed(tmp_path, monkeypatch):
    # Not `quick_compiler`: an XLA flag that the oldest jaxlib does not know would abort it.
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "true")
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needs = [*project["dependencies"], *extras["checkpoint"], *extras["plot"], *extras["optuna"]]
    oldest = (need.replace(">=", "==") for need in needs)
    line = install_and_run(tmp_path, f"git+{ROOT.as_uri()}", *oldest)

    study = "s = optuna.create_study(sampler=jaxcem.optuna.Sampler(seed=0))"
    trials = "s.optimize(lambda t: t.suggest_float('x', -1, 1) ** 2, 12); print(len(s.trials))"
    done = call(
        "env/bin/python", "-c", f"import optuna, jaxcem; {study}; {trials}", folder=tmp_path
    )
    assert done.stdout == "12\n", done.stderr

    saved = call(*line, "--checkpoint", "run", "--plot", "out.png", folder=tmp_path)
    assert saved.returncode == 0, saved.stderr
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    resumed = call(*line, "--checkpoint", "run", "--plot", "again.png", folder=tmp_path)
    assert resumed.returncode == 0, resumed.stderr
    assert (tmp_path / "again.png").read_bytes() == (tmp_path / "out.png").read_bytes()
