import inspect
import pathlib
import re
import subprocess
import sys

import jaxcem
import jaxcem.plot

LAYERS = [
    "_cli",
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
    "_numerics",
    "_core",
]


def test_imports_point_down_only():
    root = pathlib.Path(jaxcem.__file__).parent
    for path in root.rglob("*.py"):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        if layer in LAYERS[1:]:
            used = re.findall(r"^\s*(?:from|import) jaxcem\.?(\w*)", path.read_text(), re.MULTILINE)
            assert set(used) <= set(LAYERS[LAYERS.index(layer) :]), path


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
    for path in (pathlib.Path(jaxcem.__file__).parent / "_methods").rglob("*.py"):
        imported = set(re.findall(r"from jaxcem\._families\.(\w+)", path.read_text()))
        # ES is defined by a Normal's mean and deviation, and refuses any other family by name.
        allowed = {"base", "product"} | ({"normal"} if path.name == "es.py" else set())
        assert imported <= allowed and "isinstance(family" not in path.read_text()


def test_released_classes_keep_their_kinds():
    assert isinstance(jaxcem.Auto(), jaxcem.Restarts) and isinstance(jaxcem.SMRAS(), jaxcem.MRAS)
    assert isinstance(jaxcem.MPPI(), jaxcem.CE) and issubclass(jaxcem.ColoredNormal, jaxcem.Normal)
