import json
import os
import pty
import subprocess
import sys

import pytest

from jaxcem._cli.main import main
from jaxcem._cli.options import METHODS


@pytest.fixture
def command(capsys, lenient):
    def call(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return call


@pytest.mark.parametrize("method", METHODS)
def test_json_reports_the_runs(command, method):
    code, out, err = command(f"minimize sphere --dim 3 --method {method} --replications 5 --json")
    report = json.loads(out)
    assert (code, err, report["solved"], report["status"]) == (0, "", 1, {"TARGET_REACHED": 5})
    assert report["best"] == pytest.approx(sum(v**2 for v in report["x"]), rel=1e-4)


def test_a_users_module_is_found_in_the_working_folder(command, tmp_path, monkeypatch):
    (tmp_path / "bowl.py").write_text("def cost(x):\n    return ((x - 2) ** 2).sum() + 3\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    code, out, _ = command("minimize bowl:cost --dim 2 --evaluations 2e3")
    assert code == 0 and "best     3\n" in out and "evaluations a second" in out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("minimize spear", "unknown problem 'spear'"),
        ("minimize sphere --method best", "invalid choice"),
        ("minimize sphere --dim 0", "--dim: must be a whole number from 1"),
        ("minimize shekel --dim 3", "shekel has 4 dimensions, got 3"),
        ("minimize sphere --method ce --evaluations 5", "at least 256"),
        ("minimize absent:f --dim 2", "No module named 'absent'"),
        ("minimize math:absent --dim 2", "no attribute 'absent'"),
        ("minimize jax.numpy:sum", "--dim is needed"),
        ("minimize jax.numpy:sin --dim 2", "must return one number"),
    ],
)
def test_a_mistake_gets_one_line_and_a_failing_exit(command, line, cause):
    code, out, err = command(line)
    assert code != 0 and out == "" and err.count("\n") == 1 and cause in err


def test_a_terminal_gets_a_progress_bar():
    screen, terminal = pty.openpty()
    line = [sys.executable, "-m", "jaxcem", "minimize", "rosenbrock", "--method", "ce", "--json"]
    env = {**os.environ, "TQDM_NCOLS": "60", "TQDM_NROWS": "20"}
    done = subprocess.run(line, stdout=subprocess.PIPE, stderr=terminal, env=env, check=True)
    os.close(terminal)
    assert b"%|" in os.read(screen, 4096) and json.loads(done.stdout)["dimension"] == 20
    os.close(screen)
