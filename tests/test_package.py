import ast
import collections
import functools
import graphlib
import inspect
import os
import pathlib
import re
import subprocess
import sys
import traceback

import jax
import pytest

import jaxcem
import jaxcem.plot

ROOT = pathlib.Path(jaxcem.__file__).parent
LAYERS = [
    "__main__",
    "_cli",
    "the package itself",
    "plot",
    "optuna",
    "extend",
    "io",
    "problems",
    "_rare",
    "_sweep",
    "_minimize",
    "_checkpoints",
    "_drivers",
    "_search",
    "_implicit",
    "_verify",
    "_local",
    "_objective",
    "_results",
    "_methods",
    "_families",
    "_kernels",
    "_numerics",
    "_core",
]


@functools.cache
def imports():
    """For each of the package's modules, the others that it imports, anywhere in its file."""
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in ROOT.rglob("*.py")
    }

    def named(node):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            children = (f"{node.module}.{alias.name}" for alias in node.names)
            return [child if child in paths else node.module for child in children]
        return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []

    return {
        module: {name for node in ast.walk(ast.parse(path.read_text())) for name in named(node)}
        & paths.keys()
        for module, path in paths.items()
    }


def test_imports_point_down_only():
    def depth(module):
        return LAYERS.index("the package itself" if module == "jaxcem" else module.split(".")[1])

    for module, used in imports().items():
        assert all(depth(name) >= depth(module) for name in used), module


def test_no_files_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(imports()).static_order()) == imports().keys()


def test_no_two_classes_share_a_name():
    text = "".join(path.read_text() for path in ROOT.rglob("*.py"))
    counts = collections.Counter(re.findall(r"^class (\w+)", text, re.MULTILINE))
    assert [name for name, count in counts.items() if count > 1] == []


class Reached(Exception):
    pass


@pytest.mark.parametrize(
    ("method", "options", "wrap"),
    [
        (jaxcem.CE(), {"max_steps": 2}, lambda f: f),
        (jaxcem.CE(), {}, jax.jit),
        (jaxcem.CE(), {"replications": 2}, lambda f: f),
        (jaxcem.CE(), {"time_limit": 1.0}, lambda f: f),
        (jaxcem.Auto(), {}, lambda f: f),
    ],
)
def test_a_method_is_at_most_18_frames_from_minimize(method, options, wrap, monkeypatch):
    def update(*_):
        files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(None))
        raise Reached(1 + sum(file.startswith(f"{ROOT}{os.sep}") for file in files))

    monkeypatch.setattr(type(method), "update", update)
    # No other test's program may serve this call.
    fn = lambda x: 18.18 * x * x
    with pytest.raises(Reached) as caught:
        wrap(lambda key: jaxcem.minimize(fn, 1.0, key=key, method=method, **options))(
            jax.random.key(0)
        )
    assert 5 < caught.value.args[0] <= 18


def test_importing_changes_no_setting_starts_no_backend_and_loads_no_extra():
    program = """
import sys, jax
before = dict(jax.config.values)
import jaxcem
assert all(jax.config.values[name] == value for name, value in before.items())
extras = {"matplotlib", "sklearn", "gymnax", "orbax", "optuna", "pandas", "tqdm"}
assert not extras & sys.modules.keys()
assert jaxcem.plot.convergence
jax.config.update("jax_num_cpu_devices", 3)
print(jax.device_count("cpu"))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "3\n"


def test_every_exported_name_has_an_example_and_every_method_names_its_paper():
    for module in (jaxcem, jaxcem.extend, jaxcem.io, jaxcem.optuna, jaxcem.plot, jaxcem.problems):
        values = {name: getattr(module, name) for name in module.__all__}
        examples = "".join(v.__doc__ for v in values.values() if ">>>" in (v.__doc__ or ""))
        for name, value in values.items():
            if callable(value) and name != "Score":
                assert ">>>" in value.__doc__, name
            elif not inspect.ismodule(value):
                assert re.search(rf"(>>>|\.\.\.) .*\b{name}\b", examples), name
            if inspect.isclass(value) and jaxcem.Method in value.__mro__[1:]:
                assert re.search(r'"[A-Z][^"]+ [^"]+"', value.__doc__.split("Args:")[0]), name


def test_no_method_names_a_family():
    for path in (ROOT / "_methods").rglob("*.py"):
        imported = set(re.findall(r"from jaxcem\._families\.(\w+)", path.read_text()))
        # ES is defined by a Normal's mean and deviation, and refuses any other family by name.
        allowed = {"base", "product"} | ({"normal"} if path.name == "es.py" else set())
        assert imported <= allowed and "isinstance(family" not in path.read_text()


def test_released_classes_keep_their_kinds():
    assert isinstance(jaxcem.Auto(), jaxcem.Restarts) and isinstance(jaxcem.SMRAS(), jaxcem.MRAS)
    assert isinstance(jaxcem.MPPI(), jaxcem.CE) and issubclass(jaxcem.ColoredNormal, jaxcem.Normal)
