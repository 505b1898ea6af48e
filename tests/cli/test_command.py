import json
import os
import pty
import re
import signal
import subprocess
import sys

import pytest
from cases import further

from jaxcem import io
from jaxcem._cli.main import main
from jaxcem._cli.minimize import METHODS

SQUARE = (
    "DIMENSION: 4\nEDGE_WEIGHT_TYPE: EUC_2D\nNODE_COORD_SECTION\n1 0 0\n2 10 10\n3 0 10\n4 10 0"
)


@pytest.fixture
def command(capsys, lenient):
    def call(line):
        try:
            code = main(line.split())
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return call


@pytest.mark.parametrize(
    "method", [pytest.param(m, marks=() if m == "ce" else pytest.mark.slow) for m in METHODS]
)
def test_json_reports_the_runs(command, method):
    code, out, err = command(f"minimize sphere --dim 3 --method {method} --replications 5 --json")
    report = json.loads(out)
    assert (code, err, report["solved"], report["status"]) == (0, "", 1, {"TARGET_REACHED": 5})
    assert report["best"] == pytest.approx(sum(v**2 for v in report["x"]), rel=1e-4)


@pytest.mark.slow
def test_a_run_is_drawn_and_resumed(command, tmp_path):
    line = f"minimize sphere --method ce --json --checkpoint {tmp_path}/run --plot {tmp_path}/a.svg"
    first, again = (json.loads(command(line)[1]) for _ in range(2))
    assert first["x"] == again["x"] and "gap to the optimum" in (tmp_path / "a.svg").read_text()
    code, _, err = command(f"{line} --seed 1")
    assert code == 1 and "another run, which differs in key" in err


def test_a_users_module_is_found_in_the_working_folder(command, tmp_path, monkeypatch):
    (tmp_path / "bowl.py").write_text("def cost(x):\n    return ((x - 2) ** 2).sum() + 3\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    code, out, _ = command(
        "minimize bowl:cost --dim 2 --method ce --population 50 --evaluations 2e3"
    )
    assert code == 0 and "best     3\n" in out and "evaluations a second" in out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("tsp absent.tsp", "absent.tsp: No such file"),
        ("estimate storm", "unknown event 'storm'"),
        ("estimate jax.numpy:sum", "needs --level"),
        ("minimize spear", "unknown problem 'spear'"),
        ("minimize sphere --method best", "invalid choice"),
        ("minimize sphere --dim 0", "--dim: must be a whole number from 1"),
        ("minimize shekel --dim 3", "shekel has 4 dimensions, got 3"),
        ("minimize sphere --method ce --evaluations 5", "at least 256"),
        ("minimize absent:f --dim 2", "No module named 'absent'"),
        ("minimize math:absent --dim 2", "no attribute 'absent'"),
        ("minimize sphere --plot notes.txt", "--plot: must end as a picture does"),
        ("minimize sphere --plot absent/a.png", "there is no folder 'absent'"),
        ("minimize jax.numpy:sum", "--dim is needed"),
        ("minimize jax.numpy:sin --dim 2", "must return one number"),
    ],
)
def test_a_mistake_gets_one_line_and_a_failing_exit(command, line, cause):
    code, out, err = command(line)
    assert code != 0 and out == "" and err.count("\n") == 1 and cause in err


@pytest.mark.parametrize("method", [further("auto"), "multilevel"])
def test_estimate_reports_a_known_probability(command, method, tmp_path):
    flags = f"--method {method} --replications 2 --json --plot {tmp_path}/levels.svg"
    code, out, _ = command(f"estimate network {flags}")
    assert "iteration" in (tmp_path / "levels.svg").read_text()
    assert code == 0 and json.loads(out)["probability"] == pytest.approx(1.34246e-5, rel=0.15)


def test_estimate_pools_replications_of_a_system(command):
    line = "estimate jax.numpy:abs --dim 3 --level 2 --system series --method crude"
    code, out, _ = command(f"{line} --replications 4 --evaluations 1e4 --json")
    report, truth = json.loads(out), 1 - 0.9545**3
    assert code == 0 and report["probability"] == pytest.approx(truth, rel=0.06)
    assert report["relative_error"] == pytest.approx(((1 - truth) / truth / 4e4) ** 0.5, rel=0.1)
    assert report["reliability_index"] == pytest.approx(1.125, abs=0.04)


def test_estimate_takes_a_users_function(command):
    code, out, _ = command("estimate jax.numpy:sum --dim 4 --level 0 --method crude")
    assert code == 0 and re.search(r"probability +0\.(49|50)", out)


@pytest.mark.parametrize(
    ("kind", "text", "value"),
    [
        ("maxcut", "3 3\n1 2 16777217\n2 3 16777216\n1 3 -5", 33_554_433),
        ("qap", "2\n0 1 5 0\n0 2 3 0", 13),
        ("tsp", SQUARE, 40),
    ],
)
def test_files_are_solved_and_valued_exactly(command, tmp_path, kind, text, value):
    (tmp_path / "in").write_text(text)
    output = f"--output {tmp_path}/out" if kind == "tsp" else ""
    output += f" --plot {tmp_path}/out.svg"
    code, out, _ = command(f"{kind} {tmp_path}/in --json --time-limit 1 {output}")
    assert "<svg" in (tmp_path / "out.svg").read_text()
    assert code == 0 and json.loads(out)["value"] == value
    if kind == "tsp":
        assert io.read_tour(tmp_path / "out").tolist() == json.loads(out)["solution"]


@pytest.mark.slow
def test_ctrl_c_prints_the_best_so_far(quick_compiler, tmp_path):
    points = "".join(f"{i + 1} {i * i % 97} {i**3 % 89}\n" for i in range(60))
    (tmp_path / "in").write_text(SQUARE.replace(": 4", ": 60").split("1 0 0")[0] + points)
    screen, terminal = pty.openpty()
    # A background job inherits an ignored SIGINT, so give it the handler that a terminal would.
    program = (
        "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "runpy.run_module('jaxcem', run_name='__main__')"
    )
    line = [sys.executable, "-c", program, "tsp", tmp_path / "in", "--json", "--time-limit", "300"]
    env = {**os.environ, "TQDM_NCOLS": "60", "TQDM_NROWS": "20"}
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=terminal, env=env) as process:
        os.close(terminal)
        while b"best" not in os.read(screen, 4096):
            pass
        process.send_signal(signal.SIGINT)
        try:
            report = json.loads(process.communicate(timeout=120)[0])
        finally:
            process.kill()
    os.close(screen)
    assert process.returncode == 130 and sorted(report["solution"]) == list(range(60))


@pytest.mark.slow
def test_a_terminal_gets_a_bar_and_compilations_are_kept_unless_declined(quick_compiler, tmp_path):
    size = {"TQDM_NCOLS": "60", "TQDM_NROWS": "20"}
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path), **size}
    del environment["JAX_ENABLE_COMPILATION_CACHE"]
    program = (
        "import jax, runpy; "
        "listen = jax.monitoring.register_event_listener; "
        "listen(lambda event, **_: 'cache_hits' in event and print('hit')); "
        "from jaxcem._drivers import rounds; after = rounds.PausedJob.advance; "
        "rounds.PausedJob.advance = lambda *args: print('round') or after(*args); "
        "runpy.run_module('jaxcem', run_name='__main__')"
    )

    def run(*flags):
        screen, terminal = pty.openpty()
        line = [sys.executable, "-c", program, "minimize", "sphere", "--method", "ce", "--json"]
        out = subprocess.check_output([*line, *flags], text=True, stderr=terminal, env=environment)
        os.close(terminal)
        shown = [text for text in os.read(screen, 4096).splitlines() if text.strip()]
        os.close(screen)
        assert shown and all(b"%|" in text for text in shown)
        return json.loads(out.splitlines()[-1]), sorted(tmp_path.rglob("*")), out

    declined, first, again = run("--no-cache"), run(), run()
    assert not declined[1] and any(file.is_file() for file in first[1])
    assert declined[0]["x"] == first[0]["x"] == again[0]["x"] and first[0]["dimension"] == 20
    # On a busy machine a small program may be slow enough to be kept, and be found in the same run.
    assert "round\nhit" not in first[2] and "round\nhit" in again[2]
    line = [sys.executable, "-m", "jaxcem", "minimize", "sphere", "--method", "ce", "--json"]
    piped = [subprocess.run(line, env=environment, capture_output=True, check=True) for _ in "ab"]
    assert not any(done.stderr for done in piped)
