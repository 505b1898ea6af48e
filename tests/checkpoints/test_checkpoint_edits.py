"""A resumed run never passes off an old answer as that of new code or data."""

import dataclasses
import os
import pathlib
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcem
from jaxcem import Grid
from jaxcem._checkpoints import reading
from jaxcem._checkpoints.folder import Folder

KEY, METHOD = jax.random.key(0), jaxcem.CE(8, 0.25)


def given(fn, *args, steps=2):
    return {"fn": fn, "search": jnp.zeros(2), "method": METHOD, "args": args, "max_steps": steps}


def run(folder, fn, *args, steps=2):
    return jaxcem.minimize(**given(fn, *args, steps=steps), key=KEY, checkpoint=folder)


def sweep(folder, call, **axes):
    return jaxcem.sweep(call, Grid(**axes), key=KEY, chunk_size=2, checkpoint=folder)


def assert_refused(folder, cause, solve):
    def contents():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    before = contents()
    with pytest.raises(ValueError, match=f"differs in .*{cause}"):
        solve()
    assert contents() == before


def bowl(x, centre):
    return ((x - centre) ** 2).sum()


@dataclasses.dataclass
class Settings:
    centre: float
    calls: int = 0


SOURCE = """
scale, table = 1.0, {"centre": 1.0}
def helper(x): return x - table["centre"]
def f(x): return float(scale * (helper(x) ** 2).sum())
"""


def defined(source):
    exec(source, space := {})
    return jaxcem.on_host(space["f"])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("** 2", "** 4", "the Python in fn"),
        ("x - table", "x + table", "the Python in fn: helper"),
        ("= 1.0,", "= 2.0,", "the value of fn: scale"),
        (": 1.0", ": 2.0", r"table\['centre'\]"),
    ],
)
def test_an_edit_of_python_code_is_refused(old, new, cause, tmp_path):
    run(tmp_path, defined(SOURCE))
    assert_refused(tmp_path, cause, lambda: run(tmp_path, defined(SOURCE.replace(old, new))))
    assert run(tmp_path, defined("# Moved down.\n" + SOURCE), steps=3).steps == 3


@pytest.mark.parametrize("is_sweep", [False, True])
def test_an_edit_can_be_accepted_once(is_sweep, tmp_path):
    def value(old, new):
        fn = defined(SOURCE.replace(old, new))
        found = sweep(tmp_path, lambda a: given(fn), a=[1]) if is_sweep else run(tmp_path, fn)
        return found.value

    with pytest.raises(FileNotFoundError):
        jaxcem.accept_edits(tmp_path)
    first = value("", "")
    assert_refused(tmp_path, "accept_edits", lambda: value("scale *", "2 *"))
    jaxcem.accept_edits(tmp_path)
    # The stored value shows that the run was not made again.
    assert value("scale *", "2 *") == value("scale *", "2 *") == first
    assert_refused(tmp_path, "the Python in fn", lambda: value("scale *", "3 *"))


def test_counters_and_logs_may_change_and_settings_beside_them_may_not(tmp_path):
    settings, log, seen, file = Settings(1.0), [], {"calls": 0}, tmp_path / "log.txt"
    folder = tmp_path / "run"

    def counting(x, settings, seen):
        settings.calls += 1
        seen["calls"] += 1
        log.append((len(log), x))
        with file.open("a") as lines:
            print(settings.calls, file=lines)
        return bowl(x, settings.centre)

    for steps in (1, 2, 3, 3):
        run(folder, jaxcem.on_host(counting), settings, seen, steps=steps)
        assert settings.calls == len(log) == 8 * steps
    log.clear()
    run(folder, jaxcem.on_host(counting), Settings(1.0), {"calls": 0}, steps=3)
    assert not log
    settings.centre = 2.0
    again = lambda: run(folder, jaxcem.on_host(counting), settings, seen, steps=3)
    assert_refused(folder, r"args\[0\]\.centre", again)


def test_a_sweep_tells_files_apart_and_sees_one_change(tmp_path):
    def values(*names):
        fn = jaxcem.on_host(lambda x, path: float(path.read_text()))
        paths = [tmp_path / name for name in names]
        return sweep(tmp_path / "run", lambda path: given(fn, path), path=paths).value.ravel()

    for name, text in zip("abc", "123", strict=True):
        (tmp_path / name).write_text(text)
    assert [*values("a"), *values("b"), *values("c", "a")] == [1, 2, 3, 1]
    (tmp_path / "b").write_text("44")
    assert_refused(tmp_path / "run", "the file in args", lambda: values("b"))


def test_a_sweep_tells_objects_and_lambdas_apart(tmp_path):
    def values(fns, *centres):
        call = lambda fn, settings: given(jaxcem.on_host(fn), settings)
        return sweep(tmp_path, call, fn=fns, settings=list(map(Settings, centres))).value.ravel()

    fns = [lambda x, settings: settings.centre, lambda x, settings: -settings.centre]
    assert values(fns, 1.0).tolist() == [1, -1]
    assert values(fns[::-1], 2.0, 1.0).tolist() == [-2, -1, 2, 1]
    assert values(fns[:1], 3.0).tolist() == [3]
    assert_refused(tmp_path, "the Python in fn", lambda: values([lambda x, settings: 0.0], 1.0))


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_a_sweep_sees_a_change_at_any_point(array, tmp_path):
    def solve(rows):
        data = array(np.float32(rows))
        return sweep(tmp_path, lambda i: given(bowl, data[i]), i=range(len(rows)))

    first = solve([0, 1, 2, 3])
    assert_refused(tmp_path, r"args\[0\]", lambda: solve([0, 1, 7, 3]))
    np.testing.assert_array_equal(solve([0, 1, 2, 3, 4]).value[:4], first.value)


def test_a_callback_and_a_class_of_ones_own_are_read(tmp_path):
    config = types.SimpleNamespace(centre=1.0, rate=0.5)

    def through_callback(x):
        python, like = lambda x: np.float32(bowl(x, config.centre)), x[0]
        return jax.pure_callback(python, like, x, vmap_method="sequential")

    class Own(jaxcem.CE):
        def update(self, state, candidates, scores):
            return super().update(state, candidates, config.rate * scores)

    own = given(bowl, 1.0) | {"method": Own(8, 0.25), "key": KEY, "checkpoint": tmp_path / "own"}
    solves = {
        "centre": lambda: run(tmp_path / "callback", through_callback),
        "rate": lambda: jaxcem.minimize(**own),
    }
    for name, solve in solves.items():
        assert solve().value == solve().value
        setattr(config, name, 2.0)
        assert_refused(tmp_path, name, solve)


@pytest.mark.parametrize("version", ["JAX", "jaxcem", "JAX Python"])
def test_under_other_versions_the_python_code_decides(version, tmp_path, monkeypatch):
    centre = 1.0
    fn = lambda x: bowl(x, centre)
    run(tmp_path, fn)
    folder = Folder(tmp_path)
    entries = folder.header["run"]
    # Another version traces, or compiles to bytecode, in its own way.
    stale = ("the code ", reading.BYTECODE) if "Python" in version else "the code "
    entries |= {name: "other" for name in entries if name.startswith(stale) or name in version}
    folder.save(folder.header, folder.arrays)
    centre = 2.0
    assert_refused(tmp_path, "centre", lambda: run(tmp_path, fn))
    centre = 1.0
    assert run(tmp_path, fn, steps=3).steps == 3


PROGRAM = """
import dataclasses, enum, functools, logging, pathlib, re, typing
import numpy as np
from jaxcem._checkpoints.reading import Reading

class Kind(enum.Enum):
    A = 1
class Pair(typing.NamedTuple):
    a: float
@dataclasses.dataclass
class Model:
    names: frozenset
    path: pathlib.Path
    def __call__(self, x): return x in {"a", "b", "c"} or x in self.names

things = [Kind.A, Pair(1.0), re.compile("a"), np.random.default_rng(0), logging.getLogger()]
model = Model(frozenset("abcdef"), pathlib.Path("a"))
def f(x, g=functools.partial(max, 1)): return model(x), things, [Model for _ in x]
print(sorted(Reading([("fn", f)]).entries.items()))
"""


def test_digests_are_the_same_in_any_process(tmp_path):
    def digests(seed):
        path = pathlib.Path(tmp_path, f"script{seed}.py")
        path.write_text("# A comment.\n" * seed + PROGRAM)
        line, seeded = [sys.executable, path], os.environ | {"PYTHONHASHSEED": str(seed)}
        return subprocess.check_output(line, env=seeded)

    assert digests(1) == digests(2)
