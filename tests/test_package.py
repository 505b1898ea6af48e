import pathlib
import re
import subprocess
import sys

import jaxcem

LAYERS = ["_cli", "plot", "io", "problems", "_rare", "_run", "_methods", "_families", "_numerics"]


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
assert not {"matplotlib", "sklearn", "gymnax"} & sys.modules.keys()
jax.config.update("jax_num_cpu_devices", 3)
print(jax.device_count("cpu"))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "3\n"
