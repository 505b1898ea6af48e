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
    "io",
    "problems",
    "_rare",
    "_run",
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


def test_the_reference_names_everything_public():
    page = (pathlib.Path(__file__).parents[1] / "docs" / "reference.md").read_text()
    for module in (jaxcem, jaxcem.io, jaxcem.optuna, jaxcem.plot, jaxcem.problems):
        assert [name for name in module.__all__ if not re.search(rf"`[\w.]*\b{name}\b", page)] == []


def test_no_method_names_a_family():
    for path in (pathlib.Path(jaxcem.__file__).parent / "_methods").rglob("*.py"):
        imported = set(re.findall(r"from jaxcem\._families\.(\w+)", path.read_text()))
        assert imported <= {"base", "product"} and "isinstance(family" not in path.read_text()
