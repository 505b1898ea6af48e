"""Notebooks, docstring examples and the docs' Python blocks run. XVCE's needs --whole-grid."""

import doctest
import importlib
import json
import pathlib
import pkgutil
import re

import jax
import jax.numpy as jnp
import matplotlib
import pytest
from cases import further, slow
from matplotlib import pyplot

import jaxcem

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [
    p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in p.read_text()
]
FIRST_PAGES = ("README", "idea", "getting-started")
MODULES = [module.name for module in pkgutil.walk_packages(jaxcem.__path__, "jaxcem.")]
EXAMPLES = [
    test
    for name in MODULES
    for test in doctest.DocTestFinder().find(importlib.import_module(name))
    if test.examples
]
matplotlib.use("Agg")


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [further(p) if p.stem == "xvce" else p for p in sorted(ROOT.glob("notebooks/*.ipynb"))],
    ids=lambda path: path.stem,
)
def test_notebook(lenient, request, path):
    # Most notebooks run for longer than they compile.
    if path.stem != "rare_events":
        request.getfixturevalue("optimising_compiler")
    cells = json.loads(path.read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    if "gymnax" in code:
        pytest.importorskip("gymnax", reason="gymnax does not install beside JAX 0.12")
    # The simulator and the race against the clock are cut short.
    code = code.replace("STARTS = 100", "STARTS = 4").replace("SECONDS = 12", "SECONDS = 0.5")
    exec(compile(code, str(path), "exec"), {"__name__": "notebook"})
    assert pyplot.get_fignums()
    pyplot.close("all")


def test_every_notebook_keeps_a_picture_for_the_site():
    for path in ROOT.glob("notebooks/*.ipynb"):
        assert '"image/png"' in path.read_text(), f"{path.name} has no picture: run make notebooks"


@pytest.mark.parametrize(
    "path", [p if p.stem in FIRST_PAGES else slow(p) for p in PAGES], ids=lambda path: path.stem
)
def test_page(lenient, path):
    code = "\n".join(re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL))
    assert "assert " in code
    exec(compile(code, str(path), "exec"), {"__name__": "page"})


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring(lenient, example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = {"jax": jax, "jnp": jnp, "jaxcem": jaxcem}
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
    pyplot.close("all")
